"""What the switches' groups and rules would do if a link failed."""

from collections import Counter

import networkx as nx

from hitless.lab.dataplane import Place
from hitless.lab.flow_table import GROUPS, table_of
from hitless.model.match import CIRCUIT_PRIORITY, VLAN_PRESENT


def way_with(plane, flow, link):
    """The arcs that the flow's packets cross while the link's ports are down, or None if lost."""
    network, (first, last) = plane.network, flow.terminals(plane.network)
    fields = {} if flow.leg else {name: value for name, value, _ in flow.match}
    ports = [(plane.tables[arc[0]].ports_down, network.port[arc]) for arc in link.arcs]
    ports = [(down, port) for down, port in ports if port not in down]
    for down, port in ports:
        down.add(port)
    vlan = fields.get("vlan_vid", 0) & ~VLAN_PRESENT
    customers = (77,) if flow.leg else (vlan,) * bool(vlan)
    steps = plane.walk(Place(*first[:2], (first.vlan,) * bool(first.vlan) + customers), fields)
    for down, port in ports:
        down.remove(port)
    arcs = [network.arc_from[step.switch].get(step.port) for step in steps[:-1]]
    arrives = steps[-1:] == [Place(*last[:2], (last.vlan,) * bool(last.vlan) + customers)]
    return arcs if arrives and set(link.arcs).isdisjoint(arcs) else None


def load_with(plane, link):
    """What each arc carries while the link is down. The flows that it cuts off stay counted."""
    load = Counter()
    for name, flow in plane.watched.items():
        for arc in way_with(plane, flow, link) or plane.ways[name]:
            load[arc] += flow.demand
    return load


def overloads(plane):
    """The arcs that some single failure would fill past their capacity."""
    now, capacity = plane.real_load(), plane.network.capacity
    return [
        (str(link), arc)
        for link in plane.network.links
        for arc, rate in load_with(plane, link).items()
        if rate > max(capacity[arc], now[arc])
    ]


def has_a_way_round(plane, flow, avoided, mtu):
    """Whether the flow could be given a bypass, with every other flow keeping its own."""
    network, link = plane.network, plane.network.link[avoided]
    load, graph = load_with(plane, link), nx.DiGraph()
    mtu = mtu + 4 if mtu else min(plane.mtu.get(arc, 1500) for arc in plane.ways[flow.name])
    graph.add_nodes_from(network.switches)
    for arc in network.link.keys() - set(link.arcs) - flow.path_rules.barred(network):
        has_room = not flow.demand or load[arc] + flow.demand <= network.capacity[arc]
        if has_room and all(plane.passes(own, mtu) for own in network.link[arc].arcs):
            graph.add_edge(arc[0], network.head(arc))
    return nx.has_path(graph, avoided[0], network.head(avoided))


def is_transit(key):
    return key[0] == CIRCUIT_PRIORITY and key[1][0][0] == "in_port"


def unused_entries(plane):
    """Next-hop rules, groups and transit rules that no flow's rule leads to."""
    found, tags, transit = [], set(), []
    for switch, table in plane.tables.items():
        used = {
            step for key, e in table.entries.items() if not table_of(key) for step in e.rewrites
        }
        for number in (1, GROUPS, GROUPS):
            for key, entry in table.entries.items():
                if table_of(key) == number and key[1][-1][:2] in used:
                    used.update(entry.rewrites, *(bucket.rewrites for bucket in entry.buckets))
        found += [(switch, k) for k in table.entries if table_of(k) and k[1][-1][:2] not in used]
        tags |= {value for what, value in used if what == "vlan_vid"}
        transit += [(switch, key) for key in table.entries if is_transit(key)]
    return found + [(switch, key) for switch, key in transit if key[1][1][1] not in tags]


def open_bypasses(plane, edges):
    """The edge ports at which a host's frame would be carried with the tag of a bypass."""
    keys = (key for table in plane.tables.values() for key in table.entries if is_transit(key))
    tags = {key[1][1][1] & ~VLAN_PRESENT for key in keys}
    headers = [{n: v for n, v, _ in flow.match} for flow in plane.watched.values() if not flow.leg]
    return [
        (edge, tag)
        for edge in edges
        for tag in tags
        for header in headers[:4]
        if any(step.tags == (tag,) for step in plane.walk(Place(*edge, (tag,)), header)[:1])
    ]
