"""Path choice as an integer multi-commodity flow, for small drains that search leaves in doubt."""

from collections.abc import Mapping, Sequence, Set
from math import ceil, gcd, inf
from typing import Any

from hitless.planning.budget import Budget
from hitless.planning.paths.placement import Choice, Placement, Route
from hitless.planning.solver import Expr, Model, solve
from hitless.planning.waypoints import passed_after

_MOST_REFUSALS = 20


def choose_exactly(
    placement: Placement,
    evicted: Set[int],
    tried: Sequence[Choice],
    budget: Budget,
    effort: float,
) -> tuple[Choice | None, bool]:
    """A choice that fits and was not `tried`, and whether it is proved best.

    Best is the fewest evicted flows left at home, then the fewest moves, then the fewest hops.
    The placement's present choice is the hint.
    """
    model, flows = Model(), range(len(placement.names))
    arcs = [arc for exits in placement.exits for arc, _ in exits]
    move_cost = len(placement.exits) * len(flows) + 1
    moves = [model.new_bool_var("") for _ in flows]
    uses: list[dict[int, Any]] = []
    costs = []

    def differs(flow: int, route: Route) -> list[Any]:
        there = placement.legs(flow, route)[0]
        return [~uses[flow][arc] if arc in uses[flow] else True for arc in there]

    for flow in flows:
        home = placement.home[flow]
        uses.append({arc: model.new_bool_var("") for arc in arcs if _may_use(placement, flow, arc)})
        _conserve(model, placement, flow, moves[flow], uses[flow])
        if flow in placement.allowed:
            _keep_rules(model, placement, flow, uses[flow])
        if placement.closed.isdisjoint(home):
            model.add_bool_or(differs(flow, home))
        model.add_hint(moves[flow], flow in placement.moved)
        hint = placement.legs(flow, placement.moved.get(flow, ()))[0]
        for arc, used in uses[flow].items():
            model.add_hint(used, arc in hint)
        stranded = len(flows) * (1 - moves[flow])
        costs += [move_cost * (stranded if flow in evicted else moves[flow]), *uses[flow].values()]
    homes = [dict(placement.rates(flow, placement.home[flow])) for flow in flows]
    for arc in arcs:
        _limit(model, placement, arc, homes, moves, uses)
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
            found[flow] = placement.shortest(flow, chosen.__getitem__)[0]
        # The model cannot tell whether a flow can reach its path without skipping a waypoint.
        refused = [entry for entry in found.items() if not placement.allows(*entry)]
        if not refused:
            return {
                f: placement.both_ways(f, r) for f, r in found.items()
            }, answer.verdict == "best"
        for entry in refused:
            model.add_bool_or(differs(*entry))
    return None, False


def _may_use(placement: Placement, flow: int, arc: int) -> bool:
    if flow in placement.allowed and placement.arcs[arc] in placement.allowed[flow].barred:
        return False
    return all(
        a not in placement.closed and (placement.capacity[a] >= rate or a in placement.home[flow])
        for a, rate in _loads(placement, flow, arc)
    )


def _loads(placement: Placement, flow: int, arc: int) -> list[tuple[int, int]]:
    """The arcs that a flow loads by going over this one, and by how much."""
    twin = placement.twins.get(flow)
    return [(arc, placement.demand[flow]), *([(placement.back[arc], twin.demand)] if twin else [])]


def _keep_rules(model: Model, placement: Placement, flow: int, uses: Mapping[int, Any]) -> None:
    """Every way along the arcs in use keeps `via` and `max_delay`."""
    allowed = placement.allowed[flow]
    via, most, network = allowed.rules.via, allowed.rules.max_delay, allowed.network
    if most is not None:  # In picoseconds, rounded so that no path that keeps it is lost.
        lags = [int(network.delay.get(placement.arcs[arc], 0) * 1e12) for arc in uses]
        model.add(Expr.weighted_sum(list(uses.values()), lags) <= ceil((most + 1e-9) * 1e12))
    # short[switch][n]: a packet may leave the switch with only n waypoints passed.
    short = [[model.new_bool_var("") for _ in via] for _ in placement.exits]
    if (first := passed_after(via, 0, allowed.flow.path[:1])) < len(via):
        model.add_bool_or([short[placement.source[flow]][first]])
    model.add_bool_and([~literal for literal in short[placement.target[flow]]])
    for arc, used in uses.items():
        for n, literal in enumerate(short[placement.tail[arc]]):
            if (m := passed_after(via, n, [network.reaches(*placement.arcs[arc])])) < len(via):
                model.add_bool_or([~literal, ~used, short[placement.head[arc]][m]])


def _conserve(
    model: Model, placement: Placement, flow: int, moves: Any, uses: Mapping[int, Any]
) -> None:
    """The arcs in use carry one unit from the flow's source to its end if it moves, else none."""
    balance = {placement.source[flow]: [-moves], placement.target[flow]: [moves]}
    for arc, used in uses.items():
        balance.setdefault(placement.tail[arc], []).append(used)
        balance.setdefault(placement.head[arc], []).append(-used)
    for terms in balance.values():
        model.add(Expr.sum(terms) == 0)


def _limit(
    model: Model,
    placement: Placement,
    arc: int,
    homes: Sequence[Mapping[int, int]],
    moves: Sequence[Any],
    uses: Sequence[Mapping[int, Any]],
) -> None:
    room = placement.capacity[arc] - placement.load[arc]
    for flow in placement.users[arc]:
        room += dict(placement.rates(flow, placement.route[flow]))[arc]
    residents = [(home[arc], ~moves[flow]) for flow, home in enumerate(homes) if arc in home]
    takers = [
        (flow, rate, used[way])
        for flow, used in enumerate(uses)
        for way, rate in _loads(placement, flow, arc)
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
            if arc not in homes[flow]:
                model.add_implication(used, joined)
