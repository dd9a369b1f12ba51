"""Sending probes over links, and judging links and switches by those that come back.

One kind of probe does every job. It shows that its link passes packets. It waits behind whatever
was queued there before it, so it marks the link as emptied. And it meets the canary at the far end.

A missing probe may be the fault of the link or of either switch. So each switch is then asked to
probe itself, and time counts against the link only while those probes return.

Not every switch can probe itself. One that cannot is known by its neighbours' probes alone. When
one of those goes missing, the link is tried through the switch's echo rule before it is blamed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from hitless.model.network import Arc, Link, Network
from hitless.rollout.observed.links import Links, Port
from hitless.rollout.observed.tables import Tables
from hitless.rollout.observed.tokens import token
from hitless.rollout.settings import Settings

DOUBT = 0.2
"""How long an answer may be late before its switch or link is in doubt."""
MOST_A_SECOND, MOST_AT_ONCE = 1000, 50
"""The probes that any one switch may be asked to send or return."""

_ROUTINE_A_SECOND = 200
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.5, 5.0  # Open vSwitch drops a cache entry idle for 10 s.
_SOONEST_RESEND, _LATEST_RESEND = 0.025, 0.1
_LEAST_SILENCE = 1.0
_NEIGHBOURS_AT_ONCE = 4
_PROBE_BYTES, _STRAY_BYTES = 64, 500


class Probe(NamedTuple):
    """Send a probe out of a port, or for None into the switch's own table."""

    switch: str
    port: int | None
    token: int
    bounce: bool = False
    """Whether it is for the far end's echo rule."""
    unicast: bool = False
    """For a link that drops the probes' group address, as one through a plain bridge does."""


class CountPort(NamedTuple):
    """Ask how many bytes a port has received, and give that to `Probes.counted`."""

    switch: str
    port: int


class _Route(NamedTuple):
    """How to probe an arc: the arc that the probe leaves by, and the switch that returns it."""

    out: Arc
    listener: str

    @property
    def bounces(self) -> bool:
        return self.out[0] == self.listener != self.out[1]


@dataclass(slots=True)
class _Line:
    """An arc, or for (s, s) a switch's way to its own table and back. Whole numbers are tokens."""

    sent: int = 0
    passed: int = 0
    wanted: int = 0
    due: float = inf
    sent_at: float = 0.0
    asked_at: float = inf
    """When the first probe was sent since the last one returned."""
    delay: float = 0.0
    missed: float = 0.0
    """For how long its silence has been nobody else's fault."""
    unicast: bool = False
    """Whether each probe has a unicast twin, as none to the group address has passed."""
    count: int | None = None
    """The most that the far port can have received, if it has received only our probes."""
    by_echo: bool = False
    """Whether the last probe went by an echo rule."""
    inquire_at: float = -inf
    """From when its counter, or its table, may be asked for again."""

    @property
    def drops_multicast(self) -> bool:
        return self.unicast and self.passed > 0

    def overdue(self, now: float) -> bool:
        return now >= self.asked_at + DOUBT + 2 * self.delay


