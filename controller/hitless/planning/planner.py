"""The way in to planning: a plan passes the verifier here, unless its caller sees to that."""

from collections.abc import Mapping
from dataclasses import replace

from hitless.model.bulk import bulk
from hitless.model.network import Arc, Path
from hitless.model.problem import Options, Problem, Traffic
from hitless.model.schedule import Overload, Plan, Rounds
from hitless.planning.budget import Budget
from hitless.planning.methods import direct_plans, plan_directly, suspects
from hitless.planning.paths.detours import plan_with_detours
from hitless.planning.verifier import check

_PATIENCE = 0.25  # the share of the time after which a search with no schedule yields to detours
_FINISHING = 30  # times as long as adding up the final loads takes


def plan_reroute(
    traffic: Traffic,
    paths: Mapping[str, Path],
    options: Options,
    budget: Budget,
    verify: bool = True,
) -> Plan:
    """`verify` is false only for the engine, which verifies each plan against the live state."""
    with bulk():
        return _plan(traffic, paths, options, budget, verify)


def _plan(
    traffic: Traffic, paths: Mapping[str, Path], options: Options, budget: Budget, verify: bool
) -> Plan:
    problem = traffic.problem(paths, options.overload)
    began = budget.left()
    if options.detours and _fits(traffic, paths):
        reserve = _FINISHING * (began - budget.left())
        plan = _directly_or_by_detours(traffic, paths, options, budget, reserve)
        if plan.detours:
            problem = problem_for(traffic, paths, plan.rounds, options.overload)
    else:
        plan = plan_directly(problem, options.method, budget)
    if plan.conflict and plan.conflict.extra:
        share = _overload_for(plan.conflict.extra, problem)
        return replace(plan, conflict=replace(plan.conflict, overload=share))
    # Only the verifier knows the overloads that a plan must list.
    if not plan.has_schedule or not (verify or options.overload):
        return plan
    peak = check(problem, plan.rounds)
    return replace(plan, overloads=overloads_of(peak, problem)) if options.overload else plan


def _directly_or_by_detours(
    traffic: Traffic, paths: Mapping[str, Path], options: Options, budget: Budget, reserve: float
) -> Plan:
    """The search for detours ends `reserve` seconds early, for its last trial and the verifier."""
    problem = traffic.problem(paths, options.overload)
    plans = direct_plans(problem, options.method, budget, _PATIENCE)
    plan = next(plans)
    searching = budget.less(reserve)
    if conflict := plan.conflict:
        words = f"{conflict.message} No detour was found either."
        detoured = plan_with_detours(traffic, paths, conflict, options, searching)
        return detoured or replace(plan, conflict=replace(conflict, message=words))
    if plan.has_schedule:
        return plan
    # With no deadlock proved, a longer direct search may yet succeed, so it keeps half the time.
    half = searching.share(0.5)
    ring = suspects(problem, half) if half.left() else None
    if ring and (detoured := plan_with_detours(traffic, paths, ring, options, half)):
        return detoured
    return next(plans, plan)


def problem_for(
    traffic: Traffic, paths: Mapping[str, Path], rounds: Rounds, overload: float
) -> Problem:
    """The problem to verify `rounds` against. A bystander that they touch must end as it began."""
    touched = {update.flow for updates in rounds for update in updates}
    still = {n: traffic.flows[n].path for n in sorted(touched - paths.keys()) if n in traffic.flows}
    return traffic.problem({**paths, **still}, overload)


def _fits(traffic: Traffic, paths: Mapping[str, Path]) -> bool:
    """Whether every link ends within its capacity, or no fuller than it began."""
    end = traffic.after(paths).load
    return all(end[a] <= max(traffic.capacity[a], traffic.load.get(a, 0)) for a in end)


def _overload_for(extra: Mapping[Arc, int], problem: Problem) -> float | None:
    needed = ((problem.limit(arc) + more, problem.capacity[arc]) for arc, more in extra.items())
    percent = max(
        -(-100 * rate // capacity) - 100 if capacity else 101 for rate, capacity in needed
    )
    return percent / 100 if percent <= 100 else None


def overloads_of(peak: Mapping[Arc, int], problem: Problem) -> tuple[Overload, ...]:
    capacity = problem.capacity
    return tuple(Overload(a, load, capacity[a]) for a, load in peak.items() if load > capacity[a])
