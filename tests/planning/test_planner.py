import json
import signal
import subprocess
import sys
import threading
import time
from itertools import pairwise, product
from random import Random

import pytest

import hitless
from hitless.planning.paper.reduction import scenario_from_formula
from hitless.planning.solver import interruptibly
from scripts.benchmarks.workloads import backbone, chain, topology
from tests.support.rig import FIVE, TOPOLOGIES, fan, scenario_data, via


def planned(data, *arguments, **options):
    return hitless.plan(hitless.load_scenario(data), *arguments, **options)


@pytest.mark.parametrize("name", ["small", "backbone", "kaki-zoo", "waypoints", "kaki-waypoints"])
def test_outside_cases_get_their_stated_answers(shared, name):
    cases = [json.loads(line) for line in (shared / f"cases/{name}.jsonl").read_text().splitlines()]
    assert cases
    for case in cases:
        plan = planned(case["scenario"])
        expected = ("infeasible", 0) if case["rounds"] is None else ("optimal", case["rounds"])
        assert (plan.status, len(plan.rounds)) == expected, case["name"]


def test_outside_reroutes_with_real_demands(shared):
    lines = (shared / "cases/real-demands.jsonl").read_text().splitlines()
    cases = [case for case in map(json.loads, lines) if "rounds" in case and "drain" not in case]
    assert cases
    for case in cases:
        plan = planned(case["scenario"], 600)
        expected = ("infeasible", 0) if case["rounds"] is None else ("optimal", case["rounds"])
        assert (plan.status, len(plan.rounds)) == expected, case["name"]


@pytest.mark.parametrize(
    ("name", "rounds"),
    [("five-switches", 4), ("two-rounds", 2), ("reversal", 3), ("ping", 3), ("abilene", 3)],
)
def test_the_examples(name, rounds):
    plan = planned(TOPOLOGIES / f"{name}.yaml")
    assert (plan.status, len(plan.rounds), plan.lower_bound) == ("optimal", rounds, rounds)
    assert hitless.Plan.from_dict(json.loads(json.dumps(plan.to_dict()))) == plan


def test_a_chain_of_thousands_of_blocks_needs_no_recursion():
    plan = planned(chain(6000))
    assert (plan.method, plan.status, len(plan.rounds)) == ("two-flow", "optimal", 4002)


def test_a_deadlock_is_told_in_words():
    plan = planned(TOPOLOGIES / "swap.yaml")
    assert (plan.status, plan.rounds, set(plan.conflict.flows)) == (
        "infeasible",
        [],
        {"red", "blue"},
    )
    assert "red waits for blue to leave s → b and blue waits for red to leave s → a" in plan.why_not
    assert sum(plan.conflict.extra.values()) == 20 * 10**6


def test_a_deadlock_among_many_flows_names_only_those_in_it():
    data = fan(
        {"p": ("a", 60), "q": ("b", 60), "r": ("c", 60)} | {f"x{i}": ("d", 1) for i in range(9)}
    )
    data["reroute"] = via(p="b", q="c", r="a") | via(**{f"x{i}": "abc"[i % 3] for i in range(9)})
    conflict = planned(data).conflict
    assert (set(conflict.flows), len(conflict.links)) == ({"p", "q", "r"}, 3)


def test_paths_that_never_fit_name_the_link():
    plan = planned(
        fan({"p": ("a", 60), "q": ("b", 60)}) | {"reroute": via(p="b")}, overload=0.5, detours=True
    )
    assert plan.status == "infeasible"
    assert "s → b would carry 120 Mbit/s of 100 Mbit/s" in plan.why_not


def test_loads_are_compared_to_the_bit():
    def status(demand):
        return planned(
            fan({"p": ("a", 0.1), "q": ("b", demand)}, 0.3) | {"reroute": via(p="b")}
        ).status

    assert (status(0.2), status("200001 bit/s")) == ("optimal", "infeasible")


def test_an_overload_is_listed_and_must_be_allowed_to_the_verifier_too():
    scenario = hitless.load_scenario(
        fan({"p": ("a", 55), "q": ("b", 55)}) | {"reroute": via(p="b", q="a")}
    )
    assert hitless.plan(scenario, overload="9.9%").status == "infeasible"
    plan = hitless.plan(scenario, overload="10%")
    assert {(o["excess"], o["capacity"]) for o in plan.to_dict()["overloads"]} == {(10, 100)}
    hitless.verify(scenario, plan, overload=0.1)
    with pytest.raises(hitless.UnsafeSchedule, match="overloaded"):
        hitless.verify(scenario, plan.to_dict())


def test_a_detour_ends_the_swap():
    plan = planned(TOPOLOGIES / "swap.yaml", detours=True)
    assert (plan.status, len(plan.rounds), list(plan.detours.values())) == (
        "feasible",
        5,
        [("s", "c", "t")],
    )


def test_a_bystander_is_parked_when_the_flows_themselves_cannot_be():
    data = fan({"p": ("a", 50), "q": ("b", 50), "x": ("a", 20), "y": ("b", 20)})
    for link in data["links"][4:]:
        link["capacity"] = 20
    plan = planned(data | {"reroute": via(p="b", q="a")}, detours=True)
    assert plan.has_schedule and set(plan.detours) <= {"x", "y"}


