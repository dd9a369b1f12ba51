"""Schedules that are safe from anywhere: one switch a round, from the destination backwards.

A packet follows the old rules until it meets a switch that has changed, and the new path from
there on. That needs room on the old ways and the new path at once, and is seldom shortest.
"""

from collections.abc import Iterable
from graphlib import TopologicalSorter
from itertools import zip_longest

from hitless.model.network import NO_NETWORK, Arc, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.schedule import Rounds, Update
from hitless.planning.waypoints import Via, safe_order


def in_order(
    flow: str,
    old: Path,
    unconfirmed: Iterable[Arc],
    new: Path,
    exposed: bool = False,
    network: Network = NO_NETWORK,
    rules: PathRules = NO_RULES,
) -> Rounds:
    """From `old` and any `unconfirmed` arcs to `new`. Either path is empty where there is no flow.

    If `exposed`, packets may come upon the old rules anywhere, so those go one by one as well.
    Where going backwards would skip a waypoint of `rules`, another order is taken if one is found.
    """
    unconfirmed = tuple(unconfirmed)
    hops = _rules_of(old, network)
    hops |= {switch: switch for switch, _ in unconfirmed}  # No switch is its own next hop.
    updates = [
        Update(switch, flow, "change" if switch in hops else "add", hop)
        for switch, hop in reversed(_rules_of(new, network).items())
        if hops.get(switch, switch) != hop
    ]
    steps = [(a, network.reaches(a, hop)) for a, hop in (*network.arcs_on(old), *unconfirmed)]
    if rules.via and old and new:
        updates = _past_waypoints(updates, steps, (old[0], old[-1]), rules.via, network)
    rounds = [[update] for update in updates]
    removals = [Update(switch, flow, "remove") for switch in hops if switch not in new]
    last = [removals] if new else [removals[:1], removals[1:]]
    if exposed:
        feeders: dict[str, list[str]] = {switch: [] for switch in hops}
        for a, b in steps:
            feeders.setdefault(b, []).append(a)
        order = list(TopologicalSorter(feeders).static_order())
        last = [[update] for update in sorted(removals, key=lambda u: order.index(u.switch))]
    return [updates for updates in (*rounds, *last) if updates]


def _rules_of(path: Path, network: Network) -> dict[str, str | None]:
    return {**dict(network.arcs_on(path)), **dict.fromkeys(path[-1:])}


def _past_waypoints(
    updates: list[Update], steps: list[Arc], ends: Arc, via: Via, network: Network
) -> list[Update]:
    adds = [u for u in updates if u.action == "add"]
    changes = {u.switch: u for u in updates if u.action == "change"}
    onward = {u.switch: network.reaches(u.switch, u.next or u.switch) for u in updates}
    steps = steps + [(u.switch, onward[u.switch]) for u in adds]
    order, _ = safe_order(steps, {switch: onward[switch] for switch in changes}, ends, via)
    return adds + [changes[switch] for switch in order] if order else updates


def side_by_side(schedules: Iterable[Rounds], end_together: bool = False) -> Rounds:
    """One schedule from those of different flows."""
    step = -1 if end_together else 1
    columns = zip_longest(*(rounds[::step] for rounds in schedules), fillvalue=())
    return [[update for updates in column for update in updates] for column in columns][::step]
