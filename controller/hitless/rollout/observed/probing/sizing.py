"""Measuring each link's MTU, with markers of a chosen size.

A large frame is followed by a small one in the same queue. If only the small one arrives, that
counts against the size. A busy link may drop the large one too, so it takes several such tries.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple

from hitless.model.match import PROBE, VLAN_PRESENT
from hitless.model.network import Arc, Network
from hitless.model.terms import LARGEST_MTU
from hitless.rollout.observed.links import Port
from hitless.rollout.observed.mtus import TAG_BYTES, USUAL_MTU, Mtu, Mtus
from hitless.rollout.observed.probing.markers import Marker
from hitless.rollout.observed.probing.pacing import Pacer
from hitless.rollout.observed.probing.routes import Routes
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.probes import MARKER_SOURCE, MARKER_TARGET
from hitless.rollout.timers import Timers

_HEADERS = ("eth_dst", MARKER_TARGET), ("eth_src", MARKER_SOURCE), ("eth_type", PROBE)
_SMALLEST = 46
_SHORTEST_PERIOD, _ROUTINE_A_SECOND = 10.0, 10
_NARROW_PERIOD = 3.0
_WIDE_PERIOD = 600.0
"""Between tries above the widest MTU. Each may add to a port's count of oversized frames."""
_AT_ONCE, _STARTS_A_SECOND = 64, 20
_RESEND, _BETWEEN_TRIES = 0.1, 0.01


class _Trial(NamedTuple):
    size: int
    tries: int = 3
    is_tagged: bool = False


def _search(known: Mtu | None, looks_higher: bool) -> Generator[_Trial, bool, Mtu]:
    """Yields each trial, and is told whether its frame has passed."""
    expected = known.plain if known else USUAL_MTU
    passing, failing = _SMALLEST, LARGEST_MTU + 1
    if not (yield _Trial(expected, tries=8)):
        failing = expected
    elif known and not looks_higher:
        return known
    elif expected < LARGEST_MTU and (yield _Trial(expected + 1, tries=1 if known else 2)):
        passing = expected + 1
    elif known:
        return known
    else:
        passing, failing = expected, expected + 1
    while failing - passing > 1:
        size = (passing + failing) // 2
        passing, failing = (size, failing) if (yield _Trial(size)) else (passing, size)
    is_tag_free = yield _Trial(passing, is_tagged=True)
    return Mtu(passing, passing if is_tag_free else passing - TAG_BYTES)


@dataclass(slots=True)
class _Measurement:
    search: Generator[_Trial, bool, Mtu]
    trial: _Trial
    heard_at: float
    began: int = field(default_factory=token)
    misses: int = 0
    tokens: list[int] = field(default_factory=list)
    """Of the frames of this trial."""


