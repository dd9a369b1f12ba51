"""What loses packets, or leaves flows dark, unless the controller believes only the network."""

from contextlib import nullcontext

import pytest

from hitless.lab import private
from hitless.rollout.intent.jobs import ENDED
from scripts.benchmarks.conditions import crowded_cache
from scripts.benchmarks.failures import Failures
from scripts.benchmarks.loss import rebalance_by_measured_rates
from tests.support.real import assert_no_loss, assert_rules, ofctl, state_of
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, network, via

pytestmark = pytest.mark.mininet


def lost_in(lab, api, reroutes):
    with lab.traffic() as losses:
        for turn in range(reroutes):
            assert api.reroute((NEW, OLD)[turn % 2])["state"] == "done"
    assert min(loss.sent for loss in losses.values()) > 0
    return sum(loss.lost for loss in losses.values())


@pytest.mark.parametrize(
    ("setting", "reroutes", "crowded"),
    [({"burst": 55}, 8, False), ({"lags": {"u": 0.3, "w": 0.3}}, 2, False), ({}, 6, True)],
    ids=["bursts", "lag", "cache"],
)
def test_probes_lose_nothing_where_the_timer_does(start, setting, reroutes, crowded):
    lab, controller, api = start(FIVE, **setting)
    with crowded_cache() if crowded else nullcontext():
        assert lost_in(lab, api, reroutes) == 0
        controller.stop()
        # A fast machine may sweep this cache within 50 ms, so there the timer is shorter.
        controller.start("--confirm=barriers", *["--settle=10ms"] * crowded)
        api.wait_until_ready()
        eventually(lambda: lost_in(lab, api, reroutes), 120)


def outcome(api, paths):
    status, answer = api.send("POST", "/v1/reroutes", {"paths": paths})
    if status == 409:
        return "refused", answer["detail"]
    eventually(lambda: state_of(api, answer["id"]) in ENDED)
    record = api.get(f"/v1/reroutes/{answer['id']}")
    return record["state"], record["reason"]


def link_state(api, *ends):
    return next(link["state"] for link in api.get("/v1/links") if set(link["ends"]) == set(ends))


def test_no_flow_is_turned_onto_what_would_swallow_it(start):
    lab, _, api = start(FIVE, "--timeout=2s", "--audit=600s")
    port = lab.interface(("w", "v"))
    faults = [
        (lambda on: lab.silence(("w", "v"), on), "v – w"),
        (lambda on: ofctl("mod-port", "w", port, "no-forward" if on else "forward"), "v – w"),
        (
            lambda on: private.run(
                "ovs-vsctl", "set", "interface", port, f"bfd:enable={on}".lower()
            ),
            "v – w",
        ),
    ]
    with lab.traffic() as losses:
        for number, (fault, words) in enumerate(faults):
            fault(True)
            if number:
                eventually(lambda: link_state(api, "v", "w") == "down")
            state, why = outcome(api, NEW)
            assert state != "done" and words in why
            fault(False)
            eventually(lambda: link_state(api, "v", "w") == "up")
        ofctl("add-flow", "w", "priority=40000,udp,tp_dst=5001,actions=drop")
        state, why = outcome(api, NEW)
        assert state != "done" and "priority=40000" in why and "udp_dst=5001" in why
    assert_no_loss(losses)
    assert_rules(lab, OLD)


def test_a_second_bridge_with_the_ingress_dpid_changes_nothing(start):
    lab, controller, api = start(FIVE)
    settings = "datapath_type=netdev", "protocols=OpenFlow13", f"other-config:datapath-id={1:016x}"
    private.run("ovs-vsctl", "add-br", "twin", "--", "set", "bridge", "twin", *settings)
    private.run("ovs-vsctl", "set-controller", "twin", f"tcp:{controller.openflow}")
    eventually(lambda: "claims its dpid" in (api.get("/v1/switches")[0]["fault"] or ""))
    assert lost_in(lab, api, 3) == 0
    assert_rules(lab, NEW)


