# A flow each way between two hosts, so ping and TCP work across the reroute.
# Try `hitless emulate topologies/ping.yaml --cli`, then `h1 ping h2`.
links:
  - {ends: [s1, s2], capacity: 20}
  - {ends: [s2, s4], capacity: 20}
  - {ends: [s1, s3], capacity: 20}
  - {ends: [s3, s4], capacity: 20}
hosts:
  h1: {switch: s1}
  h2: {switch: s4}
flows:
  there: {from: h1, to: h2, demand: 8, path: [s1, s2, s4]}
  back: {from: h2, to: h1, demand: 8, path: [s4, s2, s1]}
reroute:
  there: [s1, s3, s4]
  back: [s4, s3, s1]
