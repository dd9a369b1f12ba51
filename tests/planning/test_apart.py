"""Paths that are chosen together, against exhaustive search."""

from itertools import pairwise, product
from random import Random

import networkx as nx
import pytest

import hitless
from hitless.model.problem import Options
from hitless.planning.budget import UNTIMED
from hitless.planning.paths.drains import plan_drain
from hitless.planning.paths.rebalance import plan_rebalance
from tests.support.rig import fan


def are_apart(one, other):
    common_ends = {one[0], one[-1]} & {other[0], other[-1]}
    links = ({frozenset(arc) for arc in pairwise(path)} for path in (one, other))
    return not set.intersection(*links) and set(one) & set(other) <= common_ends


def case(seed):
    rng = Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(9, 2, 0.3, seed=seed), str)
    graph.add_edges_from(rng.sample(sorted(graph), 2) for _ in range(rng.randint(2, 5)))
    ends = [rng.sample(sorted(graph), 2)]
    ends.append(ends[0] if rng.random() < 0.6 else rng.sample(sorted(graph), 2))
    flows = {n: {"demand": 1, "from": a, "to": b} for n, (a, b) in zip("fg", ends, strict=True)}
    flows["g"]["apart_from"] = "f"
    links = [{"ends": list(edge), "capacity": 5} for edge in graph.edges]
    return graph, ends, {"links": links, "flows": flows}


def has_a_pair(graph, ends):
    return any(are_apart(*two) for two in product(*(nx.all_simple_paths(graph, *e) for e in ends)))


def test_two_paths_are_found_whenever_two_exist_in_a_file_and_in_a_drain():
    outcomes = set()
    for seed in range(300):
        graph, ends, data = case(seed)
        if not has_a_pair(graph, ends):
            with pytest.raises(hitless.ScenarioError, match="apart"):
                hitless.load_scenario(data)
            continue
        scenario = hitless.load_scenario(data)
        old = {name: flow.path for name, flow in scenario.flows.items()}
        assert are_apart(*old.values())
        link = Random(seed).choice(list(pairwise(old["f"])))
        graph.remove_edge(*link)
        proposal = plan_drain(scenario.traffic, {link, link[::-1]}, set(), Options(), UNTIMED)
        assert proposal.plan.has_schedule == has_a_pair(graph, ends), seed
        assert are_apart(*(old | dict(proposal.paths)).values())
        outcomes.add(len(proposal.paths))
    assert outcomes == {0, 1, 2}


def test_a_rebalance_puts_no_two_partners_on_the_one_empty_path():
    data = fan({"f": ("a", 20), "g": ("b", 20), "x": ("a", 70), "y": ("b", 70), "z": ("c", 85)})
    data["flows"]["g"]["apart_from"] = ["f"]
    for name in "xyz":
        data["flows"][name]["pinned"] = True
    data["flows"]["x"]["demand"] = 75
    proposal = plan_rebalance(hitless.load_scenario(data).traffic, Options(), UNTIMED)
    assert proposal.paths == {"f": (*"sdt",)}


def test_parallel_links_are_apart():
    links = [{"name": name, "ends": ["s", "t"], "capacity": 5} for name in ("one", "two")]
    flows = {name: {"demand": 1, "from": "s", "to": "t"} for name in "fg"}
    flows["f"]["apart_from"] = "g"
    found = hitless.load_scenario({"links": links, "flows": flows}).flows.values()
    assert {flow.path for flow in found} == {("s", "t"), ("s", "two", "t")}


@pytest.mark.parametrize(
    ("keys", "reroute", "words"),
    [
        ({"apart_from": "ff"}, {}, "Did you mean 'f'"),
        ({"apart_from": "g"}, {}, "its own name"),
        ({"apart_from": "f", "path": [*"sat"]}, {}, "the switch a"),
        ({"apart_from": "f"}, {"f": [*"sbt"]}, "reroute.f: the new path shares"),
        ({"prefer": "speed"}, {}, "Write delay"),
    ],
)
def test_a_file_that_cannot_be_kept_to_is_refused(keys, reroute, words):
    data = fan({"f": ("a", 1), "g": ("b", 1)}) | {"reroute": reroute}
    data["flows"]["g"] |= keys
    with pytest.raises(hitless.ScenarioError, match=words):
        hitless.load_scenario(data)
