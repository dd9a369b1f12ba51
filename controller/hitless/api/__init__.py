"""What the controller shows: REST routes, metrics and the web page."""
