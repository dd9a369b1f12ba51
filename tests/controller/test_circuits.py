"""Circuits, parallel links and path rules, on the real controller."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pytest

from hitless.cli.client import ApiError
from hitless.lab.dataplane import Place
from hitless.model.match import CIRCUIT_PRIORITY
from hitless.model.path_rules import NO_RULES
from tests.support.rig import eventually, network, run, scenario_data
from tests.support.services import leaks

NORTH, SOUTH, WEST = ["s", "fw", "v", "t"], ["s", "fw", "south", "v", "t"], ["s", "w", "t"]


def with_flow():
    """A flow between hosts on the circuits' own ports, which takes any IPv4 packet of any VLAN."""
    data = scenario_data("circuits")
    data["hosts"] = {name: {"switch": s, "port": 1} for name, s in (("h1", "s"), ("h2", "t"))}
    data["hosts"]["h3"] = {"switch": "w", "port": 9}
    data["flows"] = {"any": {"demand": 1, "path": ["w", "t"], "match": {"eth_type": 0x800}}}
    return data


def circuit(r, name):
    return r.api.get(f"/v1/circuits/{name}")


def stands(r, name, path):
    eventually(lambda: ((c := circuit(r, name))["state"], c["path"]) == ("installed", path))
    assert [list(r.plane.paths[own]) for own in (name, f"{name}:back")] == [path, path[::-1]]


def comes_out(r, *start):
    steps = r.do(lambda: r.plane.walk(Place(*start), {}))
    return steps[-1] if steps else None


def refused(r, method, path, body, status=409):
    with pytest.raises(ApiError) as caught:
        r.api.call(method, path, body)
    assert caught.value.body["status"] == status
    return caught.value.body["detail"]


def test_circuits_move_together_and_nothing_leaks_even_from_a_new_port(rig):
    r = rig(with_flow(), lag=0.005, queue=0.002)
    flows = r.scenario.flows.values()
    assert comes_out(r, "s", 1, (100, 7)) == ("t", 1, (200, 7))
    assert r.do(lambda: leaks(r.plane, flows)) == []
    record = r.api.reroute({"acme": SOUTH, "zeta": WEST})
    assert record["state"] == "done" and record["plan"]["status"] == "optimal"
    stands(r, "acme", SOUTH)
    stands(r, "zeta", WEST)
    r.do(lambda: r.switches["w"].set_port(77, True))
    eventually(lambda: not r.do(lambda: leaks(r.plane, flows, [("w", 77)])))
    assert [flow["name"] for flow in r.api.get("/v1/flows")] == ["any"]
    assert r.flow("acme")["tags"] == circuit(r, "acme")["tags"] == [4094, 4093]
    assert eventually(lambda: circuit(r, "acme")["measured"]) == pytest.approx(6, rel=0.3)
    assert "s → fw → south → v → t" in run("status", "--url", r.controller.url).stdout


