"""The ports of a graph's edges, under the many names that tools give those attributes."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hitless.formats.topology import Edge, Node, Topology

# The source's attribute and the target's, in lower case and without separators.
_PORT_KEYS = (
    ("srcport", "dstport"),
    ("srcport", "destport"),
    ("sourceport", "targetport"),
    ("sourceport", "destport"),
    ("sourceport", "destinationport"),
    ("srcportno", "dstportno"),
    ("portsrc", "portdst"),
    ("sport", "dport"),
    ("fromport", "toport"),
    ("tailport", "headport"),
    ("porta", "portb"),
    ("port1", "port2"),
)
_SOURCE_KEYS = frozenset(source for source, _ in _PORT_KEYS)
_TARGET_KEYS = frozenset(target for _, target in _PORT_KEYS)
_OTHER_END = dict(_PORT_KEYS[::-1]) | {target: source for source, target in _PORT_KEYS}
# Programs write these for a port that they do not know.
_PLACEHOLDERS = ("0", "-1", "none", "null", "unknown", "n/a")


class Ports(NamedTuple):
    """An edge's ports as the file has them. One that is not given is empty text."""

    source: Any
    target: Any
    from_attributes: bool = False
    """Whether they come from free-form attributes, and not from the format's own syntax."""

    @property
    def interfaces(self) -> tuple[str, str]:
        """The two ports as text, which tells one cable from another."""
        texts = str(self.source), str(self.target)
        if self.from_attributes and all(text.lower() in _PLACEHOLDERS for text in texts):
            return "", ""
        return texts


def has_ports(data: Mapping[str, Any]) -> bool:
    return any(_plain(key) in _OTHER_END for key in data)


def with_ports_swapped(data: Mapping[str, str]) -> dict[str, str]:
    """The same attributes, for the edge with its ends in the other order."""
    return {_OTHER_END.get(_plain(key), key): value for key, value in data.items()}


def take_ports(
    data: dict[str, Any], own_keys: tuple[str, str] | None, edge: Edge, nodes: Mapping[str, Node]
) -> Ports:
    """Take the edge's ports out of its attributes. Numbers in the format's own syntax win."""
    own = Ports("", "")
    if own_keys:
        own = Ports(data.pop(own_keys[0], ""), data.pop(own_keys[1], ""))
    is_numbered = str(own.source).isdecimal() and str(own.target).isdecimal()
    if is_numbered or not has_ports(data):
        return own
    source, target = _take(data, _SOURCE_KEYS), _take(data, _TARGET_KEYS)
    if _first_node_is_target(data, edge, nodes):
        source, target = target, source
    if source == "":
        source = own.source
    if target == "":
        target = own.target
    return Ports(source, target, from_attributes=True)


def drop_clashing_ports(topology: Topology, indexes: Sequence[int]) -> None:
    """Of the edges at these indexes, leave out the ports of those that claim another's port.

    Tools that never use their port attributes fill them in carelessly, but the links are sound.
    """
    far_ends: dict[tuple[str, int], set[tuple[str, int]]] = defaultdict(set)
    for edge in topology.edges:
        if edge.ports:
            near, far = (edge.source, edge.ports[0]), (edge.target, edge.ports[1])
            far_ends[near].add(far)
            far_ends[far].add(near)
    for index in indexes:
        edge = topology.edges[index]
        ends = zip((edge.source, edge.target), edge.ports or (), strict=False)
        if any(len(far_ends[end]) > 1 for end in ends):
            topology.edges[index] = edge._replace(ports=None, interfaces=("", ""))
            topology.tally("left out the ports of {}: another link has one of them too", "link")


def _plain(key: str) -> str:
    return re.sub(r"[-_. ]", "", key.lower())


def _take(data: dict[str, Any], keys: frozenset[str]) -> Any:
    for key in data:
        if _plain(key) in keys:
            return data.pop(key)
    return ""


def _first_node_is_target(data: dict[str, Any], edge: Edge, nodes: Mapping[str, Node]) -> bool:
    """Mininet's graphs say in `node1` whose port `port1` is, and that may be either end."""
    if "node1" not in data:
        return False
    data.pop("node2", None)
    first = str(data.pop("node1"))
    if first == nodes[edge.source].label:
        return False
    return first in (nodes[edge.target].label, edge.target)
