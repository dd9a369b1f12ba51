"""Lowering the fullest link, step by step."""

from collections.abc import Container, Iterator
from functools import partial
from math import ceil, inf
from typing import NamedTuple

from hitless.planning.budget import Budget
from hitless.planning.paths.placement import Choice, Placement, Route
from hitless.planning.paths.relief import ROUNDING, Relief
from hitless.planning.paths.shortest import HOP

_PRECISION = 1.001


class Stage(NamedTuple):
    """A choice that fits, and its fullest link's share."""

    peak: float
    choice: Choice

    @classmethod
    def of(cls, placement: Placement) -> "Stage":
        return cls(placement.peak(), dict(placement.moved))


def effort_for(placement: Placement) -> int:
    """Searches with no progress, after which a share counts as out of reach."""
    return min(50 * len(placement.names), 3000 + len(placement.names))


def lower(
    placement: Placement,
    floor: float,
    free: Container[int],
    budget: Budget,
    most_moves: float = inf,
) -> list[Stage]:
    """Ever lower stages towards `floor`, from the present one. The placement ends at the last."""
    stages = [Stage.of(placement)]
    while stages[-1].peak > floor * _PRECISION and budget.left():
        budget.report(f"lowering the fullest link from {stages[-1].peak:.1%}")
        share = floor + (stages[-1].peak - floor) / 3
        met = Relief(placement, share, free).run(effort_for(placement), budget.share(0.5))
        if met and len(placement.moved) <= most_moves:
            stages.append(Stage.of(placement))
        else:
            floor = share
            placement.restore(stages[-1].choice)
    return stages


def shorten(placement: Placement, budget: Budget) -> None:
    """Give each moved flow its best route among those that leave the fullest link no fuller."""
    peak = placement.peak()
    for flow, route in sorted(placement.moved.items()):
        if not budget.left():
            return
        placement.put(flow, ())
        placement.put(flow, placement.best_route(flow, peak) or route)


def descend(
    placement: Placement, budget: Budget, most_moves: float = inf, above: float = 0
) -> Iterator[tuple[int, Route]]:
    """Move the largest flow that can leave the fullest link, while that is `above` a share.

    Each move fits beside all that is there, so they can be made one after another. An overloaded
    link that no flow can leave does not end the search: others may be overloaded too.
    """
    arcs = set(range(len(placement.arcs)))
    while arcs and placement.share(hot := max(arcs, key=placement.share)) > above:
        flows = placement.users[hot]
        if len(placement.moved) >= most_moves:
            flows = flows & placement.moved.keys()
        if move := _way_off(placement, hot, sorted(flows), budget):
            placement.put(*move)
            yield move
        elif placement.share(hot) <= 1 or not budget.left():
            return
        else:
            arcs.remove(hot)
            above = max(above, 1)


def _way_off(
    placement: Placement, hot: int, flows: list[int], budget: Budget
) -> tuple[int, Route] | None:
    """The first of the flows with a route that fills no arc as far as `hot` is, and that route."""
    peak, exits = placement.share(hot), placement.exits
    spare = [
        min(capacity, ceil(capacity * peak / ROUNDING) - 1) - load
        for capacity, load in zip(placement.capacity, placement.load, strict=True)
    ]
    spare[hot] = 0

    def cost(flow: int, arc: int) -> float:
        if arc != hot and arc in placement.route[flow]:
            return HOP - 1
        return HOP if spare[arc] >= placement.demand[flow] else inf

    while flows and placement.demand[flow := flows[0]] and budget.left():
        if route := placement.cheapest(flow, partial(cost, flow))[0]:
            return flow, route
        # The arcs that wall this flow in also stop most others, which then need no search.
        inside = {placement.source[flow]}
        todo = list(inside)
        for switch in todo:
            for arc, hop in exits[switch]:
                if hop not in inside and cost(flow, arc) < inf:
                    inside.add(hop)
                    todo.append(hop)
        wall = [arc for s in todo for arc, hop in exits[s] if hop not in inside and arc != hot]
        widest = max((spare[arc] for arc in wall), default=0)
        through = set[int]().union(*(placement.users[arc] & placement.users[hot] for arc in wall))
        flows = [
            other
            for other in flows[1:]
            if placement.demand[other] <= widest
            or placement.source[other] not in inside
            or placement.target[other] in inside
            or other in through
        ]
    return None
