"""Judging links and switches by the probes that come back, and by those that do not.

One kind of probe does every job. It shows that its link passes packets. It waits behind whatever
was queued there before it, so it marks the link as emptied. And it meets the canary at the far end.

A missing probe may be the fault of the link or of either switch. So each switch is then asked to
probe itself, and time counts against the link only while those probes return.

Not every switch can probe itself. One that cannot is known by its neighbours' probes alone. When
one of those goes missing, the link is tried through the switch's echo rule before it is blamed.
"""

from math import inf
from typing import NamedTuple

from hitless.model.network import Arc, Link, Network
from hitless.rollout.observed.links import Links, Port
from hitless.rollout.observed.probing.lines import DOUBT, Line
from hitless.rollout.observed.probing.pacing import LATEST_RESEND, LONGEST_PERIOD, Pacer, Probe
from hitless.rollout.observed.probing.routes import Route, Routes
from hitless.rollout.observed.tables.tables import Tables
from hitless.rollout.observed.tokens import token
from hitless.rollout.settings import Settings

_LEAST_SILENCE = 1.0
_NEIGHBOURS_AT_ONCE = 4
_PROBES_A_STEP = 100
_STRAY_BYTES = 500


class CountPort(NamedTuple):
    """Ask how many bytes a port has received, and give that to `Probes.counted`."""

    switch: str
    port: int


