"""Reroutes with almost nothing to spare: proofs, working down, detours and running out of time."""

import subprocess
import sys
from collections import Counter
from itertools import count, pairwise
from random import Random

import pytest

import hitless
from hitless.model.problem import Options
from hitless.planning import planner
from hitless.planning.budget import Budget
from hitless.planning.exact import deadlock, local_deadlocks, search
from hitless.planning.planner import plan_reroute
from scripts.benchmarks.workloads import backbone, topology
from tests.planning.proofs import ENDLESS, PROOFS, contention_of
from tests.support.exhaustive import fewest_rounds, first_unsafe_round, random_case, updates_of
from tests.support.rig import fan, via


def sized(moves, spare):
    """Flows that move between paths, on links with this much over their larger load."""
    loads = Counter(), Counter()
    for demand, *paths in moves:
        for load, path in zip(loads, paths, strict=True):
            load.update(dict.fromkeys(pairwise(path), demand))
    most = loads[0] | loads[1]
    return {
        "links": [{"ends": list(arc), "capacity": most[arc] + spare(arc)} for arc in most],
        "flows": {f"f{i}": {"demand": m[0], "path": list(m[1])} for i, m in enumerate(moves)},
        "reroute": {f"f{i}": list(m[2]) for i, m in enumerate(moves)},
    }


def swapping(rng):
    """Two flows swap with three of the same total. About the largest demand is spare."""
    total = rng.randint(10, 20)
    moves = [
        (end - start, *paths)
        for cuts, paths in ((1, ("st", "sat")), (2, ("sat", "st")))
        for start, end in pairwise([0, *sorted(rng.sample(range(1, total), cuts)), total])
    ]
    spare = max(moves)[0] + rng.randint(-2, 2)
    direct = rng.randint(1, spare - 1)
    last = rng.choice([spare - direct, 100])
    return sized(moves, {("s", "t"): direct, ("s", "a"): spare - direct, ("a", "t"): last}.get)


def small(rng):
    while len(updates_of(data := random_case(rng, rng.randint(2, 4), switches=5))) > 9:
        pass
    return data


def planned(data, budget=ENDLESS, **options):
    scenario = hitless.load_scenario(data)
    return plan_reroute(scenario.traffic, scenario.reroute, Options(**options), budget)


@pytest.mark.parametrize("largest", [4, 12])
def test_each_proof_holds_against_exhaustive_search(monkeypatch, largest):
    monkeypatch.setattr(local_deadlocks, "_LARGEST", largest)
    beyond_frozen = Counter()
    for seed in range(100):
        data = (swapping if seed % 3 else small)(Random(seed + 1000 * largest))
        scenario = hitless.load_scenario(data)
        contention = contention_of(scenario.traffic.problem(scenario.reroute))
        if proved := [proof for proof in PROOFS if proof(contention)]:
            assert fewest_rounds(data) is None, (seed, proved)
            beyond_frozen.update(proved if local_deadlocks.has_frozen_block not in proved else ())
    assert set(beyond_frozen) == set(PROOFS[1:])


def ring_of_swaps(paths, spare):
    """On each path, a flow of 24 and many small ones move on to the next."""
    demands = [24, *(1 + i % 3 for i in range(30))]
    moves = [(d, old, new) for old, new in pairwise([*paths, paths[0]]) for d in demands]
    return sized(moves, lambda arc: spare if arc[1] == "t" else 1000)


@pytest.mark.parametrize("paths", [["sat", "sbt"], ["sat", "sbt", "sct"]])
def test_a_flow_needs_as_much_as_the_links_have_spare_between_them(paths):
    enough = 24 // len(paths)
    plan = planned(ring_of_swaps(paths, enough - 1))
    assert plan.status == "infeasible"
    assert set(plan.conflict.links) == {(path[1], "t") for path in paths}
    assert "spare between them" in plan.why_not and "needs 24 Mbit/s" in plan.why_not
    assert planned(ring_of_swaps(paths, 48)).has_schedule


