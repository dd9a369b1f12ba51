"""What was asked for: services, requests, drains and windows."""
