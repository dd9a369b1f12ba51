"""Lowering the fullest link, step by step."""

from collections.abc import Container, Iterator
from functools import partial
from math import ceil, inf
from typing import NamedTuple

from hitless.planning.budget import Budget
from hitless.planning.paths.relief import ROUNDING, Relief
from hitless.planning.paths.routing import Choice, Route, Routing
from hitless.planning.paths.shortest import HOP

_PRECISION = 1.001


class Stage(NamedTuple):
    """A choice that fits, and its fullest link's share."""

    peak: float
    choice: Choice

    @classmethod
    def of(cls, routing: Routing) -> "Stage":
        return cls(routing.peak(), dict(routing.moved))


def effort_for(routing: Routing) -> int:
    """Searches with no progress, after which a share counts as out of reach."""
    return min(50 * len(routing.names), 3000 + len(routing.names))


def lower(
    routing: Routing,
    floor: float,
    free: Container[int],
    budget: Budget,
    most_moves: float = inf,
) -> list[Stage]:
    """Ever lower stages towards `floor`, from the present one. The routing ends at the last."""
    stages = [Stage.of(routing)]
    while stages[-1].peak > floor * _PRECISION and budget.left():
        budget.report(f"lowering the fullest link from {stages[-1].peak:.1%}")
        share = floor + (stages[-1].peak - floor) / 3
        met = Relief(routing, share, free).run(effort_for(routing), budget.share(0.5))
        if met and len(routing.moved) <= most_moves:
            stages.append(Stage.of(routing))
        else:
            floor = share
            routing.restore(stages[-1].choice)
    return stages


def shorten(routing: Routing, budget: Budget) -> None:
    """Give each moved flow its best route among those that leave the fullest link no fuller."""
    peak = routing.peak()
    for flow, route in sorted(routing.moved.items()):
        if not budget.left():
            return
        routing.put(flow, ())
        routing.put(flow, routing.best_route(flow, peak) or route)


def descend(
    routing: Routing, budget: Budget, most_moves: float = inf, above: float = 0
) -> Iterator[tuple[int, Route]]:
    """Move the largest flow that can leave the fullest link, while that is `above` a share.

    Each move fits beside all that is there, so they can be made one after another. An overloaded
    link that no flow can leave does not end the search: others may be overloaded too.
    """
    arcs = set(range(len(routing.arcs)))
    while arcs and routing.share(hot := max(arcs, key=routing.share)) > above:
        flows = routing.users[hot]
        if len(routing.moved) >= most_moves:
            flows = flows & routing.moved.keys()
        if move := _way_off(routing, hot, sorted(flows), budget):
            routing.put(*move)
            yield move
        elif routing.share(hot) <= 1 or not budget.left():
            return
        else:
            arcs.remove(hot)
            above = max(above, 1)


def _way_off(
    routing: Routing, hot: int, flows: list[int], budget: Budget
) -> tuple[int, Route] | None:
    """The first of the flows with a route that fills no arc as far as `hot` is, and that route."""
    peak, exits = routing.share(hot), routing.exits
    spare = [
        min(capacity, ceil(capacity * peak / ROUNDING) - 1) - load
        for capacity, load in zip(routing.capacity, routing.load, strict=True)
    ]
    spare[hot] = 0

    def cost(flow: int, arc: int) -> float:
        if arc != hot and arc in routing.route[flow]:
            return HOP - 1
        return HOP if spare[arc] >= routing.demand[flow] else inf

    while flows and routing.demand[flow := flows[0]] and budget.left():
        if route := routing.cheapest(flow, partial(cost, flow))[0]:
            return flow, route
        # The arcs that wall this flow in also stop most others, which then need no search.
        inside = {routing.source[flow]}
        todo = list(inside)
        for switch in todo:
            for arc, hop in exits[switch]:
                if hop not in inside and cost(flow, arc) < inf:
                    inside.add(hop)
                    todo.append(hop)
        wall = [arc for s in todo for arc, hop in exits[s] if hop not in inside and arc != hot]
        widest = max((spare[arc] for arc in wall), default=0)
        through = set[int]().union(*(routing.users[arc] & routing.users[hot] for arc in wall))
        flows = [
            other
            for other in flows[1:]
            if routing.demand[other] <= widest
            or routing.source[other] not in inside
            or routing.target[other] in inside
            or other in through
        ]
    return None
