"""Finding the flows with which a job cannot go on, and those that turning back would harm."""

from itertools import pairwise

from hitless.rollout.execute.progress import progress_of, undo_would_harm
from hitless.rollout.execute.run import Run
from hitless.rollout.intent.jobs import Job, Position, new_paths
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

Reasons = dict[str, str]
"""By the name of the flow."""


def refused(run: Run, refusal: str | None) -> Reasons:
    """Those whose rule a switch has refused, or that could not be kept apart from others."""
    found = dict.fromkeys(run.refused_flows(), refusal) if refusal else {}
    if not run.position.has_begun and run.new_circuits and (why := run.observed.guard_refusal()):
        found |= dict.fromkeys(run.new_circuits, why)
    return found


def heading_for_a_fault(run: Run, job: Job, constraints: Constraints) -> Reasons:
    """Those whose new path has failed since the job was planned."""
    changes, found = run.schedule.changes, {}
    if constraints.has_faults:
        for name, path in new_paths(changes, job.plan):
            if why := constraints.fault_on(changes[name].flow, path):
                found[name] = why
    return found


def unable_to_turn(run: Run, position: Position, deliveries: Deliveries) -> Reasons:
    """Those that this round would send back out of the port at which their bypass brings them in.

    Only a rule with a label can do that.
    """
    network, book, found = run.schedule.network, run.bypasses, Reasons()
    is_at_risk = book.in_use and not position.undoing
    for name, part in run.schedule.rounds[position.number].items() if is_at_risk else ():
        change = run.schedule.changes[name]
        flow, labelled = change.before or change.flow, book.of_flow.get(name, {})
        for arc in part.during & book.in_use:
            bypass = deliveries.bypass_taken(flow, arc)
            if bypass is None or deliveries.bypass_fault(flow, bypass):
                continue
            back = bypass.way_back(network)
            if back in part.entered(undoing=False) and back not in labelled:
                found[name] = f"switch {back[0]} could not turn it back at the end of its bypass"
    return found


def is_any_down(run: Run, deliveries: Deliveries) -> bool:
    """Whether one of its flows is not delivered where the job has found it."""
    flows = (before for before, _ in run.schedule.changes.values())
    return any(flow is None or deliveries.is_down(Placement(flow)) for flow in flows)


def held_up(run: Run, now: float) -> Reasons:
    """Those that need an unreachable switch. The controller's own work does not wait for one."""
    unreachable, found = run.observed.unreachable, Reasons()
    # Until a switch has had time to connect after a restart, it is not known where its flows are.
    is_starting = now < run.observed.awaits_switches_until()
    expected = run.observed.switches.unheard if is_starting else set()
    for switch in (run.held_up_by & unreachable.keys()) - expected:
        flows = run.schedule.rules.get(switch, {}).values()
        found |= dict.fromkeys(flows, unreachable[switch].why)
    return found


def new_end_out_of_reach(run: Run, ledger: Ledger, now: float) -> Reasons:
    """The circuits that are down on their way to an end whose switch has since gone.

    With `--heal`, they are put back at their old ends rather than left waiting for it.
    """
    unreachable, found = run.observed.unreachable, Reasons()
    may_give_up = run.observed.settings.heal and now >= run.observed.awaits_switches_until()
    for name in ledger.new_ends.keys() & run.schedule.changes.keys() if may_give_up else ():
        new = set(ledger.new_ends[name].ends).difference(ledger.flows[name].ends)
        for switch in new & unreachable.keys() & run.held_up_by:
            found[name] = unreachable[switch].why
    return found


def no_room_for_more(run: Run, ledger: Ledger) -> str | None:
    """Why a higher demand cannot be granted after all: a bypass in use has taken the room."""
    for before, after in run.schedule.changes.values() if ledger.bypassing else ():
        if before and after and after.demand > before.demand:
            for arc in sorted(ledger.overfull(pairwise(after.path))):
                return f"a bypass has since taken the room on {ledger.network.arc_text(arc)}"
    return None


def undo_need_not_wait(run: Run, ledger: Ledger, now: float) -> bool:
    """Whether a `put` that is being undone may end without an unreachable switch.

    It may once no packet can enter the new flow, as its other rules can be removed later. It also
    may if it was moving a circuit's end, as that circuit is down until it is put back.
    """
    if not (names := held_up(run, now)):
        return False
    places = (progress_of(run, name, run.observed) for name in run.schedule.changes)
    takes_no_packets = not any(here.path or here.heading for here in places)
    return takes_no_packets or not ledger.new_ends.keys().isdisjoint(names)


def better_off_staying(run: Run, job: Job, deliveries: Deliveries) -> Reasons:
    """Those that should stay where they are, while the rest of the job is undone."""
    if not run.position.has_begun:
        return {}
    changes, observed = run.schedule.changes, run.observed
    found = {name: why for name in changes if (why := undo_would_harm(run, name, deliveries))}
    new = [name for name, (before, _) in changes.items() if not (before or job.adds_flow)]
    if any(progress_of(run, name, observed).heading for name in new):
        found |= dict.fromkeys(new, "there was no way before")
    return found
