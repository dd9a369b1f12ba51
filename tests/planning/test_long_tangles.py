"""One flow whose new path visits the old one's switches in another order."""

import json
from itertools import pairwise
from math import log2
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hitless
from hitless.planning.exact import search
from tests.support.exhaustive import fewest_rounds, first_unsafe_round, random_case


def scenario_of(order, flow="f"):
    old, new = ([f"{flow}{i}" for i in own] for own in (sorted(order), order))
    links = {frozenset(arc) for path in (old, new) for arc in pairwise(path)}
    return {
        "links": [{"ends": ends, "capacity": 1} for ends in sorted(map(sorted, links))],
        "flows": {flow: {"demand": 1, "path": old}},
        "reroute": {flow: new},
    }


def shuffled(size, seed=0):
    return [0, *Random(seed).sample(range(1, size - 1), size - 2), size - 1]


def bit_reversed(bits):
    return [int(f"{i:0{bits}b}"[::-1], 2) for i in range(2**bits)]


def plan(data, *limit, **options):
    return hitless.plan(hitless.load_scenario(data), *limit, **options)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(4, 9))
def test_short_tangles_get_what_exhaustive_search_finds(seed, size):
    data = scenario_of(shuffled(size, seed))
    found = plan(data)
    assert (found.status, len(found.rounds)) == ("optimal", fewest_rounds(data))
    assert first_unsafe_round(data, plan(data, 0).rounds) is None


def test_the_published_family_is_settled_at_every_size(shared):
    for case in map(json.loads, (shared / "cases/long-tangles.jsonl").read_text().splitlines()):
        found = plan(case["scenario"], 120)
        assert (found.status, len(found.rounds)) == ("optimal", case.get("rounds", 4))


@pytest.mark.parametrize(
    "order",
    [
        bit_reversed(10),
        shuffled(5000),
        [0, *range(998, 0, -1), 999],
        [0, *range(2, 999, 2), *range(1, 1000, 2)],
        [0, *(i for pair in zip(range(500, 999), range(1, 500), strict=True) for i in pair), 999],
    ],
    ids=["bit-reversed", "random", "reversed", "evens first", "riffled"],
)
def test_with_no_time_the_rounds_grow_with_the_logarithm(order):
    found = plan(scenario_of(order), 0)
    assert found.has_schedule and len(found.rounds) <= 2 * log2(len(order))


def with_a_swap():
    """A long tangle that enters a link which another flow must leave first."""
    data = scenario_of(shuffled(300))
    a, b = data["reroute"]["f"][:2]
    data["links"] += [{"ends": [end, "x"], "capacity": 1} for end in (a, b)]
    data["flows"]["g"], data["reroute"]["g"] = {"demand": 1, "path": [a, b]}, [a, "x", b]
    return data


def test_so_they_do_among_other_flows():
    assert len(plan(with_a_swap(), 0).rounds) <= 2 * log2(300)


def test_and_when_only_the_search_for_an_order_finds_a_schedule(monkeypatch):
    monkeypatch.setattr(search, "greedy", lambda *_: None)
    monkeypatch.setattr(search._Search, "_try", lambda *_, **__: False)
    found = plan(with_a_swap(), 2)
    assert found.has_schedule and len(found.rounds) <= 2 * log2(300)


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from(["sequential", "greedy"]))
def test_a_baseline_is_safe_or_says_that_it_is_stuck(seed, flows, method):
    data = random_case(Random(seed), flows, switches=5, parallel=seed % 3 == 0)
    found, best = plan(data, method=method), plan(data)
    if not found.has_schedule:
        assert found.conflict and (found.status == "unknown" or not best.has_schedule)
        return
    assert found.lower_bound <= len(best.rounds) <= len(found.rounds)
    assert method == "greedy" or all(len(updates) == 1 for updates in found.rounds)
    if method == "greedy":
        # No later update could have joined a round.
        scenario, rounds = hitless.load_scenario(data), [list(own) for own in found.rounds]
        for number in range(1, len(rounds)):
            for update in rounds[number]:
                with pytest.raises(hitless.UnsafeSchedule) as refusal:
                    hitless.verify(scenario, [*rounds[: number - 1], [*rounds[number - 1], update]])
                assert "ends before" not in refusal.value.reason
