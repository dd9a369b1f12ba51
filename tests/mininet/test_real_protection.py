"""Bypasses on Open vSwitch, with packets counted."""

import json
import re
import time
from ipaddress import IPv4Address

import pytest

from hitless.lab import private
from tests.support import manual
from tests.support.real import assert_no_loss, ofctl, state_of
from tests.support.rig import ENDED, eventually, network, run, scenario_data

pytestmark = pytest.mark.mininet

BRIEF = 0.5
"""Far above a failover, and below what finding a fault and healing it would take without one."""
ENDS = {"whole": {"port": 11}, "tagged": {"port": 12, "vlan": 100}}


def ring(flows=1):
    """Every bypass turns back at an end. There is a circuit for each pair of kinds of end."""
    data = network("sabt", "scdt", **{f"f{number}": "sabt" for number in range(flows)})
    for number, flow in enumerate(data["flows"].values()):
        flow["demand"] = 0.5 if number % 50 == 0 else 0
    data["flows"]["vlan"] = {
        "demand": 0.5,
        "path": [*"tbas"],
        "match": {"vlan_vid": 7, "udp_dst": 9},
    }
    pairs = [("whole", "whole"), ("tagged", "tagged"), ("whole", "tagged")]
    data["circuits"] = {
        f"c{number}": {
            "ends": [
                {"switch": s, **ENDS[kind], "port": ENDS[kind]["port"] + 2 * number}
                for s, kind in zip("st", pair, strict=True)
            ],
            "demand": 0.5,
            "path": [*"sabt"],
        }
        for number, pair in enumerate(pairs)
    }
    return data


def services(api):
    return api.get("/v1/flows") + api.get("/v1/circuits")


def all_protected(api):
    eventually(lambda: {(s["protection"], s["reason"]) for s in services(api)} == {("full", None)})


def groups(lab):
    return {
        name: ofctl("dump-groups", bridge).count("group_id") for name, bridge in lab.bridges.items()
    }


def is_failed_over(lab, switch):
    lines = ofctl("dump-groups", lab.bridges[switch]).splitlines()
    return any("type=ff" in line and line.count("bucket=") == 1 for line in lines)


def assert_brief(losses, longest=BRIEF):
    assert min(loss.sent for loss in losses.values()) > 0
    assert max(loss.outage for loss in losses.values()) < longest
    assert not any(loss.strayed for loss in losses.values())


def test_every_link_is_ridden_out_with_no_controller_and_a_restart_rewrites_nothing(start):
    lab, controller, api = start(ring(200), "--protect")
    all_protected(api)
    controller.stop(kill=True)
    for link in ("sa", "ab", "bt"):
        with lab.traffic(customer_vlan=9) as losses:
            lab.set_link(tuple(link), False)
            time.sleep(1.5 * BRIEF)
        assert_brief(losses)
        lab.set_link(tuple(link), True)
    before = ofctl("dump-group-stats", lab.bridges["a"]).count("duration=0.")
    controller.start()
    api.wait_until_ready()
    all_protected(api)
    assert not before and "duration=0." not in ofctl("dump-group-stats", lab.bridges["a"])
    assert not [line for line in controller.messages if "repair" in line or "reports" in line]


def test_with_the_manuals_bfd_a_switch_fails_over_from_a_silent_link_by_itself(start):
    lab, controller, api = start(network("st", "sat", p="st"), "--protect", "--hold-down=1s")
    (command,) = manual.blocks("Links that fail with their ports up", "sh", "protection")
    ports = [lab.interface(arc) for arc in (("s", "t"), ("t", "s"))]
    for port in ports:
        private.run("sh", "-c", command.replace("eth1", port))
    for port in ports:
        private.run("ovs-vsctl", "wait-until", "interface", port, "bfd_status:forwarding=true")
    eventually(lambda: (f := api.get("/v1/flows/p"))["carried_on"] == [*"st"] and not f["reason"])
    all_protected(api)
    with lab.traffic() as losses:
        checked = run("check", "--json", HITLESS_URL=controller.url)
    assert_no_loss(losses)
    findings = json.loads(checked.stdout)["findings"]
    assert checked.returncode == 0 and not [own for own in findings if own["ok"] is False]
    assert [own["ok"] for own in findings if own["need"] in ("meters", "table 1")] == [True] * 6
    controller.stop(kill=True)
    with lab.traffic() as losses:
        lab.silence(("s", "t"))
        time.sleep(3)
    assert losses["p"].lost
    assert_brief(losses, 2)


