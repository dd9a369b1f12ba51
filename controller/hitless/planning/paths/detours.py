"""Getting round a deadlock: park some flows on temporary paths, move the rest, then finish."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from hitless.model.errors import UnsafeSchedule
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options, Traffic
from hitless.model.schedule import Conflict, Plan, Rounds
from hitless.planning.budget import Budget
from hitless.planning.methods import direct_plans, suspects
from hitless.planning.paths.shortest import HOP, open_links, search
from hitless.planning.verifier import check

METHOD = "detours"
_MOST_TRIALS = 200
_STAGE_SHARE = 1 / 3  # of the time left, so that no stage starves the next or another trial

_Paths = Mapping[str, Path]


def plan_with_detours(
    traffic: Traffic, paths: _Paths, conflict: Conflict, options: Options, budget: Budget
) -> Plan | None:
    """A three-stage plan, or None if this depth-first search of parking places finds none."""
    links = open_links(traffic)

    def parkings(parked: _Paths, blocked: Conflict) -> Iterator[_Paths]:
        """Ways to park one more flow clear of the blocked links, where it fits all along."""
        early = traffic.after(parked)
        late = early.after({name: path for name, path in paths.items() if name not in parked})
        jammed = set(blocked.links)
        bystanders = [n for n, f in early.flows.items() if not jammed.isdisjoint(pairwise(f.path))]

        def price(way: Flow, arc: Arc) -> int | None:
            now, then = (arc in pairwise(s.flows[way.name].path) for s in (early, late))
            first = 0 if now else early.load.get(arc, 0) + way.demand
            second = 0 if then else late.load.get(arc, 0) + way.demand
            fits = arc not in jammed and max(first, second) <= traffic.capacity[arc]
            return HOP - now if fits else None

        for name in dict.fromkeys([*blocked.flows, *bystanders]):
            if not budget.left():
                return
            flow = traffic.flows[name]
            if (
                name in parked
                or flow.path_rules.pinned
                or any(n in paths or n in parked for n in traffic.partners.get(flow.service, ()))
                or (flow.reverse_name or name) not in traffic.flows
            ):
                continue
            goal = late.flows[name].path
            if path := search(traffic, links, flow, flow.ends, price, goal).path:
                yield {**parked, **flow.paths_both_ways(path)}

    stack = [parkings({}, conflict)]
    for _ in range(_MOST_TRIALS):
        while stack and (parked := next(stack[-1], None)) is None:
            stack.pop()
        if not stack or parked is None or not budget.left():
            return None
        budget.report(f"trying detours for {len(parked)} of the flows")
        outcome = _in_stages(traffic, paths, parked, options, budget)
        if isinstance(outcome, Conflict):
            stack.append(parkings(parked, outcome))
        elif outcome is not None:
            # One round would be a direct schedule. No better bound is proved.
            return Plan("feasible", outcome, 2, METHOD, detours=parked)
    return None


def _in_stages(
    traffic: Traffic, paths: _Paths, parked: _Paths, options: Options, budget: Budget
) -> Rounds | Conflict | None:
    others = {name: path for name, path in paths.items() if name not in parked}
    final = {name: paths.get(name, traffic.flows[name].path) for name in parked}
    rounds: Rounds = []
    state, reached = traffic, dict[str, Path]()
    for stage in (parked, others, final):
        if not budget.left():
            return None
        problem = state.problem(stage, options.overload)
        plan = next(direct_plans(problem, "auto", budget.share(_STAGE_SHARE), _STAGE_SHARE))
        if not plan.has_schedule:
            return plan.conflict or suspects(problem, budget)
        reached.update(stage)
        rounds = _join(rounds, plan.rounds, traffic, reached, options.overload, budget)
        state = state.after(stage)
    return rounds


def _join(
    first: Rounds, second: Rounds, traffic: Traffic, paths: _Paths, overload: float, budget: Budget
) -> Rounds:
    """One schedule after another, overlapping by as many rounds as stays safe."""
    for shared in range(min(len(first), len(second)), 0, -1):
        if not budget.left():
            break
        cut = len(first) - shared
        middle = [[*a, *b] for a, b in zip(first[cut:], second, strict=False)]
        joined = [*first[:cut], *middle, *second[shared:]]
        try:
            check(traffic.problem(paths, overload), joined)
        except UnsafeSchedule:
            continue
        return joined
    return [*first, *second]
