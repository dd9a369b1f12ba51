from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hitless
from hitless.planning import waypoints
from hitless.planning.exact import deadlock, search, timetables
from tests.support.exhaustive import (
    add_links,
    add_waypoints,
    fewest_rounds,
    first_unsafe_round,
    is_sound,
    random_case,
    updates_of,
)


def small_case(seed, flows, **shape):
    rng = Random(seed)
    while len(updates_of(data := random_case(rng, flows, **shape))) > 9:
        pass
    return data


def assert_shortest(data, overload=0, **options):
    plan = hitless.plan(hitless.load_scenario(data), 60, overload=overload, **options)
    best = fewest_rounds(data, overload)
    assert (plan.status, len(plan.rounds)) == (
        ("infeasible", 0) if best is None else ("optimal", best)
    )
    assert first_unsafe_round(data, plan.rounds, overload) is None
    return plan


seeds = st.integers(0, 2**32)


@settings(max_examples=300)
@given(seeds)
def test_two_flows_among_others_that_stay(seed):
    assert assert_shortest(small_case(seed, 4, acyclic=True, moving=2)).method == "two-flow"


@settings(max_examples=300)
@given(seeds, st.integers(1, 4))
def test_any_flows_on_any_paths(seed, flows):
    assert_shortest(small_case(seed, flows, switches=5))


def guarded_case(seed, flows, **shape):
    return add_waypoints(Random(seed), small_case(seed, flows, **shape))


@settings(max_examples=100)
@given(seeds, st.integers(1, 3), st.sampled_from(["auto", "auto", "mip"]))
def test_parallel_links(seed, flows, method):
    data = small_case(seed, flows, switches=4, acyclic=method == "mip", parallel=True)
    assert_shortest(data, method=method)


@settings(max_examples=200)
@given(seeds, st.integers(1, 2), st.booleans(), st.booleans())
def test_waypoints(seed, flows, acyclic, parallel):
    data = guarded_case(seed, flows, switches=5, acyclic=acyclic, parallel=parallel)
    if conflict := assert_shortest(data).conflict:
        assert_explained(conflict, data)


@settings(max_examples=150)
@given(seeds, st.sampled_from([0, 2048]), st.booleans())
def test_waypoints_where_the_paths_cross(seed, most_states, priced):
    rng, data = Random(seed), {"flows": {}, "reroute": {}}
    for name, inner in (("f", rng.choice(["bcd", "bcde"])), ("g", "bc")):
        old, new = (["a", *rng.sample(inner, len(inner)), "z"] for _ in range(2))
        data["flows"][name], data["reroute"][name] = {"demand": 1, "path": old}, new
    add_waypoints(rng, add_links(rng, data))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(waypoints, "_MOST_STATES", most_states or -100)
        patch.setattr(search, "_MANY_SEGMENTS", 0 if priced else 400)
        if conflict := assert_shortest(data).conflict:
            assert_explained(conflict, data)


def assert_explained(conflict, data):
    """A waypoint is named if there would be a schedule without."""
    for flow in data["flows"].values():
        flow.pop("via", None)
    assert "'via'" in conflict.message or fewest_rounds(data) is None


