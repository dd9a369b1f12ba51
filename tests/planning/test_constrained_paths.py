"""Choosing paths under path rules, for circuits and over parallel links, against every path."""

import time
from dataclasses import replace
from itertools import combinations, pairwise, product
from random import Random

import networkx as nx
import pytest

import hitless
from hitless.model.path_rules import PathRules
from hitless.model.problem import Options
from hitless.planning.budget import Budget
from hitless.planning.paths import constrained, drains
from hitless.planning.paths.rebalance import plan_rebalance
from hitless.planning.paths.shortest import path_for, why_no_path
from tests.support.exhaustive import passes
from tests.support.rig import fan


def drained(traffic, arcs, **more):
    return drains.plan_drain(traffic, arcs, set(), Options(), Budget(60, time.monotonic), **more)


def all_paths(data, source, target):
    graph = nx.Graph()
    for link in data["links"]:
        nx.add_path(graph, [link["ends"][0], *filter(None, [link.get("name")]), link["ends"][1]])
    return sorted(map(tuple, nx.all_simple_paths(graph, source, target)))


def keeps(spec, path):
    hops = sum(len(hop) == 1 for hop in path) - 1
    quick = hops <= int(spec.get("max_delay", "99ms")[:-2])
    return (
        quick and passes(path, spec.get("via", ())) and set(path).isdisjoint(spec.get("avoid", ()))
    )


