"""What was asked for is kept apart from where a flow is."""

from hitless.store import journal
from tests.support.rig import eventually, fan, via

ENDS = [{"switch": switch, "port": 9} for switch in "st"]


def homes(r):
    found = r.api.get("/v1/flows") + r.api.get("/v1/circuits")
    return {service["name"]: service["home"] for service in found}


def test_heals_drains_and_restores_keep_the_home_and_so_does_a_restart(virtual):
    data = fan({"p": ("a", 1)}) | {"circuits": {"c": {"ends": ENDS, "demand": 1, "path": [*"sat"]}}}
    r = virtual(data, "--heal")
    r.cut("s", "a")
    healed = r.heals_off("p", "a")
    r.heals_off("c", "a")
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": [healed[1]]})
    assert r.flow("p")["path"] != healed
    r.api.call("DELETE", f"/v1/drains/{drain['id']}?restore=true&wait=true")
    r.api.call("PUT", "/v1/flows/p", {"demand": 2})
    r.controller.stop()
    r.controller.start()
    assert (r.flow("p")["path"], homes(r)) == (healed, via(p="a", c="a"))


def test_a_path_that_is_given_on_purpose_becomes_the_home_once_the_flow_is_there(virtual):
    data = fan({"p": ("a", 1), "q": ("a", 1)})
    r = virtual(data | {"circuits": {"c": {"ends": ENDS, "demand": 1, "path": [*"sat"]}}}, "--heal")
    r.switches["d"].refuse = lambda _: True
    assert r.api.reroute(via(p="d"))["state"] == "rolled_back"
    assert homes(r)["p"] == [*"sat"]
    r.api.reroute({"p": [*"sbt"], "c:back": [*"tcs"]})
    r.cut("s", "a")
    healed = r.heals_off("q", "a")
    assert homes(r) == via(p="b", q="a", c="c")
    r.api.call("PUT", "/v1/flows/q", {"path": healed})
    assert homes(r)["q"] == healed


def test_a_failure_of_many_flows_does_not_push_the_rest_of_the_history_out(virtual, monkeypatch):
    monkeypatch.setattr(journal, "HISTORY", 2)
    r = virtual(fan({"p": ("c", 0)} | {f"f{n}": ("a", 0) for n in range(1000)}), "--heal")
    asked = r.api.reroute(via(p="d"))["id"]
    r.cut("s", "a")
    eventually(
        lambda: r.plane.paths["f999"][1] != "a" and not r.api.get("/v1/reroutes?ended=false")
    )
    r.cut("s", r.plane.paths["f0"][1])
    r.heals_off("f0", r.plane.paths["f0"][1])
    kinds = [record["kind"] for record in r.api.get("/v1/reroutes?plans=false")]
    assert "heal" in kinds and r.record(asked)["state"] == "done"
