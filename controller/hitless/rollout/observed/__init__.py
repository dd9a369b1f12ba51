"""What the network has shown: its tables, its links, and the probes that test them."""
