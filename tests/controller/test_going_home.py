"""Reverts, and links that keep flapping."""

from hitless.formats.times import parse_timestamp
from tests.support.rig import Clock, eventually, fan, via


def fail_and_mend(r, *names):
    r.cut("s", "a")
    for name in names:
        r.heals_off(name, "a")
    r.network.set_link(("s", "a"), True)
    eventually(lambda: r.link("s", "a")["state"] == "up")


def test_flows_go_home_when_asked_if_there_is_room(virtual):
    r = virtual(fan({"p": ("a", 60), "q": ("a", 30)}), "--heal", "--hold-down=1s")
    r.cut("s", "a")
    away = {name: r.heals_off(name, "a") for name in "pq"}
    status, refusal = r.api.send("POST", "/v1/reverts", {"flows": ["p"]})
    assert status == 409 and "cannot go home" in refusal["detail"]
    r.network.set_link(("s", "a"), True)
    Clock.sleep(10)
    r.assert_on(away)
    r.api.call("PUT", "/v1/flows/new", {"demand": 50, "path": list("sat")})
    assert r.api.call("POST", "/v1/reverts?wait=true", {})["state"] == "done"
    assert r.paths() == away | via(q="a", new="a") and r.flow("p")["home"] == list("sat")
    r.api.call("DELETE", "/v1/flows/new")
    assert r.api.call("POST", "/v1/reverts?wait=true", {"flows": ["p"]})["state"] == "done"
    assert r.paths() == via(p="a", q="a")


def test_they_go_by_themselves_once_home_has_been_healthy_long_enough(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--hold-down=1s", "--revert=20s")
    fail_and_mend(r, "p")
    Clock.sleep(15)
    fail_and_mend(r, "p")
    Clock.sleep(15)
    assert "a" not in r.plane.paths["p"]
    r.comes_to(via(p="a"))
    assert "going home" in r.api.get("/v1/events?flow=p")[0]["text"]


def test_a_link_that_keeps_flapping_is_held_down_for_longer_each_time(virtual):
    r, held = virtual(fan({}), "--heal", "--hold-down=4s"), []
    for _ in range(3):
        r.cut("s", "a")
        eventually(lambda: r.link("s", "a")["state"] == "down")
        fail_and_mend(r)
        now = r.controller.now() + r.controller.engine.records.epoch
        held.append(round(parse_timestamp(r.link("s", "a")["held_down_until"]) - now))
        eventually(lambda: r.link("s", "a")["held_down_until"] is None)
    assert held == [4, 8, 16]


def test_an_edit_that_sends_back_what_get_gave_leaves_the_home_alone(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal")
    r.cut("s", "a")
    away = r.heals_off("p", "a")
    edited = r.api.call("PUT", "/v1/flows/p", r.flow("p") | {"demand": 2, "description": "Shop"})
    assert (edited["path"], edited["home"], edited["demand"]) == (away, list("sat"), 2)
    assert r.api.call("PUT", "/v1/flows/p", {"path": away})["home"] == away
