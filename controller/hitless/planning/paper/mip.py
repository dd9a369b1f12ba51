"""The mixed integer program of the paper's Figure 3, repaired, on SCIP.

It keeps the paper's names: x schedules a switch, y marks an active link, and f is the transient
flow. The repairs are numbered as in docs/algorithm.md. Path pairs must have no cycle.
"""

from itertools import pairwise
from math import ceil, gcd
from typing import Any

from ortools.linear_solver import pywraplp

from hitless.model.network import Arc, Network
from hitless.model.problem import Move, Problem
from hitless.model.schedule import Plan, Update
from hitless.planning.budget import Budget
from hitless.planning.solver import interruptibly

METHOD = "mip"


def plan_by_mip(problem: Problem, budget: Budget) -> Plan:
    """An `infeasible` plan comes back without its conflict."""
    solver = pywraplp.Solver.CreateSolver("SCIP")
    solver.SetSolverSpecificParametersAsString("misc/catchctrlc = FALSE")
    updates = [_updates(move, problem.network) for move in problem.moves]
    # Repair 4: one round for each change, one to prepare and one to clean up are always enough.
    horizon = 2 + sum(u.action == "change" for group in updates for u in group.values())
    rounds = range(1, horizon + 1)
    last = solver.NumVar(0, horizon, "R")
    schedule: dict[Update, dict[int, Any]] = {}
    carried: dict[tuple[Arc, int], list[tuple[int, Any]]] = {}
    for move, own in zip(problem.moves, updates, strict=True):
        x: dict[str, dict[int, Any]] = {}
        for switch, update in own.items():
            if not budget.left():
                return Plan("unknown", [], 1, METHOD)
            schedule[update] = x[switch] = {r: solver.BoolVar("") for r in rounds}
            solver.Add(solver.Sum(x[switch].values()) == 1)
            for r in rounds:
                solver.Add(last >= r * x[switch][r])
        for r in rounds:
            for arc, f in _transient_flow(solver, move, problem.network, x, r).items():
                carried.setdefault((arc, r), []).append((move.demand, f))
            if not budget.left():
                return Plan("unknown", [], 1, METHOD)
    _capacities(solver, problem, carried)
    solver.Minimize(last)
    solver.SetTimeLimit(max(1, int(budget.left() * 1000)))
    status = interruptibly(solver.Solve, solver.InterruptSolve)
    if status == solver.INFEASIBLE:
        return Plan("infeasible", [], 0, METHOD)
    if status not in (solver.OPTIMAL, solver.FEASIBLE):
        return Plan("unknown", [], 1, METHOD)
    steps = ([u for u, x in schedule.items() if x[r].solution_value() > 0.5] for r in rounds)
    found = [step for step in steps if step]
    bound = max(0, ceil(solver.Objective().BestBound() - 1e-4))
    return Plan("optimal" if len(found) == bound else "feasible", found, bound, METHOD)


def _updates(move: Move, network: Network) -> dict[str, Update]:
    old, new = dict(network.arcs_on(move.old)), dict(network.arcs_on(move.new))
    return {
        v: Update(
            v, move.flow, "add" if v not in old else "change" if v in new else "remove", new.get(v)
        )
        for v in old | new
        if old.get(v) != new.get(v)
    }


def _transient_flow(
    solver: Any, move: Move, network: Network, x: dict[str, dict[int, Any]], r: int
) -> dict[Arc, Any]:
    old, new = network.arcs_on(move.old), network.arcs_on(move.new)
    on_old, on_new = set(old), set(new)

    def y(arc: Arc, by: int) -> Any:
        if arc in on_old and arc in on_new:
            return 1  # Repair 2: a link on both paths is always active.
        done = solver.Sum(x[arc[0]][k] for k in range(1, by + 1))
        return done if arc in on_new else 1 - done

    fork = {v: x[v][r] for v in x if v in move.old and v in move.new}
    f = {arc: solver.NumVar(0, 1, "") for arc in dict.fromkeys(old + new)}
    balance: dict[str, list[Any]] = {v: [] for v in network.switches_on(move.old + move.new)}
    into: dict[str, list[Any]] = {v: [] for v in balance}
    for arc, flow in f.items():
        solver.Add(flow <= y(arc, r - 1) + fork.get(arc[0], 0))
        solver.Add(flow <= y(arc, r) + fork.get(arc[0], 0))
        balance[arc[0]].append(flow)
        into[network.reaches(*arc)].append(flow)
    for v, out in balance.items():
        join = 0  # Repair 3: only where two different links arrive can a unit be absorbed.
        if len(into[v]) == 2:
            join = solver.BoolVar("")
            for flow in into[v]:
                solver.Add(join <= flow)
        supply = (v == move.old[0]) - (v == move.old[-1])
        solver.Add(solver.Sum(out) - solver.Sum(into[v]) == supply + fork.get(v, 0) - join)
    return f


def _capacities(
    solver: Any, problem: Problem, carried: dict[tuple[Arc, int], list[tuple[int, Any]]]
) -> None:
    """Repair 1: each flow counts with its demand, beside the flows that stay put."""
    own: dict[Arc, int] = {}
    for move in problem.moves:
        for arc in pairwise(move.old):
            own[arc] = own.get(arc, 0) + move.demand
    for (arc, _), flows in carried.items():
        room = problem.limit(arc) - problem.load.get(arc, 0) + own.get(arc, 0)
        if sum(demand for demand, _ in flows) > room:
            unit = gcd(*(demand for demand, _ in flows)) or 1
            solver.Add(solver.Sum(demand // unit * f for demand, f in flows) <= room // unit)
