"""A caller's own schedule, and reroutes that go a round at a time."""

from itertools import pairwise

import pytest

import hitless
from hitless.model.schedule import rounds_to_json
from hitless.planning.in_order import in_order
from tests.support.rig import FIVE, NEW, OLD, Clock, eventually, fan, via


def one_by_one():
    return hitless.plan(hitless.load_scenario(FIVE), method="sequential").to_dict()["rounds"]


def by_way_of(flow, middles):
    legs = (in_order(flow, ("s", a, "t"), (), ("s", b, "t")) for a, b in pairwise(middles))
    return rounds_to_json([updates for leg in legs for updates in leg])


def test_own_rounds_are_run_exactly_as_given(virtual):
    r, rounds = virtual(), one_by_one()
    record = r.api.reroute(NEW, rounds=rounds)
    assert (record["state"], record["plan"]["method"]) == ("done", "given")
    assert record["plan"]["rounds"] == rounds and len(record["rounds"]) == 8
    r.assert_on(NEW)


@pytest.mark.parametrize("route", ["/v1/plans", "/v1/reroutes", "/v1/reroutes?dry_run=true"])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rounds: [[u for own in rounds for u in own]], "is dropped at"),
        (lambda rounds: rounds[:-1], "ends before"),
        (lambda rounds: [[{**rounds[0][0], "flow": "nobody"}], *rounds], "not a flow"),
        (lambda rounds: [], "ends before"),
    ],
)
def test_unsafe_rounds_are_refused_with_the_counterexample(virtual, route, spoil, words):
    r = virtual()
    changes = r.plane.changes
    status, answer = r.api.send("POST", route, {"paths": NEW, "rounds": spoil(one_by_one())})
    assert (status, answer["safe"]) == (409, False) and words in answer["reason"]
    assert {"round", "updates"} <= answer.keys() and r.plane.changes == changes


def test_every_temporary_path_is_held_against_drains(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    body = {"paths": via(p="d"), "rounds": by_way_of("p", "abcd")}
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["c"]})
    assert "c is drained" in r.api.call("POST", "/v1/reroutes?wait=true", body)["reason"]
    r.api.call("DELETE", f"/v1/drains/{drain['id']}")
    assert r.api.call("POST", "/v1/reroutes?wait=true", body)["state"] == "done"
    r.assert_on(via(p="d"))


def test_a_bystander_may_step_aside_and_keeps_its_home(virtual):
    r = virtual(fan({"p": ("a", 1), "q": ("b", 1)}))
    r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    middle = r.flow("p")["path"][1]
    assert r.api.reroute({}, rounds=by_way_of("p", middle + "b" + middle))["state"] == "done"
    assert (r.flow("p")["path"][1], r.flow("p")["home"]) == (middle, list("sat"))


def go_on(r, name):
    return r.api.call("POST", f"/v1/reroutes/{name}/next?wait=true")


def test_a_reroute_pauses_after_each_round_but_the_last_and_across_restarts(virtual):
    r = virtual()
    record = r.api.reroute(NEW, step=True)
    for number in (1, 2, 3):
        assert (record["state"], record["round"], len(record["rounds"])) == (
            "paused",
            number,
            number,
        )
        changes = r.plane.changes
        r.controller.stop()
        r.controller.start()
        Clock.sleep(30)
        assert r.record(record["id"])["state"] == "paused" and r.plane.changes == changes
        record = go_on(r, record["id"])
    assert record["state"] == "done" and len(record["rounds"]) == 4
    assert r.api.send("POST", f"/v1/reroutes/{record['id']}/next")[0] == 409
    r.assert_on(NEW)


def test_a_paused_reroute_is_cancelled_and_is_no_alarm(virtual):
    r = virtual()
    name = go_on(r, r.api.reroute(NEW, step=True)["id"])["id"]
    assert "hitless_reroutes_stalled 0.0" in r.api.get("/metrics")
    r.api.call("POST", f"/v1/reroutes/{name}/cancel?wait=true")
    assert r.reaches(name)["state"] == "rolled_back"
    r.assert_on(OLD)


def test_it_gives_way_to_a_heal(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal")
    name = r.api.reroute(via(p="b"), step=True)["id"]
    r.cut("s", "a")
    r.heals_off("p", "a")
    assert eventually(lambda: r.record(name)["state"] == "superseded")
