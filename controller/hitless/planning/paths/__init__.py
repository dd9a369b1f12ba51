"""Choosing paths: for drains, heals, detours and new flows."""
