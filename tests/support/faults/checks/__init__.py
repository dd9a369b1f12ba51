"""What must hold in a fault run. A check is a function that asserts, and its name is its kind."""
