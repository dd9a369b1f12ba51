"""Path choice as an integer multi-commodity flow, for small drains that search leaves in doubt."""

from collections.abc import Mapping, Sequence, Set
from math import ceil, gcd, inf
from typing import Any

from hitless.planning.budget import Budget
from hitless.planning.paths.routing import Choice, Route, Routing
from hitless.planning.solver import Expr, Model, solve
from hitless.planning.waypoints import passed_after

_MOST_REFUSALS = 20


def choose_exactly(
    routing: Routing,
    evicted: Set[int],
    tried: Sequence[Choice],
    budget: Budget,
    effort: float,
) -> tuple[Choice | None, bool]:
    """A choice that fits and was not `tried`, and whether it is proved best.

    Best is the fewest evicted flows left unmoved, then the fewest moves, then the fewest hops.
    The routing's present choice is the hint.
    """
    model, flows = Model(), range(len(routing.names))
    arcs = [arc for exits in routing.exits for arc, _ in exits]
    move_cost = len(routing.exits) * len(flows) + 1
    moves = [model.new_bool_var("") for _ in flows]
    uses: list[dict[int, Any]] = []
    costs = []

    def differs(flow: int, route: Route) -> list[Any]:
        there = routing.legs(flow, route)[0]
        return [~uses[flow][arc] if arc in uses[flow] else True for arc in there]

    for flow in flows:
        original = routing.original[flow]
        uses.append({arc: model.new_bool_var("") for arc in arcs if _may_use(routing, flow, arc)})
        _conserve(model, routing, flow, moves[flow], uses[flow])
        if flow in routing.allowed:
            _keep_rules(model, routing, flow, uses[flow])
        if routing.closed.isdisjoint(original):
            model.add_bool_or(differs(flow, original))
        model.add_hint(moves[flow], flow in routing.moved)
        hint = routing.legs(flow, routing.moved.get(flow, ()))[0]
        for arc, used in uses[flow].items():
            model.add_hint(used, arc in hint)
        stranded = len(flows) * (1 - moves[flow])
        costs += [move_cost * (stranded if flow in evicted else moves[flow]), *uses[flow].values()]
    originals = [dict(routing.rates(flow, routing.original[flow])) for flow in flows]
    for arc in arcs:
        _limit(model, routing, arc, originals, moves, uses)
    for choice in tried:
        others = [moves[flow] for flow in flows if flow not in choice]
        model.add_bool_or(others + [v for entry in choice.items() for v in differs(*entry)])
    model.minimize(Expr.sum(costs))
    for _ in range(_MOST_REFUSALS):
        answer = solve(model, budget, effort, linearization_level=2)
        if not answer.solved:
            break
        value = answer.solver.boolean_value
        found = {}
        for flow in filter(lambda flow: value(moves[flow]), flows):
            chosen = dict.fromkeys(arcs, inf) | {a: 1 for a, v in uses[flow].items() if value(v)}
            found[flow] = routing.shortest(flow, chosen.__getitem__)[0]
        # The model cannot tell whether a flow can reach its path without skipping a waypoint.
        refused = [entry for entry in found.items() if not routing.allows(*entry)]
        if not refused:
            return {f: routing.both_ways(f, r) for f, r in found.items()}, answer.verdict == "best"
        for entry in refused:
            model.add_bool_or(differs(*entry))
    return None, False


def _may_use(routing: Routing, flow: int, arc: int) -> bool:
    if flow in routing.allowed and routing.arcs[arc] in routing.allowed[flow].barred:
        return False
    return all(
        a not in routing.closed and (routing.capacity[a] >= rate or a in routing.original[flow])
        for a, rate in _loads(routing, flow, arc)
    )


def _loads(routing: Routing, flow: int, arc: int) -> list[tuple[int, int]]:
    """The arcs that a flow loads by going over this one, and by how much."""
    loads = [(arc, routing.demand[flow])]
    if reverse := routing.reverse.get(flow):
        loads.append((routing.back[arc], reverse.demand))
    return loads


def _keep_rules(model: Model, routing: Routing, flow: int, uses: Mapping[int, Any]) -> None:
    """Every way along the arcs in use keeps `via` and `max_delay`."""
    allowed = routing.allowed[flow]
    via, most, network = allowed.rules.via, allowed.rules.max_delay, allowed.network
    if most is not None:  # In picoseconds, rounded so that no path that keeps it is lost.
        lags = [int(network.delay.get(routing.arcs[arc], 0) * 1e12) for arc in uses]
        model.add(Expr.weighted_sum(list(uses.values()), lags) <= ceil((most + 1e-9) * 1e12))
    # short[switch][n]: a packet may leave the switch with only n waypoints passed.
    short = [[model.new_bool_var("") for _ in via] for _ in routing.exits]
    if (first := passed_after(via, 0, allowed.flow.path[:1])) < len(via):
        model.add_bool_or([short[routing.source[flow]][first]])
    model.add_bool_and([~literal for literal in short[routing.target[flow]]])
    for arc, used in uses.items():
        for n, literal in enumerate(short[routing.tail[arc]]):
            if (m := passed_after(via, n, [network.reaches(*routing.arcs[arc])])) < len(via):
                model.add_bool_or([~literal, ~used, short[routing.head[arc]][m]])


def _conserve(
    model: Model, routing: Routing, flow: int, moves: Any, uses: Mapping[int, Any]
) -> None:
    """The arcs in use carry one unit from the flow's source to its end if it moves, else none."""
    balance = {routing.source[flow]: [-moves], routing.target[flow]: [moves]}
    for arc, used in uses.items():
        balance.setdefault(routing.tail[arc], []).append(used)
        balance.setdefault(routing.head[arc], []).append(-used)
    for terms in balance.values():
        model.add(Expr.sum(terms) == 0)


def _limit(
    model: Model,
    routing: Routing,
    arc: int,
    originals: Sequence[Mapping[int, int]],
    moves: Sequence[Any],
    uses: Sequence[Mapping[int, Any]],
) -> None:
    room = routing.capacity[arc] - routing.load[arc]
    for flow in routing.users[arc]:
        room += dict(routing.rates(flow, routing.route[flow]))[arc]
    residents = [
        (original[arc], ~moves[flow]) for flow, original in enumerate(originals) if arc in original
    ]
    takers = [
        (flow, rate, used[way])
        for flow, used in enumerate(uses)
        for way, rate in _loads(routing, flow, arc)
        if way in used
    ]
    terms = [(rate, used) for _, rate, used in takers] + residents
    unit = gcd(*(rate for rate, _ in terms)) or 1
    load = Expr.weighted_sum([v for _, v in terms], [rate // unit for rate, _ in terms])
    fits = model.add(load <= room // unit)
    if sum(rate for rate, _ in residents) > room:  # It may stay overloaded if nobody joins.
        joined = model.new_bool_var("")
        fits.only_enforce_if(joined)
        for flow, _, used in takers:
            if arc not in originals[flow]:
                model.add_implication(used, joined)
