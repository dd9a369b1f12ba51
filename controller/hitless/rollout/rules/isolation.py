"""The guards: rules that drop frames which would otherwise leak into or out of a circuit.

A transport tag is only a VLAN, so any host can send one, and most flows match whatever the VLAN.
Below the rules that take customers' frames in, every switch therefore drops:

- a transport tag that comes in at any port but a link's;
- a transport tag, or a customer's frame, for which no circuit has a rule at the moment;
- a flow's frame that would leave by a circuit's port bearing that circuit's VLAN.

Above those rules, it drops a frame with two tags whose far end is untagged. The inner tag would
make it another customer's there.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import product

from hitless.model.circuit import UNTAGGED, End
from hitless.model.match import CIRCUIT_PRIORITY, Match
from hitless.rollout.rules.entries import Key, Rule
from hitless.rollout.rules.flows import EDGE_PRIORITY, INNER_TAG_PRIORITY, arriving
from hitless.rollout.rules.fragments import ON_VLAN_0, cover, fragments
from hitless.rollout.rules.probes import MASK_TRIAL_MATCH

STRAY_PRIORITY = CIRCUIT_PRIORITY - 1
_TAG_TYPES = 0x8100, 0x88A8

MASK_TRIAL = [Rule(STRAY_PRIORITY, MASK_TRIAL_MATCH + vlans) for vlans in cover(set(range(2, 8)))]
"""Two idle rules that differ only in a mask. They go with a switch's first guard that has one.

A switch that takes them for one rule is found out then, before any frame depends on a mask.
"""


def tag_guards(switch: str, tags: Iterable[Match], edge_ports: Collection[int]) -> Iterator[Rule]:
    for tag in tags:
        yield Rule(STRAY_PRIORITY, tag)
        for port in edge_ports:
            yield Rule(EDGE_PRIORITY, arriving(End(switch, port)) + tag)


def tag_carried_by(key: Key) -> int | None:
    """For a circuit's rule that takes frames by their tag alone, the value that it matches."""
    if isinstance(key, Rule) and key.priority == CIRCUIT_PRIORITY and len(key.match) == 1:
        return key.match[0][1]
    return None


def guards_tag(key: Key, tag: int) -> bool:
    """Whether it is a guard that drops this value of `vlan_vid` at some edge port."""
    if not (isinstance(key, Rule) and key.priority == EDGE_PRIORITY):
        return False
    _, value, mask = key.match[-1]
    return tag & mask == value


def end_guards(end: End, far_end: End, delivered: Collection[Match]) -> Iterator[Rule]:
    """`delivered` are the matches of the other flows that end at the same port."""
    for rule in fragments(Rule(STRAY_PRIORITY, arriving(end))):
        yield rule
        for match in delivered if end.vlan else ():
            if shared := _narrowed(match, rule.match[1:]):
                yield Rule(STRAY_PRIORITY, shared)
    tagged = [arriving(end)] if end.vlan else []
    if end.vlan == UNTAGGED:
        tagged = [arriving(End(end.switch, end.port)) + ON_VLAN_0]
        yield Rule(STRAY_PRIORITY, tagged[0])
    for kind, match in product(_TAG_TYPES, tagged if far_end.vlan == UNTAGGED else ()):
        yield Rule(INNER_TAG_PRIORITY, (("eth_type", kind, 0xFFFF), *match))


def _narrowed(match: Match, vlan: Match) -> Match:
    """The match narrowed to these VLANs, or () if it takes no frame of them."""
    ((field, value, mask),) = vlan
    own, own_mask = next(((v, m) for name, v, m in match if name == field), (0, 0))
    if (value ^ own) & mask & own_mask:
        return ()
    others = (test for test in match if test[0] != field)
    return tuple(sorted((*others, (field, value | own, mask | own_mask))))
