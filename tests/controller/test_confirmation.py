"""Rounds end on proof from the data plane."""

import asyncio
import time
from random import Random

import pytest

from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Entry
from hitless.lab.switch import SimulatedSwitch
from hitless.rollout.observed.probing.pacing import MOST_A_SECOND, MOST_AT_ONCE
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, network, run, via

RED = ("eth_type", 0x800, 0xFFFF), ("ip_proto", 17, 255), ("udp_dst", 5001, 0xFFFF)


def lagging(network):
    network.switches["u"].lag = network.switches["w"].lag = 0.3


@pytest.mark.parametrize(
    ("condition", "stage"), [({"prepare": lagging}, "effect"), ({"queue": 0.2}, "emptying")]
)
@pytest.mark.parametrize("confirm", ["probes", "barriers"])
def test_probes_wait_out_what_the_timer_does_not(virtual, confirm, condition, stage):
    r = virtual(FIVE, f"--confirm={confirm}", **condition)
    eventually(lambda: {name: list(path) for name, path in r.plane.paths.items()} == OLD)
    if confirm == "barriers":
        r.plane.violations.clear()
        for paths in [NEW, OLD] * 5:
            assert r.plane.violations or all(t["timer"] for t in r.api.reroute(paths)["rounds"])
        assert r.plane.violations
        r.do(lambda: [*map(r.plane.unwatch, r.scenario.flows.values()), r.plane.violations.clear()])
        return
    record = r.api.reroute(NEW)
    assert record["state"] == "done" and not any(timing["timer"] for timing in record["rounds"])
    assert max(timing[stage] for timing in record["rounds"]) >= 0.19
    assert f'round_stage_duration_seconds_count{{stage="{stage}"}} 4' in r.api.get("/metrics")
    r.assert_on(NEW)


def test_an_undo_a_restart_and_a_deletion_wait_for_proof_too(virtual):
    r = virtual(prepare=lagging, queue=0.06)
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] >= 3)
    r.api.call("POST", f"/v1/reroutes/{name}/cancel")
    r.controller.stop(kill=True)
    r.controller.start()
    assert r.reaches(name)["state"] == "rolled_back"
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] >= 1)
    r.controller.stop(kill=True)
    r.controller.start()
    record = r.reaches(name)
    assert record["state"] == "done" and not any(timing["timer"] for timing in record["rounds"])
    r.assert_on(NEW)
    assert r.api.send("DELETE", "/v1/flows/blue")[0] == 204
    # Its first switch's rule goes first, which is no fault. Its last packet must still arrive.
    assert set(r.plane.violations) == {"blue is dropped at s"}
    r.plane.violations.clear()


def test_a_settle_that_is_given_stays_the_least_wait(virtual):
    record = virtual(FIVE, "--settle=80ms").api.reroute(NEW)
    assert [(t["settle"] >= 0.08, t["timer"]) for t in record["rounds"]] == [(True, False)] * 4


def test_no_flow_is_turned_onto_a_link_that_has_just_died_silently(virtual):
    r = virtual(FIVE, "--timeout=1s")
    r.do(lambda: r.plane.dead.add(("w", "v")))
    r.switches["s"].received.clear()
    status, answer = r.api.send("POST", "/v1/reroutes", {"paths": NEW})
    why = answer["detail"] if status == 409 else r.reaches(answer["id"])["reason"]
    assert "v – w" in why and "probes (w → v)" in why
    assert (r.link("v", "w")["state"], r.switches["s"].received) == ("silent", [])
    r.assert_on(OLD)
    r.do(r.plane.dead.clear)
    eventually(lambda: r.link("v", "w")["state"] == "up")
    assert r.reaches(r.start(NEW))["state"] == "done"


def test_a_link_that_is_silent_one_way_darkens_only_that_way(virtual):
    r = virtual(network("sat", there="sat", back="tas"), "--timeout=1s")
    r.do(lambda: r.plane.dead.add(("s", "a")))
    eventually(lambda: r.flow("there")["state"] == "down")
    assert "a – s has stopped passing probes" in r.flow("there")["reason"]
    assert r.flow("back")["state"] == "installed"


