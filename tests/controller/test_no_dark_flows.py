"""Sequences of faults after which a flow must be delivered, and the status true."""

import os
import resource
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hitless.lab import wire
from hitless.lab.flow_table import Entry
from hitless.rollout.rules.flows import rule_of
from tests.support.rig import TOPOLOGIES, eventually, fan, network, via

needs_proc = pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="needs /proc")


def drain(r, **what):
    return r.api.send("POST", "/v1/drains?wait=true", what)


def stopped_worker(r):
    """The pid of the first planning process, which is made to stand still."""
    pid = r.controller.process.pid
    (worker,) = eventually(lambda: Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    eventually(lambda: "openflow.worker" in Path(f"/proc/{worker}/cmdline").read_text())
    os.kill(int(worker), signal.SIGSTOP)
    return int(worker)


def test_a_switch_that_dies_silently_and_then_a_link(virtual):
    r = virtual(
        network("sat", "sbt", "scdt", f="sat"), "--heal", "--timeout=1s", "--hold-down=600s"
    )
    r.power_off("a")
    last = r.heals_off("f", "a")[-2]
    r.cut(last, "t")
    r.heals_off("f", "a", last)


def test_neighbours_that_notice_a_dead_switch_one_after_another(virtual):
    r = virtual(network("sat", "act", "sbdet", f="sat"), "--heal", "--timeout=600s")
    r.power_off("a")
    r.cut("a", "t")
    eventually(lambda: r.api.get("/v1/reroutes"))
    r.cut("a", "s")
    r.cut("a", "c")
    eventually(lambda: r.plane.paths["f"] == tuple("sbdet"))


@pytest.mark.parametrize("fault", ["full", "hung"])
def test_each_flow_heals_by_itself_round_a_switch_that_will_not_have_it(virtual, fault):
    data = network("abd", "acd", "aed", "be", there="abd", back="dba", other="ba")
    r = virtual(data, "--heal", "--timeout=600s", "--hold-down=600s")
    r.switches["c"].refuse = lambda mod: mod.command == wire.ADD
    r.switches["c"].silent = fault == "hung"
    r.cut("a", "b")
    eventually(lambda: all("e" in path for path in r.paths().values()))
    for name in r.scenario.flows:
        r.heals_off(name, "c")
    assert len(r.api.get("/v1/reroutes")) <= 9


def test_a_cancel_leaves_traffic_where_it_is_delivered(virtual):
    r = virtual(fan({"f": ("a", 1)}), "--timeout=1s")

    def die(_):
        r.switches["a"].disconnect()
        r.network.set_link(("s", "a"), False)

    r.switches["a"].refuse = die
    stalled = r.api.reroute(via(f="b"))
    assert stalled["state"] == "stalled"
    record = r.api.call("POST", f"/v1/reroutes/{stalled['id']}/cancel?wait=true")
    assert record["state"] == "done" and "f stays where it is" in record["reason"]
    r.comes_to(via(f="b"))


def test_a_cancel_does_not_go_back_onto_a_link_that_died_unnoticed(virtual):
    r = virtual(fan({"f": ("a", 1), "g": ("c", 1)}), "--timeout=2s")
    r.switches["s"].refuse = lambda _: r.plane.dead.add(("s", "a"))
    name = r.start(via(f="b", g="d"))
    eventually(lambda: r.paths() == via(f="b", g="d"))
    status = r.api.send("POST", f"/v1/reroutes/{name}/cancel")[0]
    state = r.reaches(name)["state"]
    assert state == ("done" if status == 409 else "superseded")
    r.comes_to(via(f="b", g="d" if status == 409 else "c"))


@pytest.mark.parametrize("heal", [["--heal"], []])
def test_a_flow_gets_out_of_a_reroute_that_is_stalled_for_another(virtual, heal):
    r = virtual(network("sat", "sbt", "sct", "xpy", "xqy", f="sat", g="xpy"), *heal)
    r.drop_at_next_rule("q")
    stalled = r.api.reroute({"f": list("sbt"), "g": list("xqy")})
    assert stalled["state"] == "stalled"
    r.cut("s", "b")
    eventually(lambda: "undoing" in r.api.get(f"/v1/reroutes/{stalled['id']}")["reason"])
    r.cut("s", "a")
    if not heal:
        eventually(lambda: r.flow("f")["state"] == "down")
        r.start(via(f="c"))
    r.comes_to(via(f="c"))
    r.switches["q"].online = True
    assert r.reaches(stalled["id"])["state"] == "rolled_back"
    r.comes_to({"g": list("xpy")})


def test_a_heal_takes_back_the_room_that_a_stalled_reroute_is_not_using(virtual):
    data = network("sat", "sbt", "sct", "xpy", "xqy", capacity=1, f="sat", g="sct", h="xpy")
    r = virtual(data, "--heal")
    r.drop_at_next_rule("q")
    assert r.api.reroute({"g": list("sbt"), "h": list("xqy")})["state"] == "stalled"
    r.cut("s", "a")
    r.comes_to(via(f="b", g="c"))


def test_a_heal_moves_a_bystander_to_make_room(virtual):
    data = network("sat", "sbt", capacity=2, f="sat", g="bt")
    data["links"] += network("bdt", capacity=1)["links"]
    data["flows"]["f"]["demand"] = 2
    r = virtual(data, "--heal")
    r.cut("s", "a")
    r.comes_to({"f": list("sbt"), "g": list("bdt")})


def test_heals_and_drains_pass_a_full_queue(virtual):
    r = virtual(
        network("sat", "sbt", "sct", "xpy", "xqy", f="sat", g="xpy"), "--heal", "--timeout=600s"
    )
    r.switches["x"].silent = True
    statuses = [
        r.api.send("POST", "/v1/reroutes", {"paths": {"g": list("xqy")}})[0] for _ in range(258)
    ]
    assert statuses == [202] * 257 + [503]
    r.cut("s", "a")
    middle = r.heals_off("f", "a")[1]
    assert drain(r, switches=[middle])[1]["state"] == "done"
    r.heals_off("f", "a", middle)


@needs_proc
def test_heals_and_other_requests_pass_a_long_planning_job_without_starving_it(rig):
    r = rig(fan(dict.fromkeys("pqr", ("a", 1)) | {"f": ("b", 1), "g": ("c", 1)}), "--heal")
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(r.api.reroute, via(p="d", q="d", r="d"))
        worker = stopped_worker(r)
        r.cut("s", "b")
        r.heals_off("f", "b")
        for middle in "dac":
            assert r.api.reroute(via(g=middle))["state"] == "done"
        os.kill(worker, signal.SIGCONT)
        assert slow.result()["state"] == "done"
    assert "hitless_planning_duration_seconds_count 4.0" in r.api.get("/metrics")


def test_independent_requests_run_together_and_competing_ones_keep_their_order(virtual):
    r = virtual(fan({"p": ("a", 60), "q": ("b", 60), "r": ("c", 60), "x": ("c", 1)}))
    r.switches["s"].silent = True
    p, x, q, late = (
        r.start(via(**move)) for move in ({"p": "d"}, {"x": "b"}, {"q": "a"}, {"r": "a"})
    )
    assert [r.record(name)["state"] for name in (p, x, q, late)] == ["running"] * 2 + ["queued"] * 2
    r.switches["s"].silent = False
    assert [r.reaches(name)["state"] for name in (p, x, q, late)] == ["done"] * 3 + ["failed"]
    r.assert_on(via(p="d", q="a", r="c", x="b"))


def test_a_refused_drain_of_an_ingress_in_doubt_removes_nothing(virtual):
    r = virtual(fan({"f": ("a", 1)}))
    r.drop_at_next_rule("s")
    stalled, rules = r.api.reroute(via(f="b")), r.flow_rules()
    assert drain(r, switches=["s"])[0] == 409
    assert (r.record(stalled["id"])["state"], r.flow_rules()) == ("stalled", rules)
    assert r.flow("f")["state"] == "moving"


def test_a_flow_in_doubt_is_counted_on_both_ways_across_a_restart_and_can_move_on(virtual):
    r = virtual(network("sxat", "xbt", "sct", f="sxat"), "--timeout=1s")
    r.drop_at_next_rule("x")
    stalled = r.api.reroute({"f": list("sxbt")})
    r.switches["c"].refuse = lambda _: True
    assert drain(r, switches=["x"])[1]["state"] == "rolled_back"
    assert r.record(stalled["id"])["state"] == "superseded"
    r.controller.stop(kill=True)
    r.controller.start()
    assert [r.link("x", end)["load"] for end in "ab"] == [[0, 1], [0, 1]]
    r.switches["c"].refuse = lambda _: False
    assert r.reaches(r.start({"f": list("sct")}))["state"] == "done"
    r.switches["x"].online = True
    eventually(lambda: r.switch("x")["in_sync"])
    r.assert_on({"f": list("sct")})


@pytest.mark.parametrize("fault", ["refuses the undo", "hangs"])
def test_a_connected_switch_that_holds_up_an_undo_can_be_drained_by_name(virtual, fault):
    r = virtual(fan({"f": ("a", 1)}), "--timeout=1s")
    r.switches["s"].refuse = lambda _: True

    def balk(mod):
        r.switches["b"].silent = fault == "hangs" and mod.command == wire.ADD
        return mod.command != wire.ADD

    r.switches["b"].refuse = balk
    name = r.api.reroute(via(f="b"))["id"]
    r.api.call("POST", f"/v1/reroutes/{name}/cancel")
    eventually(
        lambda: (now := r.record(name))["state"] == "stalled" and "switch b" in now["reason"]
    )
    assert drain(r, switches=["b"])[1]["state"] == "done"
    assert r.record(name)["state"] == "rolled_back"
    r.api.wait_until_ready()
    r.comes_to(via(f="a"))


def test_a_state_that_is_over_capacity_starts_with_a_warning(virtual):
    r = virtual(fan({"p": ("a", 60), "q": ("b", 60)}), "--timeout=1s")
    r.api.reroute(via(p="c"))
    r.controller.stop()
    r.file.write_text(r.file.read_text().replace('"c"], "capacity": 100', '"c"], "capacity": 50'))
    r.controller.start()
    r.logged("s → c carries 60 Mbit/s of 50 Mbit/s")
    assert r.reaches(r.start(via(p="a")))["state"] == "done"


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_raises_the_alarm_and_the_heal_follows_when_it_is_freed(rig):
    r = rig(fan({"f": ("a", 1)}), "--heal")
    pid = r.controller.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    r.cut("s", "a")
    r.logged("no flow can be moved or healed: the state file cannot be written")
    assert (r.api.send("GET", "/readyz")[0], r.flow("f")["state"]) == (503, "down")
    assert "hitless_state_writable 0.0" in r.api.get("/metrics")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    r.heals_off("f", "a")
    r.api.wait_until_ready()


def test_a_pending_flow_that_a_switch_refuses_can_be_rerouted(virtual):
    def prepare(network):
        network.switches["a"].refuse = lambda _: True

    r = virtual(fan({"f": ("a", 1)}), "--audit=600s", ready=False, prepare=prepare)
    eventually(lambda: "switch a refused" in (r.flow("f")["reason"] or ""))
    assert r.api.reroute(via(f="b"))["state"] == "done"
    r.assert_on(via(f="b"))


def test_a_demand_and_then_a_path_both_hold_behind_another_job(rig):
    r = rig(fan({"f": ("a", 1)}))
    r.switches["s"].silent = True
    r.start(via(f="b"))
    with ThreadPoolExecutor(2) as pool:
        for number, body in enumerate(({"demand": 0.5}, {"path": ["s", "c", "t"]}), 1):
            pool.submit(r.api.call, "PUT", "/v1/flows/f", body)
            eventually(lambda number=number: f"requests_queued {number}.0" in r.api.get("/metrics"))
        r.switches["s"].silent = False
    assert (r.flow("f")["demand"], r.flow("f")["path"]) == (0.5, ["s", "c", "t"])


def test_a_flow_through_an_absent_switch_is_listed_and_can_be_withdrawn(virtual):
    r = virtual(fan({"f": ("a", 1)}))
    r.unplug("b")
    status, record = r.api.send("PUT", "/v1/flows/new", {"demand": 5, "path": ["s", "b", "t"]})
    assert (status, r.flow("new")["state"], list(r.paths())) == (202, "pending", ["f", "new"])
    assert r.api.send("DELETE", "/v1/flows/new")[0] == 204
    assert (r.record(record["id"])["state"], r.link("s", "b")["load"]) == ("rolled_back", [0, 0])
    r.switches["b"].online = True
    r.api.wait_until_ready()
    r.assert_on(via(f="a"))


def test_a_flow_with_no_path_left_reads_down_until_there_is_one(virtual):
    r = virtual(network("sat", f="sat"), "--heal")
    r.cut("s", "a")
    eventually(lambda: "no other path" in (r.flow("f")["reason"] or ""))
    assert r.flow("f")["state"] == "down" and "a – s is down" in r.flow("f")["reason"]
    assert [record["state"] for record in r.api.get("/v1/reroutes")] == ["failed"]
    assert 'hitless_flows{state="down"} 1.0' in r.api.get("/metrics")
    r.do(lambda: r.network.set_link(("s", "a"), True))
    r.comes_to({"f": list("sat")})


def test_a_flow_whose_host_is_unplugged_reads_down(virtual):
    r = virtual()
    r.do(lambda: r.switches["t"].set_port(1, False))
    assert "to the host h2, is down" in eventually(lambda: r.flow("red")["reason"])


def test_a_switch_that_is_cut_off_from_the_controller_is_still_seen_to_forward(virtual):
    r = virtual(fan({"f": ("a", 1), "g": ("b", 1)}), "--timeout=1s")
    r.unplug("a")
    r.unplug("b")
    r.power_off("b")
    eventually(lambda: r.flow("g")["state"] == "down")
    assert r.flow("f")["state"] == "installed"


def test_a_rule_that_is_overwritten_under_another_cookie_is_named(rig):
    r = rig(fan({"f": ("a", 1)}), "--audit=50ms")
    flow = r.scenario.flows["f"]
    r.plane.unwatch(flow)
    r.do(lambda: r.plane.set("a", rule_of(flow, "a"), Entry(None, 7)))
    assert "rule on a (cookie=0x7," in r.logged("has replaced one of ours")[0]
    assert r.flow("f")["state"] == "down" and "cookie=0x7" in r.flow("f")["reason"]
    assert "cookie=0x7" in eventually(lambda: r.switch("a")["fault"])
    assert not any("repairing" in line for line in r.controller.messages)
    assert 'hitless_repairs_total{switch="a"} 0.0' in r.api.get("/metrics")


def test_after_a_restart_a_switch_gets_time_to_reconnect(virtual):
    r = virtual(fan({"f": ("a", 1), "g": ("b", 1)}), "--heal", "--hold-down=200ms", "--timeout=1s")
    r.controller.stop()
    r.do(r.switches["a"].disconnect)
    r.controller.start()
    eventually(lambda: all(r.switch(name)["in_sync"] for name in "sbt"))
    r.power_off("b")
    eventually(lambda: r.paths()["g"][1] != "b")
    assert r.paths()["f"][1] == "a"


@needs_proc
def test_sigterm_to_the_whole_service_during_planning_loses_no_request(rig):
    r = rig(fan(dict.fromkeys("pqr", ("a", 1))))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(r.start, via(p="b", q="b", r="b"))
        worker = stopped_worker(r)
        os.kill(worker, signal.SIGTERM)
        os.kill(worker, signal.SIGCONT)
        eventually(lambda: not Path(f"/proc/{worker}").exists())
        r.controller.stop()
    r.controller.start()
    assert r.reaches(r.api.get("/v1/reroutes")[0]["id"])["state"] == "done"


def test_a_drained_switch_does_not_count_against_readiness(virtual):
    r = virtual(TOPOLOGIES / "swap.yaml")
    spare = next(s for s in r.switches if all(s not in path for path in r.paths().values()))
    r.unplug(spare)
    assert r.api.send("GET", "/readyz")[0] == 503
    drain(r, switches=[spare])
    assert r.api.send("GET", "/readyz")[0] == 200
