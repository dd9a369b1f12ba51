"""What identifies a customer's traffic stays theirs until every switch has let go of it."""

import json

import pytest

from hitless.lab.dataplane import Place
from hitless.lab.flow_table import Entry
from tests.support.pair import Pair
from tests.support.rig import eventually, network, run

OLD_ENDS, NEW_ENDS = [("s", 11), ("a", 11)], [("t", 11), ("a", 12)]
WEB = {"ipv4_dst": "10.9.0.0/16"}


def numbered(*paths, **flows):
    """As `network`, with every dpid and port stated, so that an edit shifts none."""
    data = network(*paths, **flows)
    names = dict.fromkeys("".join(paths))
    data["switches"] = {name: {"dpid": ord(name)} for name in names}
    for link in data["links"]:
        link["ports"] = [ord(end) for end in link["ends"][::-1]]
    return data


def put(r, name, ends):
    body = {"ends": [{"switch": s, "port": port} for s, port in ends], "demand": 1}
    return r.api.send("PUT", f"/v1/circuits/{name}", body)


def exit_of(r, switch, port, *tags):
    """Where a frame leaves the network, if it does."""
    steps = r.do(lambda: r.plane.walk(Place(switch, port, tags), {}))
    inside = r.scenario.network.arc_from
    return steps[-1][:2] if steps and steps[-1].port not in inside[steps[-1].switch] else None


def reload(r, data):
    reloads = sum("reloaded" in line for line in r.controller.messages)
    r.file.write_text(json.dumps(data))
    r.reload()
    eventually(lambda: sum("reloaded" in line for line in r.controller.messages) > reloads)


def restart(r, data):
    r.controller.stop(kill=True)
    r.file.write_text(json.dumps(data))
    r.controller.start()


def leave_the_file_and_return(r, data):
    without = numbered("at")
    reload(r, without)
    restart(r, without)
    reload(r, data)


def our_rules(r, switch):
    return r.do(lambda: [k for k, e in r.plane.tables[switch].entries.items() if e.cookie != 7])


@pytest.mark.parametrize("meanwhile", [None, reload, restart, leave_the_file_and_return])
def test_a_deleted_circuits_tags_go_to_nobody_while_a_switch_may_still_add_them(virtual, meanwhile):
    data = numbered("sat")
    r = virtual(data, "--timeout=300ms")
    old_tags = put(r, "old", OLD_ENDS)[1]["tags"]
    r.unplug("s")
    status, record = r.api.send("DELETE", "/v1/circuits/old")
    if meanwhile:
        meanwhile(r, data)
    status_of_new, new = put(r, "new", NEW_ENDS)
    assert (status_of_new, exit_of(r, "t", 11)) == (201, ("a", 12))
    assert exit_of(r, "s", 11) is None
    assert (status, record["state"], record["deferred"]) == (202, "done", ["s"])
    assert "s may still hold its rules" in record["reason"]
    assert set(old_tags).isdisjoint(new["tags"]) and r.switch("s")["leftovers"] == ["old"]
    # The old tag is still guarded, so no host can send it on to the old customer's port.
    assert r.do(lambda: r.plane.tables["a"].lookup({"vlan_vid": 0x1000 | old_tags[1]})).port is None

    r.switches["s"].online = True
    eventually(lambda: not any(s["leftovers"] for s in r.api.get("/v1/switches")))
    assert put(r, "third", [("s", 12), ("t", 12)])[1]["tags"] == old_tags
    assert (exit_of(r, "s", 11), exit_of(r, "s", 12)) == (None, ("t", 12))


def test_tags_stay_reserved_while_a_switch_refuses_to_remove_a_rule(rig):
    r = rig(numbered("sat") | {"transport_vlans": [100, 101]})
    put(r, "old", [("s", 11), ("t", 11)])
    r.switches["a"].refuse = lambda mod: mod.port is None
    assert r.api.call("DELETE", "/v1/circuits/old")["deferred"] == ["a"]
    status, answer = put(r, "new", NEW_ENDS)
    assert status == 409 and "Deleted circuits hold 2" in answer["detail"]
    assert "may still hold rules of old" in run("status", "--url", r.controller.url).stdout
    r.switches["a"].refuse = lambda _: False
    eventually(lambda: put(r, "new", NEW_ENDS)[0] == 201)
    assert r.api.send("DELETE", "/v1/circuits/new")[0] == 204