def test_circuits_come_and_go_over_rest_and_keep_their_tags(rig):
    data = with_flow() | {"transport_vlans": [4089, 4094]}
    r = rig(data)
    ends = [{"switch": "w", "port": 5}, {"switch": "t", "port": 1, "vlan": 4094}]
    added = r.api.call("PUT", "/v1/circuits/new", {"ends": ends, "demand": 2})
    assert (added["path"], added["tags"], added["ends"]) == (["w", "t"], [4090, 4089], ends)
    assert comes_out(r, "w", 5, (3,)) == ("t", 1, (4094, 3))
    assert comes_out(r, "t", 1, (4094,)) == ("w", 5, ())
    assert r.api.call("PUT", "/v1/circuits/new", added | {"demand": 3})["demand"] == 3
    other = {"ends": [{"switch": "w", "port": p} for p in (6, 7)], "demand": 1}
    assert "no transport tag is left" in refused(r, "PUT", "/v1/circuits/more", other)
    assert "belongs to a flow" in refused(r, "PUT", "/v1/circuits/any", other)
    vlan = {"from": "h1", "to": "h3", "demand": 1, "match": {"vlan_vid": 4090, "eth_type": 7}}
    assert "transport tag" in refused(r, "PUT", "/v1/flows/tagged", vlan)
    refused(r, "GET", "/v1/circuits/any", None, 404)
    for name in ("acme", "acme:back"):
        r.do(lambda name=name: r.plane.unwatch(r.scenario.flows[name]))
    r.api.call("DELETE", "/v1/circuits/acme")
    assert comes_out(r, "s", 1, (100,)) is None
    clash = other | {"ends": [ends[0] | {"vlan": 3}, other["ends"][1]]}
    assert "circuit 'new' already" in refused(r, "PUT", "/v1/circuits/more", clash)
    # Without acme, the file alone would give zeta other tags.
    del data["circuits"]["acme"], data["reroute"]
    hairpin = [{"switch": "w", "port": 6, "vlan": vlan} for vlan in (1, 2)]
    data["circuits"]["late"] = {"ends": hairpin, "demand": 1}
    r.controller.stop()
    r.file.write_text(json.dumps(data))
    r.controller.start()
    r.api.wait_until_ready()
    tags = {c["name"]: c["tags"] for c in r.api.get("/v1/circuits")}
    assert tags == {"zeta": [4092, 4091], "new": [4090, 4089], "late": [4094, 4093]}
    assert comes_out(r, "w", 6, (1,)) == ("w", 6, (2,))
    assert not [line for line in r.controller.messages if "repair" in line]
    for name in ("zeta", "zeta:back"):
        r.do(lambda name=name: r.plane.unwatch(r.scenario.flows[name]))
    for name in tags:
        r.api.call("DELETE", f"/v1/flows/{name}")
    tables = r.plane.tables.values()
    eventually(lambda: not [k for t in tables for k in [*t.entries] if 0x5000 < k[0] < 0xFFFF])


def test_no_circuit_opens_while_a_switch_elsewhere_cannot_guard_it(virtual):
    data = with_flow()
    body = data.pop("circuits")["acme"]
    del data["reroute"]
    r = virtual(data)
    r.switches["w"].refuse = lambda mod: mod.port is None and mod.command == 0
    assert "w refused a rule that keeps circuits" in refused(r, "PUT", "/v1/circuits/acme", body)
    assert r.api.get("/v1/circuits") == []
    assert not [
        m for s in r.switches.values() for m in s.received if m.priority == CIRCUIT_PRIORITY
    ]


def test_each_parallel_link_has_its_own_drain_state_and_heal(rig):
    r = rig(scenario_data("circuits"), "--heal", "--hold-down=0")
    url = "--url", r.controller.url
    assert run("drain", "--link", "south", *url).returncode == 0
    stands(r, "zeta", WEST)
    assert [d["links"] for d in r.api.get("/v1/drains")] == [["south"]]
    assert "south (fw – v) is drained" in refused(
        r, "POST", "/v1/reroutes", {"paths": {"acme": SOUTH}}
    )
    assert run("drain", "--link", "south", "--lift", *url).returncode == 0
    r.do(lambda: r.plane.dead.add(("v", "fw")))  # It falls silent, and only one way.
    r.cut("fw", "v")
    stands(r, "acme", SOUTH)
    states = {link.get("name"): link["state"] for link in r.api.get("/v1/links")}
    assert (states["north"], states["south"]) == ("down", "up")
    assert 'from="fw",link="south",to="v"' in r.api.get("/metrics")


def test_a_heal_never_skips_a_waypoint(virtual):
    data = scenario_data("circuits")
    data["circuits"]["acme"]["demand"] = data["circuits"]["zeta"]["demand"] = 1
    r = virtual(data, "--heal", "--hold-down=0")
    r.cut("s", "fw")
    stands(r, "zeta", WEST)
    # A way through fw would have to come back from it.
    eventually(lambda: "via" in (circuit(r, "acme")["reason"] or ""))
    assert circuit(r, "acme")["state"] == "down" and list(r.plane.paths["acme"]) == NORTH
    for name in ("acme", "acme:back"):
        r.do(partial(r.plane.watch, replace(r.scenario.flows[name], path_rules=NO_RULES)))
    assert r.api.call("PUT", "/v1/circuits/acme", {"via": []})["name"] == "acme"
    stands(r, "acme", WEST)


