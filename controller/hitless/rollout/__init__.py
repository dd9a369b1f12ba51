"""The engine, with no I/O: what is seen, what is wanted, and the moves between."""
