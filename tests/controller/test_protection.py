"""Bypasses, judged by what the simulated switches do with packets."""

import json

import pytest

from hitless.cli.client import ApiError
from hitless.lab.flow_table import Entry, table_of
from hitless.rollout.events import PortChanged
from hitless.rollout.rules.entries import Group
from hitless.rollout.rules.flows import rule_of
from tests.support.faults.checks import walks
from tests.support.rig import Clock, eventually, fan, network, via
from tests.support.scripted import FOREIGN_COOKIE

ENDS = [{"switch": "s", "port": 9, "vlan": 5}, {"switch": "t", "port": 9}]


def ring(**more):
    return network("sabt", "scdt", f="sabt") | more


def state(r, name="f"):
    flow = r.flow(name)
    return flow["protection"], flow["exposed"]


def is_protected(r, name="f"):
    return eventually(lambda: r.flow(name)["protection"] == "full")


def way(r, name="f"):
    """The switches that its packets pass."""
    return "".join(arc[0] for arc in r.plane.ways[name]) + r.plane.ways[name][-1][1]


def way_without(r, *ends, name="f"):
    link = r.scenario.network.link[ends]
    return walks.way_with(r.plane, r.plane.watched[name], link)


def extras(r):
    tables = r.plane.tables.values()
    return [key for t in tables for key in t.entries if table_of(key) or walks.is_transit(key)]


def always(r, condition):
    """Check it after each change to a switch. Returns a list of its results."""
    results, real = [], r.plane.set

    def checked(*change):
        real(*change)
        results.append(condition())

    r.plane.set = checked
    return results


def delivered_throughout(r, name="f"):
    return always(r, lambda: r.plane.is_delivered(name))


def test_a_link_is_ridden_out_with_no_controller(virtual):
    r = virtual(ring(), "--protect")
    assert state(r) == ("full", [])
    r.controller.stop()
    r.cut("a", "b")
    assert r.plane.is_delivered("f") and way(r) == "sascdtbt"


def test_nothing_is_installed_for_flows_that_do_not_ask(virtual):
    r = virtual(ring())
    assert state(r) == (None, []) and not extras(r)
    r.api.call("PUT", "/v1/flows/f", {"protect": True})
    assert state(r) == ("full", []) and extras(r)
    r.api.call("PUT", "/v1/flows/f", {"protect": False})
    eventually(lambda: not extras(r))


def test_the_higher_priority_gets_the_room_and_the_other_says_why_it_has_none(virtual):
    data = network("st", "sat", capacity=10, big="st", vip="st")
    data["flows"]["big"]["demand"] = 6
    data["flows"]["vip"] |= {"demand": 4, "priority": 1}
    data["flows"]["plain"] = {"demand": 3, "path": [*"at"], "protect": False}
    r = virtual(data, "--protect")
    assert (state(r, "vip"), state(r, "big")) == (("full", []), ("none", [["s", "t"]]))
    assert "no way round the link s – t has room" in r.flow("big")["protection_reason"]
    assert "\nhitless_flows_exposed 1" in r.api.get("/metrics")
    assert way_without(r, "s", "t", name="big") is None and not walks.overloads(r.plane)
    r.plane.leaving.add("plain")
    r.api.call("DELETE", "/v1/flows/plain")
    is_protected(r, "big")


def test_a_flow_is_protected_in_every_round_of_a_reroute(virtual):
    r = virtual(fan({"f": ("a", 1)}), "--protect", lag=0.05)
    results = always(r, lambda: all(way_without(r, *arc) for arc in r.plane.ways["f"]))
    assert r.api.reroute(via(f="d"))["state"] == "done"
    assert results and all(results)
    eventually(lambda: not walks.unused_entries(r.plane))


def test_a_plan_warns_where_it_lowers_protection(virtual):
    data = network("sat", "sbt", "sct", capacity=10, f="sat", g="sbt")
    data["flows"]["f"]["demand"] = data["flows"]["g"]["demand"] = 6
    r = virtual(data, "--protect")
    answer = r.api.call("POST", "/v1/drains?dry_run=true", {"switches": ["c"]})
    assert "f would have no bypass round the link a – s" in answer["warnings"]


