"""Other programs' topologies, one module a format. Each returns a Topology."""
