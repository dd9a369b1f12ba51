"""Deciding what moves next: requests in their order, heals, and flows to install."""
