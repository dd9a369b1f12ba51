"""One job's way through its rounds: what it waits for, and which step comes next.

A half-finished round is a safe place to stand, and a safe schedule is safe backwards. So there are
three moves: wait, go on once the network has shown the round, or turn back inside the round.
"""

from collections.abc import Generator, Iterable, Iterator, Set
from dataclasses import dataclass, field
from math import inf
from typing import Literal

from hitless.model.errors import listing
from hitless.model.network import Arc, arc_text
from hitless.rollout.jobs import Job, Position, RoundTiming
from hitless.rollout.moves.course import Course
from hitless.rollout.seen.rules import rule_of
from hitless.rollout.seen.sight import Sight
from hitless.rollout.settings import TIMER

Step = Position | Literal["forward", "back"]
"""A round to enter, or the end in that direction."""

_LOOK_AGAIN = 0.1


@dataclass(slots=True)
class _Clock:
    """When a round reached each of its stages."""

    entered: float
    checking: float = 0.0
    confirmed: float | None = None
    in_effect: float | None = None
    emptied: float | None = None
    slowest: str | None = None
    timer: bool = False
    unflushed: dict[Arc, None] = field(default_factory=dict)


class Run:
    def __init__(self, job: Job, course: Course, sight: Sight, now: float) -> None:
        self.id, self.request, self.course, self._sight = job.id, job.request, course, sight
        self.position, self.abort = job.position, job.abort
        self.deferred = set(job.deferred)
        """Switches that only lose rules, and that are not waited for while they cannot."""
        self.wake_at = -inf
        self.waiting_since = self._now = now
        self.awaited: Set[str] = set()
        self.awaited_arcs: Set[Arc] = set()
        self._detours = job.plan.detours if job.plan else {}
        self._clock = _Clock(now)
        self._unconfirmed: set[str] = set()
        self._unproved: set[str] = set()
        self._refusals: dict[str, str] = {}
        self._unseen = set(course.rules) if job.position.number >= 0 else set()
        self._unproved |= self._unseen
        self._edited = set[str]().union(*map(course.switches, range(job.position.number + 1)))
        self._read_mark: dict[bool, int] = {}
        self._checked: set[bool] = set()
        self._check_began = now
        self._steps = self._go()

    # Where it stands

    @property
    def is_flushed(self) -> bool:
        return self._clock.emptied is not None

    @property
    def adds_circuits(self) -> list[str]:
        return [name for name, c in self.course.changes.items() if c.flow.leg and not c.before]

    def has_shown(self, switch: str) -> bool:
        """Whether the switch is known to forward by this round's rules."""
        return switch not in self._unproved

    @property
    def troubled(self) -> set[str]:
        """The switches that hold it up."""
        away = self._sight.away
        refusing = self._refusals.keys() if self.position.undoing else set()
        return (
            away.keys() & ((self._unconfirmed | self.awaited) - self._unseen) if away else set()
        ) | refusing

    def standing(self, now: float) -> tuple[Literal["running", "rolling_back", "stalled"], str]:
        away, timeout = self._sight.away, self._sight.settings.timeout
        found = [away[s].why if s in away else self._refusals[s] for s in sorted(self.troubled)]
        if not found and self.awaited_arcs and now >= self.waiting_since + 2 * timeout:
            found = [f"no probe has crossed {listing(map(arc_text, sorted(self.awaited_arcs)))}"]
        if not found:
            return "rolling_back" if self.abort else "running", self.abort
        undoing = f", while undoing because {self.abort}" if self.abort else ""
        return "stalled", listing(found) + undoing

    def refused_flows(self) -> set[str]:
        tables, rules = self._sight.tables.of, self.course.rules
        own = ((rules[s], tables[s].refused) for s in self._refusals if s in rules)
        return {flows[rule] for flows, refused in own for rule in refused if rule in flows}

    def timing(self, now: float, epoch: float) -> RoundTiming:
        """The times of the round that is being left."""
        clock = self._clock
        confirmed, in_effect, emptied = (
            now if at is None else at for at in (clock.confirmed, clock.in_effect, clock.emptied)
        )
        return RoundTiming(
            *(self.position.number + 1, self.position.undoing, clock.entered + epoch),
            *(confirmed - clock.entered, emptied - confirmed),
            min(self._unconfirmed, default=clock.slowest),
            *(in_effect - confirmed, emptied - in_effect, clock.checking),
            *(clock.timer, tuple(clock.unflushed)),
        )

    # What its runner tells it

    def observe(self, switches: Iterable[str]) -> str | None:
        """Take note of these switches' tables. Returns a refusal of one of the job's rules."""
        if self.position.number < 0:
            return None
        was_waiting, rules = bool(self._unconfirmed), self.course.rules
        for switch in self._unseen.union(s for s in switches if s in rules):
            self._refusals.pop(switch, None)
            if switch in rules and not self._is_settled(switch):
                self._unconfirmed.add(switch)
                self._unproved.add(switch)
            elif switch in self._unconfirmed:
                self._unconfirmed.remove(switch)
                self._clock.slowest = switch
        self._unseen = set()
        if self._unconfirmed and not was_waiting and not self.is_turning_back:
            self._clock.confirmed = self._clock.in_effect = self._clock.emptied = None
            self._steps = self._go()
        return next(iter(self._refusals.values()), None)

    def _is_settled(self, switch: str) -> bool:
        table, flows = self._sight.tables.of[switch], self.course.rules[switch]
        needed = self.course.needed[switch] > 0 and not self.position.undoing
        if table.holds(flows.keys()) and (table.current if table.connected else not needed):
            return True
        if self.position.undoing and switch not in self._edited:
            return True
        refused = next((rule for rule in table.refused if rule in flows), None)
        if self._may_defer(switch) and (refused or switch in self._sight.away):
            entry = refused and self.course.changes[flows[refused]].flow.path[0] == switch
            if not entry:
                self.deferred.add(switch)
                return True
        if refused:
            why = self._sight.refusal_text(switch, refused)
            self._refusals[switch] = f"switch {switch} refused the rule for {flows[refused]}: {why}"
        return False

    def _may_defer(self, switch: str) -> bool:
        """No packet can reach a rule that is due for removal, so that may wait for its switch."""
        if self.position.undoing or self.course.needed[switch] > 0:
            return False
        return switch in self.deferred or self.request.kind not in ("reroute", "rebalance", "put")

    def turn_back(self, why: str) -> None:
        self.abort, self._steps = why, self._go()

    def flows_left(self) -> None:
        """Some flows have been dropped from the course."""
        self._unseen |= self._unconfirmed
        self._unproved &= self.course.rules.keys()
        self.wake_at, self._steps = -inf, self._go()

    def enter(self, position: Position, now: float) -> None:
        switches = self.course.switches(position.number)
        afresh = self.position.number < 0 or position.undoing != self.position.undoing
        self._unseen |= self.course.rules.keys() if afresh else switches
        self._unproved |= switches
        self._edited |= switches
        self._unconfirmed |= switches
        self._begin_wait()
        self._refusals.clear()
        self.position, self._clock = position, _Clock(now, now - self._check_began)
        self.wake_at, self._steps = -inf, self._go()

    def close(self) -> None:
        """Free it at once: its waiting stage refers to it."""
        self._steps.close()

    def next_step(self, now: float) -> Step | None:
        """What to do now. After a position, the caller must `enter` it."""
        self._now, self.wake_at = now, inf
        try:
            next(self._steps)
        except StopIteration as end:
            self._steps, self.wake_at = self._go(), now
            step: Step = end.value
            return step
        return None

    # The stages of a round. Each yields for as long as it must wait.

    @property
    def is_turning_back(self) -> bool:
        return bool(self.abort) and not self.position.undoing

    def _go(self) -> Generator[None, None, Step]:
        number, undoing = self.position
        if number >= 0 and not self.is_turning_back:
            yield from self._barriers()
            yield from self._effect()
            yield from self._emptying()
        following = number - undoing if self.abort else number + 1
        if not (0 <= following < len(self.course.rounds) and self.course.changes):
            return "back" if self.abort else "forward"
        yield from self._check(position := Position(following, bool(self.abort)))
        return position

    def _begin_wait(self, switches: Set[str] = frozenset(), arcs: Set[Arc] = frozenset()) -> None:
        self.waiting_since, self.awaited, self.awaited_arcs = self._now, switches, arcs

    def _until(self, time: float) -> Iterator[None]:
        self._begin_wait()
        while self._now < time:
            self.wake_at = time
            yield

    def _barriers(self) -> Iterator[None]:
        self._begin_wait(self._unconfirmed)
        while self._unconfirmed:
            yield
        if self._clock.confirmed is None:
            self._clock.confirmed = self._now

    def _effect(self) -> Iterator[None]:
        """Wait until each switch has listed its new rules, and its canary shows them in effect."""
        sight, tables, clock = self._sight, self._sight.tables.of, self._clock
        parts = self.course.rounds[self.position.number].values()
        turning = {edit.switch for part in parts if part.turns for edit in part.edits}
        edited = self.course.switches(self.position.number)
        marks = {switch: tables[switch].canary.changed for switch in self._unproved}
        timed: set[str] = set()
        self._begin_wait(waiting := set(marks))
        health: object = None
        while True:
            shown = [s for s in waiting if tables[s].canary.proved >= marks[s] > 0]
            waiting.difference_update(s for s in shown if self._has_listed(s))
            if health != (health := (sight.changes, self._now // _LOOK_AGAIN)):
                for switch in list(waiting):
                    idle = switch not in turning and not self.course.needed[switch]
                    absent = not tables[switch].connected and (idle or switch not in edited)
                    spared = self._may_defer(switch) or switch not in self._edited
                    if absent or (switch in sight.away and spared):
                        waiting.remove(switch)
                    elif sight.why_timed(switch) and not sight.may_be_probed(switch, self._now):
                        timed.add(switch)
            waiting.difference_update([s for s in timed & waiting if self._has_listed(s)])
            if not waiting:
                break
            self.wake_at = self._now + _LOOK_AGAIN
            yield
        assert clock.confirmed is not None
        clock.timer = clock.timer or bool(timed)
        if not self._carries_nothing:
            waits = [self._settle(switch, switch in timed) for switch in edited | timed]
            yield from self._until(clock.confirmed + max(waits, default=0))
        self._unproved.clear()
        if clock.in_effect is None:
            clock.in_effect = self._now

    def _has_listed(self, switch: str) -> bool:
        return self._sight.tables.of[switch].has_listed(self.course.rules.get(switch, {}).keys())

    def _emptying(self) -> Iterator[None]:
        """Send markers down the branches that flows have left, behind their last packets."""
        sight, probes, clock = self._sight, self._sight.probes, self._clock
        if clock.emptied is not None:
            return
        blind: set[Arc] = set()
        for wave in self.course.branches(self.position):
            mark, deadline = sight.probe(wave, self._now), self._now + sight.settings.timeout
            self._begin_wait(arcs=wave)
            while True:
                for arc in list(wave):
                    if probes.crossed(arc, mark):
                        pass
                    elif arc in sight.wiring.blocked or self._now >= deadline:
                        clock.unflushed[arc] = None
                    elif not (probes.can_cross(arc) or sight.expects(self._ends(arc), self._now)):
                        blind.add(arc)
                        if sight.settings.probes and sight.away.keys() & self._ends(arc):
                            clock.unflushed[arc] = None
                    else:
                        continue
                    wave.remove(arc)
                if not wave:
                    break
                self.wake_at = min(deadline, self._now + _LOOK_AGAIN)
                yield
        assert clock.confirmed is not None and clock.in_effect is not None
        clock.timer = clock.timer or bool(blind)
        if clock.timer and not self._carries_nothing:
            least = max(
                (self._settle(a, True) for a, _ in blind if sight.settings.probes), default=0
            )
            yield from self._until(clock.in_effect + least + self._transit())
        clock.emptied = self._now

    def _check(self, position: Position) -> Iterator[None]:
        """Test the links that flows are about to enter, and read the tables that await them.

        The first round that turns a flow tests them for all later rounds as well. A link that
        fails becomes a fault, and the runner then turns the job back.
        """
        sight, course, (number, undoing) = self._sight, self.course, position
        self._check_began, head = self._now, course.network.head
        if self.position.number < 0 and self.adds_circuits:
            yield from self._guarded()
        if self.position.number < 0 and course.loose:
            yield from self._earlier_turns()
        later = range(number + 1) if undoing else range(number, len(course.rounds))
        if undoing not in self._read_mark:
            ahead = set(map(head, course.entered(later, undoing))) | course.needed.keys()
            self._read_mark[undoing] = sight.read_again(ahead)
        arcs = course.entered([number], undoing)
        if arcs and undoing not in self._checked:
            arcs = course.entered(later, undoing)
        parts = course.rounds[number].values()
        added = {e.switch for part in parts for e in part.edits if e.before is None and not undoing}
        unread, mark = added | set(map(head, arcs)), sight.probe(arcs, self._now)
        tests_links = bool(arcs)
        self._begin_wait(arcs=arcs)
        while True:
            unread = {s for s in unread if not sight.has_read(s, self._read_mark[undoing])}
            arcs.difference_update([arc for arc in arcs if self._is_checked(arc, mark, undoing)])
            if not (unread or arcs):
                break
            blind = (arc for arc in arcs if not sight.probes.can_cross(arc))
            self.awaited = unread.union(*map(self._ends, blind))
            self.wake_at = self._now + _LOOK_AGAIN
            yield
        if tests_links:
            self._checked.add(undoing)

    def _earlier_turns(self) -> Iterator[None]:
        """A rule that an earlier job has sent must not land after this one has mended the flow."""
        sight, course = self._sight, self.course
        late = {
            (switch, rule_of(course.changes[name].flow, switch))
            for name in course.loose.keys() & course.changes.keys()
            for switch in course.starting_actions(name)
        }
        self._begin_wait()
        while late := {item for item in late if sight.is_catching_up(*item, self._now)}:
            self.wake_at = self._now + _LOOK_AGAIN
            yield

    def _guarded(self) -> Iterator[None]:
        """No rule may carry a new tag while a host can still send it in."""
        self._begin_wait()
        while self._sight.unguarded() or self._sight.guard_refusal():
            self.wake_at = self._now + _LOOK_AGAIN
            yield

    def _is_checked(self, arc: Arc, mark: int, undoing: bool) -> bool:
        sight = self._sight
        if arc in sight.wiring.blocked:
            return undoing  # The runner has let go of every flow that this would harm.
        if sight.probes.crossed(arc, mark) or not sight.settings.probes:
            return True
        return not sight.probes.can_cross(arc) and sight.away.keys().isdisjoint(self._ends(arc))

    def _ends(self, arc: Arc) -> Arc:
        return self.course.network.link[arc].ends

    # The timer

    def _settle(self, switch: str, timed: bool) -> float:
        given = self.course.network.switches[switch].settle, self._sight.settings.settle
        return next((seconds for seconds in given if seconds is not None), TIMER * timed)

    @property
    def _carries_nothing(self) -> bool:
        """New flows carry nothing until their last round."""
        course, number = self.course, self.position.number
        if number + 2 >= len(course.rounds) or any(
            part.turns for part in course.rounds[number].values()
        ):
            return False
        return not any(change.before for change in course.changes.values())

    def _transit(self) -> float:
        """An upper bound on a packet's time on the way, for the flows that turn in this round."""
        network, found = self.course.network, 0.0
        parts = self.course.rounds[self.position.number] if network.has_delays else {}
        for name in (name for name, part in parts.items() if part.turns):
            paths = [flow.path for flow in self.course.changes[name] if flow]
            longest: dict[str, float] = {}
            for path in (*paths, self._detours.get(name, ())):
                for arc in network.arcs_on(path):
                    longest[arc[0]] = max(network.link[arc].delay, longest.get(arc[0], 0.0))
            found = max(found, sum(longest.values()))
        return found
