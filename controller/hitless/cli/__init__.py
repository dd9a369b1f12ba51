"""The command line, one module a command, and its REST client."""
