"""Markers: probes that bear a flow's headers, and so wait in the same queue as its packets.

A port with several queues may serve a plain probe first. So a link is empty only once a marker has
also crossed it for each flow that has left it. A rule above all others hands markers to the
controller, and none is sent until the far switch has been proved to forward by that rule.
"""

from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from math import inf
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.match import Match
from hitless.model.network import Arc, Network
from hitless.model.packets import Headers, headers_of
from hitless.rollout.observed.links import Port
from hitless.rollout.observed.probing.pacing import Pacer
from hitless.rollout.observed.probing.routes import Routes
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.probes import MARKER_SOURCE, MARKER_TARGET

_ALWAYS_MARKED = 8
"""So many flows on a link get a marker even if their counters show them to be idle."""
_CLASS_FIELDS = "eth_type", "vlan_pcp", "ip_dscp", "ip_proto", "mpls_tc"
_WINDOW = 16
"""The most markers of one sweep on a link at once, so that they push no packet out of a queue."""
_FIRST_RESEND, _LATEST_RESEND = 0.05, 0.4


class Marker(NamedTuple):
    """Send a frame with these headers out of a port."""

    switch: str
    port: int
    token: int
    headers: Headers
    size: int = 0
    """Of what follows the Ethernet header and its tag. 0 is for a small frame."""


def markers_for(
    flows: Iterable[Flow], is_idle: Callable[[str], bool], network: Network
) -> list[Headers]:
    """Headers for each flow that may be sending, for the largest, and for each class of service."""
    found: dict[Headers, None] = {}
    classes: set[object] = set()
    for number, flow in enumerate(sorted(flows, key=lambda flow: -flow.demand)):
        own_class = _class_of(flow.match)
        if number < _ALWAYS_MARKED or own_class not in classes or not is_idle(flow.name):
            classes.add(own_class)
            found.update(dict.fromkeys(_marked(flow, network)))
    return list(found)


@lru_cache(maxsize=2**16)
def _class_of(match: Match) -> Match:
    return tuple(test for test in match if test[0] in _CLASS_FIELDS)


def _marked(flow: Flow, network: Network) -> list[Headers]:
    """One MAC address must be ours. A flow that matches its source gets a marker for that too."""
    fields = dict(headers_of(flow, network)) | {name: value for name, value, _ in flow.match}
    found = [fields | {"eth_src": MARKER_SOURCE}]
    if any(name == "eth_src" for name, _, _ in flow.match):
        found.append(fields | {"eth_dst": MARKER_TARGET})
    return [tuple(own.items()) for own in found]


class Sweep:
    """The markers that are to cross one arc."""

    def __init__(self, arc: Arc, headers: Iterable[Headers], now: float) -> None:
        self.arc = arc
        self.unsent = deque(headers)
        self.flying: dict[Headers, None] = {}
        self.tokens: list[int] = []
        self.heard_at = now
        """When a marker last came back, or the sweep last waited for nothing but its turn."""
        self.resend_at, self.pause = inf, _FIRST_RESEND
        self.delay: float | None = None
        """How long its latest marker took, from the controller and back."""

    @property
    def has_crossed(self) -> bool:
        return not (self.unsent or self.flying)


class Markers:
    def __init__(self, network: Network, routes: Routes, pacer: Pacer, timeout: float) -> None:
        self._network, self._routes, self._pacer, self._timeout = network, routes, pacer, timeout
        self._sweeps: dict[Sweep, None] = {}
        self._flights: dict[int, tuple[Sweep, Headers, float]] = {}
        self.wake_at = inf

    def sweep(self, arc: Arc, headers: Iterable[Headers], now: float) -> Sweep:
        """Send these until each has crossed, or none has for the timeout."""
        sweep = Sweep(arc, headers, now)
        self._sweeps[sweep], self.wake_at = None, -inf
        return sweep

    def returned(self, number: int, where: Port, now: float) -> str | None:
        """If this was one of our markers, returns the switch that it left from."""
        if number not in self._flights:
            return None
        sweep, headers, sent_at = self._flights.pop(number)
        back = self._network.back[sweep.arc]
        if where == (back[0], self._network.port[back]):
            sweep.flying.pop(headers, None)
            sweep.heard_at, sweep.delay, self.wake_at = now, now - sent_at, -inf
        return sweep.arc[0]

    def poll(self, now: float) -> list[Marker]:
        if now < self.wake_at:
            return []
        markers, self.wake_at = list[Marker](), inf
        for sweep in list(self._sweeps):
            if sweep.has_crossed or now >= sweep.heard_at + self._timeout:
                del self._sweeps[sweep]
                for number in sweep.tokens:
                    self._flights.pop(number, None)
            elif self._routes.catches_markers(sweep.arc):
                markers += self._send(sweep, now)
            else:
                self.wake_at = min(self.wake_at, now + _FIRST_RESEND / 5)
        return markers

    def _send(self, sweep: Sweep, now: float) -> list[Marker]:
        if now >= max(sweep.resend_at, sweep.heard_at + sweep.pause):
            sweep.unsent.extendleft(sweep.flying)
            sweep.flying, sweep.resend_at = {}, inf
            sweep.pause = min(2 * sweep.pause, _LATEST_RESEND)
        elif not sweep.flying and sweep.pause == _FIRST_RESEND:
            sweep.heard_at = now
        (switch, _), markers = sweep.arc, []
        while sweep.unsent and len(sweep.flying) < _WINDOW:
            if (free_at := self._pacer.book_spare(sweep.arc, 1, now)) > now:
                self.wake_at = min(self.wake_at, free_at)
                break
            headers, number = sweep.unsent.popleft(), token()
            sweep.flying[headers], sweep.resend_at = None, now + sweep.pause
            sweep.tokens.append(number)
            self._flights[number] = sweep, headers, now
            markers.append(Marker(switch, self._network.port[sweep.arc], number, headers))
        if sweep.flying:
            self.wake_at = min(self.wake_at, max(sweep.resend_at, sweep.heard_at + sweep.pause))
        return markers
