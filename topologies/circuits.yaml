# Two customers' circuits share both edge ports. One makes room for the other on a parallel link.
# acme's VLAN is translated, and its frames must always pass the firewall at fw.
links:
  - {ends: [s, fw], capacity: 20}
  - {name: north, ends: [fw, v], capacity: 10}
  - {name: south, ends: [fw, v], capacity: 10}
  - {ends: [v, t], capacity: 20}
  - {ends: [s, w], capacity: 10}
  - {ends: [w, t], capacity: 10}
circuits:
  acme:
    ends: [{switch: s, port: 1, vlan: 100}, {switch: t, port: 1, vlan: 200}]
    demand: 6
    path: [s, fw, north, v, t]
    via: [fw]
  zeta:
    ends: [{switch: s, port: 1, vlan: 200}, {switch: t, port: 1, vlan: 100}]
    demand: 6
    path: [s, fw, south, v, t]
reroute:
  acme: [s, fw, south, v, t]
  zeta: [s, w, t]
