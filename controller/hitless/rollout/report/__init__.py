"""What operators are told. Nothing here changes the state."""