def test_an_overloaded_link_is_not_taken_for_a_silent_one(start):
    lab, _, api = start(fan({"p": ("a", 8), "q": ("b", 1)}, capacity=10), "--heal", "--timeout=1s")
    shaping = "tbf", "rate", "100kbit", "burst", "1600", "limit", "3000"
    device = lab.interface(("s", "a"))
    private.run("tc", "qdisc", "replace", "dev", device, "root", "handle", "1:", *shaping)
    private.run("tc", "qdisc", "replace", "dev", device, "parent", "1:1", "pfifo", "limit", "3")
    with lab.traffic() as losses:
        # An idle link that dies at the same time shows that there has been time for a verdict.
        for middle in "cd":
            lab.silence(("s", middle))
            eventually(lambda middle=middle: link_state(api, "s", middle) == "silent")
        assert link_state(api, "s", "a") == "up"
    assert losses["p"].lost > 0.9 * losses["p"].sent and api.get("/v1/reroutes") == []


def test_rules_that_the_framework_cannot_parse_have_no_effect(start):
    lab, controller, api = start(FIVE, connect=False)
    lab.connect(f"tcp:{controller.openflow}")
    ofctl("add-meter", "w", "meter=1,pktps,band=type=drop,rate=10")
    ofctl("add-flow", "w", "priority=50000,dl_type=0x9999,reg3=1,actions=controller(meter_id=1)")
    many = "".join(
        f"priority=30000,ip,nw_dst=11.0.{n >> 8}.{n & 255},actions=drop\n" for n in range(30_000)
    )
    private.run("ovs-ofctl", "-O", "OpenFlow13", "add-flows", "u", "-", text=many)
    api.wait_until_ready()
    assert outcome(api, NEW) == ("done", None)
    assert_rules(lab, NEW)


def test_flows_come_back_after_random_failures(start):
    data = network("sat", "sbt", "sct", "ab", "bc", there="sat", back="tbs", across="abc")
    lab, _, api = start(
        data, "--heal", "--timeout=1s", "--hold-down=500ms", lags=dict.fromkeys("sabct", 0)
    )
    assert Failures(lab, api, seed=1).run(7) >= 3


def test_a_rebalance_by_measured_rates_ends_the_loss_on_a_hot_link():
    before, after = rebalance_by_measured_rates()
    assert before["heavy"].lost + before["light"].lost > 0 == before["other"].lost
    assert_no_loss(after)


def test_probes_work_beside_the_switches_own_lldp_agent(start):
    lab, controller, api = start(FIVE, "--timeout=1s", connect=False)
    settings = [
        ("--", "set", "interface", lab.interface(arc), "lldp:enable=true")
        for arc in lab.scenario.network.link
    ]
    private.run("ovs-vsctl", *(word for words in settings for word in words))
    lab.connect(f"tcp:{controller.openflow}")
    api.wait_until_ready(20)
    assert lost_in(lab, api, 5) == 0
    assert {link["state"] for link in api.get("/v1/links")} == {"up"}
    assert not any(t["timer"] for record in api.get("/v1/reroutes") for t in record["rounds"])


def test_a_small_reroute_in_large_tables_is_read_back_and_sees_a_foreign_rule(start):
    """There the tables are counted, and only the rules that changed are listed."""
    crowd = {f"{middle}{n}": (middle, 0) for middle in "ab" for n in range(250)}
    lab, controller, api = start(fan({"p": ("a", 5), **crowd}), "--audit=600s")
    with lab.traffic() as losses:
        for middle in "bababa":
            assert outcome(api, via(p=middle)) == ("done", None)
        ofctl("add-flow", "b", "priority=40000,udp,actions=drop")
        state, why = outcome(api, via(p="b"))
    assert state != "done" and "priority=40000" in why
    assert_no_loss(losses)
    assert not [line for line in controller.messages if "repair" in line or "reports" in line]
