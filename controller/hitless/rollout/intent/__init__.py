"""What was asked for: the file against the journal, and the drains."""