def ruled_case(seed):
    """Three flows or circuits on five switches. Every link takes 1 ms."""
    rng = Random(seed)
    pairs = ["ab", "bc", "cd", "de", *rng.sample(["ac", "ad", "ae", "bd", "be", "ce"], 3)]
    links = [{"ends": [*p]} for p in pairs]
    links += [{"ends": [*p], "name": f"{p}2"} for p in rng.sample(pairs, 2)]
    data = {"links": links, "flows": {}, "circuits": {}}
    for port, name in enumerate("pqr", 50):
        ends = rng.choice(list(combinations("abcde", 2)))
        path = rng.choice(all_paths(data, *ends))
        inner = [hop for hop in path[1:-1] if len(hop) == 1]
        rules = {
            "via": [[hop] for hop in inner if rng.random() < 0.6],
            "avoid": [rng.choice([s for s in (*"abcde", links[-1]["name"], "") if s not in path])],
            "max_delay": f"{len(inner) + rng.randint(1, 2)}ms",
            "pinned": rng.random() < 0.4,
        }
        spec = {key: v for key, v in rules.items() if rng.random() < 0.4 and v and v != [""]}
        spec |= {"demand": rng.randint(1, 3), "path": list(path)}
        if rng.random() < 0.5:
            data["circuits"][name] = spec | {"ends": [{"switch": s, "port": port} for s in ends]}
        else:
            data["flows"][name] = spec
    for link in links:
        link |= {"capacity": 99, "delay": "1ms"}
    scenario = hitless.load_scenario(data)
    for link, built in zip(links, scenario.network.links, strict=True):
        loads = (scenario.traffic.load.get(arc, 0) // 10**6 for arc in built.arcs)
        link["capacity"] = [max(load, rng.choice([2, 3, 4, 6])) for load in loads]
    return data, data["flows"] | data["circuits"], hitless.load_scenario(data)


def both_ways(scenario, paths):
    twins = {scenario.flows[name].reverse_name: path[::-1] for name, path in paths.items()}
    return paths | {name: path for name, path in twins.items() if name}


def assert_lawful(specs, scenario, paths):
    assert both_ways(scenario, dict(paths)) == paths
    assert all(keeps(specs[name], path) for name, path in paths.items() if name in specs)


def can_reach(scenario, paths):
    moved = replace(scenario, reroute=both_ways(scenario, paths))
    load = moved.traffic.after(moved.reroute).load
    fits = all(rate <= scenario.network.capacity[arc] for arc, rate in load.items())
    return fits and hitless.plan(moved).has_schedule


def test_a_drain_succeeds_exactly_when_some_choice_of_lawful_paths_does():
    outcomes = set()
    for seed in range(120):
        data, specs, scenario = ruled_case(seed)
        arcs = scenario.network.arcs_of([scenario.flows["p"].path[:2]], ())
        options = [
            [
                path
                for path in all_paths(data, *scenario.flows[name].ends)
                if keeps(spec, path) and arcs.isdisjoint(pairwise(path))
                if not spec.get("pinned") or path == scenario.flows[name].path
            ]
            for name, spec in specs.items()
        ]
        choices = (dict(zip(specs, choice, strict=True)) for choice in product(*options))
        paths, plan, _ = drained(scenario.traffic, arcs)
        assert plan.has_schedule == any(can_reach(scenario, choice) for choice in choices), seed
        assert plan.status != "unknown", seed
        outcomes.add(plan.status)
        if plan.has_schedule:
            assert_lawful(specs, scenario, paths)
            assert not any(scenario.flows[name].path_rules.pinned for name in paths)
            assert all(arcs.isdisjoint(pairwise(path)) for path in paths.values())
    assert outcomes == {"optimal", "infeasible"}


@pytest.mark.parametrize("exact_size", [0, 30_000])
def test_a_heal_moves_or_strands_both_directions(monkeypatch, exact_size):
    monkeypatch.setattr(drains, "_EXACT_SIZE", exact_size)
    healed = 0
    for seed in range(60):
        _, specs, scenario = ruled_case(seed)
        arc = scenario.flows["p"].path[:2]
        hurt = {n for n, flow in scenario.flows.items() if arc in pairwise(flow.path)}
        hurt |= {scenario.flows[name].reverse_name or name for name in hurt}
        paths, plan, stranded = drained(scenario.traffic, {arc}, partly=True)
        assert_lawful(specs, scenario, paths)
        assert set(stranded if plan.has_schedule else plan.conflict.flows) == hurt - paths.keys()
        assert not any(scenario.flows[name].path_rules.pinned for name in paths.keys() - hurt)
        healed += bool(paths)
    assert healed > 20


def test_rebalancing_keeps_the_rules_and_counts_a_circuit_as_one_move():
    moved = 0
    for seed in range(25):
        _, specs, scenario = ruled_case(seed)
        paths, plan, _ = plan_rebalance(scenario.traffic, Options(), Budget(60, time.monotonic), 1)
        assert_lawful(specs, scenario, paths)
        assert not any(scenario.flows[name].path_rules.pinned for name in paths)
        assert plan.fullest.bound <= plan.fullest.after.share + 1e-9
        assert len(paths.keys() & specs) <= 1
        moved += len(paths) == 2
    assert moved


@pytest.mark.parametrize("effort", [20_000, 8])
def test_one_flow_gets_the_fewest_hops_that_keep_its_rules(monkeypatch, effort):
    monkeypatch.setattr(constrained, "_EFFORT", effort)
    found = set()
    for seed in range(150):
        data, _, scenario = ruled_case(seed)
        rng, flow = Random(seed), replace(scenario.flows["p"], demand=0)
        via = [rng.sample("abcde", rng.randint(1, 2)) for _ in range(rng.randint(1, 3))]
        spec = {"via": via, "max_delay": f"{(most := rng.randint(2, 5))}ms"}
        rules = PathRules(tuple(map(tuple, via)), max_delay=most / 1000)
        asked = (
            scenario.traffic._replace(flows={}, load={}),
            replace(flow, path=(), path_rules=rules),
        )
        lawful = [path for path in all_paths(data, *flow.ends) if keeps(spec, path)]
        found.add(bool(path := path_for(*asked, flow.ends)))
        if not path:
            why = why_no_path(*asked, flow.ends)
            assert "'via'" in why or "'max_delay'" in why
            assert not lawful or (effort == 8 and "was found" in why)
        else:
            hops = [len(scenario.network.switches_on(p)) for p in (path, *lawful)]
            assert path in lawful and (effort == 8 or hops[0] == min(hops))
    assert found == {True, False}


def fan_with(rules, flows=None):
    data = fan({"p": ("a", 60), **(flows or {})})
    data["flows"]["p"] |= rules
    return hitless.load_scenario(data)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"via": ["a"]}, "no path is left that keeps its 'via' (a)"),
        ({"avoid": ["b", "c", "d"], "via": ["t"]}, "keeps its 'avoid' (b, c and d)"),
    ],
)
def test_a_flow_that_a_rule_strands_says_which_while_others_heal(rules, words):
    scenario = fan_with(rules, {"q": ("a", 10)})
    paths, plan, stranded = drained(scenario.traffic, {("s", "a")}, partly=True)
    assert (list(paths), stranded, plan.has_schedule) == (["q"], ("p",), True)
    assert words in plan.conflict.message


