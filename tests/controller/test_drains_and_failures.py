import os
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from random import Random

import pytest

from hitless.planning.paper.reduction import scenario_from_formula
from tests.support.rig import NEW, eventually, fan, run, via


def drain(r, query="wait=true", **what):
    return r.api.send("POST", f"/v1/drains?{query}", what)


def heals(r, state):
    """Those in this state, newest first. A flow shows its new path before its heal has ended."""
    found = [x for x in r.api.get("/v1/reroutes") if (x["kind"], x["state"]) == ("heal", state)]
    return [r.record(x["id"]) for x in found]


def test_a_drain_lasts_across_a_restart_until_it_is_lifted(rig):
    r, start = rig(fan({"p": ("a", 60), "q": ("b", 60)})), via(p="a", q="b")
    status, preview = drain(r, "dry_run=true", links=[["a", "s"]])
    assert (status, preview["paths"], r.api.get("/v1/drains")) == (200, via(p="c"), [])
    r.assert_on(start)
    status, record = drain(r, links=[["a", "s"]])
    assert (status, record["state"], record["paths"]) == (200, "done", via(p="c"))
    r.controller.stop(kill=True)
    r.controller.start()
    r.api.wait_until_ready()
    status, answer = r.api.send("POST", "/v1/reroutes", {"paths": start})
    assert status == 409 and "s – a is drained" in answer["detail"]
    assert (
        r.api.call("PUT", "/v1/flows/x", {"from": "s", "to": "t", "demand": 90})["path"][1] == "d"
    )
    r.api.call("DELETE", "/v1/flows/x")
    assert (
        r.api.call("DELETE", f"/v1/drains/{record['id']}?restore=true&wait=true")["state"] == "done"
    )
    r.assert_on(start)
    assert not r.link("s", "a")["drained"]


def test_a_restore_that_does_not_happen_keeps_the_drain_and_can_be_repeated(rig):
    r = rig(fan({"p": ("a", 60), "q": ("d", 60)}))

    def restore(*options):
        return run("drain", "--link=s,a", "--restore", *options, HITLESS_URL=r.controller.url)

    name = drain(r, links=[["s", "a"]])[1]["id"]
    r.api.call("PUT", "/v1/flows/squatter", {"demand": 60, "path": ["a", "t"]})
    refused = restore()
    assert refused.returncode == 1 and "The drain stays in force" in refused.stderr
    r.api.call("DELETE", "/v1/flows/squatter")
    assert "s → a → t" in restore("--dry-run").stdout
    r.switches["s"].refuse = lambda _: True
    assert "rolled_back" in restore().stdout
    assert (r.paths(), r.link("s", "a")["drained"]) == (via(p="b", q="d"), True)
    r.drop_at_next_rule("s")
    stalled = r.api.call("DELETE", f"/v1/drains/{name}?restore=true&wait=true")
    r.controller.stop(kill=True)
    r.controller.start()
    r.switches["s"].online = True
    assert (r.reaches(stalled["id"])["state"], r.api.get("/v1/drains")) == ("done", [])
    r.assert_on(via(p="a", q="d"))


def test_a_client_that_loses_the_controller_in_mid_restore_claims_nothing(rig):
    r = rig(fan({"p": ("a", 1)}))
    drain(r, switches=["a"])
    r.switches["s"].refuse = lambda _: r.controller.process.kill()
    lost = run("drain", "--switch=a", "--restore", HITLESS_URL=r.controller.url)
    assert lost.returncode == 1 and "stays in force" not in lost.stderr


def test_a_restore_takes_the_planning_options(virtual):
    r = virtual(fan({"big": ("a", 80), "x": ("b", 40), "y": ("c", 50), "z": ("d", 95)}))
    name = drain(r, switches=["a"])[1]["id"]
    preview = f"/v1/drains/{name}?restore=true&dry_run=true"
    plain, hurried = (r.api.call("DELETE", preview + more) for more in ("", "&overload=50%25"))
    assert (len(plain["rounds"]), len(hurried["rounds"])) == (4, 3)
    assert len(r.api.get("/v1/drains")) == 1


