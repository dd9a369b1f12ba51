"""Shortest schedules for any number of flows: bounds, search, CP-SAT models and deadlocks."""
