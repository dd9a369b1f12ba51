"""Path rules and parallel links in schedules that are given, or made one switch at a time."""

from itertools import pairwise
from random import Random

import pytest

import hitless
from hitless import Update
from hitless.model.path_rules import PathRules
from hitless.model.problem import Move, Problem
from hitless.planning.in_order import in_order
from hitless.planning.unconfirmed_verifier import check_in_doubt
from hitless.planning.verifier import check
from tests.support.exhaustive import add_waypoints, first_unsafe_round, random_case


def scenario_of(old, new, *others, **rules):
    arcs = (arc for path in (old, new, *others) for arc in pairwise(path))
    links = [{"ends": [*ends], "capacity": 10} for ends in sorted({*map(tuple, map(sorted, arcs))})]
    flows = {"f": {"demand": 1, "path": [*old], **rules}}
    return hitless.load_scenario({"links": links, "flows": flows, "reroute": {"f": [*new]}})


def problem_of(old, new, rules, network):
    move = Move("f", 1, tuple(old), tuple(new))
    return Problem(
        (move,), network.capacity, dict.fromkeys(pairwise(old), 1), 0, network, {"f": rules}
    )


def two_links():
    links = [{"name": name, "ends": ["u", "v"], "capacity": 1} for name in ("uv1", "uv2")]
    flows = {"f": {"demand": 1, "path": ["u", "uv2", "v"]}}
    return hitless.load_scenario({"links": links, "flows": flows, "reroute": {"f": ["u", "v"]}})


def test_moving_between_parallel_links_is_one_change():
    assert hitless.plan(two_links()).rounds == [[Update("u", "f", "change", "v")]]


def test_a_plan_may_name_the_first_link_but_put_no_rule_on_a_link():
    by_name = Update("u", "f", "change", "uv1")
    hitless.verify(two_links(), hitless.Plan("feasible", [[by_name]], 0, ""))
    with pytest.raises(hitless.UnsafeSchedule, match="uv2 is a link"):
        rounds = [[by_name], [Update("uv2", "f", "add", "v")]]
        hitless.verify(two_links(), hitless.Plan("feasible", rounds, 0, ""))


def test_the_verifier_shows_the_updates_that_skip_a_waypoint():
    scenario = scenario_of("svmt", "smwt", via=[["v", "w"]])
    plain = hitless.plan(scenario_of("svmt", "smwt"))
    with pytest.raises(hitless.UnsafeSchedule, match="without passing v or w") as caught:
        hitless.verify(scenario, plain)
    assert caught.value.updates == (Update("s", "f", "change", "m"),)
    assert len(hitless.plan(scenario).rounds) == 4


@pytest.mark.parametrize("item", ["x", ["x", "t"]])
def test_a_plan_may_not_wander_over_what_is_avoided(item):
    rounds = [
        *in_order("f", ("s", "t"), (), tuple("sxt")),
        *in_order("f", tuple("sxt"), (), tuple("sat")),
    ]
    plan = hitless.Plan("feasible", rounds, 0, "")
    hitless.verify(scenario_of("st", "sat", "sxt"), plan)
    with pytest.raises(hitless.UnsafeSchedule, match="'avoid' rules out") as caught:
        hitless.verify(scenario_of("st", "sat", "sxt", avoid=[item]), plan)
    assert caught.value.updates == (Update("s", "f", "change", "x"),)


@pytest.mark.parametrize("rules", [PathRules(via=(("w",),)), PathRules(avoid=("x",))])
def test_rules_bind_a_new_flow_but_not_one_that_broke_them_before(rules):
    network, good, bad = scenario_of("sxt", "swt").network, tuple("swt"), tuple("sxt")
    for old, new in ((), good), (good, ()), (bad, good), (bad, ()), ((), bad), (good, bad):
        problem, rounds = problem_of(old, new, rules, network), in_order("f", old, (), new)
        checks = [lambda p=problem, r=rounds: check(p, r)]
        if old:
            checks.append(
                lambda p=problem, r=rounds: check_in_doubt(
                    p.moves[0], (), r, p.capacity, network, rules
                )
            )
        for verifier in checks:
            if new == bad:
                with pytest.raises(hitless.UnsafeSchedule, match=r"'via'|'avoid'"):
                    verifier()
            else:
                verifier()


def test_a_detour_gets_round_a_waypoint_that_no_direct_order_keeps():
    scenario = scenario_of("sawbt", "sbwat", "scwdt", via=["w"])
    plan = hitless.plan(scenario)
    assert plan.status == "infeasible" and "f must pass w" in plan.why_not
    assert "w" in hitless.plan(scenario, detours=True).detours["f"]


def test_one_switch_at_a_time_keeps_waypoints_wherever_any_order_does():
    verdicts = set()
    for seed in range(150):
        rng = Random(seed)
        data = add_waypoints(rng, random_case(rng, 1, switches=5, parallel=True))
        scenario = hitless.load_scenario(data)
        network, rules = scenario.network, scenario.flows["f0"].path_rules
        (move,) = scenario.traffic.problem(scenario.reroute).moves
        rounds = in_order("f0", move.old, (), move.new, seed % 2, network, rules)
        verdicts.add(safe := first_unsafe_round(data, rounds) is None)
        assert safe == hitless.plan(scenario).has_schedule
        try:
            check_in_doubt(move, (), rounds, network.capacity, network, rules)
        except hitless.UnsafeSchedule:
            assert not safe
        else:
            assert safe
    assert verdicts == {True, False}


def test_a_flow_left_on_both_parallel_links_is_brought_onto_one():
    network, move, unconfirmed = (
        two_links().network,
        Move("f", 1, ("u", "v"), ("u", "v")),
        [("u", "uv2")],
    )
    rounds = in_order("f", move.old, unconfirmed, move.new, network=network)
    assert rounds == [[Update("u", "f", "change", "v")]]
    assert check_in_doubt(move, unconfirmed, rounds, network.capacity, network) == {
        ("u", "v"),
        ("u", "uv2"),
    }