@pytest.fixture(scope="module")
def crowded():
    return hitless.load_scenario(backbone(topology("sndlib/germany50"), 1000, 0.1, seed=3))


def test_the_same_input_gives_the_same_plan(crowded):
    first, second = (hitless.plan(crowded, 120) for _ in range(2))
    assert first.status == "optimal" and first == second


def test_with_no_time_nothing_unproved_is_claimed(crowded):
    hurried, best = hitless.plan(crowded, 0), hitless.plan(crowded, 120)
    assert hurried.status == "feasible"
    assert hurried.lower_bound <= len(best.rounds) < len(hurried.rounds)
    hard = scenario_from_formula([list(c) for c in product((1, -1), (2, -2), (3, -3))])
    assert (planned(hard, 0).status, planned(hard, 0).rounds) == ("unknown", [])


@pytest.mark.parametrize("seed", range(24))
def test_the_reduction_has_a_schedule_exactly_when_the_formula_is_satisfiable(seed):
    rng = Random(seed)
    clauses = [
        [v * rng.choice((1, -1)) for v in rng.sample((1, 2, 3), rng.randint(1, 3))]
        for _ in range(6)
    ]
    choices = product((1, -1), (2, -2), (3, -3))
    satisfiable = any(all(set(clause) & set(true) for clause in clauses) for true in choices)
    data = scenario_from_formula(clauses)
    assert len(data["flows"]) == 6
    assert planned(data, 120).status == ("optimal" if satisfiable else "infeasible")


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("reversal", "two-flow", "cycle"),
        ("reversal", "mip", "cycle"),
        ("abilene", "baseline", "Use 'auto'"),
        ("ping", "best", "unknown method"),
    ],
)
def test_a_method_refuses_what_it_cannot_plan(name, method, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        planned(TOPOLOGIES / f"{name}.yaml", method=method)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda r: r.pop(), "ends before"),
        (lambda r: r[1].append(r[0][0]), "has a rule already"),
        (lambda r: r[0].append(r[0][0]), "twice in a round"),
        (lambda r: r[0][0].update(next="nowhere"), "there is none"),
        (lambda r: r[0][0].update(next=None), "no next hop"),
        (lambda r: r[0][0].update(flow="green"), "not a flow"),
        (lambda r: r[1][0].update(next="w"), "nothing changes"),
        (
            lambda r: r[1].extend(r.pop(2)),
            "round 2: with change red at s → w applied.*s → w is overloaded",
        ),
        (lambda r: r.pop(0), "blue is dropped at u"),
        (
            lambda r: r[0].append({"switch": "t", "flow": "red", "action": "remove"}),
            "red is dropped at t",
        ),
    ],
)
def test_the_verifier_says_what_is_wrong(edit, words):
    scenario = hitless.load_scenario(FIVE)
    plan = hitless.plan(scenario).to_dict()
    edit(plan["rounds"])
    with pytest.raises(hitless.UnsafeSchedule, match=words):
        hitless.verify(scenario, plan)


def test_the_verifier_keeps_its_order_through_many_insertions_at_one_place():
    inner = [f"x{i}" for i in range(60)]
    path = ["s", *reversed(inner), "t"]
    arcs = {*pairwise(path), ("s", "t"), *(("s", x) for x in inner)}
    scenario = hitless.load_scenario(
        {
            "links": [{"ends": a, "capacity": 1} for a in sorted(arcs)],
            "flows": {"f": {"demand": 1, "path": ["s", "t"]}},
            "reroute": {"f": path},
        }
    )
    steps = [[hitless.Update(x, "f", "add", hop) for x, hop in pairwise(path[1:])]]
    steps += [[hitless.Update("s", "f", "change", x)] for x in inner]
    hitless.verify(scenario, hitless.Plan("feasible", steps, 0, "by hand"))
    loop = [hitless.Update("x58", "f", "change", "x59")]
    with pytest.raises(hitless.UnsafeSchedule, match="loops back to x59"):
        hitless.verify(scenario, hitless.Plan("feasible", [*steps, loop], 0, "by hand"))


def test_a_file_with_no_flows_has_an_empty_plan():
    assert planned({"links": scenario_data()["links"]}).to_dict()["rounds"] == []


def test_planning_two_flows_loads_neither_the_solver_nor_the_hub():
    code = (
        "import sys, hitless; "
        f"hitless.plan(hitless.load_scenario({str(FIVE)!r})); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "hitless.planning.verifier" in loaded
    assert not {"ortools", "eventlet", "os_ken", "numpy", "flask"} & set(loaded)


def test_a_search_is_stopped_by_a_signal_that_reaches_its_own_thread():
    stopped, in_time = threading.Event(), []

    def search():
        time.sleep(0.1)  # The fault shows only if the main thread is waiting by then.
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        in_time.append(stopped.wait(20))

    previous = signal.signal(signal.SIGUSR1, lambda *_: sys.exit())
    try:
        with pytest.raises(SystemExit):
            interruptibly(search, stopped.set)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert in_time == [True]
