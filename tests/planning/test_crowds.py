"""Cases too large for exhaustive search, where the means of settling a round count must agree."""

import time
from itertools import chain
from random import Random

import pytest

import hitless
from hitless.planning.budget import Budget
from hitless.planning.exact import timetables
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.round_count import within
from hitless.planning.exact.search import _SchedulesAlone
from hitless.planning.exact.windows import narrow
from hitless.planning.paper.blocks import split
from scripts.benchmarks.workloads import backbone, topology
from tests.support.exhaustive import random_case
from tests.support.rig import fan, via


def prepared(data):
    scenario, budget = hitless.load_scenario(data), Budget(600, time.monotonic)
    problem = scenario.traffic.problem(scenario.reroute)
    blocks, tangles = zip(*map(split, problem.moves), strict=True)
    contention = Contention.of(problem, chain(*blocks), chain(*tangles))
    alone = _SchedulesAlone(budget)
    return contention, [alone.of(segment, contention)[0] for segment in contention.segments], budget


@pytest.mark.parametrize("most_options", [0, 2000])
def test_prices_and_the_solver_never_contradict_each_other(monkeypatch, most_options):
    monkeypatch.setattr(timetables, "_MOST_OPTIONS", most_options)
    verdicts = []
    for seed in range(45):
        contention, alone, budget = prepared(random_case(Random(seed), 60, switches=7))
        for rounds in (4, 5):
            found, certain = within(contention, rounds, alone, budget, 0.3, priced=True)
            if certain and narrow(contention, rounds, budget):
                other, proved = within(contention, rounds, alone, budget, 10)
                assert (bool(other), proved) == (bool(found), True)
                verdicts.append(bool(found))
    assert verdicts.count(True) >= 3 and verdicts.count(False) >= 3


def test_the_least_cost_of_a_tangle_is_that_of_the_cheapest_on_its_full_timetable():
    rng = Random(0)
    contention, alone, budget = prepared(random_case(rng, 120, switches=5))
    free = Contention(contention.segments, {}, contention.arcs)
    offered = zip(
        free.segments,
        timetables.timetables_of(free, 5, narrow(free, 5, budget), alone),
        strict=True,
    )
    tangles = [(segment, timetable) for segment, timetable in offered if segment.tangled]
    assert len(tangles) >= 10
    for segment, timetable in tangles:
        prices = [[rng.randrange(100) for _ in timetable.branches] for _ in range(5)]
        costs = (
            sum(prices[r][b] for b, mask in enumerate(uses) for r in range(5) if mask >> r + 1 & 1)
            for _, uses in map(timetable.options.__getitem__, timetable.allowed)
        )
        assert timetables.least_cost(segment, prices) == min(costs)


def test_a_small_deadlock_is_found_inside_a_large_core():
    crowd = backbone(topology("sndlib/germany50"), 500, 0.05, seed=2)
    knot = fan({"p": ("a", 40), "q": ("a", 40), "x": ("b", 40), "y": ("b", 40)})
    crowd["links"] += knot["links"]
    crowd["flows"] |= knot["flows"]
    crowd["reroute"] |= via(p="b", q="b", x="a", y="a")
    plan = hitless.plan(hitless.load_scenario(crowd), 200)
    assert plan.status == "infeasible" and set(plan.conflict.flows) <= set("pqxy")


def test_a_tight_case_of_a_thousand_flows_is_proved_shortest():
    scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 1000, 0.05, seed=3))
    plan = hitless.plan(scenario, 200)
    assert (plan.status, len(plan.rounds)) == ("optimal", 6)