def test_a_pinned_flow_refuses_a_drain_but_is_healed():
    traffic = fan_with({"pinned": True}).traffic
    plan = drained(traffic, {("s", "a")}).plan
    assert plan.status == "infeasible" and "'pinned'" in plan.why_not
    assert list(drained(traffic, {("s", "a")}, partly=True).paths) == ["p"]


def test_no_path_is_chosen_that_cannot_be_reached_past_the_waypoint():
    def healed(*more):
        links = [{"ends": [*ends], "capacity": 9} for ends in ("aw", "wb", *more)]
        links += [{"ends": [*ends], "capacity": [9, 0]} for ends in ("sa", "bt", "sb", "at")]
        flows = {"p": {"demand": 1, "path": [*"sawbt"], "via": ["w"]}}
        traffic = hitless.load_scenario({"links": links, "flows": flows}).traffic
        return drained(traffic, {("s", "a")}, partly=True)

    assert "without slipping past its 'via'" in healed().plan.why_not
    assert "z" in healed("sx", "xy", "yz", "zw").paths["p"]


def circuits(*demands, **rules):
    data = fan({})
    ends = ([{"switch": s, "port": 50 + i} for s in "st"] for i in range(len(demands)))
    specs = ({"ends": e, "demand": d, **rules} for e, d in zip(ends, demands, strict=True))
    return {**data, "circuits": dict(zip("pqrxy", specs, strict=False))}


def test_circuits_with_no_path_get_one_with_room_or_a_reason():
    flows = hitless.load_scenario(circuits(60, 60, avoid=["a"])).flows
    assert {flows[name].path[1] for name in "pq"} == {"b", "c"}
    assert flows["q:back"].path == flows["q"].path[::-1]
    with pytest.raises(hitless.ScenarioError, match=r"circuits\.y: .* 60 Mbit/s free both ways"):
        hitless.load_scenario(circuits(*[60] * 5))
    with pytest.raises(hitless.ScenarioError, match=r"keeps its 'via' \(a, then b\)"):
        hitless.load_scenario(circuits(1, via=["a", "b"]))


def test_each_direction_of_a_circuit_needs_room_for_its_own_demand():
    data = circuits(10, path=[*"sat"])
    for link in data["links"]:
        link["capacity"] = 100 if "a" in link["ends"] else [20, 60]
    traffic = hitless.load_scenario(data).traffic
    back = replace(traffic.flows["p:back"], demand=50 * 10**6)
    load = traffic.load | dict.fromkeys(pairwise(back.path), back.demand)
    traffic = traffic._replace(flows={**traffic.flows, back.name: back}, load=load)
    paths, plan, _ = drained(traffic, {("s", "a")})
    assert plan.has_schedule and paths["p"] == paths["p:back"][::-1]


def test_a_detour_takes_both_directions_and_no_pinned_flow():
    data = circuits(60, 60) | {"reroute": {"p": [*"sbt"], "q": [*"sat"]}}
    data["circuits"]["p"] |= {"path": [*"sat"], "pinned": True}
    data["circuits"]["q"] |= {"path": [*"sbt"], "avoid": ["c"]}
    plan = hitless.plan(hitless.load_scenario(data), detours=True)
    assert plan.detours == {"q": tuple("sdt"), "q:back": tuple("tds")}
