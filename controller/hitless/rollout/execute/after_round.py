"""What a job waits for after a round has been sent, until the round is proved."""

from collections.abc import Mapping, Set
from functools import partial
from itertools import pairwise

from hitless.model.network import Arc
from hitless.rollout.execute.stages import LOOK_AGAIN, Stage, Wait
from hitless.rollout.observed.probing.markers import Sweep, markers_for
from hitless.rollout.rules.entries import Key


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
        self._review_at = now
        run.clock.timed = set()

    def look_again_at(self, now: float) -> float | None:
        if self.has_news or now >= self._review_at:
            self.has_news, self._review_at = False, now + LOOK_AGAIN
            self._review(now)
        self._waiting -= {switch for switch in self._waiting if self._has_shown(switch)}
        return self._review_at if self._waiting else None

    def _has_shown(self, switch: str) -> bool:
        is_in_effect = switch in self.run.clock.timed or self._is_proved(switch)
        return is_in_effect and self.observed.tables.of[switch].has_listed(self._rules_on(switch))

    def _is_proved(self, switch: str) -> bool:
        """A rule may have been written once more since the mark, as its label has changed."""
        table = self.observed.tables.of[switch]
        is_past_the_mark = table.canary.proved >= self._marks[switch] > 0
        return is_past_the_mark and table.has_proved(self._rules_on(switch))

    def _rules_on(self, switch: str) -> Set[Key]:
        return self.schedule.rules.get(switch, {}).keys()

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
        return self.observed.time_to_take_effect(switch) if is_timed else 0.0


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
                return now + LOOK_AGAIN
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
        book = self.run.bypasses
        for bypass in book.round(arc) if arc in book.in_use else ():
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
            for path in (*paths, *self.run.detours.get(name, ())):
                for arc in network.arcs_on(path):
                    longest[arc[0]] = max(network.link[arc].delay, longest.get(arc[0], 0.0))
            found = max(found, sum(longest.values()))
        return found


class Paused(Wait):
    def look_again_at(self, now: float) -> float | None:
        run = self.run
        if run.must_pause:
            run.has_paused = True
            return float("inf")
        if run.has_paused:
            # What was found out about the links and tables ahead may be days old.
            run.has_paused, run.read_marks, run.tested = False, {}, set()
        return None


WAITS: Mapping[Stage, type[Wait]] = {
    Stage.BARRIERS: Barriers,
    Stage.TAKING_EFFECT: TakingEffect,
    Stage.SETTLING: Settling,
    Stage.EMPTYING: Emptying,
    Stage.IN_TRANSIT: InTransit,
    Stage.PAUSED: Paused,
}
