"""Carrying schedules out, round by round, and releasing flows half-way."""