def test_a_plan_warns_of_a_failure_in_mid_move_that_would_overload(virtual):
    data = network("st", "sat", "sbt", "sct", capacity=10, f="st", g="sat")
    data["flows"]["f"] |= {"demand": 6, "protect": True, "avoid": ["c"]}
    data["flows"]["g"]["demand"] = 6
    r = virtual(data)
    answer = r.api.call("POST", "/v1/reroutes?dry_run=true", {"paths": via(g="b")})
    assert [w for w in answer["warnings"] if "s – t fails in mid-move" in w and "12" in w]
    answer = r.api.call("POST", "/v1/reroutes?dry_run=true", {"paths": via(g="c")})
    assert "warnings" not in answer


def test_bypasses_leave_a_drained_switch(virtual):
    r = virtual(network("st", "sat", "sbct", f="st"), "--protect")
    assert way_without(r, "s", "t") == [("s", "a"), ("a", "t")]
    r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    assert way_without(r, "s", "t") == [("s", "b"), ("b", "c"), ("c", "t")]


def test_a_silent_link_is_bypassed_and_used_again_only_after_its_hold_down(virtual):
    r = virtual(ring(), "--protect", "--timeout=1s", "--hold-down=10s", queue=0.02)
    r.plane.dead.add(("a", "b"))
    eventually(lambda: r.plane.is_delivered("f"))
    assert "on a bypass" in r.flow("f")["reason"] and r.flow("f")["state"] == "installed"
    results = delivered_throughout(r)
    r.plane.dead.clear()
    Clock.sleep(9)
    assert way(r) != "sabt"
    eventually(lambda: way(r) == "sabt")
    assert all(results) and is_protected(r)


@pytest.mark.parametrize("more", [(), ("sxyzt",)])
def test_a_heal_leaves_the_bypass_with_no_second_outage(virtual, more):
    r = virtual(network("sabt", "scdt", *more, f="sabt"), "--protect", "--heal", queue=0.02)
    results = delivered_throughout(r)
    r.cut("a", "b")
    assert r.heals_off("f", "a") == [*"scdt"]
    eventually(lambda: r.flow("f")["protection"] == ("full" if more else "none"))
    assert results and all(results)


def test_a_second_failure_makes_no_loop_and_is_healed(virtual):
    data = network("sabt", "scdt", "sxyzt", f="sabt")
    r = virtual(
        data | {"circuits": {"c": {"ends": ENDS, "demand": 1, "path": [*"sabt"]}}},
        "--protect",
        "--heal",
    )
    r.controller.stop()
    r.cut("a", "b")
    r.cut("c", "d")
    assert not (way_without(r, "c", "d") or way_without(r, "c", "d", name="c"))
    r.controller.start()
    assert r.heals_off("f", "a", "c") == r.heals_off("c", "a", "c") == [*"sxyzt"]


def test_a_flow_on_a_bypass_keeps_it_when_protection_is_switched_off(virtual):
    r = virtual(ring(), "--protect", "--hold-down=1s")
    r.cut("a", "b")
    results = delivered_throughout(r)
    r.api.call("PUT", "/v1/flows/f", {"protect": False})
    Clock.sleep(5)
    r.network.set_link(("a", "b"), True)
    eventually(lambda: not extras(r))
    assert all(results) and way(r) == "sabt"


def test_a_flow_on_a_bypass_keeps_it_when_its_switch_refuses_another(virtual):
    r = virtual(network("st", "sat", "sbt", f="st"), "--protect")
    r.cut("s", "t")
    results = delivered_throughout(r)
    r.switches["s"].quirks.has_groups = False
    r.api.call("PUT", "/v1/flows/g", {"demand": 1, "path": [*"sbt"], "match": {"udp_dst": 7}})
    assert "switch s refuses groups" in r.flow("g")["protection_reason"]
    Clock.sleep(1)
    assert results and all(results)


