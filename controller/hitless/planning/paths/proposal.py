"""From chosen paths to a plan for reaching them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Path
from hitless.model.problem import Options, Traffic
from hitless.model.schedule import Fullest, Plan
from hitless.planning.budget import Budget
from hitless.planning.planner import plan_reroute


class Proposal(NamedTuple):
    """New paths and the plan for reaching them."""

    paths: Mapping[str, Path]
    plan: Plan
    stranded: tuple[str, ...] = ()
    """Flows that stay where they are for want of a path, when the rest move anyway."""


def part_of(budget: Budget, share: float) -> Budget:
    """A share of the time that is left."""
    return Budget(budget.left() * share, lambda: -budget.left(), budget.report)


def propose(
    traffic: Traffic,
    paths: Mapping[str, Path],
    options: Options,
    budget: Budget,
    bound: float | None = None,
) -> Proposal:
    """Schedule the paths. A plan that has a schedule names the fullest link before and after."""
    if _enters_an_overload(traffic, paths):
        # The exact search wants such a link within capacity from the first round on, so its
        # bounds would be false. With no time it keeps to its greedy pass, which waits for room.
        budget = part_of(budget, 0)
    plan = plan_reroute(traffic, paths, options, budget)
    if plan.has_schedule and (before := traffic.fullest()):
        after = traffic.after(paths).fullest() or before
        plan = replace(plan, fullest=Fullest(before, after, bound))
    return Proposal(paths, plan)


def _enters_an_overload(traffic: Traffic, paths: Mapping[str, Path]) -> bool:
    over = {arc for arc, load in traffic.load.items() if load > traffic.capacity[arc]}
    return bool(over) and any(
        over.intersection(pairwise(path)).difference(pairwise(traffic.flows[name].path))
        for name, path in paths.items()
    )
