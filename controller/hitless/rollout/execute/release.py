"""Taking flows out of a job where they stand, so that other work can start from there."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import UnsafeSchedule
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.execute.new_ends import has_new_ends, moves_an_end
from hitless.rollout.execute.progress import progress_of
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.intent.jobs import Change, End, Job
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

_TRIES = 5


class Release(NamedTuple):
    run: Run
    placements: dict[str, Placement | None]
    ends: dict[str, End]
    reserve: dict[Arc, int]
    """What the job needs for the flows that it keeps."""
    spoils: bool
    """Whether the job can no longer do all that was asked, and so must undo the rest."""

    def count_as_withdrawn(self) -> None:
        """The flows are being deleted, so those that were never installed leave no trace."""
        for name, placement in self.placements.items():
            if placement and not (placement.installed or self.run.schedule.changes[name].before):
                self.ends[name] = "before"


def plan_release(
    run: Run, job: Job, names: Iterable[str], draft: Ledger, deliveries: Deliveries
) -> Release:
    """Enter in a draft ledger what releasing these flows would leave. Nothing else changes.

    A flow that was to trade capacity with one of them is released too, and so is the other
    direction of a circuit.
    """
    assert job.plan is not None
    changes, reserve = run.schedule.changes, run.reserve
    placements: dict[str, Placement | None] = {}
    ends: dict[str, End] = {}
    leaving, overload = set(names), job.request.options.overload
    draft.reserve(reserve, -1)
    for attempt in range(_TRIES + 1):
        leaving |= changes.keys() & draft.together(leaving)
        for name in sorted(leaving):
            placements[name], ends[name] = _placement(run, job, name, draft, deliveries)
        for name in sorted(leaving) if job.request.kind == "put" else ():
            _choose_terms(draft.together([name]), changes, placements, ends)
        for name in sorted(leaving):
            if placements[name] is None and any(map(placements.get, draft.together([name]))):
                placements[name], ends[name] = _missing_direction(run, name), "between"
            # A circuit that has not reached its new ends keeps the bandwidth for its old ones.
            if placements[name] or not moves_an_end(draft.flows.get(name), changes[name].after):
                draft.put(name, placements[name])
        for name in sorted(placements):
            # Others may have landed on the path set aside for it. Its new path fits with theirs.
            placement, after = placements[name], changes[name].after
            if placement and after and not placement.installed and draft.overfull(placement.arcs):
                placements[name] = Placement(after, installed=False)
                draft.put(name, placements[name])
        rest = {name: change for name, change in changes.items() if name not in placements}
        spoils = not job.request.is_own and any(end != "after" for end in ends.values())
        last = run.position.number if spoils or run.abort else None
        try:
            reserve = verified_reserve(rest, job.plan.rounds, draft, overload, last)
            leaving = _crowded_out(run, placements.values(), draft) & rest.keys()
        except UnsafeSchedule as error:
            leaving = {update.flow for update in error.updates} or set(rest)
        if not leaving:
            break
        if attempt == _TRIES - 1:
            leaving = set(rest)
    draft.reserve(reserve)
    return Release(run, placements, ends, reserve, spoils)


def _placement(
    run: Run, job: Job, name: str, ledger: Ledger, deliveries: Deliveries
) -> tuple[Placement | None, End]:
    change = before, after = run.schedule.changes[name]
    if before and has_new_ends(change) and not _holds_new_ends(run, ledger.together([name])):
        return Placement(before), "before"
    here = progress_of(run, name, run.observed)
    path = here.path or here.heading
    if here.heading and _is_better_off_ahead(run, change.flow, path, here.heading, deliveries):
        path = here.heading
    if before is None and job.request.kind == "put" and len(path) == 1 and not here.certain:
        # With no link, it cannot be in doubt. It counts as there if its rule can have been sent.
        is_there = run.observed.tables.of[path[0]].known and not run.abort
        path = path if is_there else ()
    if not path:
        waits = before is None and after is not None and not (job.adds_flow and run.abort)
        if waits and job.adds_flow:
            return Placement(change.flow, installed=False), "between"  # It is accepted.
        return ledger.placement(name) if waits else None, "before" if after else "after"
    flow = after if after and after.path == path else (before or change.flow).on(path)
    end: End = "after" if flow == after else "before" if flow == before else "between"
    # A switch with two arcs in doubt gets the rule for the later one, so dead arcs come first.
    blocked = run.observed.links.blocked
    in_doubt = here.arcs.difference(pairwise(path))
    unconfirmed = tuple(sorted(in_doubt, key=lambda arc: (arc not in blocked, arc)))
    if not (unconfirmed or here.certain):
        unconfirmed = tuple(pairwise(path))[:1]  # Its first switch may or may not have a rule.
    return Placement(flow, True, unconfirmed), end if here.certain else "between"


def _holds_new_ends(run: Run, directions: list[str]) -> bool:
    """Whether the switches have confirmed every rule for a circuit's new port or VLAN."""
    tables = run.observed.tables.of
    edits = (e for name in directions for part in run.schedule.parts(name) for e in part.edits)
    return all(tables[edit.switch].held_action(edit.rule) == edit.after for edit in edits)


