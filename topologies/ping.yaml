# A circuit between two hosts, so ping and TCP work across the reroute.
# Try `hitless emulate topologies/ping.yaml --cli`, then `h1 ping h2`.
links:
  - {ends: [s1, s2], capacity: 20}
  - {ends: [s2, s4], capacity: 20}
  - {ends: [s1, s3], capacity: 20}
  - {ends: [s3, s4], capacity: 20}
hosts:
  h1: {switch: s1}
  h2: {switch: s4}
circuits:
  wire: {ends: [h1, h2], demand: 8, path: [s1, s2, s4]}
reroute:
  wire: [s1, s3, s4]
