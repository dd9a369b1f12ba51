"""The record of outages: its events, `since`, and the report of availability."""

import csv
import io
import sqlite3
from datetime import UTC, datetime

import pytest

from hitless.formats.times import parse_past_time, timestamp_text
from hitless.rollout.conditions import KEPT_FOR, Span
from hitless.rollout.events import ClockSet, Noted
from hitless.rollout.history import Happening
from hitless.rollout.records import Batch
from hitless.store import journal
from hitless.store.sqlite import Sqlite, upgrade
from tests.support.pair import Pair
from tests.support.rig import eventually, fan, run, via
from tests.support.world import EPOCH


def with_a_circuit(name="acme"):
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    circuit = {"ends": ends, "demand": 1, "path": [*"sat"]}
    return fan({"f": ("b", 1)}) | {"circuits": {name: circuit}}


def clock(timestamp):
    return datetime.fromisoformat(timestamp).timestamp() - EPOCH


def report(r, name="acme", **period):
    query = "".join(f"&{key}={timestamp_text(EPOCH + at)}" for key, at in period.items())
    (row,) = r.api.get(f"/v1/availability?flow={name}{query}")
    return row


def spans(row):
    return [(clock(own["start"]), own["end"] and clock(own["end"])) for own in row["outages"]]


def kinds(r, name="acme"):
    found = reversed(r.api.get(f"/v1/events?flow={name}"))
    return [event["kind"] for event in found if event["kind"] in ("down", "up", "link")]


def cut_for(r, seconds, arc=("s", "a")):
    start = r.network.now
    r.network.set_link(arc, False)
    r.network.run(seconds)
    r.network.set_link(arc, True)
    r.network.run(2)
    return start, start + seconds


def near(*times, within=0.3):
    return [pytest.approx(own, abs=within) for own in times]


def test_an_outage_is_one_pair_of_events_and_counts_against_its_own_circuit(virtual):
    r = virtual(with_a_circuit())
    r.network.run(10)
    start, end = cut_for(r, 8)
    row = report(r)
    assert spans(row) == near((start, end)) and "s – a is down" in row["outages"][0]["cause"]
    assert row["availability"] == pytest.approx(1 - 8 / row["seconds"], abs=0.01)
    assert [kind for kind in kinds(r) if kind != "link"] == ["down", "up"]
    assert [clock(r.api.get("/v1/circuits/acme")["since"])] == near(end)
    assert (report(r, "f")["availability"], kinds(r, "f")) == (1, [])
    assert [own["name"] for own in r.api.get("/v1/availability")] == ["acme", "f"]

    half = report(r, since=start + 4, until=start + 6)
    assert (half["seconds"], half["down_seconds"], half["availability"]) == (2, 2, 0)
    assert report(r, until=start - 1)["outages"] == []
    since, until = (timestamp_text(EPOCH + at) for at in (start - 0.5, start + 1))
    events = r.api.get(f"/v1/events?since={since}&until={until}")
    assert sorted(event["kind"] for event in events) == ["down", "link"]
    assert r.api.send("GET", f"/v1/availability?since={until}&until={since}")[0] == 422
    assert r.api.send("GET", "/v1/availability?flow=acne")[0] == 404


@pytest.mark.parametrize("options", [["--heal"], ["--protect"]])
def test_a_silent_link_is_dated_from_its_first_missing_probe(virtual, options):
    r = virtual(with_a_circuit(), "--timeout=4s", *options)
    start = r.network.now
    r.network.set_dead(("s", "a"), True)
    assert r.network.run(20, lambda: r.network.is_delivered("acme"))
    end = r.network.now
    r.network.run(2)
    assert end > start + 3 and spans(report(r)) == near((start, end), within=0.6)


def test_a_move_a_delete_and_a_failover_are_no_outages(virtual):
    r = virtual(with_a_circuit(), "--protect")
    assert r.api.reroute(via(f="c"))["state"] == "done"
    cut_for(r, 2)
    r.plane.leaving = {"acme", "acme:back"}
    r.api.call("DELETE", "/v1/circuits/acme")
    r.network.run(2)
    assert [row["outages"] for row in r.api.get("/v1/availability")] == [[], []]


def test_a_customers_port_that_is_down_is_an_outage_and_shows_in_the_metrics(virtual):
    r = virtual(with_a_circuit())
    start = r.network.now
    r.switches["t"].set_port(9, False)
    r.network.run(3)
    assert 'hitless_service_up{name="acme"} 0.0' in (metrics := r.api.get("/metrics"))
    assert 'hitless_service_up{name="f"} 1.0' in metrics and 'name="acme:back"' not in metrics
    assert spans(report(r)) == [(*near(start), None)]
    r.switches["t"].set_port(9, True)
    r.network.run(1)
    assert spans(report(r)) == near((start, start + 3))


