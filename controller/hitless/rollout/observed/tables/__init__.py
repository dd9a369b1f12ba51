"""Each switch's table, as it is wanted and as the switch has shown it."""
