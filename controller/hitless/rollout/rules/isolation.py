"""The guards: rules that drop frames which would otherwise leak into or out of a circuit.

A transport tag is only a VLAN, so any host can send one, and most flows match whatever the VLAN.
Below the rules that take customers' frames in, every switch therefore drops:

- a transport tag that comes in at any port but a link's;
- a transport tag, or a customer's frame, for which no circuit has a rule at the moment;
- a flow's frame that would leave by a circuit's port bearing that circuit's VLAN.
"""

from collections.abc import Collection, Iterable, Iterator, Set

from hitless.model.circuit import End
from hitless.model.match import CIRCUIT_PRIORITY, VLAN_PRESENT, Match
from hitless.rollout.rules.entries import Rule
from hitless.rollout.rules.flows import EDGE_PRIORITY, arriving, on_vlan

STRAY_PRIORITY = CIRCUIT_PRIORITY - 1


def tag_guards(switch: str, tags: Iterable[Match], edge_ports: Collection[int]) -> Iterator[Rule]:
    for tag in tags:
        yield Rule(STRAY_PRIORITY, tag)
        for port in edge_ports:
            yield Rule(EDGE_PRIORITY, arriving(End(switch, port)) + tag)


def end_guards(end: End, delivered: Iterable[Match]) -> Iterator[Rule]:
    """`delivered` are the matches of the other flows that end at the same port."""
    yield Rule(STRAY_PRIORITY, arriving(end))
    if end.vlan:
        for match in delivered:
            if shared := _narrowed(match, on_vlan(end.vlan)):
                yield Rule(STRAY_PRIORITY, shared)


def cover(tags: Set[int], first: int = 0, size: int = 4096) -> Iterator[Match]:
    """The fewest prefix matches that take these VLANs and no other, among `size` from `first`."""
    inside = {tag for tag in tags if first <= tag < first + size}
    if len(inside) == size:
        yield (("vlan_vid", VLAN_PRESENT | first, 2 * VLAN_PRESENT - size),)
    elif inside:
        yield from cover(inside, first, size // 2)
        yield from cover(inside, first + size // 2, size // 2)


def _narrowed(match: Match, vlan: Match) -> Match:
    """The match narrowed to one VLAN, or () if it takes no frame of that VLAN."""
    ((field, value, _),) = vlan
    if any(name == field and value & mask != own for name, own, mask in match):
        return ()
    return tuple(sorted((*(test for test in match if test[0] != field), *vlan)))
