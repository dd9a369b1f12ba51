"""What the controller shows: REST routes, metrics, pictures and the web page."""
