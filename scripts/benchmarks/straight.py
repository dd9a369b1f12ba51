"""The baseline for many flows: the model written straight into CP-SAT.

A variable for each update and round; 1, 2, 3… rounds in turn; the solver's default settings.
"""

import time
from collections import defaultdict
from itertools import count, pairwise
from typing import Any

from ortools.sat.python import cp_model

from hitless.model.network import Arc
from hitless.model.scenario import Scenario


def fewest_rounds(scenario: Scenario, seconds: float) -> int | None:
    """None if time runs out. Every flow must be in the reroute."""
    deadline = time.monotonic() + seconds
    for rounds in count(1):
        model, loads = cp_model.CpModel(), defaultdict[tuple[Arc, int], list[Any]](list)
        for name, path in scenario.reroute.items():
            flow = scenario.flows[name]
            for key, used in _flow(model, flow.path, path, rounds).items():
                loads[key].append(flow.demand // 10**6 * used)
        for (arc, _), terms in loads.items():
            model.add(sum(terms) <= scenario.network.capacity[arc] // 10**6)
        solver = cp_model.CpSolver()
        solver.parameters.max_time_in_seconds = max(0.0, deadline - time.monotonic())
        status = solver.solve(model)
        if status != cp_model.INFEASIBLE:
            break
    return rounds if status == cp_model.OPTIMAL else None


def _flow(
    model: Any, old_path: tuple[str, ...], new_path: tuple[str, ...], rounds: int
) -> dict[tuple[Arc, int], Any]:
    old, new = dict(pairwise(old_path)), dict(pairwise(new_path))
    switches = list(dict.fromkeys(old_path + new_path))
    cyclic = [s for s in old_path if s in new] != [s for s in new_path if s in old]
    done = {
        s: [
            model.new_constant(0),
            *(model.new_bool_var("") for _ in range(rounds - 1)),
            model.new_constant(1),
        ]
        for s in switches
        if old.get(s) != new.get(s)
    }
    for steps in done.values():
        for earlier, later in pairwise(steps):
            model.add_implication(earlier, later)
    used = {}
    for r in range(1, rounds + 1):
        reached = {s: model.new_bool_var("") for s in switches}
        depth = {s: model.new_int_var(0, len(switches), "") for s in switches if cyclic}
        model.add_bool_or([reached[old_path[0]]])
        for s in old | new:
            rules = (
                [(old.get(s), [done[s][r - 1]]), (new.get(s), [~done[s][r]])]
                if s in done
                else [(old[s], [])]
            )
            for hop, unless in rules:
                if hop is None:
                    model.add_bool_or([~reached[s], *unless])
                    continue
                taken = used[(s, hop), r] = model.new_bool_var("")
                model.add_bool_or([~reached[s], *unless, taken])
                model.add_implication(taken, reached[hop])
                if cyclic:
                    model.add(depth[hop] > depth[s]).only_enforce_if(taken)
    return used
