"""Bypasses for single link failures, their verifier, and what each failure would do."""
