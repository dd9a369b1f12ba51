"""Path choice as an integer multi-commodity flow, for when the greedy choice is in doubt."""

from collections.abc import Mapping
from itertools import pairwise
from math import gcd
from typing import Any

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.shortest import fitting, occupy, open_links, spare_capacity
from hitless.planning.solver import Expr, Model, solve

_EFFORT = 1.0


def choose_exactly(
    traffic: Traffic,
    evicted: list[Flow],
    paths: dict[str, Path],
    homeless: tuple[str, ...],
    budget: Budget,
) -> tuple[dict[str, Path], tuple[str, ...], bool]:
    """Improve on a choice: fewest flows without a path, then fewest moved, then fewest hops.

    Returns the paths, the flows without one, and whether the choice is proved best.
    """
    model, links = Model(), open_links(traffic)
    arcs = [(a, b) for a, hops in links.items() for b in hops]
    leaving = {flow.name for flow in evicted}
    room = spare_capacity(traffic)
    move_cost = len(links) * len(traffic.flows) + 1
    loads: dict[Arc, list[tuple[Any, int]]] = {arc: [] for arc in arcs}
    choices, costs = {}, []
    for name, flow in traffic.flows.items():
        occupy(room, flow.path, -flow.demand)
        moves = model.new_bool_var("")
        uses = {a: model.new_bool_var("") for a in arcs if traffic.capacity[a] >= flow.demand}
        _conserve(model, flow, moves, uses)
        choices[name] = moves, uses
        model.add_hint(moves, name in paths)
        hinted = set(pairwise(paths.get(name, ())))
        for arc, used in uses.items():
            loads[arc].append((used, flow.demand))
            model.add_hint(used, arc in hinted)
        if name in leaving:
            costs.append(move_cost * len(traffic.flows) * (1 - moves))
        else:
            costs.append(move_cost * moves)
            for arc in loads.keys() & pairwise(flow.path):
                loads[arc].append((~moves, flow.demand))
        costs += uses.values()
    unit = gcd(*(flow.demand for flow in traffic.flows.values())) or 1
    for arc, users in loads.items():
        load = Expr.weighted_sum([u for u, _ in users], [demand // unit for _, demand in users])
        model.add(load <= max(room[arc], 0) // unit)
    model.minimize(Expr.sum(costs))
    answer = solve(model, budget, _EFFORT, linearization_level=2)
    if not answer.solved:
        return paths, homeless, False
    value = answer.solver.boolean_value
    found = {}
    for name, (moves, uses) in choices.items():
        if value(moves):
            chosen = {arc for arc, used in uses.items() if value(used)}
            found[name] = fitting(links, traffic.flows[name].path, chosen.__contains__)
    left = tuple(flow.name for flow in evicted if flow.name not in found)
    if (len(left), len(found)) > (len(homeless), len(paths)):
        return paths, homeless, False
    return found, left, answer.verdict == "best"


def _conserve(model: Model, flow: Flow, moves: Any, uses: Mapping[Arc, Any]) -> None:
    """The arcs in use carry one unit from the flow's source to its end if it moves, else none."""
    balance: dict[str, list[Any]] = {flow.path[0]: [-moves]}
    balance.setdefault(flow.path[-1], []).append(moves)
    for (a, b), used in uses.items():
        balance.setdefault(a, []).append(used)
        balance.setdefault(b, []).append(-used)
    for terms in balance.values():
        model.add(Expr.sum(terms) == 0)
