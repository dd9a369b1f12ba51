"""From chosen paths to a plan for reaching them."""

from collections.abc import Mapping
from dataclasses import replace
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


def propose(
    traffic: Traffic,
    paths: Mapping[str, Path],
    options: Options,
    budget: Budget,
    bound: float | None = None,
    verify: bool = True,
) -> Proposal:
    """Schedule the paths. A plan that has a schedule names the fullest link before and after."""
    plan = plan_reroute(traffic, paths, options, budget, verify)
    if plan.has_schedule and (before := traffic.fullest()):
        after = traffic.after(paths).fullest() or before
        plan = replace(plan, fullest=Fullest(before, after, bound))
    return Proposal(paths, plan)