def test_a_link_that_never_passed_is_found_silent_although_its_far_end_returns_no_probes(virtual):
    def prepare(network):
        network.switches["b"].returns_packets = False
        network.plane.dead.add(("s", "b"))

    r = virtual(fan({"p": ("a", 1)}), "--timeout=1s", prepare=prepare)
    eventually(lambda: r.link("s", "b")["state"] == "silent")
    assert r.link("s", "b")["fault"] == "passes no probes (s → b)"


def test_a_link_so_busy_that_it_drops_every_probe_is_not_silent(rig):
    r = rig(fan({"p": ("a", 1)}), "--timeout=1s")
    r.do(lambda: r.plane.dead.update({("s", "a"), ("s", "b")}))
    port = r.scenario.network.port["a", "s"]

    def idle_one_is_silent():
        r.switches["a"].packets_in[port] += 50
        return r.link("s", "b")["state"] == "silent"

    eventually(idle_one_is_silent)
    r.do(lambda: r.plane.dead.add(("s", "c")))
    eventually(lambda: idle_one_is_silent() and r.link("s", "c")["state"] == "silent")
    assert r.link("s", "a")["state"] == "up"


def test_a_link_through_a_plain_bridge_that_drops_lldp_is_probed_all_the_same(rig):
    def prepare(network):
        for switch in (network.switches["s"], network.switches["b"]):
            switch.receive_frame = lambda port, frame, real=switch.receive_frame: (
                (frame[0] & 1 and port < 100) or real(port, frame)
            )

    r = rig(fan({"p": ("a", 1)}), prepare=prepare)
    record = r.api.reroute(via(p="b"))
    assert record["state"] == "done"
    assert not any(timing["timer"] or timing["unflushed"] for timing in record["rounds"])


@pytest.mark.parametrize("known", [True, False])
def test_a_marker_that_cannot_cross_holds_nothing_up_for_long_and_is_recorded(virtual, known):
    r = virtual(fan({"p": ("a", 1)}), "--timeout=60s" if known else "--timeout=1s")
    r.cut("s", "a") if known else r.do(lambda: r.plane.dead.add(("s", "a")))
    record = r.reaches(r.start(via(p="b")))
    assert record["state"] == "done"
    assert [timing["unflushed"] for timing in record["rounds"]] == [[], [["s", "a"]], []]


def test_a_canary_that_stays_old_stalls_the_round_and_names_the_switch(virtual):
    r = virtual(FIVE, "--timeout=1s")
    r.switches["u"].lag = 3600
    name = r.start(NEW)
    eventually(lambda: r.record(name)["reason"] == "switch u does not forward by its new rules yet")
    assert (r.record(name)["round"], r.paths()) == (1, OLD)
    r.switches["u"].lag = 0
    assert r.reaches(name)["state"] == "done"


@pytest.mark.parametrize(
    ("setting", "words"),
    [({"refuses_probe_rules": True}, "refuses"), ({"returns_packets": False}, "returns no probes")],
)
def test_a_switch_that_cannot_be_probed_falls_back_to_the_timer(rig, setting, words):
    r = rig(FIVE, "--timeout=1s", prepare=lambda n: vars(n.switches["u"]).update(setting))
    record = r.reaches(r.start(NEW))
    assert record["state"] == "done"
    assert [timing["timer"] for timing in record["rounds"][:2]] == [True, False]
    assert record["rounds"][0]["settle"] >= 0.05
    assert [r.switch(name)["confirmation"] for name in "us"] == ["timer", "probes"]
    assert {link["state"] for link in r.api.get("/v1/links")} == {"up"}
    assert words in run("status", HITLESS_URL=r.controller.url).stdout


def test_a_switch_with_no_neighbour_is_on_the_timer(virtual):
    r = virtual({"switches": ["s"], "flows": {"p": {"demand": 1, "path": ["s"]}}})
    assert (r.switch("s")["confirmation"], r.flow("p")["state"]) == ("timer", "installed")


def test_another_applications_rule_that_would_capture_a_flow_is_named(rig):
    r = rig(FIVE, "--audit=600s")
    r.do(lambda: r.plane.tables["w"].set((40000, RED), Entry(None, 7)))
    changes = r.plane.changes
    status, answer = r.api.send("POST", "/v1/reroutes?wait=true", {"paths": NEW})
    assert status == 409 and "on w (cookie=0x7,priority=40000," in answer["detail"]
    assert r.plane.changes == changes


