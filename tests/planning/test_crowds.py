"""Cases too large for exhaustive search, where the means of settling a round count must agree."""

import time
from itertools import chain
from random import Random

import pytest

import hitless
from hitless.planning import deadlock, menus
from hitless.planning.blocks import split
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest
from hitless.planning.exact import _Solos
from hitless.planning.round_count import within
from hitless.planning.windows import narrow
from scripts.benchmarks.workloads import backbone, topology
from tests.support.exhaustive import random_case
from tests.support.rig import fan, via


def prepared(data):
    scenario, budget = hitless.load_scenario(data), Budget(600, time.monotonic)
    problem = scenario.traffic.problem(scenario.reroute)
    blocks, tangles = zip(*map(split, problem.moves), strict=True)
    contest = Contest.of(problem, chain(*blocks), chain(*tangles))
    solos = _Solos(budget)
    return contest, [solos.of(piece, contest)[0] for piece in contest.pieces], budget


@pytest.mark.parametrize("most_options", [0, 2000])
def test_prices_and_the_solver_never_contradict_each_other(monkeypatch, most_options):
    monkeypatch.setattr(menus, "_MOST_OPTIONS", most_options)
    verdicts = []
    for seed in range(45):
        contest, alone, budget = prepared(random_case(Random(seed), 60, switches=7))
        for rounds in (4, 5):
            found, certain = within(contest, rounds, alone, budget, 0.3, priced=True)
            if certain and narrow(contest, rounds):
                other, proved = within(contest, rounds, alone, budget, 10)
                assert (bool(other), proved) == (bool(found), True)
                verdicts.append(bool(found))
    assert verdicts.count(True) >= 3 and verdicts.count(False) >= 3


def test_the_least_cost_of_a_tangle_is_that_of_the_cheapest_on_its_full_menu():
    rng = Random(0)
    contest, alone, _ = prepared(random_case(rng, 120, switches=5))
    free = Contest(contest.pieces, {}, contest.arcs)
    offered = zip(free.pieces, menus.menus_of(free, 5, narrow(free, 5), alone), strict=True)
    tangles = [(piece, menu) for piece, menu in offered if piece.tangled]
    assert len(tangles) >= 10
    for piece, menu in tangles:
        prices = [[rng.randrange(100) for _ in menu.branches] for _ in range(5)]
        costs = (
            sum(prices[r][b] for b, mask in enumerate(uses) for r in range(5) if mask >> r + 1 & 1)
            for _, uses in map(menu.options.__getitem__, menu.allowed)
        )
        assert menus.least_cost(piece, prices) == min(costs)


def test_a_small_deadlock_is_found_inside_a_large_core():
    crowd = backbone(topology("sndlib/germany50"), 500, 0.05, seed=2)
    knot = fan({"p": ("a", 40), "q": ("a", 40), "x": ("b", 40), "y": ("b", 40)})
    assert not deadlock.local_knot(*prepared(crowd)[::2])
    crowd["links"] += knot["links"]
    crowd["flows"] |= knot["flows"]
    crowd["reroute"] |= via(p="b", q="b", x="a", y="a")
    found = deadlock.local_knot(*prepared(crowd)[::2])
    assert {piece.forks[0].flow for piece in found.pieces} >= set("pqxy")


def test_a_tight_case_of_a_thousand_flows_is_proved_shortest():
    scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 1000, 0.05, seed=3))
    plan = hitless.plan(scenario, 200)
    assert (plan.status, len(plan.rounds)) == ("optimal", 6)
