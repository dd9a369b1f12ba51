"""Meters that hold flows to their demands."""

from dataclasses import replace

import pytest

from hitless.lab.flow_table import METERS
from hitless.rollout.rules.entries import Band, Meter, Rule
from tests.support.rig import Clock, eventually, fan, via


def meters(r, switch="s"):
    entries = r.do(lambda: dict(r.plane.tables[switch].entries))
    return {key: entry.band for key, entry in entries.items() if key[0] == METERS}


def policed_rate(r, name):
    flow = r.plane.watched[name]
    found = r.plane.meter_at(flow.path[0], (flow.priority, flow.match))
    return found and found[1] / 1e6


def oversending(world):
    world.plane.sending["p"] = 12e6


@pytest.mark.parametrize("start", ["virtual", "rig"])
def test_a_meter_holds_a_flow_to_its_demand_and_outlasts_reroutes_and_restarts(request, start):
    data = fan({"p": ("a", 2), "q": ("a", 8), "free": ("a", 1)})
    data["flows"]["free"]["police"], data["flows"]["q"]["burst"] = False, "50 kB"
    r = request.getfixturevalue(start)(data, "--police", "--protect", prepare=oversending)
    before = meters(r)
    assert sorted(before.values()) == [(2000, 500), (8000, 400)]
    assert [flow["policed"] for flow in r.api.get("/v1/flows")] == [True, True, None]
    flow = eventually(lambda: r.flow("p")["loss"] == 0 and r.flow("p")["delivered"] and r.flow("p"))
    assert (flow["measured"], flow["delivered"]) == pytest.approx((2, 2), rel=0.1)
    assert r.api.reroute(via(p="b"))["state"] == "done"
    assert policed_rate(r, "p") == 2
    r.controller.stop(kill=True)
    metered = []
    real = r.plane.set
    r.plane.set = lambda *change: (metered.append(change[1]), real(*change))
    r.controller.start()
    r.api.wait_until_ready()
    own = {*before, *((f.priority, f.match) for f in r.scenario.flows.values())}
    assert meters(r) == before and own.isdisjoint(metered) and r.flow("p")["policed"]
    assert r.api.call("PUT", "/v1/flows/p", {"police": False})["policed"] is None
    r.plane.leaving = {"q"}
    r.api.call("DELETE", "/v1/flows/q")
    eventually(lambda: not meters(r))


def test_a_new_flow_never_runs_without_its_meter(virtual):
    r = virtual(fan({}), "--police")
    real, unmetered = r.plane.set, []

    def note(switch, key, entry):
        real(switch, key, entry)
        if switch == "s" and entry and entry.port in (1, 2) and not r.plane.meter_at(switch, key):
            unmetered.append(key)

    r.plane.set = note
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    assert r.api.call("PUT", "/v1/flows/p", {"demand": 1, "path": [*"sat"]})["policed"]
    assert r.api.call("PUT", "/v1/circuits/c", {"demand": 3, "ends": ends})["policed"]
    assert not unmetered and len(meters(r)) == 2 and list(meters(r, "t").values()) == [(3000, 750)]


def test_a_meter_never_passes_more_than_is_reserved_while_a_demand_changes(virtual):
    r = virtual(fan({"p": ("a", 60), "q": ("b", 60)}), "--police", lag=0.1)
    real, worst = r.plane.set, []

    def note(*change):
        real(*change)
        on_a = [name for name in "pq" if "a" in r.plane.paths[name]]
        worst.append(sum(policed_rate(r, name) for name in on_a))

    r.plane.set = note
    r.plane.unwatch(flow := r.plane.watched["p"])
    r.plane.watch(replace(flow, demand=0))  # It is its meter that is checked here.
    for _ in range(2):
        r.api.call("PUT", "/v1/flows/p", {"demand": 30})
        assert policed_rate(r, "p") == 30 and r.api.reroute(via(q="a"))["state"] == "done"
        assert r.api.send("PUT", "/v1/flows/p", {"demand": 60})[0] == 409
        r.api.reroute(via(q="b"))
        r.api.call("PUT", "/v1/flows/p", {"demand": 100})
        assert policed_rate(r, "p") == 100
    assert max(worst) == 100


def test_a_demand_stays_reserved_until_its_switch_has_lowered_the_meter(virtual):
    r = virtual(fan({"p": ("a", 60)}), "--police")
    r.unplug("s")
    status, record = r.api.send("PUT", "/v1/flows/p", {"demand": 30})
    assert (status, record["state"]) == (202, "stalled") and r.link("a", "t")["load"][0] == 60
    r.switches["s"].online = True
    eventually(lambda: r.link("a", "t")["load"][0] == 30)
    assert policed_rate(r, "p") == 30


def test_a_meter_that_is_altered_or_deleted_is_repaired(rig):
    r = rig(fan({"p": ("a", 2)}), "--police", "--audit=200ms")
    ((key, band),) = meters(r).items()
    r.plane.restarting.add("p")
    for command, wrong in ((1, (9, 9)), (2, band)):
        r.do(lambda: r.switches["s"]._apply_meter(command, key[1][0][1], wrong))  # noqa: B023
        eventually(lambda: r.do(lambda: policed_rate(r, "p")) == 2)


@pytest.mark.parametrize("start", ["virtual", "rig"])
def test_a_switch_that_refuses_meters_is_named_and_still_carries_the_flow(request, start):
    def prepare(world):
        world.switches["s"].quirks.has_meters = False

    r = request.getfixturevalue(start)(fan({"p": ("a", 2)}), "--police", prepare=prepare)
    flow = r.flow("p")
    assert (flow["state"], flow["policed"]) == ("installed", False)
    assert "switch s refuses its meter" in flow["reason"] and "meter=" in r.switch("s")["fault"]
    assert r.api.reroute(via(p="b"))["state"] == "done"
    r.switches["s"].quirks.has_meters = True
    eventually(lambda: r.flow("p")["policed"])


def test_a_switch_that_ignores_meters_is_named(virtual):
    r = virtual(fan({"p": ("a", 2)}), "--police", prepare=oversending)
    Clock.sleep(30)
    assert r.switch("s")["fault"] is None
    r.plane.ignoring_meters.add("s")
    assert "switch s ignores meters" in eventually(lambda: r.switch("s")["fault"], 15)
    assert r.flow("p")["policed"] is False and r.flow("p")["measured"] > 3


def test_a_stray_meter_is_removed_once_an_unreadable_table_can_be_read(virtual):
    def prepare(world):
        world.switches["s"].accepted[Meter(0x4000)] = Band(1000, 256)
        world.switches["s"].accepted[Rule(18000, ())] = 1
        world.switches["s"].longest_listing = 0

    r = virtual(fan({"p": ("a", 1)}), "--audit=1s", prepare=prepare, ready=False)
    eventually(lambda: "cannot be read" in (r.switch("s")["fault"] or ""))
    Clock.sleep(3)
    r.switches["s"].longest_listing = 10**9
    eventually(lambda: Meter(0x4000) not in r.switches["s"].accepted)


@pytest.mark.parametrize("refused_for", [1, 2, 3])
def test_a_meter_that_is_accepted_at_last_is_used_at_once(virtual, refused_for):
    def prepare(world):
        world.switches["s"].quirks.has_meters = False

    r = virtual(fan({"p": ("a", 1)}), "--police", prepare=prepare)
    Clock.sleep(refused_for)
    r.switches["s"].quirks.has_meters = True
    r.network.run(20, lambda: Meter(0x4000) in r.switches["s"].accepted)
    Clock.sleep(0.2)
    assert r.flow("p")["policed"]