def test_a_circuit_whose_host_leaves_an_absent_switch_does_not_take_its_old_port_along(virtual):
    data = numbered("sat")
    data["hosts"] = {"h1": {"switch": "s", "port": 11}, "h2": {"switch": "a", "port": 11}}
    data["circuits"] = {"wire": {"ends": ["h1", "h2"], "demand": 1}}
    r = virtual(data, "--timeout=300ms")
    for flow in r.scenario.flows.values():
        r.do(lambda flow=flow: r.plane.unwatch(flow))
    r.unplug("s")
    data["hosts"]["h1"] = {"switch": "t", "port": 11}
    reload(r, data)
    eventually(lambda: exit_of(r, "t", 11) == ("a", 11))
    assert exit_of(r, "s", 11) is None


def test_a_deleted_flows_match_and_a_deleted_circuits_tag_go_to_no_other_flow(virtual):
    r = virtual(numbered("sat"))
    r.api.call("PUT", "/v1/flows/old", {"path": ["s", "a"], "demand": 1, "match": WEB})
    tag = put(r, "wire", OLD_ENDS)[1]["tags"][0]
    r.unplug("s")
    assert r.api.call("DELETE", "/v1/flows/old")["deferred"] == ["s"]
    r.api.call("DELETE", "/v1/circuits/wire")
    bodies = {
        name: {"path": ["a", "t"], "demand": 1, "match": match}
        for name, match in (("old", WEB), ("wire", {"vlan_vid": tag, "eth_type": 7}))
    }
    for owner, body in bodies.items():
        status, answer = r.api.send("PUT", f"/v1/flows/after-{owner}", body)
        assert status == 409 and f"'{owner}', and s may still hold a rule" in answer["detail"]
    r.switches["s"].online = True
    eventually(lambda: not r.switch("s")["leftovers"])
    assert {r.api.send("PUT", f"/v1/flows/after-{n}", b)[0] for n, b in bodies.items()} == {201}


@pytest.mark.parametrize("change", [reload, restart])
def test_a_drain_follows_its_switch_by_dpid_and_restores_to_it(rig, change):
    data = numbered("sat", "sbct", f="sat")
    r = rig(data)
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})["id"]
    change(r, json.loads(json.dumps(data).replace('"a"', '"core"')))
    r.api.wait_until_ready()
    assert put(r, "next", [("s", 11), ("t", 11)])[1]["path"] == list("sbct")
    assert r.api.get("/v1/drains")[0]["switches"] == ["core"] and r.switch("core")["drained"]
    restored = r.api.call("DELETE", f"/v1/drains/{drain}?restore=true&wait=true")
    assert (restored["state"], restored["paths"]) == ("done", {"f": ["s", "core", "t"]})


@pytest.mark.parametrize(
    ("names", "drained"), [(["one", "renamed"], "renamed"), (["two", "one"], "one")]
)
def test_a_drain_follows_its_link_by_ports(rig, names, drained):
    def file(names):
        links = ({"name": n, "ports": [p, p]} for p, n in enumerate(names, 1))
        return {"links": [link | {"ends": ["s", "t"], "capacity": 9} for link in links]}

    r = rig(file(["one", "two"]))
    r.api.call("POST", "/v1/drains?wait=true", {"links": ["two"]})
    reload(r, file(names))
    assert [link["drained"] for link in r.api.get("/v1/links")] == [False, True]
    assert r.api.get("/v1/drains")[0]["links"] == [drained]


@pytest.mark.parametrize("change", [reload, restart])
def test_a_switch_that_leaves_the_file_loses_our_rules_and_keeps_the_others(rig, change):
    r = rig(numbered("sat", "sbt"))
    put(r, "wire", [("s", 11), ("t", 11)])
    r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    theirs = 9, (("eth_type", 7, 0xFFFF),)
    r.do(lambda: r.plane.tables["a"].set(theirs, Entry(None, 7)))
    assert len(our_rules(r, "a")) > 2
    change(r, numbered("sbt"))
    eventually(lambda: not our_rules(r, "a"), 10)
    assert list(r.plane.tables["a"].entries) == [theirs] and exit_of(r, "s", 11) == ("t", 11)


