"""What becomes of a job when the network fails under it.

Every change in the network has each job reviewed. A user's job turns back as a whole: the round
under way is undone, and then the earlier ones. Flows that this would take onto a dead link or
switch stay where they are. The controller's own work ties no flow to another, so it only lets go of
those that are affected. A flow that leaves its job comes to rest, where the healer finds it.
"""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import listing
from hitless.rollout.execute.footprints import Footprints
from hitless.rollout.execute.progress import progress_of, undo_would_harm
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.stages import Stage
from hitless.rollout.history import service_names
from hitless.rollout.intent.jobs import Job, Position, new_paths
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

Reasons = dict[str, str]
"""By the name of the flow."""


class Ruling(NamedTuple):
    """What is to be done about a job. An empty ruling lets it go on."""

    leaving: Collection[str] = ()
    """The flows that are to leave the job where they stand."""
    why: str = ""
    turn_back: str = ""
    """Why the rest of the job is to be undone."""


def judge(run: Run, job: Job, refusal: str | None, ledger: Ledger, now: float) -> Ruling:
    """Decide whether the job can go on. `refusal` is a switch's error for one of its rules."""
    needs_review, run.needs_review = run.needs_review, False
    found = _refused(run, refusal) | run.too_narrow
    if not (found or needs_review or run.abort or run.observed.unreachable):
        return Ruling()
    deliveries = Deliveries(ledger, run.observed, now)
    if needs_review and not run.abort:
        found |= _heading_for_a_fault(run, job, Constraints(ledger, run.observed, now))
        run.is_urgent = Stage.PROTECTING in run.closed_gates and _is_any_down(run, deliveries)
    if job.request.is_own:
        found |= _held_up(run, now)
        if run.abort:
            found |= dict.fromkeys(run.schedule.changes, run.abort)
        return _let_go(found)
    if not run.abort:
        if not found:
            return Ruling()
        return _better_off_staying(run, job, deliveries)._replace(turn_back=_first(found))
    if run.only_adds and _undo_need_not_wait(run, ledger, now):
        return Ruling(list(run.schedule.changes), run.abort)
    return _better_off_staying(run, job, deliveries) if needs_review else Ruling()


def before_entering(run: Run, position: Position, ledger: Ledger, now: float) -> Ruling:
    """Find the flows that this round would harm. One that was down may be delivered again."""
    deliveries = Deliveries(ledger, run.observed, now)
    if position.undoing:
        return _stay(run, _harmed_by_undoing(run, deliveries) if run.observed.links.blocked else {})
    return _let_go(_harmed_by_going_on(run, position, ledger, deliveries))


def before_sending(run: Run, ledger: Ledger, now: float) -> Ruling:
    """Find the flows that a job would harm, after it has waited for the journal."""
    observed, position = run.observed, run.position
    deliveries = Deliveries(ledger, observed, now)
    found = {} if position.undoing else _harmed_by_going_on(run, position, ledger, deliveries)
    for name, part in run.schedule.rounds[position.number].items() if position.has_begun else ():
        for arc in part.entered(position.undoing):
            if arc in observed.links.blocked:
                found[name] = observed.links.blocked[arc]
            elif observed.probes.doubts(arc, now):
                found[name] = f"no probe has lately crossed {observed.network.arc_text(arc)}"
    return _let_go(found)


def _let_go(found: Reasons) -> Ruling:
    return Ruling(found, _first(found))


def _stay(run: Run, found: Reasons) -> Ruling:
    if not found:
        return Ruling()
    names = service_names(run.schedule.changes[name].flow for name in found)
    stay = "stays where it is" if len(names) == 1 else "stay where they are"
    return Ruling(found, f"{listing(names)} {stay}, as {_first(found)}")


def _first(reasons: Reasons) -> str:
    return next(iter(reasons.values()), "")


def _harmed_by_going_on(
    run: Run, position: Position, ledger: Ledger, deliveries: Deliveries
) -> Reasons:
    found = _unable_to_u_turn(run, position, deliveries) if position.has_begun else {}
    return found | _taken_off_needlessly(run, position, ledger, deliveries)


def _taken_off_needlessly(
    run: Run, position: Position, ledger: Ledger, deliveries: Deliveries
) -> Reasons:
    """Those that a heal is about to take off the switches, although their paths work again."""
    changes, found = run.schedule.changes, Reasons()
    if run.request.kind != "heal" or position.number > 0:
        return found
    for name in (name for name, change in changes.items() if not change.after):
        flows = (ledger.flows[own] for own in ledger.together([name]))
        if not any(f.name in ledger.pending or deliveries.cut_off(f, f.path) for f in flows):
            found[name] = f"{changes[name].flow.service} is delivered again"
    return found