@pytest.mark.parametrize(
    ("quirk", "words"), [("has_groups", "groups"), ("has_second_table", "a second table")]
)
def test_a_switch_that_cannot_protect_still_carries_its_flows_and_says_why(virtual, quirk, words):
    r = virtual(
        ring(), "--protect", prepare=lambda n: setattr(n.switches["a"].quirks, quirk, False)
    )
    assert f"switch a refuses {words}" in r.switch("a")["protection_fault"]
    assert r.flow("f")["protection"] == "partial" and ["a", "b"] in r.flow("f")["exposed"]
    assert r.plane.is_delivered("f") and way_without(r, "b", "t")


def test_a_bypass_that_drops_probes_is_replaced(virtual):
    r = virtual(network("st", "sat", "sbct", f="st"), "--protect", "--timeout=1s", "--audit=1s")
    real = r.network.carry_tagged
    r.network.carry_tagged = lambda arc, probe: arc == ("s", "a") or real(arc, probe)
    r.logged("the bypass s → a → t passes no probes")
    eventually(lambda: ("s", "b") in (way_without(r, "s", "t") or ()))
    is_protected(r)


def test_a_group_that_vanishes_is_repaired(virtual):
    r = virtual(ring(), "--protect", "--audit=1s")
    r.plane.leaving.add("f")
    group = next(key for key in r.switches["a"].accepted if isinstance(key, Group))
    r.network._accept("a", 0, 0, group, None)
    eventually(lambda: group in r.switches["a"].accepted and way_without(r, "a", "b"))
    is_protected(r)


def test_with_too_few_vlans_the_flow_says_so(virtual):
    r = virtual(ring(transport_vlans=[100, 101]), "--protect")
    assert r.flow("f")["protection"] == "partial"
    assert "Widen 'transport_vlans'" in r.flow("f")["protection_reason"]


def test_a_bypass_gives_up_its_vlan_only_to_a_flow_of_the_file(virtual):
    r = virtual(data := ring(), "--protect")
    flow = {"demand": 1, "path": [*"scdt"], "match": {"vlan_vid": 4094, "udp_dst": 7}}
    with pytest.raises(ApiError, match="VLAN 4094 is the tag of a bypass"):
        r.api.call("PUT", "/v1/flows/g", flow)
    data["flows"]["g"] = flow
    r.file.write_text(json.dumps(data))
    r.reload()
    r.plane.watch(r.controller.scenario.flows["g"])
    assert is_protected(r, "g") and is_protected(r) and r.plane.is_delivered("g")
    assert way_without(r, "c", "d", name="g")


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_restart_and_a_reload_rewrite_nothing(virtual, is_cut):
    r = virtual(ring(circuits={"c": {"ends": ENDS, "demand": 1, "path": [*"sabt"]}}), "--protect")
    if is_cut:
        r.cut("a", "b")
    Clock.sleep(30)
    changes = r.plane.changes
    r.controller.stop()
    r.controller.start()
    Clock.sleep(30)
    r.reload()
    Clock.sleep(30)
    assert r.plane.changes == changes and r.flow("f")["state"] == "installed"


def test_failures_are_reported_from_the_bypasses_in_place(virtual):
    data = network("sabt", "scdt", "tz", f="sabt", g="abtz")
    data["flows"]["f"]["protect"] = True
    report = virtual(data).api.get("/v1/failures")
    links = {"".join(own["link"]): own for own in report["links"]}
    assert links["ab"]["bypasses"] == [{"path": [*"ascdtb"], "flows": ["f"]}]
    assert (links["ab"]["exposed"], links["ab"]["stranded"]) == (["g"], [])
    assert (links["tz"]["exposed"], links["tz"]["stranded"]) == (["g"], ["g"])
    switches = {own["switch"]: own for own in report["switches"]}
    assert (switches["a"]["exposed"], switches["a"]["stranded"]) == (["f", "g"], ["g"])


def test_groups_and_next_hops_survive_the_wire(rig):
    r = rig(ring(circuits={"c": {"ends": ENDS, "demand": 1, "path": [*"sabt"]}}), "--protect")
    changes = r.plane.changes
    r.controller.stop(kill=True)
    assert all(r.do(lambda n=name: way_without(r, "a", "b", name=n)) for name in ("f", "c:back"))
    r.controller.start()
    r.api.wait_until_ready()
    assert is_protected(r) and r.plane.changes == changes
    r.cut("a", "b")
    eventually(lambda: "on a bypass" in (r.flow("f")["reason"] or ""))
    assert r.do(lambda: r.plane.is_delivered("c"))


