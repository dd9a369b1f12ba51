"""The probes that test links, follow the last packets down them, and meet the canaries."""
