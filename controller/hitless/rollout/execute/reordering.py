"""Another order for the rounds to come, if a flow is down and its two paths are tangled.

The shortest schedule may deliver such a flow with one update, and take it back to the failed link
with the next. Changed from its destination backwards, it stays delivered once it is.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hitless.model.errors import UnsafeSchedule
from hitless.model.network import Arc, Path
from hitless.model.problem import Move
from hitless.model.schedule import Plan, Rounds, Update
from hitless.planning.in_order import side_by_side
from hitless.planning.paper.blocks import split
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger


class Reordered(NamedTuple):
    plan: Plan
    reserve: dict[Arc, int]


def reordered(run: Run, plan: Plan, ledger: Ledger, now: float) -> Reordered | None:
    """Call it between rounds. None if no flow needs another order, or no such order is safe."""
    if run.abort or run.request.rounds is not None or not run.observed.links.blocked:
        return None
    if plan.method in ("two-flow", "in-order"):
        return None  # A two-flow plan has no tangles, and an in-order plan goes backwards already.
    goals = _down_and_tangled(run, Deliveries(ledger, run.observed, now))
    past = run.position.number + 1
    for to_come in _backwards(plan.rounds[past:], goals):
        rounds, draft = [*plan.rounds[:past], *filter(None, to_come)], ledger.draft()
        draft.reserve(run.reserve, -1)
        with suppress(UnsafeSchedule):
            overload = run.request.options.overload
            reserve = verified_reserve(run.schedule.changes, rounds, draft, overload)
            status = plan.status if len(rounds) == len(plan.rounds) else "feasible"
            return Reordered(replace(plan, rounds=rounds, status=status), reserve)
    return None


def _down_and_tangled(run: Run, deliveries: Deliveries) -> dict[str, Path]:
    """The flows that are down and have tangled paths, each with its new path."""
    found = {}
    for name, (before, after) in run.schedule.changes.items():
        is_plain = name not in run.detours and name not in run.schedule.unconfirmed
        if before and after and is_plain and deliveries.cut_off(before, before.path):
            _, tangles = split(Move(name, 0, before.path, after.path), run.schedule.network)
            if tangles:
                found[name] = after.path
    return found


def _backwards(rounds: Rounds, goals: Mapping[str, Path]) -> Iterator[Rounds]:
    """Schedules in which these flows change backwards. There are none if they do so already.

    The other flows go at the same time, or else afterwards, as they may be waiting for the room.
    """
    by_flow: dict[str, list[list[Update]]] = {name: [[] for _ in rounds] for name in goals}
    for number, updates in enumerate(rounds):
        for update in updates:
            if update.flow in by_flow:
                by_flow[update.flow][number].append(update)
    schedules = {}
    for name, planned in by_flow.items():
        wanted = _one_by_one(planned, goals[name])
        if _changes(planned) != _changes(wanted):
            schedules[name] = wanted
    if schedules:
        others = [[own for own in updates if own.flow not in schedules] for updates in rounds]
        yield side_by_side([others, *schedules.values()])
        yield [*side_by_side(schedules.values()), *others]


def _one_by_one(rounds: Rounds, path: Path) -> Rounds:
    adds, changes, removals = (
        [update for updates in rounds for update in updates if update.action == action]
        for action in ("add", "change", "remove")
    )
    changes.sort(key=lambda update: -path.index(update.switch))
    return [updates for updates in (adds, *([own] for own in changes), removals) if updates]


def _changes(rounds: Rounds) -> list[list[Update]]:
    changes = ([update for update in updates if update.action == "change"] for updates in rounds)
    return list(filter(None, changes))
