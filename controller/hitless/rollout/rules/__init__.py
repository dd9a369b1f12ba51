"""Pure functions from flows, circuits and the network to the table entries that they need."""
