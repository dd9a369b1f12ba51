"""Maintenance windows: whether they can be done, and carrying them out."""
