import time
from itertools import pairwise, product
from random import Random

import networkx as nx
import pytest

from hitless.library import load_overloaded
from hitless.model.errors import UnsafeSchedule
from hitless.model.problem import Move, Options, Problem
from hitless.model.schedule import Plan, Update
from hitless.planning.budget import NO_TIME, Budget
from hitless.planning.paths.drains import plan_drain
from hitless.planning.paths.rebalance import plan_rebalance
from hitless.planning.planner import plan_reroute
from hitless.planning.verifier import check, replay
from tests.support.rig import fan


def budget():
    return Budget(60, time.monotonic)


def rebalanced(data, max_moves=None, **changes):
    traffic = load_overloaded(data).traffic._replace(**changes)
    return plan_rebalance(traffic, Options(), budget(), max_moves)


def crowded(seed, flows, switches=5):
    """Flows on any simple paths, with no regard for capacity."""
    rng = Random(seed)
    graph = nx.connected_watts_strogatz_graph(switches, 2, 0, seed=seed)
    graph.add_edges_from(rng.sample(range(switches), 2) for _ in range(switches // 2 + 1))
    graph = nx.relabel_nodes(graph, "s{}".format)
    data = {"links": [{"ends": e, "capacity": rng.randint(4, 9)} for e in graph.edges], "flows": {}}
    for number in range(flows):
        paths = list(nx.all_simple_paths(graph, *rng.sample(sorted(graph), 2)))
        data["flows"][f"f{number}"] = {"demand": rng.randint(1, 5), "path": rng.choice(paths)}
    return load_overloaded(data).traffic, graph


def every_choice(traffic, graph):
    ends = [(flow.path[0], flow.path[-1]) for flow in traffic.flows.values()]
    for paths in product(*(map(tuple, nx.all_simple_paths(graph, *pair)) for pair in ends)):
        yield dict(zip(traffic.flows, paths, strict=True))


def assert_never_worse(traffic, paths, plan):
    for load, _ in replay(traffic.problem(paths), plan.rounds):
        for arc, rate in load.items():
            assert rate <= max(traffic.capacity[arc], traffic.load.get(arc, 0))


def test_a_hot_link_is_spread_with_the_fewest_moves_and_meets_the_bound():
    paths, plan, _ = rebalanced(fan(dict.fromkeys("pqrs", ("a", 24))))
    before, after, bound = plan.fullest
    assert (len(paths), before.share, after.share) == (3, 0.96, 0.24)
    assert bound == pytest.approx(0.24, rel=1e-4) and bound <= 0.24
    assert Plan.from_dict(plan.to_dict()).fullest == plan.fullest


@pytest.mark.parametrize(("most", "share"), [(0, 0.96), (1, 0.72), (2, 0.48)])
def test_the_moves_can_be_limited(most, share):
    paths, plan, _ = rebalanced(fan(dict.fromkeys("pqrs", ("a", 24))), most)
    assert (len(paths), plan.fullest.after.share) == (most, share)


@pytest.mark.parametrize("flows", [{}, {"p": ("a", 60)}, {"p": ("a", 0)}, {"p": ("a", 150)}])
def test_nothing_moves_when_nothing_helps(flows):
    paths, plan, _ = rebalanced(fan(flows))
    assert (paths, plan.rounds, plan.status) == ({}, [], "optimal")
    assert plan.fullest.before == plan.fullest.after


def test_with_no_time_there_is_still_a_schedule():
    traffic = load_overloaded(fan({"p": ("a", 60), "q": ("a", 60)})).traffic
    assert plan_rebalance(traffic, Options(), NO_TIME).plan.has_schedule


def test_closed_arcs_and_flows_that_are_not_free_are_respected():
    data = fan({"p": ("a", 30), "q": ("a", 40), "held": ("b", 50)})
    flows = {n: f for n, f in load_overloaded(data).flows.items() if n != "held"}
    paths, plan, _ = rebalanced(data, flows=flows, closed={("s", "a"), ("c", "t")})
    assert list(paths.values()) == [("s", "d", "t")]
    assert plan.fullest.after.share == pytest.approx(plan.fullest.bound, rel=1e-4) == 0.5


def test_an_overload_that_cannot_be_helped_does_not_excuse_one_that_can():
    paths, plan, _ = rebalanced(fan({"huge": ("a", 150), "p": ("b", 60), "q": ("b", 60)}))
    assert len(paths) == 1 and "huge" not in paths and plan.fullest.after.share == 1.5


def test_a_swap_through_an_overloaded_link_waits_for_room():
    data = fan({"big": ("a", 70), "half": ("a", 50), "p": ("b", 25), "q": ("b", 20)})
    data["links"] = data["links"][:4]
    traffic = load_overloaded(data).traffic
    paths, plan, _ = plan_rebalance(traffic, Options(), budget())
    assert plan.fullest.after.share <= 0.95
    assert_never_worse(traffic, paths, plan)


def test_the_bound_holds_and_the_result_is_nearly_always_the_best_that_has_a_schedule():
    missed = overloaded = 0
    for seed in range(80):
        traffic, graph = crowded(seed, 4)
        paths, plan, _ = plan_rebalance(traffic, Options(), budget())
        assert_never_worse(traffic, paths, plan)
        best = min(traffic.after(c).fullest().share for c in every_choice(traffic, graph))
        before, after, bound = plan.fullest
        assert bound <= best <= after.share == traffic.after(paths).fullest().share <= before.share
        overloaded += before.share > 1
        missed += any(
            traffic.after(choice).fullest().share < after.share
            and traffic.after(choice).fullest().share <= 1
            and plan_reroute(traffic, choice, Options(), NO_TIME).has_schedule
            for choice in every_choice(traffic, graph)
        )
    assert overloaded > 20 and missed <= 2


@pytest.mark.parametrize("partly", [False, True])
def test_drains_and_heals_work_beside_links_that_are_over_capacity(partly):
    moved = 0
    for seed in range(40):
        traffic, graph = crowded(seed, 5, switches=6)
        a, b = next(iter(graph.edges))
        arcs = {(a, b), (b, a)}
        paths, plan, stranded = plan_drain(traffic, arcs, set(), Options(), budget(), partly)
        if plan.has_schedule:
            assert_never_worse(traffic, paths, plan)
            flows = traffic.after(paths).flows
            assert {n for n, f in flows.items() if arcs & set(pairwise(f.path))} == set(stranded)
            moved += bool(paths) and plan.fullest.before.share > 1
    assert moved > 5


def test_a_flow_may_step_off_an_overloaded_link_and_back_but_no_other_may_join():
    capacity = dict.fromkeys([tuple(arc) for arc in ("sa", "ab", "bt", "sb", "at", "sc", "ca")], 9)
    load = {("s", "a"): 5, ("a", "b"): 12, ("b", "t"): 5}
    off, back = [[Update("a", "f", "change", hop)] for hop in "tb"]
    stays = Move("f", 5, tuple("sabt"), tuple("sabt"))
    assert check(Problem((stays,), capacity, load), [off, back])["a", "b"] == 12
    joins = Move("f", 1, tuple("sat"), tuple("sabt"))
    rounds = [[Update("b", "f", "add", "t")], back]
    for overload in (0, 0.5):
        with pytest.raises(UnsafeSchedule, match="a → b is overloaded by f"):
            check(Problem((joins,), capacity, load, overload), rounds)


def test_plain_reroutes_say_nothing_of_the_fullest_link():
    traffic = load_overloaded(fan({"p": ("a", 60), "q": ("a", 60)})).traffic
    plan = plan_reroute(traffic, {"p": ("s", "b", "t")}, Options(), budget())
    assert plan.has_schedule and "fullest" not in plan.to_dict()