def test_a_cut_that_no_switch_or_swap_gives_away_is_found_too():
    data = ring_of_swaps(["saxt", "sbyt", "sczt"], 1000)
    cut = {("s", "a"), ("b", "y"), ("z", "t")}
    for link in data["links"]:
        link["capacity"] -= 993 * (tuple(link["ends"]) in cut)
    scenario = hitless.load_scenario(data)
    assert not local_deadlocks.find_local_deadlock(
        contention_of(scenario.traffic.problem(scenario.reroute)), ENDLESS
    )
    assert set(planned(data).conflict.links) == cut


def test_the_search_works_down_while_the_bound_stays_open(monkeypatch):
    data = backbone(topology("sndlib/germany50"), 250, 0.1, seed=1)
    best, within, now = len(planned(data).rounds), search.within, [0.0]

    def hard_below_the_best(part, rounds, alone, budget, effort, priced=False):
        if rounds >= best or len(part.segments) == 1:
            return within(part, rounds, alone, budget, effort, priced)
        now[0] += 1000 * (effort > 1)
        return None, False

    def slow(part, alone, budget):
        return [(fork, 3 * at) for fork, at in within(part, best, alone, budget, 10)[0]]

    monkeypatch.setattr(search, "within", hard_below_the_best)
    monkeypatch.setattr(search, "greedy", slow)
    plan = planned(data, Budget(600, lambda: now[0]))
    assert (plan.status, len(plan.rounds)) == ("feasible", best)


@pytest.fixture
def stalling(monkeypatch):
    """A clock, and a search that makes no headway for the first 30 of 100 seconds."""
    now, advance = [0.0], search._Search.advance

    def stalled(self, bound, budget):
        now[0] += 1
        return bound if now[0] < 30 else advance(self, bound, budget)

    monkeypatch.setattr(search._Search, "advance", stalled)
    monkeypatch.setattr(search, "has_frozen_block", lambda _: False)
    return Budget(100, lambda: now[0])


def three_way_swap():
    flows = {"p": ("a", 60), "q": ("b", 60), "x": ("a", 10)}
    return fan(flows) | {"reroute": via(p="b", q="a", x="b")}


def test_detours_are_tried_when_the_search_finds_neither_schedule_nor_proof(stalling, monkeypatch):
    monkeypatch.setattr(deadlock, "explain", lambda *_: pytest.fail("a deadlock was proved"))
    plan = planned(three_way_swap(), stalling, detours=True)
    assert plan.status == "feasible" and set(plan.detours) < {"p", "q"}
    assert first_unsafe_round(three_way_swap(), plan.rounds) is None


def test_the_search_goes_on_when_there_is_no_detour(stalling, monkeypatch):
    tried = []
    monkeypatch.setattr(planner, "plan_with_detours", lambda *given: tried.append(given[2].flows))
    assert planned(three_way_swap(), stalling, detours=True).status == "infeasible"
    assert set(tried[0]) == {"p", "q"}


@pytest.mark.parametrize("detours", [False, True])
def test_whenever_time_runs_out_what_is_claimed_is_true(detours):
    outcomes = set()
    for seed in range(40):
        data = (swapping if seed % 2 else small)(Random(seed))
        best = fewest_rounds(data)
        for ticks in (0, 12, 20, 30, 45, 70, 120, 200):
            plan = planned(data, Budget(ticks, count().__next__), detours=detours)
            outcomes.add(plan.status)
            assert plan.status != "infeasible" or best is None
            assert plan.status != "optimal" or len(plan.rounds) == best
            assert best is None or plan.lower_bound <= best
    assert outcomes == {"optimal", "feasible", "infeasible", "unknown"}


def test_the_solver_is_not_loaded_when_that_would_overrun_the_limit():
    *_, case = hitless.generate("topozoo/Abilene", flows=10, spare="25%", seed=1, count=134)
    code = (
        "import sys, hitless; "
        f"plan = hitless.plan(hitless.load_scenario({case['scenario']!r}), 0.2); "
        "print(plan.status, 'ortools' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["feasible", "False"]
