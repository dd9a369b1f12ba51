"""What a job waits for before a round may be sent."""

from collections.abc import Mapping
from math import inf
from typing import TYPE_CHECKING

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.execute.stages import LOOK_AGAIN, Stage, Wait
from hitless.rollout.rules.flows import rule_of

if TYPE_CHECKING:
    from hitless.rollout.execute.run import Run

_LONGEST_PROTECTING = 10
"""In timeouts. A bypass that cannot be had is given up well before that."""
_LONGEST_MEASURING = 10
"""In timeouts. A narrow link takes dozens of frames, each of which waits in its queue."""


class Policing(Wait):
    def look_again_at(self, now: float) -> float | None:
        run = self.run
        if run.abort or Stage.POLICING not in run.closed_gates:
            return None
        self.switches = run.closed_gates[Stage.POLICING]
        return inf


class Protecting(Wait):
    """The wait has a deadline, as a move matters more than its protection.

    It is short if a flow is not delivered, and a heal of such a flow does not wait at all.
    """

    def look_again_at(self, now: float) -> float | None:
        run, timeout = self.run, self.observed.settings.timeout
        if run.abort or Stage.PROTECTING not in run.closed_gates:
            return None
        if run.is_urgent and run.request.kind == "heal":
            return None
        deadline = self.since + (timeout if run.is_urgent else _LONGEST_PROTECTING * timeout)
        return deadline if now < deadline else None


class Isolating(Wait):
    """No rule may carry a new tag while a host can still send it in."""

    def begin(self, now: float) -> None:
        self._is_needed = not self.run.position.has_begun and bool(self.run.new_circuits)

    def look_again_at(self, now: float) -> float | None:
        if self._is_needed and (self.observed.unguarded() or self.observed.guard_refusal()):
            return now + LOOK_AGAIN
        return None


class AwaitingLateRules(Wait):
    """A rule that an earlier job has sent must not land after this one has repaired the flow.

    Nor is a new flow given any rule while a deleted one's may be sending its packets elsewhere.
    """

    def begin(self, now: float) -> None:
        schedule = self.schedule
        in_doubt = schedule.unconfirmed.keys() & schedule.changes.keys()
        self._new = [new for old, new in schedule.changes.values() if new and not old]
        if self.run.position.has_begun:
            in_doubt, self._new = set(), []
        self._late = [
            (switch, rule_of(schedule.changes[name].flow, switch))
            for name in in_doubt
            for switch in schedule.starting_actions(name)
        ]

    def look_again_at(self, now: float) -> float | None:
        # There may be tens of thousands, and one that is still on its way is reason to wait.
        while self._late and not self.observed.is_catching_up(*self._late[-1], now):
            self._late.pop()
        self._new = [flow for flow in self._new if self._awaits_a_removal(flow, now)]
        self.switches = {flow.ends[0] for flow in self._new}
        return now + LOOK_AGAIN if self._late or self._new else None

    def _awaits_a_removal(self, flow: Flow, now: float) -> bool:
        """Whether its first switch has yet to confirm that a deleted flow's rule is gone."""
        if not self.run.leftovers.predecessors(flow):
            return False
        observed, first = self.observed, flow.ends[0]
        is_late = observed.is_catching_up(first, rule_of(flow, first), now)
        return is_late or first in observed.unreachable


class Checking(Wait):
    """The first round that moves a flow tests the links for all later rounds as well.

    A link that fails becomes a fault, and the runner then turns the job back.
    """

    def begin(self, now: float) -> None:
        run, schedule, head = self.run, self.schedule, self.schedule.network.head
        assert run.following is not None
        number, self._undoing = run.following
        undoing = self._undoing
        later = range(number + 1) if undoing else range(number, len(schedule.rounds))
        if undoing not in run.read_marks:
            ahead = set(map(head, schedule.entered(later, undoing))) | schedule.needed.keys()
            run.read_marks[undoing] = self.observed.read_again(ahead)
        arcs = run.entering = schedule.entered([number], undoing)
        if arcs and undoing not in run.tested:
            arcs = schedule.entered(later, undoing)
        self._unread = set(map(head, arcs)) | (set() if undoing else schedule.gaining(number))
        self._mark, self._tests_links = self.observed.probe(arcs, now), bool(arcs)
        self.arcs = arcs
        if not run.position.has_begun and not run.request.is_own:
            # It is asked for now, so that it takes no time of its own.
            run.size_mark = self.observed.sizing.verify(_arcs_to_measure(run), now)

    def look_again_at(self, now: float) -> float | None:
        observed, read_mark = self.observed, self.run.read_marks[self._undoing]
        self._unread = {s for s in self._unread if not observed.has_read(s, read_mark)}
        self.arcs = {arc for arc in self.arcs if not self._is_checked(arc)}
        blind = (arc for arc in self.arcs if not observed.probes.can_cross(arc))
        self.switches = self._unread.union(*map(self._ends, blind))
        if self._unread or self.arcs:
            return now + LOOK_AGAIN
        if self._tests_links:
            self.run.tested.add(self._undoing)
        return None

    def _is_checked(self, arc: Arc) -> bool:
        observed = self.observed
        if arc in observed.links.blocked:
            return self._undoing  # The runner has released every flow that this would harm.
        if observed.probes.crossed(arc, self._mark) or not observed.settings.probes:
            return True
        are_reachable = observed.unreachable.keys().isdisjoint(self._ends(arc))
        return are_reachable and not observed.probes.can_cross(arc)


