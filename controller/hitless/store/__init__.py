"""The journal on SQLite or PostgreSQL, and the lease that picks a leader."""
