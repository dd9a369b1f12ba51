"""Carrying schedules out, round by round, and letting flows go half-way."""
