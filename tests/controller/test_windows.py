"""Maintenance windows."""

from itertools import pairwise

import pytest

from hitless.formats.times import parse_timestamp, timestamp_text
from tests.support.rig import Clock, eventually, fan, network, via

LINK = {"links": [["s", "a"]]}


def clock(r):
    return r.controller.now() + r.controller.engine.records.epoch


def booking(r, start, end, **elements):
    times = {"start": timestamp_text(clock(r) + start), "end": timestamp_text(clock(r) + end)}
    return r.api.send("POST", "/v1/windows", (elements or LINK) | times)


def book(r, *times, **elements):
    status, window = booking(r, *times, **elements)
    assert status == 201, window
    return f"/v1/windows/{window['id']}"


def becomes(r, window, state, seconds=60):
    return eventually(lambda: (found := r.api.get(window))["state"] == state and found, seconds)


def test_it_is_empty_by_its_start_and_flows_return_once_the_link_has_proved_itself(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--protect", "--hold-down=5s")
    window = book(r, 70, 80)
    Clock.sleep(5)
    assert r.paths() == via(p="a")
    ready = becomes(r, window, "ready", 70)
    assert ready["may_begin"] and clock(r) < parse_timestamp(ready["start"])
    assert "a" not in r.plane.paths["p"] and r.logged("The work may begin")
    bypasses = [b["path"] for link in r.api.get("/v1/failures")["links"] for b in link["bypasses"]]
    assert bypasses and not any({"s", "a"} == set(arc) for p in bypasses for arc in pairwise(p))
    r.cut("s", "a")
    becomes(r, window, "returning", 90)
    Clock.sleep(10)
    r.network.set_link(("s", "a"), True)
    Clock.sleep(4)
    assert "a" not in r.plane.paths["p"] and not r.api.get(window)["may_begin"]
    becomes(r, window, "ended")
    r.comes_to(via(p="a"))
    assert r.api.get("/v1/drains") == []


def test_a_bypass_leaves_it_too(virtual):
    r = virtual(network("st", "sat", "sbct", p="st"), "--protect")

    def bypass():
        found = (b for link in r.api.get("/v1/failures")["links"] for b in link["bypasses"])
        return next(found)["path"]

    assert bypass() == ["s", "a", "t"]
    becomes(r, book(r, 0, 60), "ready")
    r.cut("s", "t")
    Clock.sleep(1)
    assert r.plane.ways["p"] == list(pairwise("sbct"))


def test_it_is_checked_with_those_that_overlap_it_and_again_when_the_network_changes(virtual):
    r = virtual(network("sat", "sbt", p="sat"))
    first, other = book(r, 1000, 2000), {"links": [["b", "t"]]}
    status, refusal = booking(r, 1999, 3000, **other)
    assert status == 409 and first.rpartition("/")[2] in refusal["detail"]
    later = book(r, 2001, 3000, **other)
    assert r.api.send("PATCH", first, {"end": timestamp_text(clock(r) + 2500)})[0] == 409
    r.cut("s", "b")
    assert "could no longer be done" in eventually(lambda: r.api.get(first)["warning"], 3)
    assert r.api.get(later)["warning"] is None
    r.network.set_link(("s", "b"), True)
    eventually(lambda: r.api.get(first)["warning"] is None)


def test_windows_on_the_same_link_keep_it_empty_until_the_last_has_ended(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--hold-down=1s")
    first, second = book(r, 0, 10), book(r, 5, 40)
    becomes(r, second, "ready")
    for _ in range(30):
        Clock.sleep(1)
        assert "a" not in r.plane.paths["p"]
    for window in (first, second):
        becomes(r, window, "ended")
    r.comes_to(via(p="a"))


@pytest.mark.parametrize("end", ["early", "cancelled"])
def test_it_is_extended_and_then_ended(virtual, end):
    r = virtual(fan({"p": ("a", 1)}))
    becomes(r, window := book(r, 0, 5), "ready")
    r.api.call("PATCH", window, {"end": timestamp_text(clock(r) + 500), "note": "late"})
    Clock.sleep(10)
    assert (r.api.get(window)["state"], r.api.get(window)["note"]) == ("ready", "late")
    (drain,) = r.api.get("/v1/drains")
    assert r.api.send("DELETE", f"/v1/drains/{drain['id']}")[0] == 409
    if end == "early":
        r.api.call("PATCH", window, {"end": timestamp_text(clock(r))})
    else:
        r.api.call("DELETE", window)
    becomes(r, window, "ended" if end == "early" else end)
    r.comes_to(via(p="a"))
    assert r.api.send("DELETE", window)[0] == 409


def test_a_controller_that_was_down_at_either_time_catches_up(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    window, missed = book(r, 100, 200), book(r, 60, 70, links=[["s", "d"]])
    for state, middle in (("ready", "b"), ("ended", "a")):
        r.controller.stop(kill=True)
        Clock.sleep(110)
        r.controller.start()
        becomes(r, window, state)
        r.comes_to(via(p=middle))
    assert r.api.get(missed)["state"] == "ended" and r.logged("with no controller")


def test_bad_times_are_refused(virtual):
    r = virtual(fan({}))
    assert "is past" in booking(r, -600, 600)[1]["detail"]
    assert "not after the start" in booking(r, 600, 300)[1]["detail"]
    naive = {"start": "2099-01-01T02:00:00", "end": "2099-01-01T03:00:00Z"}
    assert "no time zone" in r.api.send("POST", "/v1/windows", LINK | naive)[1]["detail"]
    assert r.api.get("/v1/windows") == []


def test_a_switch_is_cleared_of_transit_traffic_alone(virtual):
    r = virtual(network("sat", "sbt", through="sat", own="at", ending="sa"), "--heal")
    assert booking(r, 0, 30, switches=["a"])[0] == 409
    becomes(r, window := book(r, 0, 30, switches=["a"], transit=True), "ready")
    r.assert_on({"through": list("sbt"), "own": list("at"), "ending": list("sa")})
    assert r.api.send("POST", "/v1/reroutes", {"paths": {"through": list("sat")}})[0] == 409
    assert r.api.reroute({"own": list("asbt")})["state"] == "done"
    becomes(r, window, "ended")
    r.comes_to({"through": list("sat"), "own": list("asbt")})
