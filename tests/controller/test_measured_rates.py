import json

import pytest

import hitless
from hitless.rollout.counters.rates import Rates
from hitless.rollout.counters.readings import RuleCount
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement
from tests.support.rig import eventually, fan, network, run, via


def measures(r, **rates):
    def near(name):
        return r.flow(name)["measured"] == pytest.approx(rates[name], rel=0.1)

    eventually(lambda: all(map(near, rates)))


def test_rates_are_shown_beside_demands_through_a_reroute_and_a_restart(rig):
    r = rig(
        fan({"p": ("a", 10), "q": ("b", 20)}), prepare=lambda n: n.plane.sending.update(p=70e6, q=0)
    )
    measures(r, p=70, q=0)
    r.api.reroute(via(p="c"))
    measures(r, p=70)
    assert 'flow_demand_bits_per_second{flow="p"} 1e+07' in (metrics := r.api.get("/metrics"))
    assert 'flow_measured_bits_per_second{flow="q"} 0.0' in metrics
    assert "Measured" in run("status", HITLESS_URL=r.controller.url).stdout
    r.controller.stop(kill=True)
    r.controller.start()
    measures(r, p=70, q=0)
    assert r.api.call("PUT", "/v1/flows/p", r.flow("p"))["demand"] == 10


def test_a_plan_warns_of_measured_rates_or_is_made_with_them(rig):
    r = rig(fan({"p": ("a", 10), "q": ("b", 50)}), prepare=lambda n: n.plane.sending.update(p=70e6))
    measures(r, p=70)
    (first, _) = r.api.call("POST", "/v1/plans", {"paths": via(q="a")})["warnings"]
    assert "of 100 Mbit/s, as p sends" in first and "where 10 Mbit/s is stated" in first
    assert "warnings" not in r.api.call("POST", "/v1/plans", {"paths": via(q="c")})
    refused = run("reroute", "q=s,a,t", "--rates=measured", HITLESS_URL=r.controller.url)
    assert refused.returncode == 1 and "do not fit" in refused.stderr
    assert "Warning: " in run("reroute", "p=s,b,t", HITLESS_URL=r.controller.url).stdout
    # The link is now over capacity, and a flow can leave it.
    assert r.api.reroute(via(p="d"), rates="measured")["state"] == "done"
    assert (r.flow("p")["demand"], r.link("s", "d")["load"]) == (10, [10, 0])


def test_a_rate_that_is_no_longer_measured_gives_way_to_the_stated_demand_with_a_warning(virtual):
    data = network("xat", "sat", "sbt", p="xat", q="sbt")
    r = virtual(data, prepare=lambda n: n.plane.sending.update(p=99.5e6))
    body = {"paths": via(q="a"), "rates": "measured"}
    measures(r, p=99.5)
    eventually(lambda: r.api.call("POST", "/v1/plans", body)["status"] == "infeasible")
    r.unplug("x")
    eventually(lambda: r.flow("p")["measured"] is None)
    plan = r.api.call("POST", "/v1/plans", body)
    assert plan["status"] == "optimal"
    assert plan["warnings"] == ["the stated demand is used for p, as switch x is not connected"]


def test_a_counter_that_is_reset_or_falls_silent_gives_no_false_rate():
    scenario = hitless.load_scenario(fan({"p": ("a", 1)}))
    ledger, flow = Ledger(scenario.network), scenario.flows["p"]
    ledger.put("p", Placement(flow))
    rates, seen = Rates(ledger), []
    for second, megabytes in enumerate([50, 51, 52, 53, 0.5, 1.5, 2.5, 3.5, *[4.5] * 70]):
        count = RuleCount(rule_of(flow, "s"), 1, 0, int(megabytes * 1e6))
        rates.paces.counted("s", second + 1, [count], second)
        rates.entered("p", count, {}, second)
        seen.append((rates.measured("p", second), rates.excess(0, second)))
    assert [rate for rate, _ in seen[:9]] == [None, None] + [8_000_000] * 7
    assert (seen[30], seen[-1]) == ((0, {"p": 8_000_000}), (0, {}))
    assert rates.measured("p", 200) is None


def test_a_rebalance_goes_by_stated_demands_or_by_measured_rates(rig):
    data = fan({"p": ("a", 30), "q": ("a", 30), "x": ("b", 5), "y": ("b", 5), "z": ("d", 30)})
    r = rig(data, prepare=lambda n: n.plane.sending.update(x=70e6, y=70e6))

    def rebalance(*options):
        return run("rebalance", "--time-limit=5", *options, HITLESS_URL=r.controller.url)

    assert json.loads(rebalance("--dry-run", "--json", "--max-moves=0").stdout)["paths"] == {}
    preview = json.loads(rebalance("--dry-run", "--json").stdout)
    assert [preview["fullest"][when]["load"] for when in ("before", "after")] == [60, 30]
    measures(r, x=70, y=70)
    assert rebalance("--rates=measured", "--max-moves=1").returncode == 0
    (record,) = r.api.get("/v1/reroutes")
    assert (record["kind"], list(record["paths"].values())) == ("rebalance", [["s", "c", "t"]])
    assert record["paths"].keys() < {"x", "y"} and record["plan"]["fullest"]["before"]["share"] > 1
    assert run("rebalance", r.file, "--rates=measured").returncode == 2


def test_heals_and_new_flows_leave_headroom(virtual):
    r = virtual(fan({"p": ("a", 30), "q": ("b", 65), "z": ("c", 65)}), "--heal")
    r.cut("s", "a")
    r.comes_to(via(p="d"))
    assert (
        r.api.call("PUT", "/v1/flows/new", {"from": "s", "to": "t", "demand": 30})["path"][1] == "d"
    )


def test_a_link_that_is_measured_to_be_overloaded_gives_a_warning_and_no_refusal(virtual):
    r = virtual(fan({"loud": ("a", 10), "quiet": ("b", 10)}))
    r.plane.sending["loud"] = 150e6
    eventually(lambda: (r.flow("loud")["measured"] or 0) > 140)
    record = r.api.reroute(via(quiet="a"))
    assert record["state"] == "done" and "loud sends 150" in record["plan"]["warnings"][0]
