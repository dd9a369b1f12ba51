"""The stages that a job goes through in each round, and what it waits for in each."""

from collections.abc import Mapping, Set
from enum import Enum, auto
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.observed.probing.markers import Sweep, markers_for
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.settings import TIMER

if TYPE_CHECKING:
    from hitless.rollout.execute.run import Run

_LOOK_AGAIN = 0.1
_LONGEST_PROTECTING = 10
"""In timeouts. A bypass that cannot be had is given up well before that."""


class Stage(Enum):
    POLICING = auto()
    """Before anything else: no meter may pass more than the job's schedule has counted on."""
    PROTECTING = auto()
    """Before the first round: the bypasses of the links that flows will be on must be in place."""
    BETWEEN_ROUNDS = auto()
    ISOLATING = auto()
    """Before a new circuit's first round: every switch must drop its tags at the edge."""
    AWAITING_LATE_RULES = auto()
    """Before the first round: an earlier job's rules for these flows must have landed."""
    CHECKING = auto()
    """The links that flows will enter are probed, and the tables ahead are read."""
    MEASURING = auto()
    """Before the first round: the links that flows will enter must pass their largest packets."""
    CLEARED = auto()
    """The round may be saved and sent."""
    BARRIERS = auto()
    """Every switch must acknowledge the round."""
    TAKING_EFFECT = auto()
    """Every switch must list its new rules, and its canary must show them in the data plane."""
    SETTLING = auto()
    """A timer stands in for the switches that cannot be probed."""
    EMPTYING = auto()
    """A probe and markers follow the last packets down each branch that flows have left."""
    IN_TRANSIT = auto()
    """A timer stands in for the links that cannot be probed."""
    FINISHED = auto()


class Cue(Enum):
    WAIT_IS_OVER = auto()
    NO_ROUND_LEFT = auto()
    ROUND_SENT = auto()
    CONFIRM_AGAIN = auto()
    """A switch has lost one of the round's rules, or some flows have left the job."""
    RECONSIDER = auto()
    """The job has turned back, or has lost flows before its first round."""


TRANSITIONS: Mapping[Stage, Mapping[Cue, Stage]] = {
    Stage.POLICING: {Cue.WAIT_IS_OVER: Stage.PROTECTING},
    Stage.PROTECTING: {Cue.WAIT_IS_OVER: Stage.BETWEEN_ROUNDS},
    Stage.BETWEEN_ROUNDS: {Cue.WAIT_IS_OVER: Stage.ISOLATING, Cue.NO_ROUND_LEFT: Stage.FINISHED},
    Stage.ISOLATING: {Cue.WAIT_IS_OVER: Stage.AWAITING_LATE_RULES},
    Stage.AWAITING_LATE_RULES: {Cue.WAIT_IS_OVER: Stage.CHECKING},
    Stage.CHECKING: {Cue.WAIT_IS_OVER: Stage.MEASURING},
    Stage.MEASURING: {Cue.WAIT_IS_OVER: Stage.CLEARED},
    Stage.CLEARED: {Cue.ROUND_SENT: Stage.BARRIERS},
    Stage.BARRIERS: {Cue.WAIT_IS_OVER: Stage.TAKING_EFFECT},
    Stage.TAKING_EFFECT: {Cue.WAIT_IS_OVER: Stage.SETTLING},
    Stage.SETTLING: {Cue.WAIT_IS_OVER: Stage.EMPTYING},
    Stage.EMPTYING: {Cue.WAIT_IS_OVER: Stage.IN_TRANSIT},
    Stage.IN_TRANSIT: {Cue.WAIT_IS_OVER: Stage.BETWEEN_ROUNDS},
    Stage.FINISHED: {},
}
FROM_ANY_STAGE: Mapping[Cue, Stage] = {
    Cue.CONFIRM_AGAIN: Stage.BARRIERS,
    Cue.RECONSIDER: Stage.POLICING,
}


class Wait:
    """What a job waits for in one stage. This one is over at once."""

    def __init__(self, run: "Run", now: float) -> None:
        self.run, self.observed, self.schedule = run, run.observed, run.schedule
        self.switches: Set[str] = frozenset()
        self.arcs: Set[Arc] = frozenset()
        """With `switches`, what it is still waiting for."""
        self.since = now
        self.begin(now)

    def begin(self, now: float) -> None:
        """Ask the network for whatever is needed."""

    def look_again_at(self, now: float) -> float | None:
        """None once the wait is over. An event may end it before the time that is returned."""
        return None

    def _ends(self, arc: Arc) -> Arc:
        return self.schedule.network.link[arc].ends