def _refused(run: Run, refusal: str | None) -> Reasons:
    """Those whose rule a switch has refused, or that could not be kept apart from others."""
    found = dict.fromkeys(run.refused_flows(), refusal) if refusal else {}
    if not run.position.has_begun and run.new_circuits and (why := run.observed.guard_refusal()):
        found |= dict.fromkeys(run.new_circuits, why)
    return found


def _heading_for_a_fault(run: Run, job: Job, constraints: Constraints) -> Reasons:
    """Those whose new path has failed since the job was planned."""
    changes, found = run.schedule.changes, {}
    if constraints.has_faults:
        for name, path in new_paths(changes, job.plan):
            if why := constraints.fault_on(changes[name].flow, path):
                found[name] = why
    return found


def _unable_to_u_turn(run: Run, position: Position, deliveries: Deliveries) -> Reasons:
    """Those that this round would send back out of the port at which their bypass brings them in.

    Only a rule with a label can do that.
    """
    network, book, found = run.schedule.network, run.bypasses, Reasons()
    for name, part in run.schedule.rounds[position.number].items() if book.in_use else ():
        change = run.schedule.changes[name]
        flow, labelled = change.before or change.flow, book.of_flow.get(name, {})
        for arc in part.during & book.in_use:
            bypass = deliveries.bypass_taken(flow, arc)
            if bypass is None or deliveries.bypass_fault(flow, bypass):
                continue
            back = bypass.way_back(network)
            if back in part.entered(undoing=False) and back not in labelled:
                found[name] = f"switch {back[0]} cannot give it a U-turn at the end of its bypass"
    return found


def _is_any_down(run: Run, deliveries: Deliveries) -> bool:
    """Whether one of its flows is not delivered where the job has found it."""
    flows = (before for before, _ in run.schedule.changes.values())
    return any(flow is None or deliveries.is_down(Placement(flow)) for flow in flows)


def _held_up(run: Run, now: float) -> Reasons:
    """Those that need an unreachable switch. The controller's own work does not wait for one."""
    unreachable, found = run.observed.unreachable, Reasons()
    # Until a switch has had time to connect after a restart, it is not known where its flows are.
    is_starting = now < run.observed.awaits_switches_until()
    expected = run.observed.switches.unheard if is_starting else set()
    for switch in (run.held_up_by & unreachable.keys()) - expected:
        flows = run.schedule.rules.get(switch, {}).values()
        found |= dict.fromkeys(flows, unreachable[switch].why)
    return found


def no_room_for_more(run: Run, ledger: Ledger) -> str | None:
    """Why a higher demand cannot be granted after all: a bypass in use has taken the room."""
    for before, after in run.schedule.changes.values() if ledger.bypassing else ():
        if before and after and after.demand > before.demand:
            for arc in sorted(ledger.overfull(pairwise(after.path))):
                return f"a bypass has since taken the room on {ledger.network.arc_text(arc)}"
    return None


def moved_since(job: Job, footprints: Footprints) -> str | None:
    """Why a job is not done after all: a flow that it has let go is no longer on its new path.

    A drain is judged only by what its links and switches carry.
    """
    for name in job.released if job.request.kind != "drain" else ():
        goal, place = job.changes[name].after, footprints.placement(name)
        if goal and place and not (place.installed and place.flow.path == goal.path):
            return f"{goal.service} has since left its new path"
    return None


def _undo_need_not_wait(run: Run, ledger: Ledger, now: float) -> bool:
    """Whether a job that was installing flows may be undone without an unreachable switch.

    It may once no packet can enter the new flow, as its other rules can be removed later. It also
    may if it was moving a circuit's end, as that circuit is down until it is put back.
    """
    if not (names := _held_up(run, now)):
        return False
    places = (progress_of(run, name, run.observed) for name in run.schedule.changes)
    takes_no_packets = not any(here.path or here.heading for here in places)
    return takes_no_packets or not ledger.new_ends.keys().isdisjoint(names)


def _better_off_staying(run: Run, job: Job, deliveries: Deliveries) -> Ruling:
    """Those that should stay where they are, while the rest of the job is undone."""
    if not run.position.has_begun:
        return Ruling()
    changes, found = run.schedule.changes, _harmed_by_undoing(run, deliveries)
    new = [name for name, (before, _) in changes.items() if not (before or job.adds_flow)]
    if any(progress_of(run, name, run.observed).heading for name in new):
        found |= dict.fromkeys(new, "there was no way before")
    return _stay(run, found)


def _harmed_by_undoing(run: Run, deliveries: Deliveries) -> Reasons:
    harms = ((name, undo_would_harm(run, name, deliveries)) for name in run.schedule.changes)
    return {name: why for name, why in harms if why}