@settings(max_examples=100)
@given(seeds, st.integers(1, 4), st.sampled_from([0, 2048]))
def test_waypoints_along_a_chain_of_blocks(seed, count, most_states):
    rng, old, new = Random(seed), ["a"], ["a"]
    for upper, lower, end in ("bcd", "efg", "hij"):
        sides = rng.choice([([upper], [lower]), ([upper], [lower]), ([], [lower]), ([upper], [])])
        old, new = [*old, *sides[0], end], [*new, *sides[1], end]
    picks = (sorted(rng.choices(path, k=count), key=path.index) for path in (old, new, new))
    data = {
        "links": [{"ends": [*arc], "capacity": 1} for arc in (*pairwise(old), *pairwise(new))],
        "flows": {
            "f": {"demand": 1, "path": old, "via": [sorted({*g}) for g in zip(*picks, strict=True)]}
        },
        "reroute": {"f": new},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(waypoints, "_MOST_STATES", most_states or -100)
        assert_shortest(data)


@settings(max_examples=150)
@given(seeds, st.integers(2, 4), st.sampled_from([0, 2000]))
def test_pricing_proves_only_what_is_true(seed, flows, most_options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(timetables, "_MOST_OPTIONS", most_options)
        patch.setattr(search, "_MANY_SEGMENTS", 0)
        assert_shortest(small_case(seed, flows, switches=5))


@settings(max_examples=100)
@given(seeds, st.integers(3, 4))
def test_the_search_for_any_order_decides_whether_there_is_a_schedule(seed, flows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "greedy", lambda *_: None)
        patch.setattr(search, "_PATIENCE", 0)
        patch.setattr(search, "has_frozen_block", lambda _: False)
        patch.setattr(deadlock, "rule_out_local_deadlocks", lambda *_: None)
        assert_shortest(small_case(seed, flows, switches=5))


@settings(max_examples=60)
@given(seeds)
def test_with_an_overload_allowed(seed):
    assert_shortest(small_case(seed, 3, switches=5), overload=0.5)


@settings(max_examples=60)
@given(seeds, st.integers(1, 4))
def test_the_repaired_mip(seed, flows):
    assert (
        assert_shortest(small_case(seed, flows, acyclic=True, moving=3), method="mip").method
        == "mip"
    )


@settings(max_examples=100)
@given(seeds)
def test_the_baseline_is_safe_and_honest_about_its_length(seed):
    data = small_case(seed, 2, acyclic=True)
    plan, best = hitless.plan(hitless.load_scenario(data), method="baseline"), fewest_rounds(data)
    assert plan.has_schedule == (best is not None)
    assert first_unsafe_round(data, plan.rounds) is None
    assert plan.lower_bound == (best or 0)
    assert (plan.status == "optimal") == (len(plan.rounds) == best)


@settings(max_examples=600)
@given(seeds, st.integers(1, 3), st.booleans(), st.booleans(), st.booleans())
def test_the_verifier_agrees_with_trying_every_subset(seed, flows, nearly_right, parallel, via):
    data = (guarded_case if via else small_case)(seed, flows, parallel=parallel)
    rng = Random(seed)
    scenario = hitless.load_scenario(data)
    rounds = [[] for _ in range(5)]
    for update in updates_of(data):
        rounds[
            {"add": 0, "remove": 4}.get(update[2], rng.randrange(1, 4))
            if nearly_right
            else rng.randrange(5)
        ].append(hitless.Update(*update))
    plan = hitless.Plan("feasible", rounds, 0, "by hand")
    if (unsafe := first_unsafe_round(data, rounds)) is None:
        hitless.verify(scenario, plan)
        return
    with pytest.raises(hitless.UnsafeSchedule) as caught:
        hitless.verify(scenario, plan)
    assert caught.value.round == unsafe
    assert set(caught.value.updates) <= set(rounds[unsafe - 1])
    earlier = [update for updates in rounds[: unsafe - 1] for update in updates]
    assert not is_sound(data, [*earlier, *caught.value.updates])


def test_the_extra_capacity_frees_a_deadlock_and_no_less_would():
    deadlocks = 0
    for seed in range(400):
        data = small_case(seed, 2 + seed % 2, switches=5)
        conflict = hitless.plan(hitless.load_scenario(data), 60).conflict
        if conflict is None:
            continue
        deadlocks += 1

        def widened(extra, data=data):
            links = []
            for link in data["links"]:
                arcs = tuple(link["ends"]), tuple(link["ends"][::-1])
                rates = [c + extra.count(a) for a, c in zip(arcs, link["capacity"], strict=True)]
                links.append({**link, "capacity": rates})
            return {**data, "links": links}

        if conflict.overload:
            assert hitless.plan(hitless.load_scenario(data), overload=conflict.overload).rounds
        units = [arc for arc, rate in conflict.extra.items() for _ in range(rate // 10**6)]
        assert conflict.least
        assert fewest_rounds(widened(units)) is not None
        assert all(
            fewest_rounds(widened(units[:i] + units[i + 1 :])) is None for i in range(len(units))
        )
    assert deadlocks >= 10


def test_detours_are_safe_in_every_order():
    freed = 0
    for seed in range(400):
        data = small_case(seed, 3, switches=5)
        scenario = hitless.load_scenario(data)
        plan = hitless.plan(scenario, 60, detours=True)
        if plan.detours:
            freed += 1
            assert plan.status == "feasible"
            assert first_unsafe_round(data, plan.rounds) is None
            with pytest.raises(hitless.UnsafeSchedule, match="ends before"):
                hitless.verify(scenario, replace(plan, rounds=plan.rounds[:-1]))
    assert freed >= 3
