"""Turning requests into verified schedules. Nothing here changes the state."""
