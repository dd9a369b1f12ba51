"""A close look at one flow: its counter at every hop, more than once a second."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Network
from hitless.rollout.counters.gaps import MOST_SAMPLES, Sample
from hitless.rollout.counters.paces import PROMPT, Paces
from hitless.rollout.counters.readings import MeterCount, RuleCount, passed
from hitless.rollout.counters.segments import Tally, can_compare, comparable
from hitless.rollout.observed.probing.markers import Sweep
from hitless.rollout.rules.entries import Meter

WATCH_PERIOD = 0.6  # Open vSwitch renews its counters twice a second.
LONGEST_STANDSTILL = 12.0
"""A counter that stops altogether may only have become slow, so it is believed after this long."""


class Reading(NamedTuple):
    at: float
    counts: list[RuleCount]
    """For each switch of the path."""
    passed: list[Tally | None]
    """The same without what the flow's meter has dropped, where that is known."""
    delays: list[float]
    """For each link, the time that the latest marker took. 0 until one has returned."""

    @property
    def policed(self) -> int:
        offered, tally = self.counts[0].packets, self.passed[0]
        return offered - tally.packets if offered and tally else 0


class Watch:
    def __init__(self, flow: Flow, network: Network, paces: Paces, now: float) -> None:
        self.flow, self.network, self.since, self._paces = flow, network, now, paces
        self.switches, self.arcs = network.switches_on(flow.path), network.arcs_on(flow.path)
        self.readings = deque[Reading](maxlen=MOST_SAMPLES)
        self.latest: dict[str, RuleCount] = {}
        """By switch, the answers to the latest request so far."""
        self.kept_until = now
        """It is not ended before this, as somebody is looking."""
        self._passed: dict[str, Tally | None] = {}
        self._renewals = [deque[Reading](maxlen=MOST_SAMPLES) for _ in self.switches]
        """For each switch, the readings in which its counter was fresh."""
        self._moved_at = [now] * len(self.switches)
        self._sweeps: list[Sweep] = []
        self._delays = [0.0] * len(self.arcs)

    @property
    def slowness(self) -> float:
        """How many times as long it takes, for the slowest counter's sake."""
        pace = max(self._paces.of(switch) or 0 for switch in self.switches)
        return pace / WATCH_PERIOD if pace > PROMPT else 1

    def asked(self, sweeps: list[Sweep]) -> None:
        self._note_delays()
        self.latest, self._sweeps = {}, sweeps

    def _note_delays(self) -> None:
        for number, sweep in enumerate(self._sweeps):
            self._delays[number] = sweep.delay or self._delays[number]

    def counted(
        self, switch: str, count: RuleCount, meters: Mapping[Meter, MeterCount | None], now: float
    ) -> bool:
        """True if that completes a reading."""
        self.latest[switch], self._passed[switch] = count, passed(count, meters)
        if len(self.latest) < len(self.switches):
            return False
        self._note_delays()
        counts = [self.latest[own] for own in self.switches]
        reading = Reading(now, counts, [self._passed[s] for s in self.switches], list(self._delays))
        if self.readings and _was_reset(self.readings[-1], reading):
            for readings in (self.readings, *self._renewals):
                readings.clear()
        if self.readings:
            self._note_renewals(self.readings[-1], reading)
        self.readings.append(reading)
        return True

    def _note_renewals(self, old: Reading, new: Reading) -> None:
        for place, renewals in enumerate(self._renewals):
            pace = self._paces.of(self.switches[place])
            if new.counts[place] != old.counts[place]:
                self._moved_at[place] = new.at
                renewals.append(new)
            elif pace and self._has_stopped(place, new.at):
                is_due = not renewals or new.at >= renewals[-1].at + pace
                renewals.extend([new] * is_due)

    def _has_stopped(self, place: int, now: float) -> bool:
        """Whether the counter has stood still for too long to be merely out of date."""
        pace = self._paces.of(self.switches[place]) or 0
        return now >= self._moved_at[place] + max(LONGEST_STANDSTILL, 2 * pace)

    def never_renewed(self, now: float) -> str | None:
        """A switch at one end whose counter stands still, and that may only be slow."""
        for place in (0, -1) if max(self._moved_at) > self.since else ():
            if self._paces.of(self.switches[place]) is None and self._has_stopped(place, now):
                return self.switches[place]
        return None

    def samples(self, first: int, last: int) -> list[Sample]:
        """Between the switches at these two places of the path. None rest on a stale count."""
        paces = [self._paces.of(self.switches[place]) for place in (first, last)]
        if paces[0] is None or paces[1] is None:
            return []
        if max(paces[0], paces[1]) <= PROMPT:
            return _samples(self._without_a_standstill(first, last), first, last, doubt=0)
        # The slower counter is taken when it is fresh. The other may then be a renewal behind.
        slower, other = (first, last) if paces[0] > paces[1] else (last, first)
        doubt = self._largest_step(other) if min(paces[0], paces[1]) > PROMPT else 0
        return _samples(self._renewals[slower], first, last, doubt)

    def _without_a_standstill(self, first: int, last: int) -> Sequence[Reading]:
        moved_at = self._moved_at[last]
        if not self.readings or self._moved_at[first] <= moved_at:
            return self.readings
        if self._has_stopped(last, self.readings[-1].at):
            return self.readings
        return [reading for reading in self.readings if reading.at <= moved_at]

    def _largest_step(self, place: int) -> int:
        counts = (reading.counts[place].packets or 0 for reading in self._renewals[place])
        return max((later - earlier for earlier, later in pairwise(counts)), default=0)


def _was_reset(old: Reading, new: Reading) -> bool:
    pairs = zip(old.counts, new.counts, strict=True)
    has_fallen = any((later.packets or 0) < (earlier.packets or 0) for earlier, later in pairs)
    return has_fallen or new.policed < old.policed


def _samples(readings: Sequence[Reading], first: int, last: int, doubt: int) -> list[Sample]:
    known = [(r, a, b) for r in readings if (a := r.passed[first]) and (b := r.passed[last])]
    if known and not can_compare(known[-1][1], known[-1][2]):
        return []
    sent, arrived = comparable([own[1] for own in known], [own[2] for own in known])
    found = []
    for (reading, _, _), before, after in zip(known, sent, arrived, strict=True):
        delays = reading.delays[first:last]
        found.append(Sample(reading.at, before, after, sum(delays) if all(delays) else None, doubt))
    return found
