"""Choosing the paths of flows that must stay apart, where one's best path may block another."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.constrained import Allowed
from hitless.planning.paths.shortest import cost_of, path_for, with_headroom

_EFFORT = 5.0
_MOST_REFUSALS = 50
_MOST_VARIABLES = 200_000

_Uses = Mapping[Arc, Any]
"""A variable for each step that a flow's path may take."""


def paths_together(traffic: Traffic, flows: Sequence[Flow], budget: Budget) -> dict[str, Path]:
    """A path with room for each, or nothing. `traffic.load` leaves them all out."""
    names = {flow.name for flow in flows}
    for order in (flows, flows[::-1])[: len(flows)]:
        if found := _in_turn(traffic, order):
            return found
    outsiders = {
        name: {n: paths for n, paths in traffic.partners.get(name, {}).items() if n not in names}
        for name in names
    }
    alone = traffic._replace(partners=outsiders)
    is_small = len(flows) * len(traffic.capacity) <= _MOST_VARIABLES
    if is_small and all(path_for(alone, flow, _ends(flow, traffic)) for flow in flows):
        return _solved(alone, flows, traffic.partners, budget)
    return {}


def occupy(load: dict[Arc, int], flow: Flow, path: Path, sign: int = 1) -> None:
    """Count a flow on a path, and a circuit both ways."""
    for way in flow.paths_both_ways(path).values():
        for arc in pairwise(way):
            load[arc] = load.get(arc, 0) + sign * flow.demand


def _ends(flow: Flow, traffic: Traffic) -> Arc:
    first, last = flow.terminals(traffic.network)
    return first.switch, last.switch


def _in_turn(traffic: Traffic, flows: Sequence[Flow]) -> dict[str, Path]:
    load, chosen = dict(traffic.load), {flow.name: Path() for flow in flows}
    for flow in flows:
        own = traffic.partners.get(flow.name, {}).items()
        partners = {name: [chosen[name]] if name in chosen else paths for name, paths in own}
        now = traffic._replace(load=load, partners={flow.name: partners})
        if not (path := path_for(now, flow, _ends(flow, traffic))):
            return {}
        chosen[flow.name] = path
        occupy(load, flow, path)
    return chosen


def _solved(
    traffic: Traffic, flows: Sequence[Flow], partners: Mapping[str, Any], budget: Budget
) -> dict[str, Path]:
    from hitless.planning.solver import Expr, Model, solve

    model, uses, costs = Model(), dict[str, _Uses](), []
    for flow in flows:
        cost = cost_of(traffic, flow, _ends(flow, traffic), with_headroom(traffic, flow))
        own = uses[flow.name] = _add_path(model, traffic, flow, cost)
        prices = [cost(arc) or 0 for arc in own]
        dearest = max(prices, default=0) or 1
        costs.append(Expr.weighted_sum([*own.values()], [10**6 * p // dearest for p in prices]))
    for one, other in combinations(flows, 2):
        if other.name in partners.get(one.name, ()):
            common_ends = set(_ends(one, traffic)).intersection(_ends(other, traffic))
            _keep_apart(
                model, traffic, [(own, uses[own.name]) for own in (one, other)], common_ends
            )
    _add_capacities(model, traffic, flows, uses)
    model.minimize(Expr.sum(costs))
    for _ in range(_MOST_REFUSALS):
        if not (answer := solve(model, budget, _EFFORT)).solved:
            break
        found, is_allowed = {}, True
        for flow in flows:
            taken = {arc: v for arc, v in uses[flow.name].items() if answer.solver.boolean_value(v)}
            found[flow.name] = _follow(dict(iter(taken)), _ends(flow, traffic)[0])
            # The model knows nothing of the waypoints' order, nor of the way to the new path.
            if found[flow.name] not in Allowed(flow, traffic.network):
                model.add_bool_or([~used for used in taken.values()])
                is_allowed = False
        if is_allowed:
            return found
    return {}


def _add_path(model: Any, traffic: Traffic, flow: Flow, cost: Callable[[Arc], int | None]) -> _Uses:
    """With one more step back to its start, a path is a cycle, which CP-SAT can constrain."""
    (first, last), network, rules = _ends(flow, traffic), traffic.network, flow.path_rules
    if first == last:
        return {}
    closed = rules.barred(network) | traffic.closed
    steps = (a for a in traffic.capacity if a not in closed and a[1] != first and a[0] != last)
    uses = {arc: model.new_bool_var("") for arc in steps if cost(arc) is not None}
    number = {hop: n for n, hop in enumerate((*network.switches, *network.parallel))}
    left_out = {hop: model.new_bool_var("") for hop in number if hop not in (first, last)}
    edges = {**uses, **{(hop, hop): own for hop, own in left_out.items()}, (last, first): True}
    model.add_circuit([(number[a], number[b], used) for (a, b), used in edges.items()])
    for waypoint in rules.via:
        model.add_bool_or([~left_out[hop] if hop in left_out else True for hop in waypoint])
    if rules.max_delay is not None:
        delay = sum(int(network.delay.get(arc, 0) * 1e9) * used for arc, used in uses.items())
        model.add(delay <= int(rules.max_delay * 1e9) + 1)
    return uses


def _keep_apart(
    model: Any, traffic: Traffic, pair: list[tuple[Flow, _Uses]], common_ends: set[str]
) -> None:
    """A parallel link is a hop like a switch, so only a link between common ends is left over."""
    users: dict[object, list[Any]] = {}
    for flow, uses in pair:
        users.setdefault(_ends(flow, traffic)[0], []).append(True)
        for arc, used in uses.items():
            users.setdefault(arc[1], []).append(used)
            users.setdefault(frozenset(arc), []).append(used)
    for element, own in users.items():
        if element not in common_ends:
            model.add_at_most_one(own)


def _add_capacities(
    model: Any, traffic: Traffic, flows: Sequence[Flow], uses: Mapping[str, _Uses]
) -> None:
    added: dict[Arc, list[Any]] = {}
    for flow in flows:
        for arc, used in uses[flow.name].items():
            back = traffic.network.back.get(arc)
            for way in (arc, back)[: 1 + bool(flow.leg)] if back else ():
                added.setdefault(way, []).append(flow.demand * used)
    for arc, rates in added.items():
        model.add(sum(rates) <= traffic.capacity[arc] - traffic.load.get(arc, 0))


def _follow(onward: Mapping[str, str], start: str) -> Path:
    path = [start]
    while path[-1] in onward:
        path.append(onward[path[-1]])
    return tuple(path)
