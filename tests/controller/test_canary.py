"""What a canary's versions prove about a switch that renews its cache in sweeps."""

import pytest

from hitless.rollout.observed.tables.canary import Canary
from hitless.rollout.observed.tokens import token


def write(canary, changes, now):
    version = token()
    canary.written(canary.join(version, changes, now).keys(), {}, now)
    return version


@pytest.mark.parametrize("sweep", [0.0001, 0.005, 0.3])
def test_one_version_proves_nothing_however_quick_the_sweeps_have_been(sweep):
    """A sweep may be held up between the canary's entry and the flow's."""
    canary, now = Canary(timeout=5), 0.0
    for _ in range(20):
        change = write(canary, True, now)
        canary.showed(change, now := now + sweep)
        assert canary.proved < change and canary.due_at <= now
        canary.showed(write(canary, False, now), now := now + sweep)
        assert canary.proved == change and not canary.awaited


def test_a_version_written_before_the_first_had_shown_is_no_second_one():
    canary = Canary(timeout=5)
    change, early = write(canary, True, 0), write(canary, False, 0)
    canary.showed(change, 0)
    canary.showed(early, 0)
    assert canary.proved < change
    canary.showed(write(canary, False, 0), 0)
    assert canary.proved == change
