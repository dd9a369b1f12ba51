"""Links that start over their capacity: flows may leave, and none may come until all fit."""

from collections import Counter
from itertools import pairwise
from random import Random

import pytest

import hitless
from hitless.model.problem import Options
from hitless.planning.budget import Budget
from hitless.planning.exact import search
from hitless.planning.planner import plan_reroute
from tests.planning.proofs import PROOFS, contention_of
from tests.support.exhaustive import random_case, updates_of
from tests.support.rig import fan, via

MEGA = 10**6


def overfull_case(seed, flows, **shape):
    """A small scenario, and its capacities with some cut to below the first load."""
    rng = Random(seed)
    while len(updates_of(data := random_case(rng, flows, **shape))) > 8:
        pass
    capacity = {}
    for link in data["links"]:
        capacity |= zip(
            (tuple(link["ends"]), tuple(link["ends"][::-1])), link["capacity"], strict=True
        )
    before, after = (loads(data, paths_after(data, u)) for u in ([], updates_of(data)))
    for arc, load in before.items():
        if rng.random() < (0.7 if after[arc] < load else 0.15):
            capacity[arc] = rng.randint(min(after[arc], load - 1), load - 1)
    return data, capacity


def paths_after(data, applied):
    """Each flow's arcs, or None if one is lost."""
    paths = {}
    for name, flow in data["flows"].items():
        rules = dict(pairwise(flow["path"])) | {u[0]: u[3] for u in applied if u[1] == name}
        path = flow["path"][:1]
        while path[-1] != flow["path"][-1]:
            if (hop := rules.get(path[-1])) is None or hop in path:
                return None
            path.append(hop)
        paths[name] = set(pairwise(path))
    return paths


def loads(data, paths):
    load = Counter()
    for name, arcs in paths.items():
        load.update(dict.fromkeys(arcs, data["flows"][name]["demand"]))
    return load


def fewest_rounds(data, capacity):
    """Breadth-first. However a round lands, a link that a flow has come onto is within capacity."""
    updates = updates_of(data)
    states = range(1 << len(updates))
    paths = [paths_after(data, [u for i, u in enumerate(updates) if s >> i & 1]) for s in states]
    over = [p and [a for a, load in loads(data, p).items() if load > capacity[a]] for p in paths]

    def sound(start, state):
        return paths[state] is not None and not any(
            arc in arcs and arc not in paths[start][name]
            for arc in over[state]
            for name, arcs in paths[state].items()
        )

    distance = {0: 0}
    for start in (queue := [0]):
        safe, bits = {start}, [1 << i for i in range(len(updates)) if not start >> i & 1]
        for state in (s for s in states if s & start == start and s != start):
            if all(state ^ b in safe for b in bits if state & b) and sound(start, state):
                safe.add(state)
                if state not in distance:
                    distance[state] = distance[start] + 1
                    queue.append(state)
    return distance.get(states[-1])


def traffic_of(data, capacity):
    roomy = [{"ends": link["ends"], "capacity": 100} for link in data["links"]]
    scenario = hitless.load_scenario(data | {"links": roomy})
    rates = dict(scenario.traffic.capacity) | {arc: c * MEGA for arc, c in capacity.items()}
    return scenario.traffic._replace(capacity=rates), scenario.reroute


def planned(data, capacity, **options):
    return plan_reroute(*traffic_of(data, capacity), Options(**options), Budget(60, lambda: 0.0))


def assert_shortest(cases, **options):
    outcomes = Counter()
    for data, capacity in cases:
        plan, best = planned(data, capacity, **options), fewest_rounds(data, capacity)
        expected = ("infeasible", 0) if best is None else ("optimal", best)
        assert (plan.status, len(plan.rounds)) == expected, (data, capacity)
        outcomes[plan.status] += 1
        if plan.conflict and (extra := plan.conflict.extra):
            wider = {arc: rate + extra.get(arc, 0) // MEGA for arc, rate in capacity.items()}
            assert fewest_rounds(data, wider) is not None
    assert min(outcomes["optimal"], outcomes["infeasible"]) >= 5


@pytest.mark.parametrize("method", ["two-flow", "exact"])
def test_two_flows(method):
    cases = (overfull_case(seed, 4, switches=4, acyclic=True, moving=2) for seed in range(150))
    assert_shortest(cases, method=method)


def test_any_flows_on_any_paths():
    assert_shortest(overfull_case(seed, 2 + seed % 3, switches=5) for seed in range(300))


def test_the_search_for_an_order_alone(monkeypatch):
    monkeypatch.setattr(search, "greedy", lambda *_: None)
    monkeypatch.setattr(search, "_PATIENCE", 0)
    assert_shortest(overfull_case(seed, 2 + seed % 3, switches=5) for seed in range(300, 450))


def test_no_proof_takes_an_overfull_link_for_a_deadlock():
    possible = 0
    for seed in range(450, 600):
        data, capacity = overfull_case(seed, 2 + seed % 3, switches=5)
        if fewest_rounds(data, capacity) is not None:
            traffic, paths = traffic_of(data, capacity)
            contention = contention_of(traffic.problem(paths))
            possible += bool(contention.overfull)
            assert not any(proof(contention) for proof in PROOFS)
    assert possible >= 10


def test_a_detour_is_found_while_another_link_stays_overfull():
    data = fan({"p": ("a", 60), "q": ("b", 60), "x": ("d", 60)}) | {"reroute": via(p="b", q="a")}
    capacity = {tuple(link["ends"]): 50 if "d" in link["ends"] else 100 for link in data["links"]}
    assert planned(data, capacity).status == "infeasible"
    assert list(planned(data, capacity, detours=True).detours.values()) == [("s", "c", "t")]


@pytest.mark.parametrize("overfull", [[], ["ab"], ["cd"], ["bc"], ["ab", "cd"]])
def test_a_tangle_does_not_come_back_to_an_overfull_link(overfull):
    old, new = list("sabcdt"), list("scdabt")
    arcs = sorted({*pairwise(old), *pairwise(new)})
    data = {
        "links": [{"ends": list(arc)} for arc in arcs],
        "flows": {"f": {"demand": 2, "path": old}},
        "reroute": {"f": new},
    }
    capacity = {arc: 1 if "".join(arc) in overfull else 2 for arc in arcs}
    plan = planned(data, capacity)
    assert len(plan.rounds) == (fewest_rounds(data, capacity) or 0)
    assert plan.has_schedule == (fewest_rounds(data, capacity) is not None)
