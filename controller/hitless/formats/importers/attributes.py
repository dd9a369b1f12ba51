"""Nodes and edges with free-form attributes, as GML, GraphML, node-link JSON and DOT have them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from hitless.formats.importers import graph_hosts, graph_ports
from hitless.formats.schema import unknown, within
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import (
    parse_coordinate,
    parse_dpid,
    parse_duration,
    parse_port,
    parse_rate,
)
from hitless.model.errors import ScenarioError, quote

Attributes = Mapping[str, Any]

_DELAYS = {
    f"{word}{suffix}": suffix[1:] for word in ("delay", "latency") for suffix in ("", "_ms", "_us")
}
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
_NAMES = ("name", "label", "id", "key", "edge_key")
_STRUCTURE = ("id", "key", "edge_key", "source", "target")


def build(
    nodes: Iterable[tuple[Any, Attributes]],
    edges: Iterable[tuple[Any, Any, Attributes]],
    directed: bool | None,
    port_keys: tuple[str, str] | None = None,
) -> Topology:
    """Each attribute that is read is taken out, and those that remain are reported.

    `port_keys` are the attributes that hold an edge's ports in the format's own syntax.
    """
    topology = Topology(directed=directed)
    attributes = [(str(key), _lower(data)) for key, data in nodes]
    labels = [data.pop("label" if "label" in data else "name", None) for _, data in attributes]
    # In a file with no labels at all, the ids are the names.
    by_id = all(label is None for label in labels)
    hosts = graph_hosts.Hosts(topology, attributes)
    for (key, data), label in zip(attributes, labels, strict=True):
        with within("nodes", key):
            if key in topology.nodes:
                raise ScenarioError(f"the id {quote(key)} is repeated. Give each node its own")
            name = key if by_id else None if label is None else str(label)
            if key in hosts:
                hosts.describe(key, name or key, data)
                topology.nodes[key] = Node(name)
            else:
                topology.nodes[key] = Node(name, _position(data), _dpid(topology, data))
        topology.ignore("node attribute", data)
    _drop_repeated_dpids(topology)
    with_port_attributes = []
    for index, (source, target, given) in enumerate(edges):
        data = _lower(given)
        with within("edges", index):
            for end in (source, target):
                if str(end) not in topology.nodes:
                    raise ScenarioError(unknown("node", end, topology.nodes))
            edge = Edge(str(source), str(target), _speed(data), _delay(topology, data))
        ports = graph_ports.take_ports(data, port_keys, edge, topology.nodes)
        if edge.source in hosts or edge.target in hosts:
            hosts.attach(edge, ports)
        else:
            if ports.from_attributes:
                with_port_attributes.append(len(topology.edges))
            numbers = read_ports(topology, ports.source, ports.target)
            name = _name(topology, given)
            edge = edge._replace(ports=numbers, name=name, interfaces=ports.interfaces)
            topology.edges.append(edge)
        topology.ignore("link attribute", data)
    graph_ports.drop_clashing_ports(topology, with_port_attributes)
    hosts.move_out_of_nodes()
    return topology


def read_ports(topology: Topology, *given: object) -> tuple[int, int] | None:
    """A link's two ports. A scenario gives both or neither."""
    try:
        return parse_port(given[0]), parse_port(given[1])
    except ScenarioError:
        note = "left out the ports of {}: both must be OpenFlow port numbers, in decimal"
        topology.tally(note, "link", any(given))
        return None


def read_delay(topology: Topology, given: object) -> float | None:
    try:
        return parse_duration(given)
    except ScenarioError:
        topology.tally("left out the delay of {}: it needs a unit, as in '5ms'", "link")
        return None


def _lower(data: Attributes) -> dict[str, Any]:
    found = {str(key).lower(): value for key, value in data.items() if value not in (None, "")}
    return {key: value for key, value in found.items() if key not in _STRUCTURE}


def _dpid(topology: Topology, data: dict[str, Any]) -> int | None:
    if "dpid" not in data:
        return None
    try:
        return parse_dpid(data.pop("dpid"))
    except ScenarioError:
        note = "left out the dpid of {}: write it in decimal, or in hexadecimal with 0x in front"
        topology.tally(note, "switch")
        return None


def _drop_repeated_dpids(topology: Topology) -> None:
    uses = Counter(node.dpid for node in topology.nodes.values())
    for key, node in topology.nodes.items():
        if node.dpid is not None and uses[node.dpid] > 1:
            topology.nodes[key] = node._replace(dpid=None)
            topology.tally("left out the dpid of {}: another switch has the same", "switch")


def _name(topology: Topology, given: Attributes) -> str:
    texts = {str(key).lower(): value for key, value in given.items() if isinstance(value, str)}
    for key in _NAMES:
        if any(map(str.isalpha, texts.get(key, ""))):
            topology.name_fields.add(("link attribute", key))
            return texts[key]
    return ""


def _speed(data: dict[str, Any]) -> int | None:
    stated = None
    if "linkspeed" in data and "linkspeedunits" in data:
        stated = f"{data.pop('linkspeed')} {data.pop('linkspeedunits')}"
    if "linkspeedraw" in data:
        stated = f"{data.pop('linkspeedraw')} bit/s"
    if stated:
        return parse_rate(stated) or None
    for key in ("capacity", "bandwidth", "bw", "speed"):
        if key in data:
            return parse_rate(data.pop(key))
    return None


def _delay(topology: Topology, data: dict[str, Any]) -> float | None:
    for key, unit in _DELAYS.items():
        if key in data:
            return read_delay(topology, f"{data.pop(key)}{unit}")
    return None


def _position(data: dict[str, Any]) -> tuple[float, float] | None:
    for key in ("pos", "position"):
        pair = data.get(key)
        if isinstance(pair, str):
            with suppress(ValueError):
                pair = [float(part) for part in pair.removesuffix("!").split(",")]
        if isinstance(pair, list | tuple) and len(pair) == 2 and None not in pair:
            del data[key]
            return parse_coordinate(pair[0]), parse_coordinate(pair[1])
    drawn = data.get("graphics")
    known = {**drawn, **data} if isinstance(drawn, dict) else data
    for x, y in _COORDINATES:
        if x in known and y in known:
            return parse_coordinate(data.pop(x, known[x])), parse_coordinate(data.pop(y, known[y]))
    return None
