"""Giving protected flows a bypass round each of their links, and using those."""
