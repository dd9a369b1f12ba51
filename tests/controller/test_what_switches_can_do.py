"""Ids that fit, meters that are rounded, other rules in table 1, and `hitless check`."""

import json

import pytest

from hitless.lab.flow_table import GROUPS, METERS, Entry, group_key, meter_key
from tests.controller.test_other_switches import having
from tests.support.rig import Clock, eventually, network, run

PAIR = network("st", "sabt", p="st", q="st")


def ids(r, kind, switch="s"):
    keys = r.do(lambda: list(r.plane.tables[switch].entries))
    return sorted(key[1][0][1] for key in keys if key[0] == kind)


def all_served(r):
    states = lambda: {(f["policed"], f["protection"]) for f in r.api.get("/v1/flows")}  # noqa: E731
    eventually(lambda: states() == {(True, "full")})


def test_ids_fit_a_small_switch_and_leave_other_applications_alone(rig):
    def prepare(network):
        having(most_meters=2046, most_groups=64)(network)
        for key in (meter_key(1), meter_key(2046), group_key(60)):
            network.plane.tables["s"].set(key, Entry(None, band=(7, 7)))

    r = rig(PAIR, "--police", "--protect", "--audit=200ms", prepare=prepare)
    all_served(r)
    meters, groups = ids(r, METERS), ids(r, GROUPS)
    assert meters == [1, 2044, 2045, 2046] and groups == [56, 57, 60]
    r.controller.stop(kill=True)
    r.controller.start()
    r.api.wait_until_ready()
    all_served(r)
    assert (ids(r, METERS), ids(r, GROUPS)) == (meters, groups)
    r.cut("s", "t")
    eventually(lambda: r.flow("p")["carried_on"] == [*"sabt"])
    r.plane.leaving |= {"p", "q"}
    for name in "pq":
        r.api.call("DELETE", f"/v1/flows/{name}")
    eventually(lambda: (ids(r, METERS), ids(r, GROUPS)) == ([1, 2046], [60]))


def test_ids_that_are_given_replace_the_usual_ones_under_traffic(rig):
    r = rig(PAIR, "--police", "--protect")
    all_served(r)
    assert min(ids(r, METERS)) >= 16_384 and min(ids(r, GROUPS)) >= 0x48690000
    r.controller.stop()
    r.controller.start("--meter-ids=5-6", "--group-ids=0x10-0x1f")
    eventually(lambda: (ids(r, METERS), ids(r, GROUPS)) == ([5, 6], [16, 17]))
    all_served(r)
    third = r.api.call(
        "PUT", "/v1/flows/r", {"from": "s", "to": "t", "demand": 1, "match": {"udp_dst": 9}}
    )
    assert not third["policed"] and "no meter id left" in third["reason"]
    r.plane.leaving.add("p")
    r.api.call("DELETE", "/v1/flows/p")
    eventually(lambda: r.flow("r")["policed"])


@pytest.mark.parametrize("text", ["5", "9-3", "0-5", "a-b", "1-99999999999"])
def test_a_bad_range_of_ids_is_refused(text):
    done = run("serve", "net.yaml", "--meter-ids", text)
    assert done.returncode == 2 and "--meter-ids" in done.stderr and text in done.stderr


@pytest.mark.parametrize("how", ["refuses", "ignores"])
def test_a_switch_that_tells_no_features_gets_the_usual_ids(rig, how):
    r = rig(PAIR, "--police", "--protect", prepare=having(tells_features=how))
    all_served(r)
    assert ids(r, METERS) == [16_384, 16_385]
    assert not [line for line in r.controller.messages if "reports" in line]
    assert findings(r, "s")["room in table 0"]["ok"] is None and findings(r, "s")["meters"]["ok"]


@pytest.mark.parametrize("confirm", ["probes", "barriers"])
def test_a_rounded_meter_is_right_and_is_written_once(virtual, confirm):
    options = "--police", "--audit=1s", f"--confirm={confirm}"
    r = virtual(network("st", p="st"), *options, prepare=having(meter_step=384), lag=0.05)
    eventually(lambda: r.flow("p")["policed"])
    Clock.sleep(20)
    assert r.flow("p")["policed"] and r.switch("s")["in_sync"]
    assert not [line for line in r.controller.messages if line.startswith("switch s ")]
    r.api.call("PUT", "/v1/flows/p", {"demand": 5})
    Clock.sleep(5)
    flow = r.plane.watched["p"]
    assert (
        r.flow("p")["policed"] and r.plane.meter_at("s", (flow.priority, flow.match))[1] == 5376e3
    )


