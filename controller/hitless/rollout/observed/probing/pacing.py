"""When probes go out: the routine, each switch's allowance, and the probes that are in flight."""

from math import inf
from typing import NamedTuple

from hitless.model.network import Arc, Network
from hitless.rollout.observed.probing.lines import Line
from hitless.rollout.observed.probing.routes import Route
from hitless.rollout.observed.tokens import token
from hitless.rollout.timers import Timers

MOST_A_SECOND, MOST_AT_ONCE = 1000, 50
"""The probes that any one switch may be asked to send or return."""
LONGEST_PERIOD = 5.0  # Open vSwitch drops a cache entry that is idle for 10 s.
LATEST_RESEND = 0.1

_ROUTINE_A_SECOND = 200
_SHORTEST_PERIOD = 0.5
_SOONEST_RESEND = 0.025
_LONGEST_FLIGHT = 30.0
_PROBE_BYTES = 64


class Probe(NamedTuple):
    """Send a probe out of a port, or for None into the switch's own table."""

    switch: str
    port: int | None
    token: int
    bounce: bool = False
    """Whether it is for the far end's echo rule."""
    unicast: bool = False
    """For a link that drops the probes' group address, as one through a plain bridge does."""


class Flight(NamedTuple):
    route: Route
    sent_at: float
    unicast: bool


class Pacer:
    def __init__(self, network: Network, judging: bool) -> None:
        self._network = network
        self.due = Timers[Arc]()
        """When each line is probed next."""
        period = max(_SHORTEST_PERIOD, len(network.link) / _ROUTINE_A_SECOND)
        self.period = min(period, LONGEST_PERIOD) if judging else LONGEST_PERIOD
        groups, switches = round(self.period / _SHORTEST_PERIOD), network.switches
        self._phases = {
            name: number * groups // len(switches) * self.period / groups
            for number, name in enumerate(switches)
        }
        self._flying: dict[int, Flight] = {}
        self._booked_until = dict.fromkeys(network.switches, -inf)

    def next_routine(self, arc: Arc, now: float) -> float:
        """Routine probes go out in groups, as waking up costs more than a probe does."""
        return now + self.period - (now - self._phases[arc[0]]) % self.period

    def resend_pause(self, line: Line, now: float) -> float:
        return min(max(now - line.asked_at, _SOONEST_RESEND, 2 * line.delay), LATEST_RESEND)

    def send(self, arc: Arc, line: Line, route: Route, pause: float, now: float) -> list[Probe]:
        """Probe the line, and again after the pause. If a switch is over its allowance, wait."""
        booked_until = max(self._booked_until[route.out[0]], self._booked_until[route.listener])
        free_at = booked_until - MOST_AT_ONCE / MOST_A_SECOND
        if free_at > now:
            self.due.set(arc, free_at)
            return []
        probes = self.launch(line, route, now)
        line.sent_at, line.asked_at = now, min(line.asked_at, now)
        self.due.set(arc, now + pause)
        return probes

    def launch(self, line: Line, route: Route, now: float) -> list[Probe]:
        # Only a switch that holds the canary is sure not to flood a unicast probe.
        kinds = (False, True) if line.unicast and not route.bounces else (False,)
        booked = self._booked_until
        for switch in route.drivers:
            booked[switch] = max(booked[switch], now) + len(kinds) / MOST_A_SECOND
        port = self._network.port.get(route.out)
        probes = [Probe(route.out[0], port, token(), route.bounces, unicast) for unicast in kinds]
        for probe in probes:
            self._flying[probe.token] = Flight(route, now, probe.unicast)
        line.sent = probes[0].token
        if line.count is not None:
            line.count += _PROBE_BYTES * len(kinds)
        return probes

    def book_spare(self, arc: Arc, frames: int, now: float) -> float:
        """Book frames over the arc, if that leaves room for probes. If not, says when it will."""
        ends, booked = self._network.link[arc].ends, self._booked_until
        free_at = max(booked[switch] for switch in ends) - MOST_AT_ONCE / MOST_A_SECOND / 2
        if free_at > now:
            return free_at + 4 / MOST_A_SECOND
        for switch in ends:
            booked[switch] = max(booked[switch], now) + frames / MOST_A_SECOND
        return now

    def land(self, number: int) -> Flight | None:
        """Each probe counts once."""
        return self._flying.pop(number, None)

    def forget_lost(self, now: float) -> None:
        while self._flying:
            oldest = next(iter(self._flying))
            if self._flying[oldest].sent_at >= now - _LONGEST_FLIGHT:
                return
            del self._flying[oldest]