class Probes:
    def __init__(self, network: Network, tables: Tables, links: Links, settings: Settings) -> None:
        self._network, self._tables, self._links = network, tables, links
        self._back, self._head = network.back, network.head
        self._judging, self._silence = settings.probes, max(settings.timeout, _LEAST_SILENCE)
        self._lines = {arc: Line() for arc in network.link}
        self._lines |= {(name, name): Line() for name in network.switches}
        self.routes = Routes(network, tables, links, self._lines, settings.probes)
        self.pacer = Pacer(network, settings.probes)
        self._host_ports = {(h.switch, h.port) for h in network.hosts.values() if not h.implied}
        self._answered: set[str] = set()

    # What has been shown

    def crossed(self, arc: Arc, mark: int) -> bool:
        """Whether a probe that was sent after the mark has crossed the arc."""
        return self._lines[arc].passed > mark

    def can_cross(self, arc: Arc) -> bool:
        return self.routes.can_cross(arc)

    def has_tested(self, link: Link) -> bool:
        """Whether probes have crossed the link, and can go on doing so."""
        passed = [arc for arc in link.arcs if self._lines[arc].passed]
        return any(self.can_cross(arc) or not self._judging for arc in passed)

    def are_testing(self, now: float) -> bool:
        """Whether the first probes over some link are on their way, and not yet late."""
        for arc, link in self._network.link.items():
            is_open = not self._lines[arc].passed and link.key not in self._links.faults
            if is_open and self.can_cross(arc) and not self.doubts(arc, now):
                return True
        return False

    def round_trip(self, switch: str) -> float:
        """The time that its latest probe of itself took. 0 if it has returned none."""
        return self._lines[switch, switch].delay

    def unanswered_since(self, arc: Arc) -> float:
        """When the first probe was sent that has not returned, if there is one."""
        return self._lines[arc].asked_at if self._judging and arc in self._lines else inf

    def doubts(self, arc: Arc, now: float) -> bool:
        return self._judging and self._lines[arc].overdue(now)

    def doubts_switch(self, switch: str, now: float) -> bool:
        session = self._tables.session[switch]
        if session.request and now >= session.expected_at + DOUBT:
            return True
        return switch in self.routes.looping and self._lines[switch, switch].overdue(now)

    @property
    def has_answers(self) -> bool:
        return bool(self._answered)

    def take_answered(self) -> set[str]:
        """The switches at which a probe has shown something awaited, since the last call."""
        answered, self._answered = self._answered, set()
        return answered

    # What is asked for

    def hurry(self, arc: Arc, mark: int, at: float) -> None:
        """Probe the arc until a probe sent after the mark has crossed it."""
        line = self._lines[arc]
        line.wanted = max(line.wanted, mark)
        if line.sent < mark:
            self.pacer.due.bring_forward(arc, at)

    def wake(self, switch: str, now: float) -> None:
        """Something has changed at this switch, so look at it and its links afresh."""
        outward = self._network.arc_from[switch].values()
        inward = [self._back[arc] for arc in outward]
        # A neighbour that has returned no probe may only have lacked a switch to send it one.
        untried = [(far, far) for far, _ in inward if far not in self.routes.returning]
        for arc in ((switch, switch), *outward, *inward, *untried):
            self.pacer.due.bring_forward(arc, now)
        self._answered.add(switch)

    def forget(self, switch: str) -> None:
        """Its connection has changed."""
        self.routes.forget(switch)
        self._lines[switch, switch] = Line()

    def look_for_canary(self, switch: str, at: float) -> None:
        """Probe over the link that has answered soonest, if a new version is awaited."""
        if self._tables.of[switch].canary.awaited and (arcs := list(self.routes.witnesses(switch))):
            lines = self._lines
            best = min(arcs, key=lambda arc: max(lines[arc].delay, at - lines[arc].asked_at))
            self.hurry(best, token(), at)

    # What comes back

    def returned(self, number: int, where: Port, version: int | None, now: float) -> None:
        """A probe came in at this port. `version` is None if it met no canary."""
        if self._judging and where in self._host_ports:
            return
        if (flight := self.pacer.land(number)) is None:
            return
        (out, listener), delay = flight.route, now - flight.sent_at
        is_own = out[0] == out[1]
        met_canary = where[0] == listener and version is not None
        if met_canary and (is_own or listener not in self.routes.looping):
            self._passed((listener, listener), number, delay, now)
            if self.routes.heard_from(listener, is_own):
                self.wake(listener, now)
        if is_own:
            return
        bounced = flight.route.bounces
        if not bounced:
            self._links.heard((out[0], self._network.port[out]), where, now)
        if self._links.arc_at(where) != (out if bounced else self._back[out]):
            return
        for arc in (out, self._back[out]) if bounced else (out,):
            self._lines[arc].unicast &= flight.unicast
            self._passed(arc, number, delay, now)
            self._links.not_silent(arc, now)
        if bounced:
            self._echoed_by(self._head(out), now)
        if version is not None:
            self._met_canary(listener, version, now)

    def _met_canary(self, switch: str, version: int, now: float) -> None:
        canary = self._tables.of[switch].canary
        if canary.proved < canary.changed:
            self._tables.stir(switch).table.showed(version, now)
            self._answered.add(switch)
            pause = min(max((now - canary.since) / 8, 0.001), LATEST_RESEND)
            self.look_for_canary(switch, now + pause)

    def _echoed_by(self, switch: str, now: float) -> None:
        """The link works. So if the switch still owes probes, the fault is its own."""
        self._tables.of[switch].canary.has_echo = True
        own, routes = self._lines[switch, switch], self.routes
        if switch not in routes.returning or switch in routes.looping or not own.overdue(now):
            return
        routes.owing.add(switch)
        if now >= own.asked_at + self._silence:
            self._fall_mute(switch)
            self.wake(switch, now)

    def _fall_mute(self, switch: str) -> None:
        self.routes.fell_mute(switch)
        self._tables.stir(switch)

    def _passed(self, arc: Arc, number: int, delay: float, now: float) -> None:
        line = self._lines[arc]
        if line.is_awaited:
            self._answered.add(arc[0])
        line.passed, line.delay = max(line.passed, number), min(delay, self._silence / 2)
        line.asked_at, line.missed, line.count, line.received = inf, 0.0, None, inf
        if line.passed > line.wanted:
            is_own = arc[0] == arc[1]
            self.pacer.due.set(arc, inf if is_own else self.pacer.next_routine(arc, now))

    def counted(self, port: Port, octets: int, now: float) -> None:
        """A link that delivers other packets while it drops probes is busy, not silent."""
        if (back := self._links.arc_at(port)) is None:
            return
        line = self._lines[self._back[back]]
        if line.count is not None and octets > line.count + _STRAY_BYTES:
            line.missed, line.count = 0.0, None
        if self._may_lose_echoes(self._back[back]) and octets > line.received:
            line.missed = 0.0
        if octets > line.received and self._owes_all_probes(port[0], now):
            self._fall_mute(port[0])  # They reach its port, and it returns none.
            self.wake(port[0], now)
        if line.count is None and line.asked_at < inf:
            line.count = octets
        line.received = octets

    def _owes_all_probes(self, switch: str, now: float) -> bool:
        """Whether a switch that cannot probe itself has returned none for too long."""
        is_trusted = switch in self.routes.returning and switch not in self.routes.looping
        return is_trusted and now >= self._lines[switch, switch].asked_at + self._silence

    def _may_lose_echoes(self, arc: Arc) -> bool:
        """Whether the arc's probes must come back over its reverse, which passes none either."""
        back, lines = self._back[arc], self._lines
        return lines[arc].echoed == arc and lines[back].missed > 0 and lines[back].echoed != back

    # When a line's time has come

    @property
    def wake_at(self) -> float:
        return self.pacer.due.next_at

    def poll(self, now: float) -> list[Probe | CountPort]:
        commands: list[Probe | CountPort] = []
        for arc in self.pacer.due.take_due(now):
            if arc[0] == arc[1]:
                commands += self._probe_switch(arc[0], now)
            else:
                commands += self._probe_link(arc, now)
            if len(commands) >= _PROBES_A_STEP:
                break
        if commands:
            self.pacer.forget_lost(now)
        return commands

    def _probe_switch(self, switch: str, now: float) -> list[Probe]:
        own, routes = (switch, switch), self.routes
        session, line = self._tables.session[switch], self._lines[own]
        is_needed = switch not in routes.returning or line.is_awaited
        if not (is_needed and session.table.current and session.table.canary.installed):
            return []
        if line.overdue(now) and switch not in routes.mute:
            self._ask_table(switch, now)
            is_slow = session.hung or (session.request and now > session.expected_at + DOUBT)
            if not is_slow:
                line.missed += min(now - line.sent_at, DOUBT)
            if line.missed >= self._silence:
                self._fall_mute(switch)
        pause = LONGEST_PERIOD if switch in routes.mute else self.pacer.resend_pause(line, now)
        is_retry = line.asked_at < inf and switch not in routes.returning
        probes = self.pacer.send(own, line, Route(own, switch), pause, now)
        if probes and is_retry:
            probes += self._probe_from_neighbours(switch, now)
        return probes

    def _probe_from_neighbours(self, switch: str, now: float) -> list[Probe]:
        """Try a switch that has returned no probe yet. Nothing is held against the links."""
        inward = (self._back[arc] for arc in self._network.arc_from[switch].values())
        arcs = [a for a in inward if self.routes.speaks(a[0]) and not self._links.is_down(a)]
        arcs.sort(key=lambda arc: self._lines[arc].sent)
        unicast = self._lines[switch, switch].overdue(now)
        probes = []
        for arc in arcs[:_NEIGHBOURS_AT_ONCE]:
            line = self._lines[arc]
            line.unicast |= unicast and not line.passed
            probes += self.pacer.launch(line, Route(arc, switch), now)
        return probes

    def _probe_link(self, arc: Arc, now: float) -> list[Probe | CountPort]:
        line = self._lines[arc]
        if self._judging and line.asked_at == inf and arc not in self._links.blocked:
            # Nearly every probe is such a one: nothing is late, and the direct route will do.
            route = next(self.routes.over(arc), None)
            if route and not route.bounces and self._is_sound(route, now):
                line.echoed = None
                return [*self.pacer.send(arc, line, route, self._pause(line, now), now)]
        return self._probe_link_in_doubt(arc, now)

    def _is_sound(self, route: Route, now: float) -> bool:
        return not any(self.doubts_switch(switch, now) for switch in route.drivers)

    def _pause(self, line: Line, now: float) -> float:
        """Until the next probe, unless this one comes back first."""
        if line.is_awaited or line.overdue(now):
            return self.pacer.resend_pause(line, now)
        return DOUBT + 2 * line.delay

    def _probe_link_in_doubt(self, arc: Arc, now: float) -> list[Probe | CountPort]:
        line, links = self._lines[arc], self._links
        routes = [] if links.is_down(arc) else list(self.routes.over(arc))
        if line.asked_at < inf and line.is_awaited:
            self.look_for_canary(self._head(arc), now)
        if not routes:
            line.asked_at, line.missed = inf, 0.0
            ends = self._network.link[arc].ends
            if all(map(self.routes.speaks, ends)) and not self.can_cross(arc):
                links.not_silent(arc, now)
            self.pacer.due.set(arc, now + self.pacer.period)
            return []
        sound = [route for route in routes if self._is_sound(route, now)]
        route, commands = (sound or routes)[0], list[Probe | CountPort]()
        if line.overdue(now) and not route.bounces and route.listener not in self.routes.looping:
            route = self._tell_switch_from_link(line, sound or routes, now)
            if self._owes_all_probes(self._head(arc), now):
                commands += self._ask_for_count(arc, now)
        line.echoed = route.out if route.bounces else None
        is_watched = self._judging and self.routes.is_certain(route) and arc not in links.blocked
        if is_watched and line.overdue(now):
            is_sound = bool(sound) and route.listener not in self.routes.owing
            commands += self._suspect(arc, route if is_sound else None, now)
        pause = self._pause(line, now) if is_watched else self.pacer.period
        return [*commands, *self.pacer.send(arc, line, route, pause, now)]

    def _tell_switch_from_link(self, line: Line, routes: list[Route], now: float) -> Route:
        """The far switch cannot probe itself, so every other probe goes by its echo rule."""
        direct = routes[0]
        own = self._lines[direct.listener, direct.listener]
        own.asked_at = min(own.asked_at, now)
        around = (r for r in routes if r.listener != direct.listener and self.routes.is_certain(r))
        return direct if line.echoed else next(around, direct)

    def _suspect(self, arc: Arc, route: Route | None, now: float) -> list[CountPort]:
        """A probe is overdue. `route` is given if the switches that drive it are beyond doubt."""
        line = self._lines[arc]
        for switch in self._network.link[arc].ends:
            own = self._lines[switch, switch]
            if switch not in self.routes.looping:
                self._ask_table(switch, now)
            elif now >= own.sent_at + DOUBT / 2 and not own.is_awaited:
                self.hurry((switch, switch), token(), now)
        line.unicast |= not line.passed
        if route is None:
            return []
        line.missed += min(now - line.sent_at, DOUBT)
        if line.missed >= self._silence:
            self._links.fell_silent(arc, bool(line.passed), now)
            return []
        can_tell = route.listener == self._head(arc) or self._may_lose_echoes(arc)
        return self._ask_for_count(arc, now) if can_tell else []

    def _ask_for_count(self, arc: Arc, now: float) -> list[CountPort]:
        line, far = self._lines[arc], self._head(arc)
        if now < line.inquire_at:
            return []
        line.inquire_at = now + self._silence / 5
        return [CountPort(far, self._network.port[self._back[arc]])]

    def _ask_table(self, switch: str, now: float) -> None:
        """A read finds a canary that has gone, and a switch that no longer answers."""
        line = self._lines[switch, switch]
        if now >= line.inquire_at:
            line.inquire_at = now + self._silence / 2
            self._tables.stir(switch).read_again(audit=True)
