"""What flows really send and deliver, from the byte counters at their first and last switches."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hitless.rollout.counters.paces import Paces
from hitless.rollout.counters.readings import MeterCount, RuleCount
from hitless.rollout.rules.entries import Meter, meter_in
from hitless.rollout.state.ledger import Ledger

# Open vSwitch brings its counters up to date twice a second, so a short window would be noisy.
_LEAST_WINDOW, _WINDOW = 1.9, 3.9
_RECENT = 60.0


@dataclass(slots=True)
class _Gauge:
    source: object
    """Which counter it reads."""
    count: int
    at: float
    """When it was last read."""
    grew_at: float
    changed_at: float
    """As `grew_at`, but never before the first reading."""
    is_slow: bool = False
    spans: list[tuple[float, int]] = field(default_factory=list)
    """The seconds and bytes between the latest readings."""
    rate: int | None = None
    is_settled: bool = False
    """Whether `rate` is over a whole window."""
    peaks: deque[tuple[float, int]] | None = None
    """The recent rates that no later one has matched, with their times."""

    def read(self, count: int, now: float, pace: float | None, is_slow: bool) -> None:
        """`pace` is how often the counter is renewed, and `is_slow` if it is read more often."""
        self.is_slow = is_slow
        is_stale = pace and is_slow and now < self.changed_at + 2 * pace
        if count == self.count and (is_stale or (self.rate == 0 and self.is_settled)):
            self.at = now
            return
        # A count that has fallen was reset, at a time that is not known.
        if count >= self.count:
            may_be_late = is_slow or (pace is None and count > self.count)
            since = self.changed_at if may_be_late else self.at
            self.spans.append((now - since, count - self.count))
        if count != self.count:
            self.grew_at = self.changed_at = now
        self.count, self.at = count, now
        seconds = sum(span[0] for span in self.spans)
        while self.spans and seconds - self.spans[0][0] >= _WINDOW:
            seconds -= self.spans.pop(0)[0]
        if pace is None and any(span[1] for span in self.spans):
            self.rate, self.is_settled = None, False  # It is not known how long that took.
            return
        if seconds >= _LEAST_WINDOW:
            self.rate = round(8 * sum(span[1] for span in self.spans) / seconds)
        self.is_settled = seconds >= _WINDOW
        if self.rate and self.is_settled:
            self.peaks = peaks = self.peaks or deque()
            while peaks and peaks[-1][1] <= self.rate:
                peaks.pop()
            peaks.append((now, self.rate))

    def peak(self, now: float) -> int:
        while self.peaks and self.peaks[0][0] < now - _RECENT:
            self.peaks.popleft()
        return max(self.peaks[0][1] if self.peaks else 0, self.rate or 0)


class Rates:
    def __init__(self, ledger: Ledger, earlier: "Rates | None" = None) -> None:
        self._ledger = ledger
        self._gauges: dict[str, _Gauge] = earlier._gauges if earlier else {}
        self._delivered: dict[str, _Gauge] = earlier._delivered if earlier else {}
        self._above = set(self._gauges)
        """The flows that may have sent more than their demand."""
        self._offered: dict[str, deque[tuple[int, int]]] = {}
        """For each policed flow, the latest byte counts of its rule and its meter."""
        self.period: float = earlier.period if earlier else 0.0
        """The time between readings."""
        self.paces: Paces = earlier.paces if earlier else Paces()

    def slow_pace(self, switch: str) -> float:
        """0 unless the switch renews its counters less often than they are read."""
        pace = self.paces.of(switch) or 0.0
        return pace if pace > 1.5 * self.period else 0.0

    def entered(
        self, name: str, count: RuleCount, meters: Mapping[Meter, MeterCount | None], now: float
    ) -> None:
        """A rule counts what is offered. Its meter, if that works, says what has passed."""
        flow, key = self._ledger.flows[name], meter_in(count.body)
        meter = meters.get(key) if key else None
        if count.octets is None or (key in meters and meter is None):
            return
        source: object = count.rule
        octets = count.octets
        if meter and self._is_counting(name, count.octets, meter):
            source, octets = "meter", meter.octets - meter.dropped_octets
        gauge = self._gauges[name] = self._read(
            self._gauges.get(name), source, flow.path[0], octets, now
        )
        if gauge.rate and gauge.rate > flow.demand:
            self._above.add(name)

    def _is_counting(self, name: str, by_its_rule: int, meter: MeterCount) -> bool:
        """A rule's count lags behind its meter's, but not by two readings."""
        earlier = self._offered.setdefault(name, deque(maxlen=3))
        earlier.append((by_its_rule, meter.octets))
        by_rule, by_meter = (len(set(counts)) for counts in zip(*earlier, strict=True))
        return by_meter > 1 or by_rule < 3

    def left(self, name: str, count: RuleCount, now: float, is_first: bool) -> None:
        if is_first and name in self._gauges:
            self._delivered[name] = self._gauges[name]
        elif not is_first and count.octets is not None:
            gauge, switch = self._delivered.get(name), self._ledger.flows[name].path[-1]
            self._delivered[name] = self._read(gauge, count.rule, switch, count.octets, now)

    def _read(
        self, gauge: _Gauge | None, source: object, switch: str, count: int, now: float
    ) -> _Gauge:
        if not (gauge and gauge.source == source and self._is_fresh(gauge, now)):
            return _Gauge(source, count, now, now if count else now - _RECENT, now)
        gauge.read(count, now, self.paces.of(switch), bool(self.slow_pace(switch)))
        return gauge

    def forget_deleted(self) -> None:
        for by_flow in (self._gauges, self._delivered, self._offered):
            for name in [name for name in by_flow if name not in self._ledger.flows]:
                del by_flow[name]

    def _is_fresh(self, gauge: _Gauge, now: float) -> bool:
        return now < gauge.at + 2 * self.period + _WINDOW

    def _rate(self, gauge: _Gauge | None, now: float) -> int | None:
        return gauge.rate if gauge and self._is_fresh(gauge, now) else None

    def measured(self, name: str, now: float) -> int | None:
        return self._rate(self._gauges.get(name), now)

    def delivered(self, name: str, now: float) -> int | None:
        return self._rate(self._delivered.get(name), now)

    def is_idle(self, name: str, now: float) -> bool:
        """Whether its counter is known to be 0, or to have stood still for a minute."""
        gauge = self._gauges.get(name)
        if gauge is None or gauge.is_slow:
            return False
        return self._is_fresh(gauge, now) and now >= gauge.grew_at + _RECENT

    def above_demand(self, now: float) -> dict[str, int]:
        """The flows that have sent more than their demand for a whole window, with their rates."""
        found, flows = {}, self._ledger.flows
        for name in self._above & flows.keys() & self._gauges.keys():
            rate = self.measured(name, now)
            if rate and rate > flows[name].demand and self._gauges[name].is_settled:
                found[name] = rate
        return found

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