def test_a_rule_in_table_1_is_named_and_flows_are_taken_out_of_its_way(rig):
    r = rig(PAIR, "--protect", "--audit=200ms")
    eventually(lambda: r.flow("p")["protection"] == "full")
    rule = 32768, (("eth_type", 0x0800, 0xFFFF), ("metadata", 0, 0))
    r.plane.restarting.update("pq")
    r.do(lambda: r.plane.set("s", rule, Entry(None, cookie=7)))
    assert not r.plane.is_delivered("p")
    eventually(lambda: r.plane.is_delivered("p") and r.flow("p")["state"] == "installed")
    flow = r.flow("p")
    assert flow["protection"] == "none" and "cookie=0x7,table=1" in flow["protection_reason"]
    assert findings(r, "s")["table 1"]["ok"] is False
    r.do(lambda: r.plane.set("s", rule, None))
    eventually(lambda: r.flow("p")["protection"] == "full")


def findings(r, switch):
    return {own["need"]: own for own in r.api.get(f"/v1/switches/{switch}/check")["findings"]}


def test_a_check_tries_each_feature_and_leaves_the_switch_as_it_was(rig):
    def prepare(network):
        having("a", has_groups=False, has_meters=False, has_second_table=False)(network)
        network.switches["a"].takes_roles = False

    r = rig(PAIR, prepare=prepare)
    before = r.do(lambda: set(r.plane.tables["s"].entries))
    needs = "table 1", "fast-failover groups", "select groups", "meters", "roles"
    good, poor = findings(r, "s"), findings(r, "a")
    assert [good[need]["ok"] for need in (*needs, "probes", "room in table 0")] == [True] * 7
    assert [poor[need]["ok"] for need in needs] == [False] * 5
    assert good["fast-failover groups"] == {
        **{"need": "fast-failover groups", "ok": True, "for": "protection"},
        **{"advice": None, "in_use": False},
    }
    assert "--meter-ids" in poor["meters"]["advice"]
    assert r.do(lambda: set(r.plane.tables["s"].entries)) == before
    assert not [line for line in r.controller.messages if "repair" in line or "reports" in line]
    done = run("check", HITLESS_URL=r.controller.url)
    assert done.returncode == 0 and "Nothing in use fails on 4 switches" in done.stdout
    assert run("check", "x", HITLESS_URL=r.controller.url).returncode == 2

    r.api.call("PUT", "/v1/flows/p", {"path": [*"sabt"], "protect": True})
    done = run("check", "a", "s", "--json", HITLESS_URL=r.controller.url)
    failed = [own for own in json.loads(done.stdout)["findings"] if own["ok"] is False]
    assert done.returncode == 1 and {own["switch"] for own in failed} == {"a"}
    r.unplug("b")
    assert [findings(r, "b")[need]["ok"] for need in ("a connection", "meters")] == [False, None]


def circuit(vlan, **more):
    ends = [{"switch": switch, "port": 9} | ({"vlan": vlan} if vlan else {}) for switch in "st"]
    return {"ends": ends, "demand": 1, "path": [*"st"], **more}


def test_a_bypass_that_would_drop_full_frames_says_so_beforehand(rig):
    r = rig(network("st", "sabt") | {"circuits": {"c": circuit(10, protect=True)}})
    reason = eventually(
        lambda: r.flow("c")["protection"] == "full" and r.flow("c")["protection_reason"]
    )
    assert "the link a – s has an MTU of 1500, and needs 1504" in reason
    assert "needs 1504 for a bypass of c" in findings(r, "a")["the MTU of a – b"]["advice"]
    assert findings(r, "s")["the MTU of s – t"]["ok"]
    assert "BFD" in findings(r, "s")["ports that go down with their links"]["advice"]
    r.cut("s", "t")
    eventually(lambda: "it loses its largest packets" in (r.flow("c")["reason"] or ""))


def test_links_that_are_wide_enough_for_the_tags_raise_no_objection(virtual):
    def prepare(world):
        world.plane.mtu = dict.fromkeys(world.network.link, 1508)

    data = network("st", "sabt") | {"circuits": {"c": circuit("10-20", protect=True, mtu=1500)}}
    r = virtual(data, prepare=prepare)
    eventually(lambda: r.flow("c")["protection"] == "full")
    assert (r.flow("c")["reason"], r.flow("c")["protection_reason"]) == (None, None)


def test_a_range_needs_room_for_two_tags(rig):
    r = rig(network("st") | {"circuits": {"whole": circuit(None)}})
    assert "needs 1504 for whole" in findings(r, "s")["the MTU of s – t"]["advice"]
    r.plane.leaving |= {"whole", "whole:back"}
    r.api.call("DELETE", "/v1/circuits/whole")
    status, answer = r.api.send("PUT", "/v1/circuits/c", circuit("10-20", mtu=1500))
    assert status == 409 and "the link s – t has an MTU of 1500" in answer["detail"]
    assert "needs 1504" in answer["detail"]
    assert r.api.send("PUT", "/v1/circuits/c", circuit("10-20", mtu=1496))[0] == 201


def test_a_check_finds_at_once_that_an_mtu_has_been_raised(rig):
    r = rig(network("st") | {"circuits": {"whole": circuit(None)}})
    assert findings(r, "s")["the MTU of s – t"]["ok"] is False
    r.plane.mtu = dict.fromkeys(r.scenario.network.link, 1504)
    assert findings(r, "s")["the MTU of s – t"]["ok"]
