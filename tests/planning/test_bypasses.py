"""The planner and the verifier of bypasses, against trying every choice."""

import itertools
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from random import Random

import networkx as nx
import pytest

import hitless
from hitless.planning.protection.bypass_plan import cover_for
from hitless.planning.protection.verifier import UnsafeBypass, verify_protection
from tests.support.rig import network


def random_scenario(rng):
    graph = nx.cycle_graph("abcde")
    graph.add_edges_from(rng.sample(list(nx.non_edges(nx.cycle_graph("abcde"))), rng.randint(1, 4)))
    flows, load = {}, Counter()
    for number in range(rng.randint(2, 6)):
        path = rng.choice(sorted(nx.all_simple_paths(graph, *rng.sample("abcde", 2), 3)))
        flows[f"f{number}"] = flow = {"demand": rng.randint(1, 5), "path": path}
        flow |= {"protect": rng.random() < 0.85, "priority": rng.choice([0, 0, 1])}
        if rng.random() < 0.2 and (others := sorted(set(graph) - set(path))):
            flow["avoid"] = [rng.choice(others)]
        load.update(dict.fromkeys(map(frozenset, pairwise(path)), flow["demand"]))
    links = [{"ends": e, "capacity": load[frozenset(e)] + rng.randint(1, 6)} for e in graph.edges]
    return hitless.load_scenario({"links": links, "flows": flows}), graph


def every_choice(scenario, graph, link):
    """Each way to give the link's protected flows a bypass, or none."""
    without, options = nx.restricted_view(graph, [], [link.ends]), []
    for flow, arc in itertools.product(scenario.flows.values(), link.arcs):
        if flow.terms.protect and arc in pairwise(flow.path):
            paths = map(tuple, nx.all_simple_paths(without, *arc))
            options.append([None, *((arc, flow, path) for path in paths)])
    return [list(filter(None, choice)) for choice in itertools.product(*options)]


def is_safe(scenario, choice):
    load = Counter(scenario.traffic.load)
    for _, flow, path in choice:
        load.update(dict.fromkeys(pairwise(path), flow.demand))
    fits = all(rate <= scenario.network.capacity[arc] for arc, rate in load.items())
    return fits and all(set(flow.path_rules.avoid).isdisjoint(path) for _, flow, path in choice)


def is_passed(scenario, bypasses):
    try:
        verify_protection(scenario.network, scenario.flows.values(), bypasses)
    except UnsafeBypass:
        return False
    return True


def test_the_verifier_passes_just_the_safe_choices():
    verdicts = Counter()
    for seed in range(60):
        scenario, graph = random_scenario(rng := Random(seed))
        for link in scenario.network.links:
            choices = every_choice(scenario, graph, link)
            for choice in rng.sample(choices, min(len(choices), 25)):
                bypasses = {a: {f.name: p for at, f, p in choice if at == a} for a in link.arcs}
                verdicts[verdict := is_passed(scenario, bypasses)] += 1
                assert verdict == is_safe(scenario, choice), (seed, choice)
    assert min(verdicts[True], verdicts[False]) > 300


def test_the_planner_is_safe_leaves_out_no_flow_that_fits_and_is_near_the_best():
    ours = best = 0
    for seed in range(150):
        scenario, graph = random_scenario(Random(seed))
        chosen = cover_for(scenario.network, scenario.flows.values(), False).chosen
        for link in scenario.network.links:
            own = {(a, scenario.flows[n], p) for a in link.arcs for n, p in chosen[a].items()}
            safe = [set(c) for c in every_choice(scenario, graph, link) if is_safe(scenario, c)]
            assert own in safe and not any(own < other for other in safe), (seed, link)
            worths = [sum(f.demand for _, f, _ in choice) for choice in (own, *safe)]
            ours, best = ours + worths[0], best + max(worths)
            if any(f.terms.priority for choice in safe for _, f, _ in choice):
                assert any(f.terms.priority for _, f, _ in own), (seed, link)
    assert ours >= 0.97 * best


def test_planning_only_what_changed_is_safe_and_leaves_out_no_flow_that_fits():
    for seed in range(100):
        scenario, graph = random_scenario(rng := Random(seed))
        flows = list(scenario.flows.values())
        extra = [replace(flow, name=f"{flow.name}x") for flow in rng.sample(flows, 2)]
        cover = cover_for(scenario.network, extra + flows[1:], False)
        cover.put(flows[0], list(pairwise(flows[0].path)), flows[0].terms.protect)
        for flow in extra:
            cover.plan()
            cover.remove(flow.name)
        cover.plan()
        for link in scenario.network.links:
            own = {(a, scenario.flows[n], p) for a in link.arcs for n, p in cover.chosen[a].items()}
            safe = [set(c) for c in every_choice(scenario, graph, link) if is_safe(scenario, c)]
            assert own in safe and not any(own < other for other in safe), (seed, link)


@pytest.mark.parametrize(
    ("bypass", "words"),
    [
        ("at", "does not start at s"),
        ("sa", "does not arrive at t"),
        ("st", "crosses the failed link"),
        ("sasat", "has a loop"),
        ("sxt", "which is no link"),
    ],
)
def test_the_verifier_names_a_bypass_that_leads_nowhere(bypass, words):
    scenario = hitless.load_scenario(network("st", "sat", f="st"))
    with pytest.raises(UnsafeBypass, match=f"s – t fails, the bypass of f.*{words}"):
        verify_protection(
            scenario.network, scenario.flows.values(), {("s", "t"): {"f": (*bypass,)}}
        )


def test_a_parallel_link_comes_first_and_a_second_bypass_takes_the_rest():
    data = network("st", "sat", capacity=10, f="st", g="st")
    data["links"].append({"ends": ["s", "t"], "name": "spare", "capacity": 1})
    scenario = hitless.load_scenario(data)
    chosen = cover_for(scenario.network, scenario.flows.values(), True).chosen["s", "t"]
    assert chosen == {"f": ("s", "spare", "t"), "g": ("s", "a", "t")}


@pytest.mark.parametrize(("priority", "winner"), [(-2, "g"), ("-2", "g"), ("+2", "f"), (2, "f")])
def test_a_priority_may_have_a_sign(priority, winner):
    data = network("st", "sat", capacity=2, f="st", g="st", h="at")
    data["flows"]["f"]["priority"] = priority
    scenario = hitless.load_scenario(data)
    assert [*cover_for(scenario.network, scenario.flows.values(), True).chosen["s", "t"]] == [
        winner
    ]


@pytest.mark.parametrize(("room", "bypass"), [(10, "sbct"), (1, "sat")])
def test_a_last_resort_is_taken_only_if_no_other_way_has_room(room, bypass):
    capacities = {"st": 10, "sa": 10, "at": 10, "sb": 10, "bc": room, "ct": 10}
    links = [{"ends": list(ends), "capacity": rate} for ends, rate in capacities.items()]
    flows = {"f": {"demand": 5, "path": ["s", "t"]}}
    scenario = hitless.load_scenario({"links": links, "flows": flows})
    plan = cover_for(scenario.network, scenario.flows.values(), by_default=True)
    assert plan.chosen["s", "t"] == {"f": tuple("sat")}
    plan.last_resort = lambda flow: {("s", "a")}
    plan.review_all()
    plan.plan()
    assert plan.chosen["s", "t"] == {"f": tuple(bypass)}
