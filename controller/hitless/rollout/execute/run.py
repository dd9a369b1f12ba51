"""One job's way through its rounds: the stage that it is in, and which step comes next.

A half-finished round is a safe place to stand, and a safe schedule is safe backwards. So there are
three moves: wait, go on once the network has shown the round, or turn back inside the round.
"""

from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from itertools import chain
from math import inf
from typing import Literal

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.rollout.counters.rates import Rates
from hitless.rollout.execute import after_round, before_round
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.execute.stages import FROM_ANY_STAGE, TRANSITIONS, Cue, Stage, Wait
from hitless.rollout.intent.jobs import End, Job, Position, RoundTiming, State
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.entries import Key
from hitless.rollout.state.ledger import Ledger

Step = Position | Literal["forward", "back"]
"""A round to enter, or the end in that direction."""

_WAITS = {**before_round.WAITS, **after_round.WAITS}


@dataclass(slots=True)
class RoundClock:
    """When a round reached each of its stages, and what could not be proved on the way."""

    entered: float
    checking: float = 0.0
    confirmed: float | None = None
    in_effect: float | None = None
    emptied: float | None = None
    slowest: str | None = None
    timer: bool = False
    timed: set[str] = field(default_factory=set)
    """The switches for which a timer stands in."""
    blind: set[Arc] = field(default_factory=set)
    """The links for which it does."""
    unflushed: dict[Arc, None] = field(default_factory=dict)