def _moves(run: "Run") -> list[tuple[Flow, Path, Path]]:
    """Each flow whose MTU matters, with its present path and one that it will be turned onto."""
    found = []
    for name, (before, after) in run.schedule.changes.items():
        present = before.path if before else ()
        if after and (present or after.terms.mtu):
            found.append((after, present, after.path))
            found += [(after, present, path) for path in run.detours.get(name, ())]
    return found


def _arcs_to_measure(run: "Run") -> set[Arc]:
    """Those that flows will enter, and those that they are on if their MTU is not known."""
    arcs_on, known, found = run.schedule.network.arcs_on, run.observed.mtus.of, set[Arc]()
    for present, path in {(present, path) for _, present, path in _moves(run) if present != path}:
        found.update(set(arcs_on(path)).difference(arcs_on(present)))
        found.update(arc for arc in arcs_on(present) if arc not in known)
    return found


class Measuring(Wait):
    """If a new path is found too narrow, the old one is measured too before that is believed.

    A link that could not be measured is tried again before each later round.
    """

    def begin(self, now: float) -> None:
        run = self.run
        has_links_to_measure = (
            not run.is_measured and not run.abort and self.observed.settings.probes
        )
        self._is_needed = has_links_to_measure and not run.request.is_own
        self._awaited = self._to_measure = _arcs_to_measure(run) if self._is_needed else set()
        self._mark, self._has_looked_back = run.size_mark, False

    def look_again_at(self, now: float) -> float | None:
        if not self._is_needed:
            return None
        run, observed = self.run, self.observed
        self._awaited = {arc for arc in self._awaited if self._is_awaited(arc, now)}
        is_progressing = any(map(observed.sizing.is_under_way, self._awaited))
        patience = observed.settings.timeout * (_LONGEST_MEASURING if is_progressing else 1)
        if self._awaited and now < self.since + patience:
            return now + LOOK_AGAIN
        run.is_measured = observed.mtus.of.keys() >= self._to_measure
        narrowing = ((m, observed.mtus.narrowing(*m, run.request.keeps_homes)) for m in _moves(run))
        if not (narrowed := [(move, why) for move, why in narrowing if why]):
            return None
        if self._has_looked_back:
            run.too_narrow = {
                m[0].name: f"{m[0].service} cannot move: {why}" for m, why in narrowed
            }
        else:
            arcs_on = self.schedule.network.arcs_on
            self._awaited = {arc for (_, present, _), _ in narrowed for arc in arcs_on(present)}
            self._mark = observed.sizing.verify(self._awaited, now)
            self._has_looked_back, self.since = True, now
        return now

    def _is_awaited(self, arc: Arc, now: float) -> bool:
        """Where a switch is late with its answers, the last measurement has to do."""
        observed = self.observed
        if any(observed.probes.doubts_switch(end, now) for end in self._ends(arc)):
            return False
        if observed.sizing.is_awaited(arc, self._mark):
            return True
        if arc in observed.mtus.of or not observed.probes.routes.may_catch_markers(arc):
            return False
        observed.sizing.verify([arc], now)  # Its switches have only just connected.
        return True


class Rechecking(Wait):
    """A slow link, a measurement or the journal may have held the job up since its check."""

    def look_again_at(self, now: float) -> float | None:
        probes, blocked = self.observed.probes, self.observed.links.blocked
        late = (arc for arc in self.run.entering if probes.doubts(arc, now))
        self.arcs = {arc for arc in late if arc not in blocked and probes.can_cross(arc)}
        return now + LOOK_AGAIN if self.arcs else None


WAITS: Mapping[Stage, type[Wait]] = {
    Stage.POLICING: Policing,
    Stage.PROTECTING: Protecting,
    Stage.ISOLATING: Isolating,
    Stage.AWAITING_LATE_RULES: AwaitingLateRules,
    Stage.CHECKING: Checking,
    Stage.MEASURING: Measuring,
    Stage.RECHECKING: Rechecking,
}