class Policing(Wait):
    def look_again_at(self, now: float) -> float | None:
        run = self.run
        if run.abort or run.position.number >= 0 or run.awaited_meters == frozenset():
            return None
        self.switches = run.awaited_meters or frozenset()
        return now + _LOOK_AGAIN


class Protecting(Wait):
    """The wait has a deadline, as a move matters more than its protection.

    It is short if a flow is not delivered, and a heal of such a flow does not wait at all.
    """

    def begin(self, now: float) -> None:
        self._reviewed, self._patience = -1, 0.0

    def look_again_at(self, now: float) -> float | None:
        run, observed = self.run, self.observed
        if not run.awaits_protection or run.abort or run.position.number >= 0:
            return None
        if self._reviewed != observed.changes:
            self._reviewed, timeout = observed.changes, observed.settings.timeout
            flows = (before for before, _ in self.schedule.changes.values())
            if all(flow and not observed.blockage(flow, flow.path) for flow in flows):
                self._patience = _LONGEST_PROTECTING * timeout
            else:
                self._patience = 0.0 if run.request.kind == "heal" else timeout
        deadline = self.since + self._patience
        return deadline if now < deadline else None


class Isolating(Wait):
    """No rule may carry a new tag while a host can still send it in."""

    def begin(self, now: float) -> None:
        self._is_needed = self.run.position.number < 0 and bool(self.run.new_circuits)

    def look_again_at(self, now: float) -> float | None:
        if self._is_needed and (self.observed.unguarded() or self.observed.guard_refusal()):
            return now + _LOOK_AGAIN
        return None


class AwaitingLateRules(Wait):
    """A rule that an earlier job has sent must not land after this one has mended the flow."""

    def begin(self, now: float) -> None:
        schedule = self.schedule
        in_doubt = schedule.unconfirmed.keys() & schedule.changes.keys()
        if self.run.position.number >= 0:
            in_doubt = set()
        self._late = [
            (switch, rule_of(schedule.changes[name].flow, switch))
            for name in in_doubt
            for switch in schedule.starting_actions(name)
        ]

    def look_again_at(self, now: float) -> float | None:
        # There may be tens of thousands, and one that is still on its way is reason to wait.
        while self._late and not self.observed.is_catching_up(*self._late[-1], now):
            self._late.pop()
        return now + _LOOK_AGAIN if self._late else None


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
        arcs = schedule.entered([number], undoing)
        if arcs and undoing not in run.tested:
            arcs = schedule.entered(later, undoing)
        self._unread = set(map(head, arcs)) | (set() if undoing else schedule.gaining(number))
        self._mark, self._tests_links = self.observed.probe(arcs, now), bool(arcs)
        self.arcs = arcs
        if run.position.number < 0 and not run.request.is_own:
            # It is asked for now, so that it takes no time of its own.
            run.size_mark = self.observed.sizing.verify(_arcs_to_measure(run), now)

    def look_again_at(self, now: float) -> float | None:
        observed, read_mark = self.observed, self.run.read_marks[self._undoing]
        self._unread = {s for s in self._unread if not observed.has_read(s, read_mark)}
        self.arcs = {arc for arc in self.arcs if not self._is_checked(arc)}
        blind = (arc for arc in self.arcs if not observed.probes.can_cross(arc))
        self.switches = self._unread.union(*map(self._ends, blind))
        if self._unread or self.arcs:
            return now + _LOOK_AGAIN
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
            found += [(after, present, run.detours[name])] if name in run.detours else []
    return found


def _arcs_to_measure(run: "Run") -> set[Arc]:
    """Those that flows will enter, and those that they are on if their MTU is not known."""
    arcs_on, known, found = run.schedule.network.arcs_on, run.observed.mtus.of, set[Arc]()
    for present, path in {(present, path) for _, present, path in _moves(run) if present != path}:
        found.update(set(arcs_on(path)).difference(arcs_on(present)))
        found.update(arc for arc in arcs_on(present) if arc not in known)
    return found


