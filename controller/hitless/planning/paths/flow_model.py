"""Path choice as an integer multi-commodity flow, for small drains that search leaves in doubt."""

from collections.abc import Mapping, Sequence, Set
from math import gcd, inf
from typing import Any

from hitless.planning.budget import Budget
from hitless.planning.paths.placement import Choice, Placement
from hitless.planning.solver import Expr, Model, solve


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
    for flow in flows:
        demand, home = placement.demand[flow], placement.home[flow]
        wide = (arc for arc in arcs if placement.capacity[arc] >= demand or arc in home)
        uses.append({arc: model.new_bool_var("") for arc in wide})
        _conserve(model, placement, flow, moves[flow], uses[flow])
        if placement.closed.isdisjoint(home):
            model.add_bool_or([~uses[flow][arc] for arc in home])
        model.add_hint(moves[flow], flow in placement.moved)
        for arc, used in uses[flow].items():
            model.add_hint(used, arc in placement.moved.get(flow, ()))
        stranded = len(flows) * (1 - moves[flow])
        costs += [move_cost * (stranded if flow in evicted else moves[flow]), *uses[flow].values()]
    for arc in arcs:
        _limit(model, placement, arc, moves, uses)
    for choice in tried:
        others = [moves[flow] for flow in flows if flow not in choice]
        model.add_bool_or(others + [~uses[f][arc] for f, route in choice.items() for arc in route])
    model.minimize(Expr.sum(costs))
    answer = solve(model, budget, effort, linearization_level=2)
    if not answer.solved:
        return None, False
    value = answer.solver.boolean_value
    found = {}
    for flow in filter(lambda flow: value(moves[flow]), flows):
        chosen = dict.fromkeys(arcs, inf) | {a: 1 for a, used in uses[flow].items() if value(used)}
        found[flow] = placement.cheapest(flow, chosen.__getitem__)[0]
    return found, answer.verdict == "best"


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
    moves: Sequence[Any],
    uses: Sequence[Mapping[int, Any]],
) -> None:
    demand = placement.demand
    residents = {flow for flow, home in enumerate(placement.home) if arc in home}
    room = placement.capacity[arc] - placement.load[arc]
    room += sum(demand[flow] for flow in placement.users[arc])
    takers = [(flow, used[arc]) for flow, used in enumerate(uses) if arc in used]
    terms = takers + [(flow, ~moves[flow]) for flow in sorted(residents)]
    unit = gcd(*(demand[flow] for flow, _ in terms)) or 1
    load = Expr.weighted_sum([v for _, v in terms], [demand[flow] // unit for flow, _ in terms])
    fits = model.add(load <= room // unit)
    if sum(demand[flow] for flow in residents) > room:  # It may stay overloaded if nobody joins.
        joined = model.new_bool_var("")
        fits.only_enforce_if(joined)
        for flow, used in takers:
            if flow not in residents:
                model.add_implication(used, joined)
