from collections import Counter
from dataclasses import replace

import pytest

from hitless.rollout.journal import Journal
from hitless.rollout.rounds import Position, Run, Standing
from hitless.rollout.tables import Table
from tests.support.chaos import simulate


@pytest.mark.parametrize("first", [0, 200])
def test_no_fault_causes_a_violation_or_a_false_report(first):
    seen = sum(map(simulate, range(first, first + 200)), Counter())
    kinds = "done", "rolled_back", "stalled", "failed", "crashes", "heals"
    assert min(seen[what] for what in kinds) >= 20


@pytest.mark.parametrize("seed", [20, 272, 1052, 2804, 4080])
def test_seeds_with_flows_that_are_not_installed_yet(seed):
    assert simulate(seed)["flow_mods"]


@pytest.mark.parametrize("seed", [4627, 9142, 11242])
def test_seeds_where_one_heal_makes_room_for_the_next(seed):
    assert simulate(seed)["heals"] >= 2


def ignore_errors(real):
    return lambda table, token, errors, now: real(table, token, {}, now)


def pass_absent_switches(real):
    return lambda run, switch, standing, detail="": real(
        run, switch, Standing.CONFIRMED if standing is Standing.ABSENT else standing, detail
    )


def journal_a_round_late(real):
    def put_job(journal, job, with_work=False):
        late = Position(
            min(job.position.number, max(0, job.position.number - 1)), job.position.undoing
        )
        real(journal, replace(job, position=late), with_work)

    return put_job


@pytest.mark.parametrize(
    ("owner", "method", "bug"),
    [
        (Table, "written", ignore_errors),
        (Run, "observe", pass_absent_switches),
        (Journal, "put_job", journal_a_round_late),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, owner, method, bug):
    monkeypatch.setattr(owner, method, bug(getattr(owner, method)))
    with pytest.raises(AssertionError, match=r"dropped|carries|loops|falsely"):
        for seed in range(400):
            try:
                simulate(seed)
            except AssertionError as error:
                if error.args and "never came to rest" not in str(error):
                    raise