class Measuring(Wait):
    """If a new path is found too narrow, the old one is measured too before that is believed."""

    def begin(self, now: float) -> None:
        run = self.run
        self._is_needed = run.position.number < 0 and not run.request.is_own
        self._awaited = _arcs_to_measure(run) if self._is_needed else set()
        self._mark, self._has_looked_back = run.size_mark, False

    def look_again_at(self, now: float) -> float | None:
        if not self._is_needed:
            return None
        run, observed = self.run, self.observed
        self._awaited = {arc for arc in self._awaited if self._is_awaited(arc, now)}
        if self._awaited and now < self.since + observed.settings.timeout:
            return now + _LOOK_AGAIN
        narrowing = ((m, observed.mtus.narrowing(*m, run.request.keeps_homes)) for m in _moves(run))
        if not (narrowed := [(move, why) for move, why in narrowing if why]):
            return None
        if self._has_looked_back:
            run.too_narrow = {f.name: f"{f.name} cannot move: {why}" for (f, _, _), why in narrowed}
        else:
            arcs_on = self.schedule.network.arcs_on
            self._awaited = {arc for (_, present, _), _ in narrowed for arc in arcs_on(present)}
            self._mark = observed.sizing.verify(self._awaited, now)
            self._has_looked_back, self.since = True, now
        return now

    def _is_awaited(self, arc: Arc, now: float) -> bool:
        """Where a switch is late with its answers, the last measurement has to do."""
        is_late = any(self.observed.probes.doubts_switch(end, now) for end in self._ends(arc))
        return self.observed.sizing.is_awaited(arc, self._mark) and not is_late


class Barriers(Wait):
    def begin(self, now: float) -> None:
        self.switches = self.run.unacknowledged

    def look_again_at(self, now: float) -> float | None:
        if self.switches:
            return float("inf")
        if self.run.clock.confirmed is None:
            self.run.clock.confirmed = now
        return None


class TakingEffect(Wait):
    """A round that carries nothing leaves its proof to the last round before the flows set off."""

    def begin(self, now: float) -> None:
        run, tables = self.run, self.observed.tables.of
        to_prove = set() if run.carries_nothing else run.unproved
        self._marks = {switch: tables[switch].canary.changed for switch in to_prove}
        self.switches = self._waiting = set(self._marks)
        self._reviewed: object = None
        run.clock.timed = set()

    def look_again_at(self, now: float) -> float | None:
        situation = self.observed.changes, now // _LOOK_AGAIN
        if situation != self._reviewed:
            self._reviewed = situation
            self._review(now)
        self._waiting -= {switch for switch in self._waiting if self._has_shown(switch)}
        return now + _LOOK_AGAIN if self._waiting else None

    def _has_shown(self, switch: str) -> bool:
        table = self.observed.tables.of[switch]
        is_in_effect = switch in self.run.clock.timed or self._is_proved(switch)
        return is_in_effect and table.has_listed(self.schedule.rules.get(switch, {}).keys())

    def _is_proved(self, switch: str) -> bool:
        return self.observed.tables.of[switch].canary.proved >= self._marks[switch] > 0

    def _review(self, now: float) -> None:
        """Stop waiting for the proofs that are not needed, or that cannot come."""
        observed = self.observed
        for switch in list(self._waiting):
            if switch in observed.unreachable and self._can_do_without(switch):
                self._waiting.remove(switch)
            elif observed.why_timed(switch) and not self._is_proved(switch):
                self.run.clock.timed |= set() if observed.may_be_probed(switch, now) else {switch}

    def _can_do_without(self, switch: str) -> bool:
        run, schedule, number = self.run, self.schedule, self.run.position.number
        if run.may_defer(switch) or switch not in run.edited:
            return True
        if self.observed.is_connected(switch):
            return False
        is_idle = switch not in schedule.switching_over(number) and not schedule.needed[switch]
        return is_idle or switch not in schedule.switches(number)


class _Timer(Wait):
    def _settle(self, switch: str, is_timed: bool) -> float:
        for seconds in (
            self.schedule.network.switches[switch].settle,
            self.observed.settings.settle,
        ):
            if seconds is not None:
                return seconds
        return TIMER if is_timed else 0.0


class Settling(_Timer):
    def begin(self, now: float) -> None:
        clock, edited = self.run.clock, self.schedule.switches(self.run.position.number)
        assert clock.confirmed is not None
        clock.timer = clock.timer or bool(clock.timed)
        seconds = max((self._settle(s, s in clock.timed) for s in edited | clock.timed), default=0)
        self._until = now if not seconds or self.run.carries_nothing else clock.confirmed + seconds

    def look_again_at(self, now: float) -> float | None:
        if now < self._until:
            return self._until
        if not self.run.carries_nothing:
            self.run.unproved.clear()
        if self.run.clock.in_effect is None:
            self.run.clock.in_effect = now
        return None