class Run:
    def __init__(
        self,
        job: Job,
        schedule: CompiledSchedule,
        reserve: dict[Arc, int],
        observed: ObservedNetwork,
        ledger: Ledger,
        rates: Rates,
        now: float,
    ) -> None:
        self.id, self.request, self.number = job.id, job.request, token()
        self.schedule, self.observed, self.rates = schedule, observed, rates
        self.reserve = reserve
        """The most that the job can add to each arc. The ledger has it set aside."""
        self.new_circuits = [n for n, c in schedule.changes.items() if c.flow.leg and not c.before]
        self.closed_gates: dict[Stage, Set[str]] = {}
        """The gates that it may not pass yet, each with the switches that it waits for there."""
        self.is_urgent = False
        """Whether one of its flows is down. This is kept up to date only at the gates."""
        self.size_mark = 0
        """When the links that flows will enter were asked for their MTU."""
        self.is_measured = False
        """Whether the MTU of each of those links is known."""
        self.too_narrow: dict[str, str] = {}
        """The flows whose new path has then been found not to pass their packets, and why."""
        self.needs_review = True
        """Whether the network has changed, or the job has turned back, since it was judged."""
        self.position, self.abort = job.position, job.abort
        self.allowed_rounds, self.has_paused = job.allowed_rounds, job.state == "paused"
        self.detours = job.plan.temporary_paths if job.plan else {}
        self.deferred = set(job.deferred)
        """Switches that only lose rules, and that are not waited for while they cannot."""
        self.stage = Stage.BETWEEN_ROUNDS
        self.wake_at = -inf
        self.clock = RoundClock(now)
        self.unacknowledged: set[str] = set()
        """The switches that are not known to hold the job's rules as they are wanted now."""
        self.unproved = set(schedule.rules) if job.position.has_begun else set()
        """Those that are not known to forward by them."""
        self.edited = set[str]().union(*map(schedule.switches, range(job.position.number + 1)))
        """Those that any round so far has changed."""
        self.read_marks: dict[bool, int] = {}
        """When the tables ahead were asked for, going forward and undoing."""
        self.entering: Set[Arc] = frozenset()
        """The arcs that the next round switches flows onto, once they have been probed."""
        self.tested: set[bool] = set()
        """Whether the links ahead have been probed, likewise."""
        self._unseen = set(self.unproved)
        self._matches, self.bypasses = ledger.matches, ledger.bypasses
        self.leftovers = ledger.leftovers
        self.only_adds = not any(change.before for change in schedule.changes.values())
        """Whether none of its flows was on the switches."""
        self._refusals: dict[str, str] = {}
        self._wait: Wait | None = None
        self._stage_began = self._check_began = now
        self._start_over()

    # Where it stands

    @property
    def is_flushed(self) -> bool:
        return self.clock.emptied is not None

    @property
    def is_turning_back(self) -> bool:
        return bool(self.abort) and not self.position.undoing

    @property
    def carries_nothing(self) -> bool:
        """Whether this round only adds rules for new flows, and so does the next."""
        schedule, (number, undoing) = self.schedule, self.position
        if undoing or not 0 <= number < len(schedule.rounds) - 2 or not self.only_adds:
            return False
        if self._matches.has_nesting:
            return False  # A new rule may take packets from a wider flow's rule at once.
        return not (schedule.switching_over(number) or schedule.switching_over(number + 1))

    @property
    def following(self) -> Position | None:
        """The round after this one, if there is one. The first to be undone is this very one."""
        number, undoing = self.position
        if not self.abort:
            number += 1
        elif undoing:
            number -= 1
        if 0 <= number < len(self.schedule.rounds) and self.schedule.changes:
            return Position(number, undoing=bool(self.abort))
        return None

    @property
    def must_pause(self) -> bool:
        """Whether it may not go on by itself once this round is proved."""
        following = self.following if self.request.step and not self.abort else None
        return following is not None and following.number >= self.allowed_rounds

    @property
    def waiting_since(self) -> float:
        return self._wait.since if self._wait else self._stage_began

    @property
    def awaited(self) -> Set[str]:
        return self._wait.switches if self._wait else frozenset()

    @property
    def awaited_arcs(self) -> Set[Arc]:
        return self._wait.arcs if self._wait else frozenset()

    @property
    def switches(self) -> set[str]:
        """Those whose news may end one of its waits."""
        network = self.schedule.network
        if self.new_circuits:
            return set(network.switches)  # Each must guard the new tags.
        paths = {flow.path for change in self.schedule.changes.values() for flow in change if flow}
        arcs = chain(*self.schedule.unconfirmed.values())
        passed = set(chain(self.schedule.rules, *paths, *chain(*self.detours.values()), *arcs))
        return passed & network.switches.keys()

    def may_await(self, switch: str) -> bool:
        """Whether routine news of this switch could end its present wait."""
        if self.stage in (Stage.BARRIERS, Stage.TAKING_EFFECT):
            return switch in self.awaited or bool(self.observed.unreachable or self._refusals)
        return True

    def has_shown(self, switch: str) -> bool:
        """Whether the switch is known to forward by this round's rules."""
        return switch not in self.unproved

    @property
    def held_up_by(self) -> set[str]:
        """The switches that hold it up."""
        found = set(self._refusals) if self.position.undoing else set()
        if unreachable := self.observed.unreachable:
            found |= unreachable.keys() & ((self.unacknowledged | self.awaited) - self._unseen)
        return found

    def standing(self, now: float) -> tuple[State, str]:
        """The state and reason for its record."""
        unreachable, timeout = self.observed.unreachable, self.observed.settings.timeout
        found = [
            unreachable[switch].why if switch in unreachable else self._refusals[switch]
            for switch in sorted(self.held_up_by)
        ]
        if not found and self.awaited_arcs and now >= self.waiting_since + 2 * timeout:
            arcs = map(self.schedule.network.arc_text, sorted(self.awaited_arcs))
            found = [f"no probe has crossed {listing(arcs)}"]
        if not found and self.has_paused and self.must_pause:
            return "paused", ""
        if not found:
            return "rolling_back" if self.abort else "running", self.abort
        undoing = f", while undoing because {self.abort}" if self.abort else ""
        return "stalled", listing(found) + undoing

    def outcome(self, ends: set[End]) -> State:
        """The state in which it ends, once its flows have come to these places."""
        if ends <= {"after"} and (ends or not self.abort):
            return "done"
        if ends <= {"before"}:
            return "rolled_back" if self.position.has_begun else "failed"
        return "superseded"

    def refused_flows(self) -> set[str]:
        tables, rules = self.observed.tables.of, self.schedule.rules
        own = ((rules[s], tables[s].refused) for s in self._refusals if s in rules)
        return {flows[rule] for flows, refused in own for rule in refused if rule in flows}

    def timing(self, now: float, epoch: float) -> RoundTiming:
        """The times of the round that is being left."""
        clock = self.clock
        confirmed, in_effect, emptied = (
            now if at is None else at for at in (clock.confirmed, clock.in_effect, clock.emptied)
        )
        return RoundTiming(
            round=self.position.number + 1,
            undo=self.position.undoing,
            started=clock.entered + epoch,
            seconds=confirmed - clock.entered,
            settle=emptied - confirmed,
            slowest_switch=min(self.unacknowledged, default=clock.slowest),
            effect=in_effect - confirmed,
            emptying=emptied - in_effect,
            checking=clock.checking,
            timer=clock.timer,
            unflushed=tuple(clock.unflushed),
        )

    def may_defer(self, switch: str) -> bool:
        """No packet can reach a rule that is due for removal, so that may wait for its switch."""
        if self.position.undoing or self.schedule.needed[switch] > 0:
            return False
        if self.request.takes_off and switch in self.request.switches:
            return False  # The new circuit cannot be had without it, so keep the old one.
        return switch in self.deferred or self.request.kind not in ("reroute", "rebalance", "put")

    # What its runner tells it

    def observe(self, switches: Iterable[str]) -> str | None:
        """Take note of these switches' tables. Returns a refusal of one of the job's rules."""
        if not self.position.has_begun:
            return None
        was_waiting, rules = bool(self.unacknowledged), self.schedule.rules
        for switch in self._unseen | (rules.keys() & switches):
            self._refusals.pop(switch, None)
            if switch in rules and not self._is_settled(switch):
                self.unacknowledged.add(switch)
                self.unproved.add(switch)
            elif switch in self.unacknowledged:
                self.unacknowledged.remove(switch)
                self.clock.slowest = switch
        self._unseen = set()
        if self.unacknowledged and not was_waiting and not self.is_turning_back:
            self.clock.confirmed = self.clock.in_effect = self.clock.emptied = None
            self._take_cue(Cue.CONFIRM_AGAIN)
        return next(iter(self._refusals.values()), None)

    def _is_settled(self, switch: str) -> bool:
        table, flows = self.observed.tables.of[switch], self.schedule.rules[switch]
        if table.refused and (lost := self._lost_and_unneeded(switch)):
            flows = {rule: name for rule, name in flows.items() if rule not in lost}
        if table.holds(flows.keys()) and (table.current or self._is_away_and_unneeded(switch)):
            return True
        if self.position.undoing and switch not in self.edited:
            return True
        refused = next((rule for rule in table.refused if rule in flows), None)
        if self.may_defer(switch) and (refused or switch in self.observed.unreachable):
            is_entry = refused and self.schedule.changes[flows[refused]].flow.path[0] == switch
            if not is_entry:
                self.deferred.add(switch)
                return True
        if refused:
            why = self.observed.refusal_text(switch, refused)
            name = self.schedule.changes[flows[refused]].flow.service
            self._refusals[switch] = f"switch {switch} refused the rule for {name}: {why}"
        return False

    def _is_away_and_unneeded(self, switch: str) -> bool:
        is_needed = self.schedule.needed[switch] > 0 and not self.position.undoing
        return not (is_needed or self.observed.is_connected(switch))

    def _lost_and_unneeded(self, switch: str) -> set[Key]:
        """The rules that the switch refuses, of flows that are leaving it or being withdrawn."""
        table, flows = self.observed.tables.of[switch], self.schedule.rules[switch]
        refused = (rule for rule in table.refused if rule in flows and rule in table.wanted)
        return {rule for rule in refused if not self._will_need(flows[rule], switch)}

    def _will_need(self, name: str, switch: str) -> bool:
        before, after = self.schedule.changes[name]
        if self.position.undoing:
            return before is not None
        # A caller's own rounds may take it back to a switch of its old path.
        to_come = (own[name] for own in self.schedule.rounds[self.position.number :] if name in own)
        entered = (arc for part in to_come for arc in part.entered(undoing=False))
        heads = map(self.schedule.network.head, entered)
        return switch in chain(after.path if after else (), heads, *self.detours.get(name, ()))

    def network_changed(self) -> None:
        self.needs_review = True
        if self._wait:
            self._wait.has_news = True

    def turn_back(self, why: str) -> None:
        self.abort, self.needs_review = why, True
        self._start_over()

    def drop(self, names: Iterable[str]) -> None:
        """Go on without these flows."""
        for name in names:
            self.schedule.drop(name)
        self.new_circuits = [name for name in self.new_circuits if name in self.schedule.changes]
        self._unseen |= self.unacknowledged
        self.unproved &= self.schedule.rules.keys()
        self._start_over()

    def follow(self, schedule: CompiledSchedule) -> None:
        """Go on by this schedule, which has the same updates and the same past rounds."""
        self.schedule, self.tested = schedule, set()
        self._start_over()

    def enter(self, position: Position, now: float) -> None:
        switches = self.schedule.switches(position.number)
        is_afresh = not self.position.has_begun or position.undoing != self.position.undoing
        self._unseen |= self.schedule.rules.keys() if is_afresh else switches
        self.unproved |= switches
        if not self.position.has_begun:
            self.unproved |= self.schedule.depends_on & self.schedule.rules.keys()
        self.edited |= switches
        self.unacknowledged |= switches
        self._refusals.clear()
        self.position, self.clock = position, RoundClock(now, now - self._check_began)
        self._stage_began = now
        self._take_cue(Cue.ROUND_SENT)

    def close(self) -> None:
        """Break the reference cycle between the run and its wait."""
        self._wait = None

    def next_step(self, now: float) -> Step | None:
        """Pass as many stages as the network allows. The caller must `enter` a position."""
        while self.stage not in (Stage.CLEARED, Stage.FINISHED):
            if self.stage is Stage.BETWEEN_ROUNDS:
                self._check_began = now
                self._take_cue(Cue.WAIT_IS_OVER if self.following else Cue.NO_ROUND_LEFT)
                continue
            if self._wait is None:
                self._wait, self._stage_began = _WAITS[self.stage](self, now), now
            if (again_at := self._wait.look_again_at(now)) is not None:
                self.wake_at = again_at
                return None
            self._take_cue(Cue.WAIT_IS_OVER)
        return self.following or ("back" if self.abort else "forward")

    def _start_over(self) -> None:
        """A round that is under way is confirmed again, unless it is about to be undone."""
        is_under_way = self.position.has_begun and not self.is_turning_back
        self._take_cue(Cue.CONFIRM_AGAIN if is_under_way else Cue.RECONSIDER)

    def _take_cue(self, cue: Cue) -> None:
        self.stage = FROM_ANY_STAGE.get(cue) or TRANSITIONS[self.stage][cue]
        self._wait, self.wake_at = None, -inf
