"""Circuits, parallel links and path rules for random cases, and a search for leaks."""

from collections import Counter
from itertools import pairwise, product

from hitless.lab.dataplane import Place


def add_services(data, rng):
    """Give a case some of each, and its links just the capacity that this takes."""
    seconds = {}
    for link in list(data["links"]):
        if rng.random() < 0.3:
            name = seconds[frozenset(link["ends"])] = "".join(link["ends"]) + "2"
            data["links"].append({**link, "name": name})

    def over_either(path):
        hops = path[:1]
        for a, b in pairwise(path):
            second = seconds.get(frozenset((a, b)))
            hops += [second, b] if second and rng.random() < 0.5 else [b]
        return hops

    data["circuits"], before, after = {}, Counter(), Counter()
    switches = sorted({end for link in data["links"] for end in link["ends"]})
    for number, (name, flow) in enumerate(list(data["flows"].items())):
        old, new = flow["path"], data["reroute"][name]
        if (common := [s for s in old[1:-1] if s in new]) and rng.random() < 0.4:
            flow["via"] = [rng.choice(common)]
        if (unused := [s for s in switches if s not in old + new]) and rng.random() < 0.3:
            flow["avoid"] = [rng.choice(unused)]
        flow["path"], data["reroute"][name] = over_either(old), over_either(new)
        if is_circuit := rng.random() < 0.5:
            ports = [{"port": 50, "vlan": 4094 - number}, {"port": 51 + number}]
            flow["ends"] = [{"switch": s, **rng.choice(ports)} for s in (old[0], old[-1])]
            data["circuits"][name] = data["flows"].pop(name)
        for load, path in ((before, flow["path"]), (after, data["reroute"][name])):
            for way in (path, path[::-1])[: 1 + is_circuit]:
                load.update(dict.fromkeys(pairwise(way), flow["demand"]))
    for link in data["links"]:
        a, b = link["ends"]
        arcs = (a, link.get("name", b)), (b, link.get("name", a))
        spare = 20 if link["capacity"] == 20 else rng.choice([0, 0, 1, 3])
        link["capacity"] = [max(before[arc], after[arc]) + spare for arc in arcs]


def strays(plane, customers):
    """The frames that leave the network anywhere but at their own circuit's far end.

    `customers` has the two ends of each direction of every circuit that there has ever been.
    """
    found = []
    for ingress, egress in customers:
        start = Place(*ingress[:2], (ingress.vlan,) if ingress.vlan else ())
        for last in plane.walk(start, {})[-1:]:
            has_left = last.port not in plane.network.arc_from[last.switch]
            if has_left and last != Place(*egress[:2], (egress.vlan,) if egress.vlan else ()):
                found.append((start, last))
    return found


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
