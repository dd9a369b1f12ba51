import ast
import re
import subprocess
import sys

import pytest

from tests.support.rig import ROOT


def chaos(*arguments):
    command = [sys.executable, "-m", "tests.support.chaos", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("first", [0, 100])
def test_no_fault_causes_a_violation_a_false_report_or_a_flow_left_dark(first):
    done = chaos(first, 100)
    assert done.returncode == 0, done.stdout + done.stderr
    seen = ast.literal_eval(done.stdout.partition("no violation: ")[2])
    kinds = "done", "rolled_back", "stalled", "failed", "crashes", "heals", "put", "delete"
    assert seen["bypasses"] >= 100 and seen["left a bypass"]
    assert min(seen[what] for what in kinds) >= 20
    assert all(
        seen[rare] for rare in ("superseded", "left rules behind", "rebalances", "intrusions")
    )


@pytest.mark.parametrize("seed", [295, 333, 335, 340, 359, 382, 444, 559, 1014, 1287, 1423, 1453])
def test_a_rare_run_that_is_hard_on_bypasses(seed):
    done = chaos(seed, 1)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("bug", "first", "symptom"),
    [
        ("ignore_errors", 23, "dropped|carries|loops|falsely|dark"),
        ("believe_any_canary", 0, "dropped|carries|loops|falsely"),
        ("send_no_markers", 15, "in flight is dropped|carries"),
        ("send_only_plain_probes", 15, "in flight is dropped|carries"),
        ("undo_onto_anything", 83, "turned onto the dead link"),
        ("heal_only_once", 129, "left unhealed"),
        ("heal_only_on_port_status", 25, "left unhealed"),
        ("call_every_flow_delivered", 11, "is dark and reads installed"),
        ("guard_nothing", 8, "frames leak|another customer"),
        ("read_nothing_back", 50, "dropped|carries|loops|falsely"),
        ("bypass_without_room", 5, "would overload"),
        ("retire_no_bypass", 4, "left behind"),
    ],
)
def test_a_planted_bug_is_caught(bug, first, symptom):
    """`first` only saves time: if this seed comes to miss the bug, later ones run.

    If one of those shows it by another symptom first, move `first` to a seed that shows this one.
    """
    done = chaos(first, 600, bug)
    assert re.search(f"AssertionError: .*({symptom})", done.stderr), done.stdout + done.stderr


@pytest.mark.parametrize(
    ("bug", "file", "test"),
    [
        ("check_no_link", "test_confirmation.py", "has_just_died_silently"),
        ("journal_a_round_late", "test_confirmation.py", "a_restart_and_a_deletion_wait"),
        ("free_tags_at_once", "test_isolation.py", "tag_go_to_no_other_flow"),
        ("leave_silent_links_to_the_groups", "test_protection.py", "a_silent_link_is_bypassed"),
    ],
)
def test_a_planted_bug_that_seeded_runs_seldom_meet_is_caught_by_its_own_test(bug, file, test):
    plant = f"from tests.support.planted_bugs import *; {bug}(); import pytest; pytest.main()"
    command = [sys.executable, "-c", plant, "-q", f"tests/controller/{file}", "-k", test]
    assert "1 failed" in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