@pytest.mark.parametrize(
    ("rule", "warns"),
    [
        ((40000, (*RED, ("udp_src", 9, 0xFFFF))), True),
        ((100, RED), False),
        ((40000, tuple(sorted((*RED, ("in_port", 3, 2**32 - 1))))), False),
    ],
)
def test_a_partial_overlap_is_a_warning_and_a_rule_out_of_the_way_is_nothing(virtual, rule, warns):
    r = virtual(FIVE, "--audit=600s")
    r.do(lambda: r.plane.tables["w"].set(rule, Entry(None, 7)))
    assert ("warnings" in r.api.call("POST", "/v1/plans", {"paths": NEW})) == warns
    record = r.api.reroute(NEW)
    assert record["state"] == "done"
    assert ("some of the packets of red" in str(record["plan"].get("warnings"))) == warns


@pytest.mark.parametrize("first", ["real", "impostor"])
def test_nothing_is_done_on_an_impostors_word(rig, first):
    r = rig(FIVE, "--timeout=1s")
    impostor = SimulatedSwitch("s", DataPlane(r.scenario.network), lambda *_: None, Random(0))
    if first == "impostor":
        r.unplug("s")
    task = r.do(lambda: asyncio.create_task(impostor.run(lambda: r.controller.openflow)))
    if first == "impostor":
        eventually(lambda: r.connected("s"))
        r.switches["s"].online = True
        r.logged("switch s connected anew")
        eventually(lambda: {link["state"] for link in r.api.get("/v1/links")} == {"up"})
    eventually(lambda: "claims its dpid too" in (r.switch("s")["fault"] or ""))
    assert r.reaches(r.start(NEW))["state"] == "done"
    r.assert_on(NEW)
    r.do(task.cancel)


def test_a_switch_that_restarts_beside_its_dead_connection_takes_over(rig):
    r = rig()
    r.switches["s"].silent = True
    r.switches["s"] = new = SimulatedSwitch("s", r.plane, r.network.emit, Random(0))
    task = r.do(lambda: asyncio.create_task(new.run(lambda: r.controller.openflow)))
    r.logged("switch s connected anew")
    assert (r.reaches(r.start(NEW))["state"], r.switch("s")["fault"]) == ("done", None)
    r.do(task.cancel)


def test_an_auxiliary_connection_does_not_replace_the_main_one(rig):
    r = rig()
    extra = SimulatedSwitch("s", DataPlane(r.scenario.network), lambda *_: None, Random(0))
    extra.auxiliary_id = 1
    task = r.do(lambda: asyncio.create_task(extra.run(lambda: r.controller.openflow)))
    eventually(lambda: extra.connected)
    assert (r.api.reroute(NEW)["state"], r.switch("s")["fault"]) == ("done", None)
    assert not extra.received
    r.do(task.cancel)


def test_probes_reach_no_host_and_one_that_is_replayed_or_forged_counts_for_nothing(rig):
    r, at_hosts, captured = rig(FIVE, "--timeout=1s"), [], []
    r.network.to_host = lambda port, frame: at_hosts.append(frame)
    assert r.api.reroute(NEW)["state"] == "done"
    s, port = r.switches["s"], r.scenario.network.port["s", "w"]
    real = s.receive_frame

    def intercept(number, frame):
        if number != port:
            return real(number, frame)
        captured.append(frame)
        real(1, frame)  # from h1
        real(port, frame[:40] + bytes([frame[40] ^ 1]) + frame[41:])

    s.receive_frame = intercept
    eventually(lambda: r.link("s", "w")["state"] != "up")
    assert (r.link("s", "w")["state"], at_hosts) == ("silent", []) and captured


def test_probes_are_bounded_for_each_switch_and_shared_by_flows(rig):
    r = rig(fan({f"f{i}": ("a", 0.1) for i in range(200)}))
    began, before = time.monotonic(), r.switches["t"].packets_in.total()
    assert r.api.reroute(via(**dict.fromkeys(r.scenario.flows, "b")))["state"] == "done"
    probes, seconds = r.switches["t"].packets_in.total() - before, time.monotonic() - began
    assert 0 < probes <= MOST_AT_ONCE + MOST_A_SECOND * seconds
    assert probes - r.switches["t"].markers_in <= 10 + 100 * seconds
