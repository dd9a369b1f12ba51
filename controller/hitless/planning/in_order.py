"""Schedules that are safe from anywhere: one switch a round, from the destination backwards.

A packet follows the old rules until it meets a switch that has changed, and the new path from
there on. That needs room on the old ways and the new path at once, and is seldom shortest.
"""

from collections.abc import Iterable
from graphlib import TopologicalSorter
from itertools import pairwise, zip_longest

from hitless.model.network import Arc, Path
from hitless.model.schedule import Rounds, Update


def in_order(
    flow: str, old: Path, loose: Iterable[Arc], new: Path, exposed: bool = False
) -> Rounds:
    """From `old` and any `loose` arcs to `new`. Either path is empty where there is no flow.

    If `exposed`, packets may come upon the old rules anywhere, so those go one by one as well.
    """
    loose = tuple(loose)
    hops: dict[str, str | None] = dict(zip(old, (*old[1:], None), strict=False))
    hops |= {switch: switch for switch, _ in loose}  # No switch is its own next hop.
    rounds = [
        [Update(switch, flow, "change" if switch in hops else "add", hop)]
        for switch, hop in reversed(list(zip(new, (*new[1:], None), strict=False)))
        if hops.get(switch, switch) != hop
    ]
    removals = [Update(switch, flow, "remove") for switch in hops if switch not in new]
    last = [removals] if new else [removals[:1], removals[1:]]
    if exposed:
        feeders: dict[str, list[str]] = {switch: [] for switch in hops}
        for a, b in (*pairwise(old), *loose):
            feeders.setdefault(b, []).append(a)
        order = list(TopologicalSorter(feeders).static_order())
        last = [[update] for update in sorted(removals, key=lambda u: order.index(u.switch))]
    return [updates for updates in (*rounds, *last) if updates]


def side_by_side(schedules: Iterable[Rounds], end_together: bool = False) -> Rounds:
    """One schedule from those of different flows."""
    step = -1 if end_together else 1
    columns = zip_longest(*(rounds[::step] for rounds in schedules), fillvalue=())
    return [[update for updates in column for update in updates] for column in columns][::step]