def test_a_mistyped_dpid_does_not_empty_the_real_switch(rig):
    data = numbered("sat", "bt", f="sat")
    r = rig(data)
    rules = our_rules(r, "a")
    data["switches"]["a"]["dpid"] = 999
    del data["switches"]["b"], data["links"][-1]
    restart(r, data)
    eventually(lambda: not our_rules(r, "b"), 10)
    assert our_rules(r, "a") == rules


def test_a_flow_between_two_hosts_on_one_port_goes_back_out_of_it(virtual):
    hosts = {name: {"switch": "s", "port": 9} for name in ("h1", "h2")}
    flows = {"f": {"from": "h1", "to": "h2", "demand": 1, "path": ["s"]}}
    r = virtual(network("st") | {"hosts": hosts, "flows": flows})
    fields = {name: value for name, value, _ in r.scenario.flows["f"].match}
    assert r.do(lambda: r.plane.walk(Place("s", 9, ()), fields)) == [("s", 9, ())]
    assert r.flow("f")["state"] == "installed"


def test_a_mask_goes_on_guarding_until_the_narrower_rules_are_there(virtual):
    r = virtual(numbered("sat") | {"transport_vlans": [100, 103]})
    put(r, "gone", OLD_ENDS)
    tag = put(r, "kept", [("s", 12), ("a", 12)])[1]["tags"][0]
    r.do(lambda: r.switches["a"].set_port(13, True))
    eventually(lambda: exit_of(r, "a", 13, tag) is None)
    r.switches["a"].refuse = lambda mod: mod.command == 0  # Its table is full.
    r.api.call("DELETE", "/v1/circuits/gone")
    eventually(lambda: "refuses a rule" in (r.switch("a")["fault"] or ""))
    assert (exit_of(r, "a", 13, tag), exit_of(r, "s", 12)) == (None, ("a", 12))
    r.switches["a"].refuse = lambda _: False
    r.api.wait_until_ready()


def test_a_delete_that_fails_leaves_a_half_installed_circuit_whole(virtual):
    def prepare(network):
        for flow in list(network.plane.watched.values()):
            network.plane.unwatch(flow)
        network.switches["t"].refuse = lambda mod: mod.port and mod.match[0][0] == "in_port"

    ends = [{"switch": switch, "port": 11} for switch in "st"]
    data = numbered("st") | {"circuits": {"wire": {"ends": ends, "demand": 1}}}
    r = virtual(data, "--audit=500ms", prepare=prepare, ready=False)
    eventually(lambda: "t refused its rule" in (r.flow("wire")["reason"] or ""))
    assert (exit_of(r, "s", 11), exit_of(r, "t", 11)) == (("t", 11), None)
    r.switches["s"].refuse = lambda mod: mod.command != 0
    assert r.api.send("DELETE", "/v1/circuits/wire")[0] == 409
    r.switches["s"].refuse = r.switches["t"].refuse = lambda _: False
    eventually(lambda: exit_of(r, "t", 11) == ("s", 11), 10)
    assert r.api.send("DELETE", "/v1/circuits/wire")[0] == 204


def test_a_standby_that_takes_over_keeps_the_tags_reserved(tmp_path, database_server):
    with Pair(numbered("sat"), tmp_path, database_server, "--timeout=300ms") as r:
        old_tags = put(r, "old", OLD_ENDS)[1]["tags"]
        r.unplug("s")
        r.api.call("DELETE", "/v1/circuits/old")
        leader, standby = r.roles()
        leader.stop(kill=True)
        eventually(lambda: standby.client.send("GET", "/leader")[0] == 200)
        eventually(lambda: r.switch("a")["in_sync"] and r.switch("t")["in_sync"])
        # With so short a timeout, a busy machine can stall the request, which then answers 202.
        status, answer = put(r, "new", NEW_ENDS)
        assert status in (201, 202), answer
        tags = eventually(lambda: r.api.get("/v1/circuits/new")["tags"])
        assert set(old_tags).isdisjoint(tags)
        assert exit_of(r, "s", 11) is None