class Emptying(Wait):
    """Packets pass from each wave of links to the next, so the waves are probed in turn."""

    def begin(self, now: float) -> None:
        run = self.run
        self._waves = [] if run.is_flushed else self.schedule.branches(run.position)
        self._leaving = self.schedule.leaving(run.position) if self._waves else {}
        self._mark, self._sweeps = 0, dict[Arc, Sweep]()
        self._queues_empty_at = now
        run.clock.blind = set()

    def look_again_at(self, now: float) -> float | None:
        while True:
            self.arcs = {arc for arc in self.arcs if self._is_awaited(arc, now)}
            if self.arcs:
                return now + _LOOK_AGAIN
            if now < self._queues_empty_at:
                return self._queues_empty_at
            if not self._waves:
                return None
            self._begin_wave(now)

    def _begin_wave(self, now: float) -> None:
        observed, is_idle = self.observed, partial(self.run.rates.is_idle, now=now)
        self.arcs, self.since = self._waves.pop(0), now
        self._mark = observed.probe(self.arcs, now)
        self._queues_empty_at = now + observed.settings.queue_delay
        for arc in self.arcs if observed.settings.probes else ():
            if arc not in observed.links.blocked:
                headers = markers_for(self._leaving[arc], is_idle, observed.network)
                self._sweeps[arc] = observed.markers.sweep(arc, headers, now)

    def _is_awaited(self, arc: Arc, now: float) -> bool:
        """If no probe or marker is going to cross the arc, that is noted on the round's clock."""
        observed, clock, ends = self.observed, self.run.clock, self._ends(arc)
        if self._is_on_a_bypass(arc, now) and now < self.since + observed.settings.timeout:
            return True
        sweep, is_probed = self._sweeps.get(arc), observed.probes.crossed(arc, self._mark)
        if is_probed and (sweep is None or sweep.has_crossed):
            return False
        deadline = (sweep.heard_at if sweep else self.since) + observed.settings.timeout
        if arc in observed.links.blocked or now >= deadline:
            clock.unflushed[arc] = None
            return False
        can_cross = (
            observed.probes.routes.may_catch_markers if is_probed else observed.probes.can_cross
        )
        if can_cross(arc) or observed.expects(ends, now):
            return True
        clock.blind.add(arc)
        if observed.settings.probes and observed.unreachable.keys() & ends and not is_probed:
            clock.unflushed[arc] = None
        return False

    def _is_on_a_bypass(self, arc: Arc, now: float) -> bool:
        """Whether packets that have gone round the arc may still be on their way."""
        probes, blocked, found = self.observed.bypasses, self.observed.links.blocked, False
        for bypass in probes.in_use.get(arc, ()):
            is_cut = not blocked.keys().isdisjoint(pairwise(bypass.path))
            if is_cut or not probes.is_watched(bypass) or probes.crossed(bypass, self._mark):
                continue
            if probes.can_cross(bypass):
                probes.hurry(bypass, self._mark, now)
                found = True
            else:
                self.run.clock.blind.add(arc)
        return found


class InTransit(_Timer):
    def begin(self, now: float) -> None:
        clock, self._until = self.run.clock, now
        assert clock.in_effect is not None
        clock.timer = clock.timer or bool(clock.blind)
        if clock.timer and not self.run.is_flushed and not self.run.carries_nothing:
            blind = clock.blind if self.observed.settings.probes else ()
            least = max((self._settle(switch, True) for switch, _ in blind), default=0)
            self._until = clock.in_effect + least + self._transit()

    def look_again_at(self, now: float) -> float | None:
        if now < self._until:
            return self._until
        if not self.run.is_flushed:
            self.run.clock.emptied = now
        return None

    def _transit(self) -> float:
        """An upper bound on a packet's time on the way, for the flows that this round moves."""
        network, found = self.schedule.network, 0.0
        parts = self.schedule.rounds[self.run.position.number] if network.has_delays else {}
        for name in (name for name, part in parts.items() if part.switches_over):
            paths = [flow.path for flow in self.schedule.changes[name] if flow]
            longest: dict[str, float] = {}
            for path in (*paths, self.run.detours.get(name, ())):
                for arc in network.arcs_on(path):
                    longest[arc[0]] = max(network.link[arc].delay, longest.get(arc[0], 0.0))
            found = max(found, sum(longest.values()))
        return found


WAITS: Mapping[Stage, type[Wait]] = {
    Stage.POLICING: Policing,
    Stage.PROTECTING: Protecting,
    Stage.ISOLATING: Isolating,
    Stage.AWAITING_LATE_RULES: AwaitingLateRules,
    Stage.CHECKING: Checking,
    Stage.MEASURING: Measuring,
    Stage.BARRIERS: Barriers,
    Stage.TAKING_EFFECT: TakingEffect,
    Stage.SETTLING: Settling,
    Stage.EMPTYING: Emptying,
    Stage.IN_TRANSIT: InTransit,
}
