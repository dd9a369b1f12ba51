"""A search for frames that leak into or out of a circuit."""

from itertools import product

from hitless.lab.dataplane import Place


def leaks(plane, flows, ports=()):
    """Send frames of every VLAN in use, and with every flow's header, into every edge port.

    Returns those that enter or leave a circuit when they should not, or miss their own.
    """
    legs = [flow.leg for flow in flows if flow.leg]
    vlans = {vlan for leg in legs for vlan in (leg.tag, leg.ingress.vlan)} | {None, 7}
    headers = [{}, *({name: value for name, value, _ in f.match} for f in flows if not f.leg)]
    edges = {(s, port) for s in plane.tables for port in plane.edge_ports(s)}
    edges |= {*ports, *(leg.ingress[:2] for leg in legs)}

    def leg_at(place):
        vlan = place.tags[0] if place.tags else None
        own = (leg for leg in legs if leg.ingress[:2] == place[:2])
        return next((leg for leg in own if leg.ingress.vlan in (None, vlan)), None)

    found = []
    for edge, vlan, header in product(edges, vlans, headers):
        start = Place(*edge, (vlan, 9) if vlan else ())
        last = (plane.walk(start, header) or [None])[-1]
        has_left = last and last.port not in plane.network.arc_from[last.switch]
        if leg := leg_at(start):
            inner = start.tags[leg.ingress.vlan is not None :]
            right = Place(*leg.egress[:2], (leg.egress.vlan, *inner) if leg.egress.vlan else inner)
            found += [(start, last)] * (last != right)
        elif has_left and leg_at(last):
            found.append((start, last))
    return found
