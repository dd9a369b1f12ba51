"""Where a flow is in the middle of a job, as far as the switches have shown."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc, Network, Path
from hitless.rollout.moves.rounds import Run
from hitless.rollout.seen.rules import Action, Retag
from hitless.rollout.seen.sight import Sight


class Whereabouts(NamedTuple):
    path: Path
    """As confirmed, or () if it has no rules. An update of unknown fate counts as not made."""
    heading: Path
    """Where it is if the updates of unknown fate have been made."""
    arcs: set[Arc]
    """Every arc that its packets may be on."""
    certain: bool
    has_turned: bool
    """Whether the round under way may have moved it."""


def whereabouts(run: Run, name: str, sight: Sight) -> Whereabouts:
    course, (number, undoing) = run.course, run.position
    change = course.changes[name]
    ports: dict[str, Action | None] = dict(course.starting_actions(name))
    old = change.before.path if change.before else ()
    arcs = {*course.network.arcs_on(old), *course.loose.get(name, ())}
    for earlier in course.parts(name, number - 1) if number > 0 else ():
        ports.update((edit.switch, edit.after) for edit in earlier.edits)
        arcs = earlier.after
    part = course.rounds[number].get(name) if number >= 0 else None
    hoped, certain, has_turned = ports, True, False
    if name in course.loose:
        to_come = course.parts(name)[len(course.parts(name, number)) :]
        certain = not (undoing or any(later.turns for later in to_come))
    if part and part.turns:
        hoped, untouched = dict(ports), not undoing
        for switch, rule, before, after in part.edits:
            table = sight.tables.of[switch]
            held = table.held(rule)
            known = held in (before, after)
            ports[switch] = held if known else before
            hoped[switch] = held if known else after
            # The switch has refused the update, or it has not been sent.
            unmade = held == before != after and not undoing
            untouched = untouched and unmade
            certain = certain and (unmade or (known and run.has_shown(switch)))
        has_turned = not untouched
        if has_turned:
            arcs = (part.before if undoing else part.after) if run.is_flushed else part.during
    ends = change.flow.path[0], change.flow.path[-1]
    path, heading = (_follow(found, ends, course.network) for found in (ports, hoped))
    return Whereabouts(path, heading, arcs, certain, has_turned)


def _follow(actions: Mapping[str, Action | None], ends: tuple[str, str], network: Network) -> Path:
    path = [ends[0]]
    while (action := actions.get(path[-1])) is not None and path[-1] != ends[1]:
        port = action.port if isinstance(action, Retag) else action
        path += network.hops(network.arc_from[path[-1]][port])
    return tuple(path) if action is not None else ()


def undo_would_darken(run: Run, name: str, sight: Sight) -> str | None:
    """Why undoing the job would leave this flow worse off than staying where it is."""
    change, (number, _) = run.course.changes[name], run.position
    here = whereabouts(run, name, sight)
    parts = run.course.parts(name, number)
    if name in run.course.rounds[number] and not here.has_turned:
        parts = parts[:-1]
    entered = set[Arc]().union(*(part.entered(undoing=True) for part in parts))
    if not entered or not change.before:
        return None

    # A switch that has not connected since a restart is waited for, before the flow is turned.
    gone = sight.away.keys() - sight.unheard - set(here.heading)

    def fault(arcs: set[Arc]) -> str | None:
        for arc in sorted(arcs):
            away = (
                sight.away[switch].why for switch in sight.network.link[arc].ends if switch in gone
            )
            if why := sight.wiring.blocked.get(arc) or next(away, None):
                return why
        return None

    old = change.before.path
    if why := fault(entered & set(pairwise(old))) or sight.captured(change.before, old):
        return why
    is_dark = all(sight.blockage(change.flow, path) for path in (here.path, here.heading))
    return None if is_dark else fault(entered)
