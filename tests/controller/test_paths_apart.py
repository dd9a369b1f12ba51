"""`apart_from` and `prefer`, through every path that a controller chooses or accepts."""

import json
from datetime import UTC, datetime

import pytest

from tests.support.rig import eventually, fan, network, via
from tests.support.world import EPOCH

TRAP = "sabt", "acdt", "sefb"
"""The shortest path, s-a-b-t, leaves no second one."""


def circuit(port, path="", **more):
    ends = [{"switch": switch, "port": port} for switch in "st"]
    return {"ends": ends, "demand": 1, **({"path": [*path]} if path else {}), **more}


def pair(data, main="", spare=""):
    circuits = {"main": circuit(11, main), "spare": circuit(12, spare, apart_from="main")}
    return data | {"circuits": circuits}


def paths(r):
    found = r.api.get("/v1/circuits")
    in_file = (own for own in found if own["name"] in r.scenario.flows)
    assert all(tuple(own["path"]) == r.plane.paths[own["name"]] for own in in_file)
    return {own["name"]: "".join(own["path"]) for own in found}


def shares(r):
    return [own["shares"] for own in r.api.get("/v1/circuits")]


def drain(r, **elements):
    return r.api.send("POST", "/v1/drains?wait=true", elements)


def test_a_pair_in_the_file_gets_two_paths_where_the_shortest_would_leave_one(virtual):
    r = virtual(pair(network(*TRAP)))
    assert sorted(paths(r).values()) == ["sacdt", "sefbt"] and shares(r) == [[], []]


def test_it_binds_both_in_every_request(virtual):
    r = virtual(pair(fan({}), "sat", "sbt"))
    for method, url, body in (
        ("POST", "/v1/reroutes", {"paths": via(main="b")}),
        ("POST", "/v1/plans", {"paths": via(spare="a")}),
        ("POST", "/v1/reroutes", {"paths": via(main="c", spare="c")}),
        ("PUT", "/v1/circuits/main", {"path": [*"sbt"]}),
        ("PUT", "/v1/circuits/third", circuit(13, "sat", apart_from=["spare", "main"])),
    ):
        status, answer = r.api.send(method, url, body)
        assert status == 409 and "apart_from" in answer["detail"]
    for name in ("nobody", "main", "spare:back"):
        assert r.api.send("PUT", "/v1/circuits/main", {"apart_from": name})[0] == 422
    assert r.api.reroute(via(main="b", spare="a"))["state"] == "done"
    r.api.call("PUT", "/v1/circuits/third", circuit(13, "sat"))
    r.api.call("PUT", "/v1/circuits/third", {"apart_from": ["main", "spare"]})
    assert paths(r)["third"] in ("sct", "sdt")
    r.plane.leaving = {"main", "main:back"}
    r.api.call("DELETE", "/v1/circuits/main")
    r.api.call("PUT", "/v1/circuits/spare", r.api.get("/v1/circuits/spare"))
    assert r.api.send("PUT", "/v1/circuits/main", circuit(11, "sat"))[0] == 409


def test_requests_on_partners_keep_their_order(virtual):
    r = virtual(pair(fan({}), "sat", "sbt"), lag=0.1)
    moves = via(main="c"), via(spare="a"), via(main="d"), via(spare="d")
    states = [r.reaches(name)["state"] for name in list(map(r.start, moves))]
    assert states == ["done", "done", "done", "failed"]


def test_a_partner_that_is_paused_holds_both_of_its_paths(virtual):
    r = virtual(pair(fan({}), "sat", "sbt"))
    r.reaches(r.start(via(main="c"), step=True), "paused")
    assert [r.api.reroute(via(spare=m))["state"] for m in "acd"] == ["failed", "failed", "done"]


@pytest.mark.parametrize("drained", ["x", "xy"])
def test_a_drain_moves_both_if_that_is_the_only_way(virtual, drained):
    r = virtual(pair(network(*TRAP, "sxt", "syt"), "sxt", "syt" if "y" in drained else "sabt"))
    assert drain(r, switches=["x", "y"])[1]["state"] == "done"
    assert sorted(paths(r).values()) == ["sacdt", "sefbt"]
    status, answer = drain(r, switches=["e"])
    assert status == 409 and "apart" in answer["detail"]