def _choose_terms(
    directions: list[str],
    changes: Mapping[str, Change],
    placements: dict[str, Placement | None],
    ends: dict[str, End],
) -> None:
    """A service that is left on its way has all its old terms, or all its new ones.

    It has the new ones if they lower its demand, as its new path has room for no more.
    """
    found = [(name, changes[name], own) for name in directions if (own := placements.get(name))]
    if all(own.flow == change.after for _, change, own in found):
        return
    has_set_off = any(own.flow != change.before for _, change, own in found)
    for name, (before, after), own in found:
        if has_set_off and before and after and before.same_traffic(after):
            terms = after if after.demand < before.demand else before
            placements[name] = own._replace(flow=terms.on(own.flow.path))
            ends[name] = "between"


def _is_better_off_ahead(
    run: Run, flow: Flow, path: Path, ahead: Path, deliveries: Deliveries
) -> bool:
    """Whether to leave the flow on the path `ahead`, which its unconfirmed updates lead to."""
    observed = run.observed
    dead, dead_ahead = (observed.links.blocked.keys() & pairwise(own) for own in (path, ahead))
    if not deliveries.is_broken(flow, ahead):
        is_on_a_bypass = bool(dead) and not dead_ahead
        return is_on_a_bypass or deliveries.is_broken(flow, path)
    if run.position.undoing or observed.captures.captured(flow, ahead):
        return False
    # If both are broken, the path ahead wins unless it needs every repair that the other needs.
    lost, lost_ahead = (set(deliveries.lost_at(flow.on(own))) for own in (path, ahead))
    needs_more = not (dead <= dead_ahead and lost <= lost_ahead)
    return deliveries.is_broken(flow, path) and needs_more


def _missing_direction(run: Run, name: str) -> Placement:
    """Half a circuit is none, so the direction that has no first rule is to get one again."""
    change, here = run.schedule.changes[name], progress_of(run, name, run.observed)
    if change.before and here.has_switched_over and not here.certain:
        # Its first switch may still be sending, so the rules further on have to stay.
        arcs = tuple(pairwise(change.before.path))
        return Placement(change.before, True, (*sorted(here.arcs.difference(arcs)), *arcs[:1]))
    return Placement(change.flow, installed=False)


def _crowded_out(run: Run, placements: Iterable[Placement | None], draft: Ledger) -> set[str]:
    """The flows that cannot go back, as one that was released has their place."""
    schedule = run.schedule
    arcs = (arc for placement in placements if placement for arc in placement.arcs)
    if not (full := draft.overfull(arcs)):
        return set()
    parts = (
        (n, part)
        for parts in schedule.rounds[: run.position.number + 1]
        for n, part in parts.items()
    )
    found = {name for name, part in parts if not full.isdisjoint(part.entered(undoing=True))}
    pending = map(draft.flows.__getitem__, draft.pending.keys() & schedule.changes.keys())
    return found | {flow.name for flow in pending if not full.isdisjoint(pairwise(flow.path))}
