"""The table entries that flows, circuits and probes need."""
