"""What flows really send, from the byte counters of the rules on their first switches."""

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import ceil, inf
from typing import NamedTuple

from hitless.rollout.observed.tables.tables import Tables
from hitless.rollout.rules.entries import Rule
from hitless.rollout.state.ledger import Ledger

_SHORTEST_PERIOD, _RULES_A_SECOND = 1.0, 4000
# Open vSwitch brings its counters up to date twice a second, so a short window would be noisy.
_LEAST_WINDOW, _WINDOW = 1.9, 4.9
_RECENT = 60.0
_SHORTEST_GAP = 0.25


class CountBytes(NamedTuple):
    """Ask for the byte counts of these rules, and give them to `Rates.counted`."""

    switch: str
    rules: Collection[Rule]


@dataclass(slots=True)
class _Gauge:
    rule: Rule
    count: int
    at: float
    spans: list[tuple[float, int]] = field(default_factory=list)
    """The seconds and bytes between the latest readings."""
    rate: int | None = None
    peaks: deque[tuple[float, int]] | None = None
    """The recent rates that no later one has matched, with their times."""

    def read(self, count: int, now: float) -> None:
        # A count that has fallen was reset, at a time that is not known.
        if count >= self.count:
            self.spans.append((now - self.at, count - self.count))
        self.count, self.at = count, now
        seconds = sum(span[0] for span in self.spans)
        while self.spans and seconds - self.spans[0][0] >= _WINDOW:
            seconds -= self.spans.pop(0)[0]
        if seconds >= _LEAST_WINDOW:
            self.rate = round(8 * sum(span[1] for span in self.spans) / seconds)
        if self.rate and seconds >= _WINDOW:
            self.peaks = peaks = self.peaks or deque()
            while peaks and peaks[-1][1] <= self.rate:
                peaks.pop()
            peaks.append((now, self.rate))

    def peak(self, now: float) -> int:
        while self.peaks and self.peaks[0][0] < now - _RECENT:
            self.peaks.popleft()
        return max(self.peaks[0][1] if self.peaks else 0, self.rate or 0)


class Rates:
    def __init__(self, ledger: Ledger, tables: Tables, earlier: "Rates | None" = None) -> None:
        self._ledger, self._tables = ledger, tables
        self._gauges: dict[str, _Gauge] = earlier._gauges if earlier else {}
        self._above = set(self._gauges)
        """The flows that may have sent more than their demand."""
        self._to_ask: list[str] = []
        self._period, self._gap = _SHORTEST_PERIOD, 0.0
        self.wake_at = -inf

    def poll(self, now: float) -> list[CountBytes]:
        """Switches are asked a few at a time, and less often the more rules they have."""
        if now < self.wake_at:
            return []
        tables, sessions = self._tables.of, self._tables.session
        if not self._to_ask:
            self._to_ask = list(filter(self._takes_flows_in, tables))
            rules = sum(len(tables[switch].wanted) for switch in self._to_ask)
            self._period = max(_SHORTEST_PERIOD, rules / _RULES_A_SECOND, len(self._to_ask) / 100)
            self._gap = self._period / max(len(self._to_ask), 1)
            for name in self._gauges.keys() - self._ledger.flows.keys():
                del self._gauges[name]
        number = ceil(_SHORTEST_GAP / self._gap)
        self._to_ask, asked = self._to_ask[:-number], self._to_ask[-number:]
        self.wake_at = now + self._gap * max(len(asked), 1)
        usable = (s for s in asked if tables[s].current and not tables[s].unreadable)
        return [
            CountBytes(s, tuple(self._ledger.starting[s])) for s in usable if not sessions[s].hung
        ]

    def _takes_flows_in(self, switch: str) -> bool:
        names = self._ledger.starting[switch].values()
        return any(name not in self._ledger.pending for name in names)

    def counted(self, switch: str, counts: Iterable[tuple[Rule, int]], now: float) -> None:
        starting = self._ledger.starting[switch]
        for rule, count in counts:
            if (name := starting.get(rule)) is None:
                continue
            gauge = self._gauges.get(name)
            if gauge and gauge.rule == rule and self._is_fresh(gauge, now):
                gauge.read(count, now)
                if gauge.rate and gauge.rate > self._ledger.flows[name].demand:
                    self._above.add(name)
            else:
                self._gauges[name] = _Gauge(rule, count, now)

    def _is_fresh(self, gauge: _Gauge, now: float) -> bool:
        return now < gauge.at + 3 * self._period + _WINDOW

    def measured(self, name: str, now: float) -> int | None:
        gauge = self._gauges.get(name)
        return gauge.rate if gauge and self._is_fresh(gauge, now) else None

    def has_lapsed(self, name: str, now: float) -> bool:
        """Whether the flow was measured, and its counts have stopped coming."""
        return name in self._gauges and not self._is_fresh(self._gauges[name], now)

    def excess(self, tolerance: float, now: float) -> dict[str, int]:
        """The recent peak of each flow that has sent more than its demand, and this share."""
        flows, found = self._ledger.flows, {}
        suspects, self._above = self._above | self._ledger.take_resized(), set()
        for name in sorted(suspects):
            gauge = self._gauges.get(name)
            if name in flows and gauge and gauge.peak(now) > flows[name].demand:
                self._above.add(name)
                is_excess = gauge.peak(now) > flows[name].demand * (1 + tolerance)
                if is_excess and self._is_fresh(gauge, now):
                    found[name] = gauge.peak(now)
        return found


def at_rates(ledger: Ledger, rates: Mapping[str, int]) -> Ledger:
    """A draft in which these flows have these demands."""
    draft = ledger.draft()
    for name, rate in rates.items():
        if placement := draft.placement(name):
            draft.put(name, placement._replace(flow=replace(placement.flow, demand=rate)))
    return draft
