"""Rules that match a range of VLANs.

OpenFlow has only masks, so a switch holds such a rule as several *fragments* that all do the same.
To the engine it is one rule: it is split on its way to a switch, and joined again in listings.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from functools import lru_cache

from hitless.model.match import VLAN_PRESENT, Match
from hitless.rollout.rules.entries import UNKNOWN, VLAN_RANGE, Body, Key, Rule


def cover(tags: Set[int], first: int = 0, size: int = 4096) -> Iterator[Match]:
    """The fewest prefix matches that take these VLANs and no other, among `size` from `first`."""
    inside = {tag for tag in tags if first <= tag < first + size}
    if len(inside) == size:
        yield (("vlan_vid", VLAN_PRESENT | first, 2 * VLAN_PRESENT - size),)
    elif inside:
        yield from cover(inside, first, size // 2)
        yield from cover(inside, first + size // 2, size // 2)


def is_range(key: Key) -> bool:
    return isinstance(key, Rule) and len(key.match) == 2 and key.match[1][0] == VLAN_RANGE


@lru_cache(maxsize=2**12)
def _fragments(rule: Rule) -> tuple[Rule, ...]:
    port, (_, first, last) = rule.match
    return tuple(
        Rule(rule.priority, (port, *vlans)) for vlans in cover(set(range(first, last + 1)))
    )


def fragments(rule: Rule) -> tuple[Rule, ...]:
    """The rules that a switch holds for this one."""
    return _fragments(rule) if is_range(rule) else (rule,)


def split(changes: Mapping[Key, Body | None]) -> dict[Key, Body | None]:
    """A fragment that one range gives up and another takes is kept."""
    found: dict[Key, Body | None] = {}
    for key, body in changes.items():
        for part in fragments(key) if isinstance(key, Rule) else [key]:
            if body is not None or part not in found:
                found[part] = body
    return found


def joined(held: Mapping[Key, Body], ranges: Iterable[Rule]) -> dict[Key, Body]:
    """A listing with these rules in place of their fragments. Earlier ones have the first claim."""
    found = dict(held)
    for rule in ranges:
        bodies = {found.pop(part, None) for part in fragments(rule)}
        if bodies != {None}:
            found[rule] = bodies.pop() or 0 if len(bodies) == 1 else UNKNOWN
    return found
