"""How much of a period each flow and circuit was delivered for."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from math import inf
from typing import NamedTuple

from hitless.rollout.conditions import KEPT_FOR, Span, SpanKind
from hitless.rollout.engine import Engine
from hitless.rollout.records import Journal

_Interval = tuple[float, float]
_NOT_YET = inf


class Outage(NamedTuple):
    start: float
    end: float | None
    """None while it lasts."""
    cause: str


class Availability(NamedTuple):
    name: str
    seconds: float
    """The part of the period for which it was in service."""
    down: float
    unknown: float
    outages: list[Outage]

    @property
    def share(self) -> float | None:
        return max(1 - (self.down + self.unknown) / self.seconds, 0) if self.seconds else None


def availability(
    engine: Engine, journal: Journal, period: _Interval, only: str | None, now: float
) -> Callable[[], list[Availability]]:
    """The work that is returned reads nothing of the engine, so it may run on any thread."""
    conditions, clock = engine.records.conditions, now + engine.records.epoch
    names = [own.name for own in engine.ledger.services if only in (None, own.name)]
    lasting = list(_lasting(engine, names, now))
    unsaved, last = dict(conditions.unsaved_spans), conditions.last_span
    stored, whole_since = journal.spans(period, only, min(unsaved, default=last + 1))

    def work() -> list[Availability]:
        spans: dict[str, list[Span]] = defaultdict(list, {name: [] for name in names})
        for span in chain(stored, unsaved.values(), lasting):
            if span.start <= period[1] and span.end >= period[0]:
                for name in span.names if only is None else {only}.intersection(span.names):
                    spans[name].append(span)
        lost = Span("unknown", 0.0, max(whole_since, clock - KEPT_FOR))
        until_now = period[0], min(period[1], clock)
        return [_add_up(name, [lost, *spans[name]], until_now) for name in sorted(spans)]

    return work


def _lasting(engine: Engine, names: list[str], now: float) -> Iterator[Span]:
    for name in names:
        if condition := engine.records.conditions.of.get(("flow", name)):
            yield Span("in service", condition.first_seen, _NOT_YET, names=[name])
            if condition.state == "down":
                yield Span("down", condition.since, _NOT_YET, condition.cause, [name])
            if start := engine.outages.unknown_since(name, now):
                yield Span("unknown", start, _NOT_YET, names=[name])


def _add_up(name: str, spans: list[Span], period: _Interval) -> Availability:
    def times(*kinds: SpanKind) -> list[_Interval]:
        return [(span.start, span.end) for span in spans if span.kind in kinds]

    in_service = [_common(own, period) for own in times("in service")]

    def seconds(intervals: list[_Interval]) -> float:
        return _length(_common(one, other) for one in intervals for other in in_service)

    unknown = seconds(times("unknown"))
    outages = [
        Outage(span.start, None if span.end == _NOT_YET else span.end, span.cause)
        for span in sorted(spans, key=lambda span: span.start)
        if span.kind == "down"
    ]
    down = seconds(times("down", "unknown")) - unknown
    return Availability(name, _length(in_service), max(down, 0), unknown, outages)


def _common(one: _Interval, other: _Interval) -> _Interval:
    return max(one[0], other[0]), min(one[1], other[1])


def _length(intervals: Iterable[_Interval]) -> float:
    """A time that several of them cover counts once."""
    total = reached = 0.0
    for start, end in sorted(intervals):
        if end > max(start, reached):
            total, reached = total + end - max(start, reached), end
    return total