def test_rules_given_later_bind_from_then_on(virtual):
    data = scenario_data("circuits")
    r = virtual(data)
    assert r.api.call("PUT", "/v1/circuits/zeta", {"avoid": ["fw"]})["path"] == WEST
    assert r.api.call("PUT", "/v1/circuits/zeta", {"pinned": True})["avoid"] == ["fw"]
    assert "'avoid'" in refused(r, "POST", "/v1/plans", {"paths": {"zeta": SOUTH}}, 422)
    r.api.call("PUT", "/v1/circuits/zeta", {"avoid": []})
    assert "pinned" in refused(r, "POST", "/v1/drains", {"switches": ["w"]})
    data["circuits"]["zeta"]["via"] = ["v"]
    del data["reroute"]
    r.file.write_text(json.dumps(data))
    r.reload()
    r.logged("its present path does not pass v")


def test_a_circuit_follows_its_host(virtual):
    data = scenario_data("ping")
    del data["reroute"], data["circuits"]["wire"]["path"]
    r = virtual(data)
    for flow in r.scenario.flows.values():
        r.do(lambda flow=flow: r.plane.unwatch(flow))
    r.do(lambda: r.switches["s2"].set_port(9, True))
    data["hosts"]["h2"] = {"switch": "s2", "port": 9}
    r.file.write_text(json.dumps(data))
    r.reload()
    eventually(lambda: comes_out(r, "s2", 9, ()) == ("s1", 3, ()))
    eventually(lambda: comes_out(r, "s1", 3, ()) == ("s2", 9, ()))
    eventually(lambda: comes_out(r, "s4", 3, ()) is None)


def test_a_dark_flow_that_cannot_be_turned_past_its_waypoint_is_installed_afresh(virtual):
    data = network("saxbt", "sb", "at", f="saxbt")
    data["flows"]["f"]["via"] = ["x"]
    r = virtual(data, "--heal", "--hold-down=0")
    r.plane.restarting.add("f")
    r.cut("b", "t")
    r.comes_to({"f": list("sbxat")})
    assert r.flow_rules() == 5


def test_the_first_of_two_links_can_be_drained_and_taken_out_of_the_file(rig):
    data = {
        "links": [
            {"name": f"ab{n}", "ends": ["a", "b"], "ports": [n, n], "capacity": 9} for n in (1, 2)
        ],
        "flows": {"f": {"demand": 1, "path": ["a", "b"]}},
    }
    r = rig(data)
    assert r.api.call("POST", "/v1/drains?wait=true", {"links": ["ab1"]})["state"] == "done"
    del data["links"][0]
    r.file.write_text(json.dumps(data))
    r.reload()
    r.logged("reloaded")
    r.api.wait_until_ready()
    assert r.paths() == {"f": ["a", "b"]} and r.plane.paths["f"] == ("a", "ab2", "b")
    assert [(link["name"], link["drained"]) for link in r.api.get("/v1/links")] == [("ab2", False)]
    assert [drain["links"] for drain in r.api.get("/v1/drains")] == [["ab1"]]


def test_a_circuit_that_had_sent_nothing_at_a_crash_is_added_whole(rig):
    data = with_flow()
    body = data.pop("circuits")["acme"]
    del data["reroute"]
    r = rig(data)
    r.switches["w"].silent = True  # So the circuit waits for its guards.
    with ThreadPoolExecutor() as pool:
        pool.submit(r.api.call, "PUT", "/v1/circuits/acme", body)
        eventually(lambda: [c for c in r.api.get("/v1/circuits") if c["tags"]])
        r.controller.process.kill()
    r.controller.stop()
    r.switches["w"].silent = False
    r.controller.start()
    eventually(lambda: [c["state"] for c in r.api.get("/v1/circuits")] == ["installed"])
    assert comes_out(r, "t", 1, (200,)) == ("s", 1, (100,))
