"""Carrying schedules out: the round state machine, the queue and the journal."""
