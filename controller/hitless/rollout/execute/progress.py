"""Where a flow is in the middle of a job, as far as the switches have shown."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc, Network, Path
from hitless.rollout.execute.run import Run
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import Action
from hitless.rollout.rules.flows import port_of
from hitless.rollout.state.delivery import Deliveries


class Progress(NamedTuple):
    path: Path
    """As confirmed, or () if it has no rules. An update of unknown fate counts as not made."""
    heading: Path
    """Where it is if the updates of unknown fate have been made."""
    arcs: set[Arc]
    """Every arc that its packets may be on."""
    certain: bool
    has_switched_over: bool
    """Whether the round under way may have moved it."""


def progress_of(run: Run, name: str, observed: ObservedNetwork) -> Progress:
    schedule, (number, undoing) = run.schedule, run.position
    change = schedule.changes[name]
    ports: dict[str, Action | None] = dict(schedule.starting_actions(name))
    old = change.before.path if change.before else ()
    arcs = {*schedule.network.arcs_on(old), *schedule.unconfirmed.get(name, ())}
    for earlier in schedule.parts(name, number - 1) if number > 0 else ():
        ports.update((edit.switch, edit.after) for edit in earlier.edits)
        arcs = earlier.after
    part = schedule.rounds[number].get(name) if number >= 0 else None
    hoped, certain, has_switched_over = ports, True, False
    if name in schedule.unconfirmed:
        to_come = schedule.parts(name)[len(schedule.parts(name, number)) :]
        certain = not (undoing or any(later.switches_over for later in to_come))
    if part and part.switches_over:
        hoped, untouched = dict(ports), not undoing
        for switch, rule, before, after in part.edits:
            table = observed.tables.of[switch]
            held = table.held_action(rule)
            known = held in (before, after)
            ports[switch] = held if known else before
            hoped[switch] = held if known else after
            # The switch has refused the update, or it has not been sent.
            unmade = held == before != after and not undoing
            untouched = untouched and unmade
            certain = certain and (unmade or (known and run.has_shown(switch)))
        has_switched_over = not untouched
        if has_switched_over:
            arcs = (part.before if undoing else part.after) if run.is_flushed else part.during
    ends = change.flow.path[0], change.flow.path[-1]
    path, heading = (_follow(found, ends, schedule.network) for found in (ports, hoped))
    return Progress(path, heading, arcs, certain, has_switched_over)


def _follow(actions: Mapping[str, Action | None], ends: tuple[str, str], network: Network) -> Path:
    path = [ends[0]]
    while (action := actions.get(path[-1])) is not None and path[-1] != ends[1]:
        path += network.hops(network.arc_from[path[-1]][port_of(action)])
    return tuple(path) if action is not None else ()


def undo_would_harm(run: Run, name: str, deliveries: Deliveries) -> str | None:
    """Why undoing the job would leave this flow worse off than staying where it is."""
    change, (number, _) = run.schedule.changes[name], run.position
    observed = run.observed
    here = progress_of(run, name, observed)
    parts = run.schedule.parts(name, number)
    if name in run.schedule.rounds[number] and not here.has_switched_over:
        parts = parts[:-1]
    entered = set[Arc]().union(*(part.entered(undoing=True) for part in parts))
    if not entered or not change.before:
        return None

    # A switch that has not connected since a restart is waited for, before the switch-over.
    gone = observed.unreachable.keys() - observed.switches.unheard - set(here.heading)

    def fault(arcs: set[Arc]) -> str | None:
        for arc in sorted(arcs):
            unreachable = (
                observed.unreachable[switch].why
                for switch in observed.network.link[arc].ends
                if switch in gone
            )
            if why := observed.links.blocked.get(arc) or next(unreachable, None):
                return why
        return None

    old = change.before.path
    for switch in set(deliveries.lost_at(change.before)).difference(here.heading):
        return f"switch {switch} has lost its rule"
    if why := fault(entered & set(pairwise(old))) or observed.captures.captured(change.before, old):
        return why
    is_down = all(deliveries.cut_off(change.flow, path) for path in (here.path, here.heading))
    return None if is_down else fault(entered)
