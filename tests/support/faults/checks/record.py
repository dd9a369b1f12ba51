"""The record of outages, against a log of when the packets really arrived."""

from collections import defaultdict

from hitless.formats.times import timestamp_text
from tests.support.faults.checks import status
from tests.support.faults.jobs import clock_of
from tests.support.faults.world import TIMEOUT
from tests.support.world import EPOCH

_EVERY, _FLOWS = 0.05, 8
_TO_NOTICE = 6 * TIMEOUT


class Truth:
    def __init__(self, run):
        self._run, self._next_at = run, 0.0
        self.outages = defaultdict(list)
        """For each flow or circuit, [start, end] of each time that it was visibly down."""
        self._open = {}

    def look(self):
        run, now = self._run, self._run.world.now
        if now < self._next_at:
            return
        self._next_at = now + _EVERY
        for name in list(run.orders.possible)[:_FLOWS]:
            directions = run.orders.directions(name)
            down = [own for own in directions if not run.world.is_delivered(own)]
            is_seen = any(status.can_be_known(run, own) for own in down)
            if not (is_seen and run.orders.spec(name)):
                self._open.pop(name, None)
            elif name in self._open:
                self._open[name][1] = now
            else:
                self._open[name] = [now, now]
                self.outages[name].append(self._open[name])


def _report(run, since=-1.0, until=None):
    ends = {"since": since, "until": run.world.now if until is None else until}
    query = "&".join(f"{key}={timestamp_text(EPOCH + at)}" for key, at in ends.items())
    return {row["name"]: row for row in run.rest.get(f"/v1/availability?{query}")}


def no_outage_is_counted_as_up(run, shown):
    for name, outages in run.truth.outages.items():
        for start, end in outages:
            if end > start + _TO_NOTICE + 0.5:
                row = _report(run, start + _TO_NOTICE, end).get(name)
                is_up = row and row["seconds"] * (row["availability"] or 0) > 0.01
                assert not is_up, f"{name} was down from {start:.2f} to {end:.2f} s: {row}"


def no_outage_is_made_up(run, shown):
    """Before the first fault, only an order takes a flow down. In the end all outages are over."""
    for name, row in _report(run).items():
        for outage in row["outages"]:
            start = clock_of(outage["start"])
            assert outage["end"], f"{name} is still down, as {outage['cause']}"
            if not run.orders.was_interrupted(name, start):
                is_explained = clock_of(outage["end"]) >= run.first_fault_at
                assert is_explained, f"{name} was not down at {start:.2f} s: {outage['cause']}"


def each_outage_is_one_pair_of_events(run, shown):
    events = run.rest.get("/v1/events?limit=1000")[::-1]
    for name, row in _report(run).items() if len(events) < 1000 else ():
        own = [e for e in events if e["kind"] in ("down", "up") and name in e["flows"]]
        times = [at for outage in row["outages"] for at in (outage["start"], outage["end"])]
        assert [e["kind"] for e in own] == ["down", "up"] * len(row["outages"]), f"{name}: {own}"
        for event, at in zip(own, times, strict=True):
            assert at and abs(clock_of(event["time"]) - clock_of(at)) < 0.001, f"{name}: {event}"
        run.seen["outages"] += bool(own)


CHECKS = no_outage_is_counted_as_up, no_outage_is_made_up, each_outage_is_one_pair_of_events
