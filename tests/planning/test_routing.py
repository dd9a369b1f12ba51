import time
from itertools import pairwise, product
from random import Random

import networkx as nx
import pytest

import hitless
from hitless.model.problem import Options
from hitless.planning.budget import Budget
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
    assert drained(fan(flows), switches=["a", "c", "d"]).plan.status == "infeasible"
    assert drained(fan(flows), switches=["a", "d"]).plan.status == "unknown"
