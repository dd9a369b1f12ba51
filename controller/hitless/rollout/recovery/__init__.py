"""Building the state from the journal and the scenario file."""