def test_a_window_keeps_them_apart_there_and_back(virtual):
    r = virtual(pair(network("sat", "sbt", "scdt"), "sat", "sbt"))
    start, end = (datetime.fromtimestamp(EPOCH + r.network.now + n, UTC) for n in (0, 5))
    times = {"start": start.isoformat(), "end": end.isoformat()}
    assert r.api.send("POST", "/v1/windows", {"switches": ["a", "c"], **times})[0] == 409
    r.api.call("POST", "/v1/windows", {"switches": ["a"], **times})
    eventually(lambda: r.api.get("/v1/windows")[0]["state"] == "ready")
    assert paths(r) == {"main": "scdt", "spare": "sbt"}
    eventually(lambda: r.api.get("/v1/windows")[0]["state"] == "ended")
    assert paths(r) == {"main": "sat", "spare": "sbt"}


def test_a_heal_breaks_it_only_if_it_must_and_going_home_mends_it(virtual):
    r = virtual(pair(network("sat", "sbt", "scdt"), "sat", "sbt"), "--heal", "--hold-down=1s")
    assert [row["both"] for row in r.api.get("/v1/failures")["links"]] == [[]] * 7
    r.network.set_link(("s", "a"), False)
    r.network.run(2)
    assert paths(r) == {"main": "scdt", "spare": "sbt"} and shares(r) == [[], []]
    r.network.set_link(("c", "d"), False)
    r.network.run(2)
    assert shares(r) == [[["b", "s"], ["b", "t"], "b"]] * 2
    failures = r.api.get("/v1/failures")
    assert [own["switch"] for own in failures["switches"] if own["both"]] == ["s", "t", "b"]
    assert r.api.call("PUT", "/v1/circuits/spare", {"demand": 2})["path"] == [*"sbt"]
    r.network.set_link(("s", "a"), True)
    r.network.run(3)
    r.api.call("POST", "/v1/reverts?wait=true", {})
    assert shares(r) == [[], []]


def test_two_that_are_healed_at_once_go_different_ways(virtual):
    r = virtual(pair(fan({}), "sat", "sbt"), "--heal")
    for middle in "ab":
        r.network.set_link(("s", middle), False)
    r.network.run(2)
    assert sorted(paths(r).values()) == ["sct", "sdt"]


def test_nobody_goes_home_to_where_its_partner_now_is(virtual):
    r = virtual(pair(fan({}), "sat", "sbt"))
    name = drain(r, switches=["a"])[1]["id"]
    r.api.call("DELETE", f"/v1/drains/{name}")
    r.api.reroute(via(spare="a"))
    status, answer = r.api.send("POST", "/v1/reverts?wait=true", {})
    assert status == 409 and "apart_from" in answer["detail"] and shares(r) == [[], []]


def test_a_reload_cannot_bind_two_that_share(virtual):
    data = fan({}) | {"circuits": {"main": circuit(11, "sat"), "spare": circuit(12, "sbt")}}
    r = virtual(data)
    r.api.reroute(via(spare="a"))
    r.file.write_text(json.dumps(pair(data, "sat", "sbt")))
    r.reload()
    assert "apart_from" in r.logged("reload refused")[0]


def test_the_quickest_path_with_room_is_taken_when_added_healed_and_drained(virtual):
    data = network("st", "sat", "sbct", "sdeft", "sghijt", capacity=10)
    for link in data["links"]:
        slowness = {"s": 90, "a": 30, "b": 9, "c": 9, "d": 2, "e": 2, "f": 2}
        link["delay"] = f"{slowness.get(link['ends'][0], 1)}ms"
    r = virtual(data, "--heal")

    def add(name, port, **keys):
        return "".join(r.api.call("PUT", f"/v1/circuits/{name}", circuit(port, **keys))["path"])

    assert add("usual", 11) == "st"
    assert add("quick", 12, prefer="delay", demand=9) == "sghijt"
    assert add("next", 13, prefer="delay", demand=2) == "sdeft"
    assert add("usual", 11, prefer="delay") == "sghijt"
    r.api.call("POST", "/v1/rebalances?wait=true", {})
    r.network.set_link(("d", "e"), False)
    r.network.run(2)
    assert paths(r) == {"usual": "sghijt", "quick": "sghijt", "next": "sbct"}
    drain(r, switches=["g"])
    assert paths(r) == {"usual": "sbct", "quick": "sat", "next": "sbct"}