def test_switching_it_on_and_off_a_silent_link_and_its_return(start):
    lab, _, api = start(ring(), "--timeout=1s", "--hold-down=1s", "--audit=1s")

    def put(protect):
        for service in services(api):
            kind = "circuits" if "ends" in service else "flows"
            answer = api.call("PUT", f"/v1/{kind}/{service['name']}", {"protect": protect})
            assert answer["protection"] == ("full" if protect else None)

    with lab.traffic() as losses:
        put(True)
    assert_no_loss(losses)
    lab.silence(("a", "b"))
    eventually(lambda: "on a bypass" in (api.get("/v1/flows/f0")["reason"] or ""))
    assert is_failed_over(lab, "a")
    time.sleep(0.1)  # The group has been acknowledged, and the datapath's cache follows.
    with lab.traffic() as losses:
        lab.silence(("a", "b"), False)
        eventually(lambda: not is_failed_over(lab, "a"))
        time.sleep(0.2)
    assert_no_loss(losses)
    installed = groups(lab)
    ofctl("del-groups", lab.bridges["a"])
    eventually(lambda: groups(lab) == installed)
    all_protected(api)
    with lab.traffic() as losses:
        put(False)
        eventually(lambda: not any(groups(lab).values()))
    assert_no_loss(losses)
    eventually(
        lambda: "table=1" not in "".join(ofctl("dump-flows", b) for b in lab.bridges.values())
    )


def test_every_link_of_abilene_is_cut_in_turn_in_the_middle_of_a_reroute(start):
    data = scenario_data("abilene")
    for flow in data["flows"].values():
        flow["demand"] /= 4
    lab, _, api = start(data, "--protect", "--hold-down=0")
    ways = [{name: flow.path for name, flow in lab.scenario.flows.items()}, lab.scenario.reroute]
    for number, link in enumerate(lab.scenario.network.links):
        eventually(lambda: {link["state"] for link in api.get("/v1/links")} == {"up"})
        eventually(lambda: not any(is_failed_over(lab, switch) for switch in lab.bridges))
        all_protected(api)
        eventually(lambda: api.send("GET", "/readyz")[0] == 200)
        paths = ways[(number + 1) % 2]
        with lab.traffic() as losses:
            job = api.call("POST", "/v1/reroutes", {"paths": paths})["id"]
            time.sleep(0.02 * (number % 5))
            lab.set_link(link.ends, False)
            time.sleep(1.2 * BRIEF)
            eventually(lambda: "down" in {link["state"] for link in api.get("/v1/links")})
        lab.set_link(link.ends, True)
        eventually(lambda job=job: state_of(api, job) in ENDED)
        assert_brief(losses)


def test_a_heal_takes_flows_off_their_bypass_without_losing_a_packet(start):
    lab, controller, api = start(ring(200), "--protect", "--heal")
    all_protected(api)
    controller.stop(kill=True)
    lab.set_link(("a", "b"), False)
    time.sleep(BRIEF)
    with lab.traffic(customer_vlan=9) as losses:
        controller.start()
        eventually(lambda: not any("a" in service["path"] for service in services(api)))
        eventually(lambda: not api.get("/v1/reroutes?ended=false"))
    assert_no_loss(losses)


def test_no_host_can_send_a_frame_into_a_bypass(start):
    lab, _, api = start(ring(), "--protect")
    all_protected(api)
    tags = {
        int(tag)
        for b in lab.bridges.values()
        for tag in re.findall(r"in_port=\d+,dl_vlan=(40\d\d)", ofctl("--no-names", "dump-flows", b))
    }
    flow, bridge = lab.scenario.flows["f0"], lab.bridges["s"]
    port = lab.scenario.network.hosts[flow.source].port
    fields = {name: value for name, value, _ in flow.match}
    source, target = (IPv4Address(fields[name]) for name in ("ipv4_src", "ipv4_dst"))
    header = f"in_port={port},udp,nw_src={source},nw_dst={target},udp_dst={fields['udp_dst']}"

    def is_dropped(frame):
        return "Datapath actions: drop" in private.run("ovs-appctl", "ofproto/trace", bridge, frame)

    assert len(tags) >= 3 and not is_dropped(header)
    assert all(is_dropped(f"{header},dl_vlan={tag}") for tag in tags)


@pytest.mark.parametrize("flows", [2, 200])
def test_a_drain_takes_flows_off_a_bypass_that_is_in_use(start, flows):
    data = network("st", "sat", "sbct", **{f"f{number}": "st" for number in range(flows)})
    for number, flow in enumerate(data["flows"].values()):
        flow["demand"] = 0.5 if number % 50 < 2 else 0
    lab, _, api = start(data, "--protect")
    all_protected(api)
    lab.set_link(("s", "t"), False)
    eventually(lambda: {"".join(s["carried_on"] or "") for s in services(api)} == {"sat"})
    time.sleep(0.1)  # The group has been acknowledged, and the datapath's cache follows.
    with lab.traffic() as losses:
        assert api.call("POST", "/v1/drains?wait=true", {"links": [["s", "a"]]})["state"] == "done"
        lab.set_link(("s", "a"), False)
        time.sleep(0.2)
    assert_no_loss(losses)
    assert {"".join(s["carried_on"]) for s in services(api)} == {"sbct"}
