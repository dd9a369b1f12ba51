import json
import time
from itertools import pairwise, product
from random import Random

import networkx as nx
import pytest

import hitless
from hitless.model.problem import Options
from hitless.planning.budget import Budget
from hitless.planning.paths import drains
from hitless.planning.paths.shortest import path_for
from tests.support.exhaustive import random_case
from tests.support.rig import fan


def drained(data, links=(), switches=(), **more):
    scenario = hitless.load_scenario(data)
    arcs, budget = scenario.network.arcs_of(links, switches), Budget(60, time.monotonic)
    return drains.plan_drain(scenario.traffic, arcs, set(switches), Options(), budget, **more)


def test_only_the_flows_on_the_link_move():
    paths, plan, _ = drained(fan({"p": ("a", 60), "q": ("b", 60), "r": ("c", 60)}), [("a", "s")])
    assert (paths, plan.status) == ({"p": ("s", "d", "t")}, "optimal")


@pytest.mark.parametrize("exact_size", [0, 30_000])
def test_one_bystander_moves_to_make_room(monkeypatch, exact_size):
    monkeypatch.setattr(drains, "_EXACT_SIZE", exact_size)
    data = fan({"big": ("a", 80), "x": ("b", 40), "y": ("c", 50), "z": ("d", 95)})
    paths, plan, _ = drained(data, switches=["a"])
    assert plan.has_schedule and len(paths) == 2 and "z" not in paths


def test_flows_with_nowhere_to_go_are_named():
    data = fan({"p": ("a", 60), "q": ("b", 60), "r": ("c", 60), "z": ("d", 60), "small": ("a", 1)})
    paths, plan, _ = drained(data, switches=["a"])
    assert (paths, plan.status, plan.conflict.flows) == ({}, "infeasible", ("p",))
    assert set(drained(data, switches=["t"]).plan.conflict.flows) == set(data["flows"])
    paths, _, stranded = drained(data, switches=["a"], partly=True)
    assert (list(paths), stranded) == (["small"], ("p",))


@pytest.mark.parametrize(
    ("switches", "words"),
    [
        (["s"], "cannot leave s, where it starts or ends"),
        (["a", "b", "c", "d"], "no other path avoids what is drained"),
        (["a", "c", "d"], "no path with room is left"),
    ],
)
def test_the_reason_for_having_nowhere_to_go(switches, words):
    assert words in drained(fan({"p": ("a", 60), "q": ("b", 60)}), switches=switches).plan.why_not


def test_as_few_flows_move_as_any_choice_of_paths_allows():
    with_bystanders = 0
    for seed in range(150):
        data = random_case(Random(seed), 3, switches=5, moving=3)
        traffic, ends = hitless.load_scenario(data).traffic, tuple(data["links"][0]["ends"])
        graph = nx.Graph(link["ends"] for link in data["links"])
        graph.remove_edge(*ends)
        flows = list(traffic.flows.values())
        options = [map(tuple, nx.all_simple_paths(graph, f.path[0], f.path[-1])) for f in flows]
        moved = [
            sum(path != flow.path for path, flow in zip(choice, flows, strict=True))
            for choice in product(*options)
            if all(
                rate <= traffic.capacity[a]
                for a, rate in traffic.after(
                    dict(zip(traffic.flows, choice, strict=True))
                ).load.items()
            )
        ]
        paths, plan, _ = drained(data, [ends])
        assert (plan.method == drains.METHOD) == (not moved)
        if moved:
            assert len(paths) == min(moved)
            on_link = sum(ends in pairwise(f.path) or ends[::-1] in pairwise(f.path) for f in flows)
            with_bystanders += len(paths) > on_link
    assert with_bystanders


def test_a_full_cut_is_proof_without_the_solver_and_a_mere_failure_is_not(monkeypatch):
    monkeypatch.setattr(drains, "_EXACT_SIZE", 0)
    flows = {"p": ("a", 60), "q": ("b", 60), "r": ("c", 60)}
    monkeypatch.setattr(drains, "_MOST_ATTEMPTS", 3)
    plan = drained(fan(flows), switches=["a", "c", "d"]).plan
    assert plan.status == "infeasible" and "overloaded by 80.0% or more" in plan.why_not
    assert drained(fan(flows), switches=["a", "d"]).plan.status == "unknown"


def test_a_drain_leaves_headroom_and_says_how_much():
    data = fan({"p": ("a", 45), "q": ("b", 50), "r": ("c", 54), "z": ("d", 10)})
    paths, plan, _ = drained(data, switches=["a"])
    assert paths == {"p": ("s", "d", "t")}
    assert (plan.fullest.before.share, plan.fullest.after.share) == (0.54, 0.55)


def test_bystanders_move_rather_than_fill_a_link():
    flows = {f"{middle}{i}": (middle, 5) for middle in "bcd" for i in range(10)}
    plan = drained(fan({**flows, "big": ("a", 50)}), switches=["a"]).plan
    assert plan.fullest.after.share <= 0.9


def test_a_deadlock_is_infeasible_only_if_every_choice_of_paths_has_one(monkeypatch):
    # p can only go by u-v. q must leave that for x-y, which p holds until it has gone.
    links = {"ax": 1, "xy": 1, "yb": 1, "au": 1, "uv": 1, "vb": 1, "cu": 1, "vd": 1}
    links |= {"cx": 1, "yd": 1}
    data = {
        "links": [{"ends": list(ends), "capacity": [rate, 0]} for ends, rate in links.items()],
        "flows": {
            "p": {"demand": 1, "path": list("axyb")},
            "q": {"demand": 1, "path": list("cuvd")},
        },
    }
    plan = drained(data, [("y", "b")]).plan
    assert (plan.status, set(plan.conflict.flows)) == ("infeasible", {"p", "q"})
    way_round = [{"ends": list(ends), "capacity": [1, 0]} for ends in ("ce", "ef", "fg", "gd")]
    assert drained({**data, "links": data["links"] + way_round}, [("y", "b")]).plan.has_schedule
    monkeypatch.setattr(drains, "_EXACT_SIZE", 0)
    monkeypatch.setattr(drains, "_MOST_ATTEMPTS", 3)
    assert drained(data, [("y", "b")]).plan.status == "unknown"


@pytest.mark.parametrize(
    ("direct", "barred", "path"),
    [(30, "", "st"), (80, "", "sbt"), (80, "abcd", "st"), (91, "abcd", "")],
)
def test_one_flow_goes_the_short_way_until_that_is_crowded(direct, barred, path):
    data = fan({"p": ("b", 10)})
    data["links"].append({"ends": ["s", "t"], "capacity": 100})
    scenario = hitless.load_scenario(data)
    closed = scenario.network.arcs_of((), barred)
    traffic = scenario.traffic._replace(load={("s", "t"): direct * 10**6}, closed=closed)
    found = path_for(traffic, scenario.flows["p"], ("s", "t"))
    assert found == tuple(path)


def test_the_outside_drains_are_found_or_refuted(shared):
    lines = (shared / "cases/real-demands.jsonl").read_text().splitlines()
    cases = [case for case in map(json.loads, lines) if "drain" in case]
    assert cases
    for case in (c for c in cases if len(c["scenario"]["flows"]) < 400 or "proof" in c):
        links, switches = map(tuple, case["drain"]["links"]), case["drain"]["switches"]
        plan = drained(case["scenario"], links, switches).plan
        assert plan.has_schedule if "witness" in case else plan.status == "infeasible", case["name"]
