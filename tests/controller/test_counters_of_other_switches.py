"""Counters that are slow, missing, or that count segments where others count packets."""

import re

import pytest

from hitless.rollout.counters.paces import Paces
from hitless.rollout.counters.readings import RuleCount
from hitless.rollout.rules.entries import Rule
from tests.controller.test_loss import loss_of, send_at
from tests.controller.test_other_switches import having
from tests.support.rig import Clock, eventually, network


def started(start, quirks, *options):
    """One flow of 8 Mbit/s on s-a-t, with these quirks by switch."""

    def prepare(world):
        send_at(8e6)(world)
        for name, own in quirks.items():
            having(name, **own)(world)

    data = network("sat", "sbt", p="sat")
    data["flows"]["p"]["demand"] = 8
    return start(data, "--heal", *options, prepare=prepare)


def reported_loss(r, seconds):
    """From the log, as a heal may move the flow before it is next asked for."""
    lines = eventually(lambda: [own for own in r.controller.messages if "p loses" in own], seconds)
    return float(re.search(r"([\d.]+)%", lines[0])[1]) / 100


def assert_no_loss_is_reported(r, seconds):
    for _ in range(seconds // 2):
        Clock.sleep(2)
        flow = r.flow("p")
        assert not flow["loss"] and max(flow["measured"] or 0, flow["delivered"] or 0) < 10
    assert not [line for line in r.controller.messages if "loses" in line or "heal" in line]


@pytest.mark.parametrize(
    "paces",
    [{"t": 10}, {"s": 10}, {"a": 10}, {"s": 10, "t": 11}, {"s": 7, "a": 5, "t": 7}],
    ids=str,
)
def test_slow_counters_feign_no_loss_and_a_real_one_is_found_later(virtual, paces):
    r = started(virtual, {name: {"counter_pace": pace} for name, pace in paces.items()})
    slowest = max(paces.values())
    assert_no_loss_is_reported(r, 14 * slowest)
    assert loss_of(r, "p") == 0 and r.flow("p")["delivered"] == pytest.approx(8, rel=0.2)
    r.plane.losing["a", "t"] = 0.3
    assert reported_loss(r, 20 * slowest) == pytest.approx(0.3, rel=0.5)
    eventually(lambda: r.flow("p")["path"] == [*"sbt"], 20 * slowest)
    assert r.link("a", "t")["loss"] and not r.link("s", "a")["loss"]


def test_a_loss_of_two_percent_is_found_behind_a_slow_counter(virtual):
    r = started(virtual, {"t": {"counter_pace": 10}})
    r.plane.losing["a", "t"] = 0.02
    assert reported_loss(r, 500) == pytest.approx(0.02, rel=0.4)


def test_one_break_in_the_traffic_does_not_make_a_large_table_look_slow():
    paces = Paces()
    for reading, now in enumerate([2, 4, 6, 8, 16], start=1):
        for answer in range(10):
            paces.counted("s", reading, [RuleCount(Rule(answer, ()), 1, now, now)], now)
    assert paces.of("s") == 2


def test_a_counter_that_becomes_slow_feigns_no_loss(virtual):
    r = started(virtual, {})
    eventually(lambda: loss_of(r, "p") == 0)
    r.switches["t"].quirks.counter_pace = 10
    Clock.sleep(90)
    assert not [line for line in r.controller.messages if "loses" in line]


def test_a_counter_that_is_first_renewed_after_five_minutes_gives_no_loss_meanwhile(virtual):
    r = started(virtual, {"t": {"counter_pace": 300}})
    assert_no_loss_is_reported(r, 40)
    assert loss_of(r, "p") is None
    assert "the counters of switch t have not been seen to change" in r.flow("p")["reason"]


def test_a_link_that_swallows_every_packet_is_still_found(virtual):
    r = started(virtual, {})
    eventually(lambda: loss_of(r, "p") == 0 and r.flow("p")["measured"])
    r.plane.losing["a", "t"] = 1
    eventually(lambda: r.flow("p")["path"] == [*"sbt"], 25)


@pytest.mark.parametrize("start", ["virtual", "rig"])
@pytest.mark.parametrize(
    ("switch", "lacks", "reason"),
    [("t", "packets", "t does not count packets"), ("s", "meters", "count what its meters drop")],
)
def test_a_missing_counter_gives_no_loss_and_a_reason(request, start, switch, lacks, reason):
    r = started(request.getfixturevalue(start), {switch: {"lacks_counters": [lacks]}}, "--police")
    eventually(lambda: reason in (r.flow("p")["reason"] or ""))
    assert loss_of(r, "p") is None and r.flow("p")["policed"]
    if start == "virtual":
        assert_no_loss_is_reported(r, 40)


def test_a_loss_is_found_past_a_switch_that_counts_nothing(virtual):
    r = started(virtual, {"a": {"lacks_counters": ["packets", "bytes"]}})
    r.plane.losing["a", "t"] = 0.1
    assert reported_loss(r, 20) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("merging", ["s", "t", "at"])
def test_segments_that_are_split_or_merged_neither_feign_a_loss_nor_hide_one(virtual, merging):
    r = started(virtual, {name: {"merges_segments": 20} for name in merging})
    assert_no_loss_is_reported(r, 40)
    r.plane.losing["a", "t"] = 0.1
    assert reported_loss(r, 25) == pytest.approx(0.1, rel=0.4)
