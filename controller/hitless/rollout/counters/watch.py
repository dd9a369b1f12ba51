"""A close look at one flow: its counter at every hop, more than once a second."""

from collections import deque
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Network
from hitless.rollout.counters.gaps import MOST_SAMPLES, Sample
from hitless.rollout.counters.readings import RuleCount
from hitless.rollout.observed.probing.markers import Sweep


class Reading(NamedTuple):
    at: float
    counts: list[RuleCount]
    """For each switch of the path."""
    policed: int
    """The packets that the flow's meter has dropped."""
    delays: list[float]
    """For each link, the time that the latest marker took. 0 until one has returned."""


class Watch:
    def __init__(self, flow: Flow, network: Network, now: float) -> None:
        self.flow, self.since = flow, now
        self.switches, self.arcs = network.switches_on(flow.path), network.arcs_on(flow.path)
        self.readings = deque[Reading](maxlen=MOST_SAMPLES)
        self.latest: dict[str, RuleCount] = {}
        """By switch, the answers to the latest request so far."""
        self.kept_until = now
        """It is not ended before this, as somebody is looking."""
        self._sweeps: list[Sweep] = []
        self._delays = [0.0] * len(self.arcs)
        self._policed = 0

    def asked(self, sweeps: list[Sweep]) -> None:
        self._note_delays()
        self.latest, self._sweeps = {}, sweeps

    def _note_delays(self) -> None:
        for number, sweep in enumerate(self._sweeps):
            self._delays[number] = sweep.delay or self._delays[number]

    def counted(self, switch: str, count: RuleCount, policed: int, now: float) -> bool:
        """True if that completes a reading."""
        self.latest[switch] = count
        if switch == self.switches[0]:
            self._policed = policed
        if len(self.latest) < len(self.switches):
            return False
        counts = [self.latest[own] for own in self.switches]
        if self.readings:
            pairs = zip(counts, self.readings[-1].counts, strict=True)
            was_reset = self._policed < self.readings[-1].policed
            if was_reset or any(new.packets < old.packets for new, old in pairs):
                self.readings.clear()
        self._note_delays()
        self.readings.append(Reading(now, counts, self._policed, list(self._delays)))
        return True

    def samples(self, first: int, last: int) -> list[Sample]:
        """Between the switches at these two places of the path."""
        found = []
        for at, counts, policed, delays in self.readings:
            sent = counts[first].packets - (policed if first == 0 else 0)
            delay = sum(delays[first:last]) if all(delays[first:last]) else None
            found.append(Sample(at, sent, counts[last].packets, delay))
        return found
