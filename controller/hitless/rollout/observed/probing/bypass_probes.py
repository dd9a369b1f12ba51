"""Probes that go through bypasses: they test idle ones, and follow the last packets down others."""

from math import inf
from typing import NamedTuple

from hitless.model.network import Network
from hitless.rollout.observed.links import Port
from hitless.rollout.observed.probing.lines import DOUBT, Line
from hitless.rollout.observed.probing.routes import Routes
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.timers import Timers

_ROUTINE_A_SECOND, _SHORTEST_PERIOD = 50, 2.0
_SOONEST_RESEND, _LATEST_RESEND = 0.025, 0.2
_PROBES_A_STEP = 50
_LONGEST_FLIGHT = 30.0


class BypassProbe(NamedTuple):
    """Send a probe out of a port, with the tag unless that is 0."""

    switch: str
    port: int
    token: int
    tag: int


class BypassProbes:
    def __init__(self, network: Network, routes: Routes, judging: bool) -> None:
        self._network, self._routes, self._judging = network, routes, judging
        self._lines: dict[Bypass, Line] = {}
        self._due = Timers[Bypass]()
        self._flying: dict[int, tuple[Bypass, float]] = {}
        self.late: dict[Bypass, float] = {}
        """For how long each bypass whose probes are overdue has dropped them."""

    def watch(self, bypass: Bypass, now: float) -> None:
        self._lines[bypass] = Line()
        self.hurry(bypass, token(), now)

    def unwatch(self, bypass: Bypass) -> None:
        self._lines.pop(bypass, None)
        self.late.pop(bypass, None)
        self._due.set(bypass, inf)

    def is_watched(self, bypass: Bypass) -> bool:
        return bypass in self._lines

    def can_cross(self, bypass: Bypass) -> bool:
        """Whether a probe through it is worth waiting for."""
        if not self._judging or bypass not in self._lines:
            return False
        return self._routes.speaks(bypass.path[0]) and self._routes.hears(bypass.path[-1])

    def hurry(self, bypass: Bypass, mark: int, now: float) -> None:
        """Probe it until a probe sent after the mark has got through."""
        if (line := self._lines.get(bypass)) and self._judging:
            line.wanted = max(line.wanted, mark)
            if line.sent < mark:
                self._due.bring_forward(bypass, now)

    def crossed(self, bypass: Bypass, mark: int) -> bool:
        return bypass in self._lines and self._lines[bypass].passed > mark

    def returned(self, number: int, where: Port, now: float) -> str | None:
        """If this probe went through a bypass, returns the switch that it left from."""
        bypass, sent_at = self._flying.pop(number, (None, now))
        if bypass is None or bypass not in self._lines:
            return None
        last = bypass.way_back(self._network)
        if where != (last[0], self._network.port[last]):
            return None
        line = self._lines[bypass]
        line.passed, line.delay = max(line.passed, number), now - sent_at
        line.asked_at, line.missed = inf, 0.0
        self.late.pop(bypass, None)
        if not line.is_awaited:
            self._due.set(bypass, now + self._period)
        return bypass.path[0]

    @property
    def _period(self) -> float:
        return max(_SHORTEST_PERIOD, len(self._lines) / _ROUTINE_A_SECOND)

    @property
    def wake_at(self) -> float:
        return self._due.next_at

    def poll(self, now: float) -> list[BypassProbe]:
        probes = []
        for bypass in self._due.take_due(now):
            if probe := self._probe(bypass, now):
                probes.append(probe)
            if len(probes) >= _PROBES_A_STEP:
                break
        while self._flying:
            oldest = next(iter(self._flying))
            if self._flying[oldest][1] > now - _LONGEST_FLIGHT:
                break
            del self._flying[oldest]
        return probes

    def _probe(self, bypass: Bypass, now: float) -> BypassProbe | None:
        line = self._lines[bypass]
        if not self.can_cross(bypass):
            line.asked_at, line.missed = inf, 0.0
            self.late.pop(bypass, None)
            self._due.set(bypass, now + (DOUBT if line.is_awaited else self._period))
            return None
        if line.overdue(now):
            line.missed += min(now - line.sent_at, DOUBT)
            self.late[bypass] = line.missed
        line.sent, line.sent_at, line.asked_at = token(), now, min(line.asked_at, now)
        self._flying[line.sent] = bypass, now
        pause = min(max(now - line.asked_at, _SOONEST_RESEND), _LATEST_RESEND)
        self._due.set(bypass, now + (pause if line.is_awaited else _LATEST_RESEND))
        arcs = self._network.arcs_on(bypass.path)
        tag = bypass.tag if len(arcs) > 1 else 0
        return BypassProbe(bypass.path[0], self._network.port[arcs[0]], line.sent, tag)