@pytest.mark.parametrize("fault", ["cut", "silent"])
def test_a_restart_dates_nothing_anew_and_its_time_is_unknown(virtual, fault):
    def dates():
        items = r.api.get("/v1/links") + r.api.get("/v1/switches") + r.api.get("/v1/flows")
        return [own["since"] for own in items + r.api.get("/v1/circuits")]

    def set_broken(is_broken):
        if fault == "cut":
            r.network.set_link(("s", "a"), not is_broken)
        else:
            r.network.set_dead(("s", "a"), is_broken)

    r = virtual(with_a_circuit(), "--timeout=2s")
    start = r.network.now
    set_broken(True)
    r.network.run(6)
    before = dates()
    r.controller.stop()
    r.network.run(20)
    r.controller.start()
    r.network.run(15)
    r.reload()
    r.network.run(15)
    assert dates() == before and all(before)
    set_broken(False)
    end = r.network.now
    r.network.run(2)
    assert spans(report(r)) == near((start, end), within=0.6)
    assert sorted(kinds(r)) == ["down", "link", "link", "up"]
    healthy = report(r, "f")
    assert 20 <= healthy["unknown_seconds"] < 22 and not healthy["outages"]
    assert healthy["availability"] < 1 - 20 / healthy["seconds"]


def test_switches_that_are_slow_to_come_back_make_no_outage(virtual):
    r = virtual(with_a_circuit(), "--timeout=1s")
    r.network.run(2)
    r.controller.stop()
    for switch in r.switches.values():
        switch.online = False
    r.controller.start()
    r.network.run(7)
    for switch in r.switches.values():
        switch.online = True
    r.network.run(3)
    row = report(r)
    assert not row["outages"] and 7 <= row["unknown_seconds"] < 9


def test_the_record_outlives_its_circuit_and_other_events(virtual, monkeypatch):
    monkeypatch.setattr(journal, "EVENTS", 10)
    r = virtual(with_a_circuit())
    outage = cut_for(r, 3)
    r.plane.leaving = {"acme", "acme:back"}
    r.api.call("DELETE", "/v1/circuits/acme")
    deleted = r.network.now
    for kind in ("link", "put", "heal") * 100:
        r.network.say(Noted(Happening(kind, "")))
    r.network.run(50)
    row = report(r)
    assert spans(row) == near(outage) and row["seconds"] < deleted and kinds(r) == ["down", "up"]
    r.network.say(ClockSet(EPOCH + KEPT_FOR - 100))
    assert spans(report(r, since=0)) == near(outage)


def test_the_record_is_bounded_and_says_from_when_it_is_whole(monkeypatch):
    def ends():
        found, whole_since = kept.spans((0, 1e10), None, 10**6)
        return [span.end for span in found], whole_since

    monkeypatch.setattr(journal, "SPANS", 3)
    db = sqlite3.connect(":memory:", isolation_level=None)
    upgrade(db)
    kept = journal.SqlJournal(Sqlite(db))
    kept.write(Batch(spans={n: Span("down", n - 0.5, n, "", ["f"]) for n in range(1, 6)}))
    assert ends() == ([3, 4, 5], 3)
    kept.write(Batch(spans={6: Span("down", 0, KEPT_FOR + 4.5, "", ["f"])}))
    assert ends()[0] == [5, KEPT_FOR + 4.5]
    db.close()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2026-12-01", "2026-12-01 00:00"),
        ("2026-12", "2026-12-01 00:00"),
        ("1 Dec", "2026-12-01 00:00"),
        ("3 Jan", "2027-01-03 00:00"),
        ("yesterday", "2027-01-05 00:00"),
        ("Mon 02:00", "2027-01-04 02:00"),
        ("23:00", "2027-01-05 23:00"),
        ("2am", "2027-01-06 02:00"),
        ("7d", "2026-12-30 12:00"),
        ("90 minutes ago", "2027-01-06 10:30"),
        ("2026-12-01T10:00:00", "2026-12-01 10:00"),
    ],
)
def test_a_typed_time_looks_back(text, meant):
    now = datetime(2027, 1, 6, 12).astimezone(UTC)
    assert parse_past_time(text, now) == datetime.fromisoformat(meant).astimezone()


def test_the_command_reports_through_a_take_over_and_keeps_names_as_text(database_server, tmp_path):
    name = '=SUM(1,"a")'
    with Pair(with_a_circuit(name), tmp_path, database_server) as r:
        leader, _ = r.roles()
        for is_up, kind in ((False, "down"), (True, "up")):
            r.do(lambda is_up=is_up: r.network.set_link(("s", "a"), is_up))
            eventually(lambda kind=kind: kind in [own["kind"] for own in r.api.get("/v1/events")])
        leader.stop(kill=True)
        r.api.wait_until_ready()
        output = run("availability", "--csv", "--since=1h", "--url", r.urls).stdout
        row, other = csv.DictReader(io.StringIO(output))
        assert (row["name"], row["outages"], other["outages"]) == (f"'{name}", "1", "0")
        assert float(other["unknown_seconds"]) > 0 and float(other["availability"]) < 1
        assert "s – a is down" in run("availability", name, "--url", r.urls).stdout
        (event,) = (own for own in r.api.get("/v1/events") if own["kind"] == "down")
        assert event not in r.api.get("/v1/events?until=2020-01-01T00:00:00Z")
        assert event in r.api.get("/v1/events?since=2020-01-01T00:00:00+01:00")
        assert run("availability", "--since=soon", "--url", r.urls).returncode == 2