def test_no_new_bypass_takes_a_link_that_is_held_down(virtual):
    r = virtual(network("st", "sat", f="st"), "--protect", "--hold-down=10s")
    r.cut("a", "t")
    eventually(lambda: state(r)[0] == "none")
    r.network.set_link(("a", "t"), True)
    Clock.sleep(9)
    assert state(r)[0] == "none"
    is_protected(r)


def test_bypasses_keep_off_another_applications_rule_for_as_long_as_it_is_there(virtual):
    r = virtual(network("st", "sat", f="st"), "--protect", "--audit=1s")
    rule = 40000, r.scenario.flows["f"].match
    r.plane.tables["a"].set(rule, Entry(None, cookie=FOREIGN_COOKIE))
    eventually(lambda: state(r)[0] == "none")
    r.plane.tables["a"].set(rule, None)
    assert is_protected(r) and way_without(r, "s", "t")


def test_a_flow_that_another_applications_rule_takes_inside_its_bypass_reads_down(virtual):
    r = virtual(network("st", "sat", f="st"), "--protect", "--audit=1s")
    r.cut("s", "t")
    r.plane.leaving.add("f")
    r.plane.set("a", (40000, r.scenario.flows["f"].match), Entry(None, cookie=FOREIGN_COOKIE))
    eventually(lambda: r.flow("f")["state"] == "down")
    assert r.flow("f")["protection"] == "none"


def test_a_flow_whose_switch_refuses_its_lost_rule_is_healed_before_its_new_bypasses(virtual):
    r = virtual(network("sabt", "sct", "sdeft", f="sabt"), "--protect", "--heal", "--audit=1s")
    is_protected(r)
    for switch in "bdef":
        r.switches[switch].lag = 15
    rule = rule_of(r.scenario.flows["f"], "a")
    r.switches["a"].refuse = lambda mod: mod.match == rule.match
    del r.switches["a"].accepted[rule]
    r.plane.set("a", rule, None)
    eventually(lambda: r.plane.is_delivered("f"), 5)
    assert all(text.endswith("dropped at a") for text in r.plane.violations)
    r.plane.violations.clear()


def test_flows_that_go_dark_are_healed_ahead_of_a_backlog_of_bypassed_ones(virtual, monkeypatch):
    monkeypatch.setattr("hitless.rollout.control.healing.healer._FLOWS_PER_STEP", 10)
    data = fan({f"f{number}": ("a", 0) for number in range(30)} | {"bare": ("b", 0)})
    data["flows"]["bare"]["protect"] = False
    r = virtual(data, "--protect", "--heal")
    r.cut("a", "t")
    r.network.run(1, lambda: r.controller.engine.healer.has_backlog)
    r.cut("b", "t")
    r.controller.tell(PortChanged("b", r.scenario.network.port["b", "t"], False))  # With no delay.
    Clock.sleep(5)
    heals = [record["paths"] for record in reversed(r.api.get("/v1/reroutes"))]
    assert "bare" in heals[1] and len(heals) > 3


def test_a_heal_of_two_failures_names_both(virtual):
    r = virtual(fan({"p": ("a", 1), "q": ("b", 1)}), "--heal")
    r.controller.stop()
    r.cut("a", "t")
    r.cut("b", "t")
    r.controller.start()
    Clock.sleep(5)
    for name, link in (("p", "a – t"), ("q", "b – t")):
        events = r.api.get(f"/v1/events?flow={name}")
        assert link in next(event["text"] for event in events if event["kind"] == "heal")


def test_no_bypass_makes_a_flow_turn_back_at_a_switch_that_cannot(virtual):
    def prepare(world):
        world.switches["a"].quirks.has_second_table = False

    r = virtual(network("sat", "st", "sbca", f="sat"), "--protect", prepare=prepare)
    eventually(lambda: way_without(r, "s", "a"))
    assert ("c", "a") in way_without(r, "s", "a") and state(r) == ("partial", [["a", "t"]])
