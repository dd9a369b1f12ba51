"""Counting the waypoints that a packet has passed, and ordering changes so that it skips none."""

from collections.abc import Iterable, Mapping, Sequence

from hitless.model.network import Arc
from hitless.model.path_rules import Waypoint

Via = tuple[Waypoint, ...]

_MOST_STATES = 2048  # so every order of 11 changes


def passed_after(via: Via, passed: int, hops: Iterable[str]) -> int:
    """Taking each waypoint at the first chance is never worse than waiting for a later one."""
    for hop in hops:
        while passed < len(via) and hop in via[passed]:
            passed += 1
    return passed


def safe_order(
    steps: Iterable[Arc], changes: Mapping[str, str], ends: Arc, via: Via
) -> tuple[list[str] | None, bool]:
    """An order for single changes, if this short search finds one, and whether it is certain.

    `steps` are the pairs of switches that a packet may take at first. `changes` gives the switch
    that each changing one leads to afterwards, and the order to prefer.
    """
    start: dict[str, list[str]] = {}
    for switch, following in steps:
        start.setdefault(switch, []).append(following)
    if not _delivers(start, ends, via):
        return None, True
    seen: set[frozenset[str]] = set()
    order: list[str] = []
    untried = [iter(changes)]
    while len(order) < len(changes):
        if len(seen) > _MOST_STATES + len(changes) ** 2:
            return None, False
        for switch in untried[-1]:
            if switch not in order and (state := frozenset((*order, switch))) not in seen:
                seen.add(state)
                if _delivers(start | {s: [changes[s]] for s in state}, ends, via):
                    order.append(switch)
                    untried.append(iter(changes))
                    break
        else:
            if not order:
                return None, True
            order.pop()
            untried.pop()
    return order, True


def _delivers(onward: Mapping[str, Sequence[str]], ends: Arc, via: Via) -> bool:
    """Whether every way arrives, past all the waypoints. One that outlasts the switches loops."""
    source, target = ends
    packets = {(source, passed_after(via, 0, [source]))}
    for _ in range(len(onward) + 1):
        packets.discard((target, len(via)))
        if not packets:
            return True
        if any(switch == target or switch not in onward for switch, _ in packets):
            return False
        packets = {(b, passed_after(via, n, [b])) for a, n in packets for b in onward[a]}
    return False