class Probes:
    def __init__(self, network: Network, tables: Tables, links: Links, settings: Settings) -> None:
        self._network, self._tables, self._links = network, tables, links
        self._back, self._head = network.back, network.head
        self._judging, self._silence = settings.probes, max(settings.timeout, _LEAST_SILENCE)
        self._lines = {arc: _Line() for arc in network.link}
        self._lines |= {(name, name): _Line() for name in network.switches}
        period = max(_SHORTEST_PERIOD, len(network.link) / _ROUTINE_A_SECOND)
        self._period = min(period, _LONGEST_PERIOD) if settings.probes else _LONGEST_PERIOD
        groups, switches = round(self._period / _SHORTEST_PERIOD), network.switches
        self._phases = {
            name: number * groups // len(switches) * self._period / groups
            for number, name in enumerate(switches)
        }
        self._agenda: list[tuple[float, Arc]] = []
        self._flying: dict[int, tuple[_Route, float, bool]] = {}
        self._booked_until = dict.fromkeys(network.switches, -inf)
        self._host_ports = {(h.switch, h.port) for h in network.hosts.values() if not h.implied}
        self._returning: set[str] = set()
        """Switches that have returned a probe on this connection."""
        self._looping: set[str] = set()
        """Those of them that have returned one of their own."""
        self._owing: set[str] = set()
        """Those of the others whose probes are overdue over a link that works."""
        self.mute: set[str] = set()
        """Switches that answer requests, and return no probes."""

    # What has been shown

    def crossed(self, arc: Arc, mark: int) -> bool:
        """Whether a probe that was sent after the mark has crossed the arc."""
        return self._lines[arc].passed > mark

    def has_tested(self, link: Link) -> bool:
        """Whether probes have crossed the link, and can go on doing so."""
        passed = [arc for arc in link.arcs if self._lines[arc].passed]
        return any(self.can_cross(arc) or not self._judging for arc in passed)

    def is_being_tested(self, link: Link, now: float) -> bool:
        """Whether the first probes over the link are on their way, and not yet late."""
        untested = (arc for arc in link.arcs if not self._lines[arc].passed)
        return any(self.can_cross(arc) and not self.doubts(arc, now) for arc in untested)

    def can_cross(self, arc: Arc) -> bool:
        """Whether there is a way to probe the arc, so that a probe is worth waiting for."""
        return self._judging and any(map(self._is_certain, self._routes(arc, hoping=True)))

    def can_witness(self, switch: str) -> bool:
        """Whether some link can bring a probe to this switch's canary."""
        return any(self._witnesses(switch, hoping=True))

    def shows_life(self, switch: str) -> bool:
        """Whether a neighbour's probes come back from this switch's echo rule."""
        arcs = self._network.arc_from[switch].values()
        return any(a not in self._links.blocked and self.can_cross(a) for a in arcs)

    def doubts(self, arc: Arc, now: float) -> bool:
        return self._judging and self._lines[arc].overdue(now)

    def doubts_switch(self, switch: str, now: float) -> bool:
        table = self._tables.of[switch]
        if table.request and now >= table.expected_at + DOUBT:
            return True
        return switch in self._looping and self._lines[switch, switch].overdue(now)

    # What is asked for

    def hurry(self, arc: Arc, mark: int, at: float) -> None:
        """Probe the arc until a probe sent after the mark has crossed it."""
        line = self._lines[arc]
        line.wanted = max(line.wanted, mark)
        if line.sent < mark:
            self._plan(arc, min(line.due, at))

    def wake(self, switch: str, now: float) -> None:
        """Something has changed at this switch, so look at it and its links afresh."""
        outward = self._network.arc_from[switch].values()
        inward = [self._back[arc] for arc in outward]
        # A neighbour that has returned no probe may only have lacked a switch to send it one.
        untried = [(far, far) for far, _ in inward if far not in self._returning]
        for arc in ((switch, switch), *outward, *inward, *untried):
            self._plan(arc, min(self._lines[arc].due, now))

    def forget(self, switch: str) -> None:
        """Its connection has changed."""
        self._returning.discard(switch)
        self._looping.discard(switch)
        self._owing.discard(switch)
        self.mute.discard(switch)
        self._lines[switch, switch] = _Line()

    def look_for_canary(self, switch: str, at: float) -> None:
        """Probe over the link that has answered soonest, if a new version is awaited."""
        if self._tables.of[switch].canary.awaited and (arcs := list(self._witnesses(switch))):
            lines = self._lines
            best = min(arcs, key=lambda arc: max(lines[arc].delay, at - lines[arc].asked_at))
            self.hurry(best, token(), at)

    # What comes back

    def returned(self, number: int, where: Port, version: int | None, now: float) -> None:
        """A probe came in at this port. `version` is None if it met no canary."""
        if number not in self._flying or (self._judging and where in self._host_ports):
            return
        (out, listener), sent_at, unicast = self._flying.pop(number)
        if out[0] == out[1]:
            if where[0] == listener and version is not None:
                self._looping.add(listener)
                self._passed(out, number, now - sent_at, now)
                self._heard_from(listener, now)
            return
        if where[0] == listener and version is not None and listener not in self._looping:
            self._passed((listener, listener), number, now - sent_at, now)
            self._heard_from(listener, now)
        sender, bounced = (out[0], self._network.port[out]), listener == out[0]
        if not bounced:
            self._links.heard(sender, where, now)
        if self._links.arc_at(where) != (out if bounced else self._back[out]):
            return
        for arc in (out, self._back[out])[: 1 + bounced]:
            self._lines[arc].unicast &= unicast
            self._passed(arc, number, now - sent_at, now)
            self._links.not_silent(arc, now)
        if bounced:
            self._echoed_by(self._head(out), now)
        if version is not None:
            canary = self._tables.of[listener].canary
            if canary.proved < canary.changed:
                self._tables.stir(listener).showed(version, now)
            pause = min(max((now - canary.since) / 8, 0.001), _LATEST_RESEND)
            self.look_for_canary(listener, now + pause)

    def _heard_from(self, switch: str, now: float) -> None:
        self._owing.discard(switch)
        if switch not in self._returning:
            self._returning.add(switch)
            self.mute.discard(switch)
            self.wake(switch, now)

    def _echoed_by(self, switch: str, now: float) -> None:
        """The link works. So if the switch still owes probes, the fault is its own."""
        self._tables.of[switch].canary.has_echo = True
        own = self._lines[switch, switch]
        if switch not in self._returning or switch in self._looping or not own.overdue(now):
            return
        self._owing.add(switch)
        if now >= own.asked_at + self._silence:
            self._fall_mute(switch)
            self.wake(switch, now)

    def _fall_mute(self, switch: str) -> None:
        self._returning.discard(switch)
        self._looping.discard(switch)
        self.mute.add(switch)
        self._tables.stir(switch)

    def _passed(self, arc: Arc, number: int, delay: float, now: float) -> None:
        line = self._lines[arc]
        line.passed, line.delay = max(line.passed, number), min(delay, self._silence / 2)
        line.asked_at, line.missed, line.count = inf, 0.0, None
        if line.passed > line.wanted:
            self._plan(arc, inf if arc[0] == arc[1] else self._next_routine(arc, now))

    def _next_routine(self, arc: Arc, now: float) -> float:
        """Routine probes go out in groups, as waking up costs more than a probe does."""
        return now + self._period - (now - self._phases[arc[0]]) % self._period

    def counted(self, port: Port, octets: int) -> None:
        """A link that delivers other packets while it drops probes is busy, not silent."""
        if (back := self._links.arc_at(port)) is None:
            return
        line = self._lines[self._back[back]]
        if line.count is not None and octets > line.count + _STRAY_BYTES:
            line.missed, line.count = 0.0, None
        if line.count is None and line.asked_at < inf:
            line.count = octets

    # Sending

    @property
    def wake_at(self) -> float:
        agenda = self._agenda
        while agenda and self._lines[agenda[0][1]].due != agenda[0][0]:
            heappop(agenda)
        return agenda[0][0] if agenda else inf

    def poll(self, now: float, most: int = 200) -> list[Probe | CountPort]:
        commands: list[Probe | CountPort] = []
        while self.wake_at <= now and len(commands) < most:
            arc = heappop(self._agenda)[1]
            self._lines[arc].due = inf
            commands += (
                self._probe_switch(arc[0], now) if arc[0] == arc[1] else self._probe(arc, now)
            )
        while self._flying and self._flying[old := next(iter(self._flying))][1] < now - 30:
            del self._flying[old]
        return commands

    def _plan(self, arc: Arc, at: float) -> None:
        if self._lines[arc].due != at:
            self._lines[arc].due = at
            if at < inf:
                heappush(self._agenda, (at, arc))

    def _probe_switch(self, switch: str, now: float) -> list[Probe]:
        table, line = self._tables.of[switch], self._lines[switch, switch]
        needed = switch not in self._returning or line.wanted > line.passed
        if not (needed and table.current and table.canary.installed):
            return []
        if line.overdue(now) and switch not in self.mute:
            self._ask_table(switch, now)
            if not table.hung and not (table.request and now > table.expected_at + DOUBT):
                line.missed += min(now - line.sent_at, DOUBT)
            if line.missed >= self._silence:
                self._fall_mute(switch)
        pause = _LONGEST_PERIOD if switch in self.mute else self._pause(line, now)
        is_retry = line.asked_at < inf and switch not in self._returning
        probes = self._send((switch, switch), _Route((switch, switch), switch), pause, now)
        if probes and is_retry:
            probes += self._probe_from_neighbours(switch, now)
        return probes

    def _probe_from_neighbours(self, switch: str, now: float) -> list[Probe]:
        """Try a switch that has returned no probe yet. Nothing is held against the links."""
        inward = (self._back[arc] for arc in self._network.arc_from[switch].values())
        arcs = [a for a in inward if self._speaks(a[0]) and not self._links.is_down(a)]
        arcs.sort(key=lambda arc: self._lines[arc].sent)
        unicast = self._lines[switch, switch].overdue(now)
        probes = []
        for arc in arcs[:_NEIGHBOURS_AT_ONCE]:
            line = self._lines[arc]
            line.unicast |= unicast and not line.passed
            probes += self._launch(line, _Route(arc, switch), now)
        return probes

    def _probe(self, arc: Arc, now: float) -> list[Probe | CountPort]:
        line, links = self._lines[arc], self._links
        routes = [] if links.is_down(arc) else self._routes(arc)
        if line.asked_at < inf and line.wanted > line.passed:
            self.look_for_canary(self._head(arc), now)
        if not routes:
            line.asked_at, line.missed = inf, 0.0
            if all(map(self._speaks, self._network.link[arc].ends)) and not self.can_cross(arc):
                links.not_silent(arc, now)
            self._plan(arc, now + self._period)
            return []
        sound = [r for r in routes if not any(self.doubts_switch(s, now) for s in _drivers(r))]
        route, commands = (sound or routes)[0], list[Probe | CountPort]()
        if line.overdue(now) and not route.bounces and route.listener not in self._looping:
            route = self._tell_switch_from_link(line, sound or routes, now)
        line.by_echo = route.bounces
        watched = self._judging and self._is_certain(route) and arc not in links.blocked
        if watched and line.overdue(now):
            is_sound = bool(sound) and route.listener not in self._owing
            commands += self._suspect(arc, route if is_sound else None, now)
        if not watched:
            pause = self._period
        elif line.wanted > line.passed or line.overdue(now):
            pause = self._pause(line, now)
        else:
            pause = DOUBT + 2 * line.delay
        return [*commands, *self._send(arc, route, pause, now)]

    def _tell_switch_from_link(self, line: _Line, routes: list[_Route], now: float) -> _Route:
        """The far switch cannot probe itself, so every other probe goes by its echo rule."""
        direct = routes[0]
        own = self._lines[direct.listener, direct.listener]
        own.asked_at = min(own.asked_at, now)
        around = (r for r in routes if r.listener != direct.listener and self._is_certain(r))
        return direct if line.by_echo else next(around, direct)

    def _suspect(self, arc: Arc, route: _Route | None, now: float) -> list[CountPort]:
        """A probe is overdue. `route` is given if the switches that drive it are beyond doubt."""
        line = self._lines[arc]
        for switch in self._network.link[arc].ends:
            own = self._lines[switch, switch]
            if switch not in self._looping:
                self._ask_table(switch, now)
            elif now >= own.sent_at + DOUBT / 2 and own.wanted <= own.passed:
                self.hurry((switch, switch), token(), now)
        line.unicast |= not line.passed
        if route is None:
            return []
        line.missed += min(now - line.sent_at, DOUBT)
        if line.missed >= self._silence:
            self._links.fell_silent(arc, bool(line.passed), now)
        elif now >= line.inquire_at and route.listener == self._head(arc):
            line.inquire_at = now + self._silence / 5
            return [CountPort(route.listener, self._network.port[self._back[arc]])]
        return []

    def _ask_table(self, switch: str, now: float) -> None:
        """A read finds a canary that has gone, and a switch that no longer answers."""
        line = self._lines[switch, switch]
        if now >= line.inquire_at:
            line.inquire_at = now + self._silence / 2
            self._tables.stir(switch).read_again(audit=True)

    def _pause(self, line: _Line, now: float) -> float:
        return min(max(now - line.asked_at, _SOONEST_RESEND, 2 * line.delay), _LATEST_RESEND)

    def _send(self, arc: Arc, route: _Route, pause: float, now: float) -> list[Probe]:
        line, booked, drivers = self._lines[arc], self._booked_until, _drivers(route)
        free_at = max(booked[s] for s in drivers) - MOST_AT_ONCE / MOST_A_SECOND
        if free_at > now:
            self._plan(arc, free_at)
            return []
        probes = self._launch(line, route, now)
        line.sent_at, line.asked_at = now, min(line.asked_at, now)
        self._plan(arc, now + pause)
        return probes

    def _launch(self, line: _Line, route: _Route, now: float) -> list[Probe]:
        # Only a switch that holds the canary is sure not to flood a unicast probe.
        kinds = (False, True) if line.unicast and not route.bounces else (False,)
        booked = self._booked_until
        for switch in _drivers(route):
            booked[switch] = max(booked[switch], now) + len(kinds) / MOST_A_SECOND
        port = self._network.port.get(route.out)
        probes = [Probe(route.out[0], port, token(), route.bounces, unicast) for unicast in kinds]
        self._flying.update((probe.token, (route, now, probe.unicast)) for probe in probes)
        line.sent = probes[0].token
        if line.count is not None:
            line.count += _PROBE_BYTES * len(kinds)
        return probes

    # Which switches can take part

    def _speaks(self, switch: str) -> bool:
        table = self._tables.of[switch]
        return table.connected and not table.hung

    def hears(self, switch: str, hoping: bool = False) -> bool:
        """Whether it returns probes. If `hoping`, one that is still being tried out counts too."""
        table = self._tables.of[switch]
        if not table.connected or table.hung or table.canary.refusal:
            return False
        if not self._judging:
            return table.current
        return switch in self._returning or (hoping and switch not in self.mute)

    def _routes(self, arc: Arc, hoping: bool = False) -> list[_Route]:
        a, b = arc[0], self._head(arc)
        routes = [_Route(arc, b)] if self._speaks(a) and self.hears(b, hoping) else []
        if self._judging and not self._lines[arc].drops_multicast:
            for out in (arc, self._back[arc]):
                table = self._tables.of[self._head(out)]
                if self.hears(out[0], hoping) and (table.canary.has_echo or not table.known):
                    routes.append(_Route(out, out[0]))
        return routes

    def _is_certain(self, route: _Route) -> bool:
        """Whether a probe would come back by this route if the link were sound."""
        return not route.bounces or self._tables.of[self._head(route.out)].canary.has_echo

    def _witnesses(self, switch: str, hoping: bool = False) -> Iterator[Arc]:
        """The arcs whose probes this switch returns."""
        for out in self._network.arc_from[switch].values() if self.hears(switch, hoping) else ():
            arc = self._back[out]
            echoes = self._tables.of[arc[0]].canary.has_echo
            echoes = echoes and not self._lines[arc].drops_multicast
            if arc not in self._links.blocked and (echoes or self._speaks(arc[0])):
                yield arc


def _drivers(route: _Route) -> set[str]:
    return {route.out[0], route.listener}
