# The smallest case on which the paper's printed Algorithm 2 is too long. It takes 3 rounds, as
# does --method baseline; 2 are enough, because `short` need not wait while `long` prepares.
links:
  - {ends: [a, c], capacity: 20}
  - {ends: [c, d], capacity: 20}
  - {ends: [a, d], capacity: 20}
  - {ends: [c, b], capacity: 20}
  - {ends: [b, d], capacity: 20}
flows:
  short: {demand: 5, path: [a, c, d]}
  long: {demand: 5, path: [a, c, d]}
reroute:
  short: [a, d]
  long: [a, c, b, d]
