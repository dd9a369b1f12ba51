"""Rules that a switch holds as several *fragments*.

OpenFlow has only masks, so a range of VLANs takes several rules. An untagged end takes two, as
802.1Q counts a frame with VLAN 0 as untagged. To the engine either is one rule: it is split on its
way to a switch, and joined again in listings.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from functools import lru_cache

from hitless.model.circuit import UNTAGGED
from hitless.model.match import FULL, VLAN_PRESENT, Match
from hitless.rollout.rules.entries import (
    DROP,
    UNKNOWN,
    VLAN_RANGE,
    Action,
    Body,
    Key,
    Labelled,
    Metered,
    Retag,
    Rule,
    RuleBody,
)
from hitless.rollout.rules.flows import INGRESS_PRIORITY, on_vlan

ON_VLAN_0: Match = (("vlan_vid", VLAN_PRESENT, FULL["vlan_vid"]),)
"""The frames whose tag bears only a priority."""
(_NO_TAG,) = on_vlan(UNTAGGED)


def cover(tags: Set[int], first: int = 0, size: int = 4096) -> Iterator[Match]:
    """The fewest prefix matches that take these VLANs and no other, among `size` from `first`."""
    inside = {tag for tag in tags if first <= tag < first + size}
    if len(inside) == size:
        yield (("vlan_vid", VLAN_PRESENT | first, 2 * VLAN_PRESENT - size),)
    elif inside:
        yield from cover(inside, first, size // 2)
        yield from cover(inside, first + size // 2, size // 2)


def has_fragments(key: Key) -> bool:
    if not (isinstance(key, Rule) and len(key.match) == 2):
        return False
    vlans = key.match[1]
    return vlans[0] == VLAN_RANGE or (key.priority == INGRESS_PRIORITY and vlans == _NO_TAG)


@lru_cache(maxsize=2**12)
def _fragments(rule: Rule) -> tuple[Rule, ...]:
    port, (field, first, last) = rule.match
    if field != VLAN_RANGE:
        return rule, Rule(rule.priority, (port, *ON_VLAN_0))
    matches = cover(set(range(first, last + 1)))
    return tuple(Rule(rule.priority, (port, *vlans)) for vlans in matches)


def fragments(rule: Rule) -> tuple[Rule, ...]:
    """The rules that a switch holds for this one."""
    return _fragments(rule) if has_fragments(rule) else (rule,)


def fragments_with(rule: Rule, body: Body | None) -> dict[Rule, Body | None]:
    """Each with what it does."""
    found: dict[Rule, Body | None] = dict.fromkeys(fragments(rule), body)
    if len(found) > 1 and rule in found and isinstance(body, RuleBody):
        found[_fragments(rule)[1]] = _for_vlan_0(body)
    return found


def _for_vlan_0(body: RuleBody) -> RuleBody:
    """Such a frame has a tag already, which is rewritten or removed."""
    if isinstance(body, Metered):
        unmetered = _for_vlan_0(body.body)
        assert not isinstance(unmetered, Metered)
        return Metered(unmetered, body.meter)
    if isinstance(body, Labelled):
        return Labelled(_reusing_the_tag(body.action), body.label)
    return _reusing_the_tag(body)


def _reusing_the_tag(action: Action) -> Action:
    if isinstance(action, Retag):
        return action._replace(push=False)
    return action if action in (DROP, UNKNOWN) else Retag(action, False, None)


def split(changes: Mapping[Key, Body | None]) -> dict[Key, Body | None]:
    """A fragment that one rule gives up and another takes is kept."""
    found: dict[Key, Body | None] = {}
    for key, body in changes.items():
        for part, own in (
            fragments_with(key, body).items() if isinstance(key, Rule) else [(key, body)]
        ):
            if own is not None or part not in found:
                found[part] = own
    return found


def joined(held: Mapping[Key, Body], rules: Iterable[Rule]) -> dict[Key, Body]:
    """A listing with these rules in place of their fragments. Earlier ones have the first claim."""
    found = dict(held)
    for rule in rules:
        parts = {part: found.pop(part, None) for part in fragments(rule)}
        first = next(iter(parts.values()))
        if parts != fragments_with(rule, first):
            found[rule] = UNKNOWN
        elif first is not None:
            found[rule] = first
    return found
