"""With --heal: moving the flows that are not delivered onto paths that work."""
