"""Taking flows out of a job where they stand, so that other work can start from there."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import UnsafeSchedule
from hitless.model.network import Arc
from hitless.rollout.jobs import End, Job
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.rounds import Run
from hitless.rollout.moves.safety import verified_reserve
from hitless.rollout.moves.whereabouts import whereabouts
from hitless.rollout.seen.sight import Sight

_TRIES = 5


class Handover(NamedTuple):
    run: Run
    stances: dict[str, Stance | None]
    ends: dict[str, End]
    reserve: dict[Arc, int]
    """What the job needs for the flows that it keeps."""
    spoils: bool
    """Whether the job can no longer do all that was asked, and so must undo the rest."""


def hand_over(
    run: Run, job: Job, reserve: dict[Arc, int], names: Iterable[str], draft: Ledger, sight: Sight
) -> Handover:
    """Enter in a draft ledger what letting these flows go would leave. Nothing else changes.

    A flow that was to trade capacity with one of them is let go too, and so is the other direction
    of a circuit.
    """
    assert job.plan is not None
    changes, stances, ends = run.course.changes, dict[str, Stance | None](), dict[str, End]()
    leaving, overload = set(names), job.request.options.overload
    draft.reserve(reserve, -1)
    for attempt in range(_TRIES + 1):
        leaving |= {changes[name].flow.twin or name for name in leaving} & changes.keys()
        for name in sorted(leaving):
            stances[name], ends[name] = _stance(run, job, name, draft, sight)
        for name in sorted(leaving):
            if stances[name] is None and stances.get(changes[name].flow.twin or name):
                # Half a circuit is none, so the missing direction is to be installed.
                stances[name], ends[name] = Stance(changes[name].flow, installed=False), "between"
            draft.put(name, stances[name])
        for name in sorted(leaving):
            # Others may have landed on the path set aside for it. Its new path fits with theirs.
            stance, after = stances[name], changes[name].after
            if stance and after and not stance.installed and draft.overfull(stance.arcs):
                stances[name] = Stance(after, installed=False)
                draft.put(name, stances[name])
        rest = {name: change for name, change in changes.items() if name not in stances}
        spoils = not job.request.is_own and any(end != "after" for end in ends.values())
        last = run.position.number if spoils or run.abort else None
        try:
            reserve = verified_reserve(rest, job.plan.rounds, draft, overload, last)
            leaving = _crowded_out(run, stances.values(), draft) & rest.keys()
        except UnsafeSchedule as error:
            leaving = {update.flow for update in error.updates} or set(rest)
        if not leaving:
            break
        if attempt == _TRIES - 1:
            leaving = set(rest)
    draft.reserve(reserve)
    return Handover(run, stances, ends, reserve, spoils)


def _stance(
    run: Run, job: Job, name: str, ledger: Ledger, sight: Sight
) -> tuple[Stance | None, End]:
    change = before, after = run.course.changes[name]
    here = whereabouts(run, name, sight)
    path = here.path or here.heading
    if here.heading and sight.blockage(change.flow, path):
        path = path if sight.blockage(change.flow, here.heading) else here.heading
    if not path:
        waits = before is None and after is not None and not (job.adds_flow and run.abort)
        return ledger.stance(name) if waits else None, "before" if after else "after"
    flow = after if after and after.path == path else (before or change.flow).on(path)
    end: End = "after" if flow == after else "before" if flow == before else "between"
    loose = tuple(sorted(here.arcs.difference(pairwise(path))))
    if not (loose or here.certain):
        loose = tuple(pairwise(path))[:1]  # Its first switch may or may not have a rule.
    return Stance(flow, True, loose), end if here.certain else "between"


def _crowded_out(run: Run, stances: Iterable[Stance | None], draft: Ledger) -> set[str]:
    """The flows that cannot go back, as one that was let go has their place."""
    course = run.course
    arcs = (arc for stance in stances if stance for arc in stance.arcs)
    if not (full := draft.overfull(arcs)):
        return set()
    parts = (
        (n, part) for parts in course.rounds[: run.position.number + 1] for n, part in parts.items()
    )
    return {name for name, part in parts if not full.isdisjoint(part.entered(undoing=True))}