class Sizing:
    def __init__(
        self, network: Network, routes: Routes, pacer: Pacer, mtus: Mtus, timeout: float
    ) -> None:
        self._network, self._routes, self._pacer, self._mtus = network, routes, pacer, mtus
        self._timeout = timeout
        self._period = max(_SHORTEST_PERIOD, len(network.link) / _ROUTINE_A_SECOND)
        self._due = Timers[Arc]()
        self._waiting: dict[Arc, None] = {}
        """The arcs whose routine measurement is due, and has to wait its turn."""
        self._started_until = -inf
        self._under_way: dict[Arc, _Measurement] = {}
        self._flights: dict[int, tuple[Arc, bool]] = {}
        """For each frame, its arc and whether it is the large one."""
        self._wanted: dict[Arc, int] = {}
        self._done: dict[Arc, int] = {}
        self._look_higher_at: dict[Arc, float] = {}

    def wake(self, switch: str, now: float) -> None:
        """Measure its links over the whole range, as when a port has come up."""
        for arc in self._arcs_at(switch):
            self._look_higher_at.pop(arc, None)
            self._due.bring_forward(arc, now)

    def is_measuring(self, switch: str) -> bool:
        """Whether some of its links have yet to be measured since `wake` was called for it."""
        arcs = filter(self._routes.catches_markers, self._arcs_at(switch))
        return any(arc in self._under_way or arc not in self._look_higher_at for arc in arcs)

    def _arcs_at(self, switch: str) -> list[Arc]:
        outward = self._network.arc_from[switch].values()
        return [arc for out in outward for arc in (out, self._network.back[out])]

    def verify(self, arcs: Iterable[Arc], now: float) -> int:
        """Measure these at once. Returns a mark for `is_awaited`."""
        mark = token()
        for arc in filter(self._routes.catches_markers, arcs):
            self._wanted[arc] = mark
            if arc not in self._under_way:
                self._due.set(arc, now)
        return mark

    def is_under_way(self, arc: Arc) -> bool:
        return arc in self._under_way

    def is_awaited(self, arc: Arc, mark: int) -> bool:
        return arc in self._wanted and self._done.get(arc, 0) < mark

    @property
    def is_starting(self) -> bool:
        """Whether a network that is small enough to be measured at once is being measured."""
        is_small = len(self._network.link) <= _AT_ONCE
        return is_small and not self._under_way.keys() <= self._mtus.of.keys()

    def returned(self, number: int, where: Port, now: float) -> str | None:
        """If this was one of our frames, returns the switch that it left from."""
        if number not in self._flights:
            return None
        arc, is_large = self._flights.pop(number)
        own, back = self._under_way[arc], self._network.back[arc]
        if where == (back[0], self._network.port[back]):
            own.heard_at = now
            own.misses += not is_large
            if is_large or own.misses >= own.trial.tries:
                self._go_on(arc, own, is_large, now)
            else:
                self._due.set(arc, now + _BETWEEN_TRIES * (own.misses > 1))
        return arc[0]

    def _go_on(self, arc: Arc, own: _Measurement, has_passed: bool, now: float) -> None:
        self._forget_frames(own)
        try:
            own.trial, own.misses = own.search.send(has_passed), 0
        except StopIteration as result:
            old = self._mtus.of.get(arc)
            self._mtus.measured(arc, result.value)
            self._end(arc, now)
            if old and old.plain != result.value.plain:
                self._waiting.update(dict.fromkeys(self._network.link))  # Others may have too.
        else:
            self._due.set(arc, now)

    def _forget_frames(self, own: _Measurement) -> None:
        while own.tokens:
            self._flights.pop(own.tokens.pop(), None)

    def _end(self, arc: Arc, now: float) -> None:
        own = self._under_way.pop(arc)
        self._forget_frames(own)
        self._done[arc] = own.began
        if self._wanted.get(arc, 0) > own.began:
            self._due.set(arc, now)
            return
        self._wanted.pop(arc, None)
        period = _NARROW_PERIOD / _SHORTEST_PERIOD if self._is_narrow(arc) else 1
        self._due.set(arc, ceil(now + period * self._period))

    def _is_narrow(self, arc: Arc) -> bool:
        known = self._mtus.of.get(arc)
        return known is None or known.plain < max(self._mtus.widest, USUAL_MTU)

    @property
    def wake_at(self) -> float:
        # Those that wait start together, as waking up costs more than a frame does.
        turn_at = self._started_until - _AT_ONCE / _STARTS_A_SECOND / 2 if self._waiting else inf
        return min(self._due.next_at, turn_at)

    def poll(self, now: float) -> list[Marker]:
        if now < self.wake_at:
            return []
        frames = []
        for arc in list(self._due.take_due(now)):
            if arc in self._under_way or arc in self._wanted:
                frames += self._send(arc, now)
            else:
                self._waiting[arc] = None
        while self._waiting and self._started_until < now + _AT_ONCE / _STARTS_A_SECOND:
            del self._waiting[arc := next(iter(self._waiting))]
            if arc not in self._under_way and (sent := self._send(arc, now)):
                self._started_until = max(self._started_until, now) + 1 / _STARTS_A_SECOND
                frames += sent
        return frames

    def _send(self, arc: Arc, now: float) -> list[Marker]:
        own = self._under_way.get(arc) or self._begin(arc, now)
        if not self._routes.catches_markers(arc) or now >= own.heard_at + self._timeout:
            self._end(arc, now)
            return []
        # Nearly always the expected size passes, so its first frame goes alone.
        sizes = [own.trial.size, _SMALLEST][: 1 + bool(own.tokens or own.trial.tries <= 3)]
        if (free_at := self._pacer.book_spare(arc, len(sizes), now)) > now:
            self._due.set(arc, free_at)
            return []
        self._due.set(arc, now + (_RESEND if len(sizes) > 1 else _RESEND / 4))
        tag = ("vlan_vid", VLAN_PRESENT | self._network.transport_vlans[1])
        frames, port = list[Marker](), self._network.port[arc]
        for size in sizes:
            is_large = not frames
            headers = (*_HEADERS, tag) if is_large and own.trial.is_tagged else _HEADERS
            own.tokens.append(number := token())
            self._flights[number] = arc, is_large
            frames.append(Marker(arc[0], port, number, headers, size))
        return frames

    def _begin(self, arc: Arc, now: float) -> _Measurement:
        is_time = arc not in self._wanted and now >= self._look_higher_at.get(arc, -inf)
        if is_time or arc not in self._mtus.of:
            self._look_higher_at[arc] = now + _WIDE_PERIOD
        search = _search(self._mtus.of.get(arc), is_time or self._is_narrow(arc))
        own = self._under_way[arc] = _Measurement(search, next(search), now)
        return own
