"""Bypasses on Open vSwitch, with packets counted."""

import time

import pytest

from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import eventually, network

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
