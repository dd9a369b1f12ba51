# The smallest deadlock: two flows trade places, and each link has room for one.
# `hitless plan` explains it. With --detours, one flow waits on the idle path s-c-t.
links:
  - {ends: [s, a], capacity: 10}
  - {ends: [a, t], capacity: 10}
  - {ends: [s, b], capacity: 10}
  - {ends: [b, t], capacity: 10}
  - {ends: [s, c], capacity: 10}
  - {ends: [c, t], capacity: 10}
flows:
  red: {demand: 10, path: [s, a, t]}
  blue: {demand: 10, path: [s, b, t]}
reroute:
  red: [s, b, t]
  blue: [s, a, t]
