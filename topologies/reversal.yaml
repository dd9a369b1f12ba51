# One flow whose new path visits a, b and c in the opposite order. Capacity is no concern, but a
# careless update loops. The pair has a cycle, so this takes the exact planner: 3 rounds.
links:
  - {ends: [s, a], capacity: 10}
  - {ends: [a, b], capacity: 10}
  - {ends: [b, c], capacity: 10}
  - {ends: [c, t], capacity: 10}
  - {ends: [s, c], capacity: 10}
  - {ends: [a, t], capacity: 10}
flows:
  video: {demand: 8, path: [s, a, b, c, t]}
reroute:
  video: [s, c, b, a, t]
