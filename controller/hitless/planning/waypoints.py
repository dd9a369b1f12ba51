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
    if not delivers(start, ends, via):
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
                if delivers(start | {s: [changes[s]] for s in state}, ends, via):
                    order.append(switch)
                    untried.append(iter(changes))
                    break
        else:
            if not order:
                return None, True
            order.pop()
            untried.pop()
    return order, True


def delivers(onward: Mapping[str, Sequence[str]], ends: Arc, via: Via) -> bool:
    """Whether every way from the source arrives, with no loop and past all the waypoints."""
    source, target = ends
    inbound = {source: 0}
    for switch in (reached := [source]):
        if switch != target and not onward.get(switch):
            return False
        for hop in onward[switch] if switch != target else ():
            if hop not in inbound:
                reached.append(hop)
            inbound[hop] = inbound.get(hop, 0) + 1
    fewest = {source: passed_after(via, 0, [source])}
    for switch in (in_order := [] if inbound[source] else [source]):
        for hop in onward[switch] if switch != target else ():
            passed = passed_after(via, fewest[switch], [hop])
            fewest[hop] = min(passed, fewest.get(hop, passed))
            inbound[hop] -= 1
            if not inbound[hop]:
                in_order.append(hop)
    return len(in_order) == len(reached) and fewest.get(target) == len(via)
