"""Networks to try the controller on: simulated switches and Mininet."""