def test_a_drain_under_way_cannot_be_lifted_yet(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    r.drop_at_next_rule("s")
    status, answer = r.api.send("DELETE", f"/v1/drains/{drain(r, switches=['a'])[1]['id']}")
    assert status == 409 and "still stalled" in answer["detail"]


def test_a_link_with_neither_end_connected_is_not_called_up(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    r.unplug("s")
    r.unplug("b")
    assert [r.link("s", middle)["state"] for middle in "ab"] == ["up", "unknown"]


def test_a_drain_that_cannot_be_done_moves_nothing(virtual):
    r = virtual(fan({"p": ("a", 60), "small": ("a", 1), "q": ("b", 60)}))
    status, answer = drain(r, switches=["a", "c", "d"])
    assert (status, answer["conflict"]["flows"], r.api.get("/v1/drains")) == (409, ["p"], [])
    r.assert_on(via(p="a", small="a", q="b"))


def test_a_drain_that_is_undone_drains_nothing(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    r.switches["s"].refuse = lambda _: True
    assert drain(r, switches=["a"])[1]["state"] == "rolled_back"
    assert r.api.get("/v1/drains") == []


def test_a_flow_leaves_a_dead_switch_whose_rule_goes_when_it_returns(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    r.unplug("a")
    record = r.api.reroute(via(p="b"))
    assert (record["state"], record["deferred"], r.flow_rules()) == ("done", ["a"], 4)
    r.switches["a"].online = True
    r.api.wait_until_ready()
    r.assert_on(via(p="b"))


@pytest.mark.parametrize("way_out", ["drain", "reroute"])
@pytest.mark.parametrize(("gone", "outcome"), [("b", "rolled_back"), ("a", "done")])
def test_the_way_out_of_a_reroute_stalled_on_a_switch_that_is_gone(virtual, way_out, gone, outcome):
    r = virtual(fan({"p": ("a", 1), "q": ("d", 100)}), "--timeout=1s")
    r.drop_at_next_rule(gone)
    stalled = r.api.reroute(via(p="b"))
    assert stalled["state"] == "stalled"
    later = drain(r, switches=[gone])[1]["id"] if way_out == "drain" else r.start(via(p="c"))
    assert (r.reaches(later)["state"], r.record(stalled["id"])["state"]) == ("done", outcome)
    paths = r.paths()
    assert gone not in paths["p"]
    r.switches[gone].online = True
    eventually(lambda: r.switch(gone)["in_sync"])
    r.assert_on(paths)


def test_a_reroute_given_up_half_way_is_superseded(virtual):
    r = virtual()
    blue = r.scenario.flows["blue"].match
    r.switches["w"].refuse = lambda mod: mod.match == blue and r.switches["w"].disconnect()
    stalled = r.api.reroute(NEW)
    assert (stalled["state"], stalled["round"]) == ("stalled", 4)
    assert r.paths() == {"red": ["s", "w", "t"], "blue": ["s", "u", "w", "t"]}
    # Only one of the two fits round w, so that drain is refused and changes nothing.
    assert drain(r, switches=["w"])[0] == 409
    assert r.record(stalled["id"])["state"] == "stalled"
    r.plane.unwatch(r.scenario.flows["red"])
    assert r.api.call("DELETE", "/v1/flows/red")["deferred"] == ["w"]
    assert drain(r, switches=["w"])[1]["state"] == "done"
    assert r.record(stalled["id"])["state"] == "superseded"
    assert r.paths() == {"blue": ["s", "u", "v", "t"]}


def test_a_flow_that_never_got_past_a_dead_switch_can_be_given_another_path(virtual):
    r = virtual(
        fan({"p": ("a", 1)}),
        "--timeout=1s",
        ready=False,
        prepare=lambda n: n.switches["a"].disconnect(),
    )
    eventually(lambda: all(map(r.connected, "sbt")))
    assert r.reaches(r.start(via(p="b")))["state"] == "done"
    r.assert_on(via(p="b"))


def test_healing_moves_only_the_hurt_and_takes_a_link_that_flaps_only_as_a_last_resort(virtual):
    r = virtual(fan({"p": ("a", 60), "z": ("d", 60)}), "--heal", "--hold-down=600s")
    r.cut("s", "a")
    first = r.heals_off("p", "a")[1]
    (second,) = {"b", "c"} - {first}
    r.do(lambda: r.network.set_link(("s", "a"), True))
    eventually(lambda: r.link("s", "a")["state"] == "up")
    r.cut("s", first)
    r.comes_to(via(p=second))
    r.cut("s", second)
    r.comes_to(via(p="a"))
    r.assert_on(via(p="a", z="d"))


@pytest.mark.parametrize("first_link", ["stays down", "is mended"])
def test_a_second_failure_in_mid_heal_is_healed_without_the_hold_down(virtual, first_link):
    r = virtual(fan({"p": ("a", 60), "q": ("d", 60)}), "--heal", "--hold-down=600s")

    def cut_the_new_path(_):
        r.switches["s"].refuse = lambda _: False
        r.network.set_link(("s", "a"), first_link == "is mended")
        r.network.set_link(("s", "b"), False)

    r.switches["s"].refuse = cut_the_new_path
    r.do(lambda: r.network.set_link(("s", "a"), False))
    eventually(
        lambda: any("s – b is down" in (x["reason"] or "") for x in r.api.get("/v1/reroutes"))
    )
    if first_link == "is mended":
        r.do(lambda: r.network.set_link(("s", "a"), False))
    r.comes_to(via(p="c", q="d"))


def test_a_refused_heal_is_tried_again_after_the_hold_down_and_no_sooner(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--hold-down=1.5s")
    r.switches["s"].refuse = lambda _: True
    r.do(lambda: r.network.set_link(("s", "a"), False))
    eventually(lambda: len(heals(r, "rolled_back")) >= 2)
    r.switches["s"].refuse = lambda _: False
    eventually(lambda: heals(r, "done"))
    *_, second, first = heals(r, "rolled_back")
    pause = datetime.fromisoformat(second["created"]) - datetime.fromisoformat(first["ended"])
    assert pause.total_seconds() > 1.49


def test_healing_leaves_a_switch_that_stays_away(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--hold-down=200ms", "--timeout=1s")
    r.unplug("a")
    assert eventually(lambda: heals(r, "done"))[0]["deferred"] == ["a"]
    assert "a" not in r.paths()["p"]


@pytest.mark.parametrize(("confirm", "outcome"), [("probes", "silent"), ("barriers", "unknown")])
def test_crossed_cables_are_found_and_silence_counts_only_with_probes(rig, confirm, outcome):
    def prepare(network):
        cables = network.cables
        cables["s", 2], cables["s", 3] = cables["s", 3], cables["s", 2]
        cables["b", 1], cables["c", 1] = cables["c", 1], cables["b", 1]
        del cables["s", 4], cables["d", 1]

    r = rig(fan({"p": ("a", 1)}), f"--confirm={confirm}", "--timeout=1s", prepare=prepare)
    eventually(lambda: r.link("s", "b")["state"] == r.link("s", "c")["state"] == "miswired")
    status, answer = r.api.send("POST", "/v1/reroutes", {"paths": via(p="b")})
    assert status == 409 and "leads elsewhere" in answer["detail"]
    eventually(lambda: r.link("s", "d")["state"] == outcome)
    status = r.api.send("POST", "/v1/reroutes", {"paths": via(p="d")})[0]
    assert status == (409 if outcome == "silent" else 202)


@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="needs /proc")
def test_heavy_planning_blocks_nothing_and_its_death_fails_only_its_request(rig):
    rng = Random(1)
    clauses = [[v * rng.choice((1, -1)) for v in rng.sample(range(1, 5), 3)] for _ in range(4)]
    data = scenario_from_formula(clauses)
    r = rig(data)
    pid = r.controller.process.pid
    with ThreadPoolExecutor(1) as pool:
        doomed = pool.submit(r.api.reroute, data["reroute"])
        (worker,) = eventually(lambda: Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        # Stopping it between fork and exec would stop the controller too.
        eventually(lambda: "openflow.worker" in Path(f"/proc/{worker}/cmdline").read_text())
        os.kill(int(worker), signal.SIGSTOP)
        assert r.api.send("GET", "/readyz")[0] == 200
        assert r.api.call("POST", "/v1/plans", {"paths": data["reroute"]})["status"] == "optimal"
        os.kill(int(worker), signal.SIGKILL)
        assert doomed.result()["reason"] == "the planning process died. Try again"
    assert r.api.reroute(data["reroute"])["state"] == "done"
    r.assert_on(data["reroute"])
