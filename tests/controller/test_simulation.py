import ast
import re
import subprocess
import sys

import pytest

from tests.support.rig import ROOT


def chaos(*arguments):
    command = [sys.executable, "-m", "tests.support.chaos", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("first", [0, 150])
def test_no_fault_causes_a_violation_a_false_report_or_a_flow_left_dark(first):
    done = chaos(first, 150)
    assert done.returncode == 0, done.stdout + done.stderr
    seen = ast.literal_eval(done.stdout.partition("no violation: ")[2])
    kinds = "done", "rolled_back", "stalled", "failed", "crashes", "heals"
    assert min(seen[what] for what in kinds) >= 20 and seen["superseded"]


@pytest.mark.parametrize(
    ("bug", "symptom"),
    [
        ("ignore_errors", "dropped|carries|loops|falsely|dark"),
        ("journal_a_round_late", "dropped|carries|loops|falsely"),
        ("believe_any_canary", "dropped|carries|loops|falsely"),
        ("send_no_markers", "in flight is dropped|carries"),
        ("check_no_link", "turned onto the dead link"),
        ("undo_onto_anything", "turned onto the dead link"),
        ("heal_only_once", "left unhealed"),
        ("heal_only_on_port_status", "left unhealed"),
        ("call_every_flow_delivered", "is dark and reads installed"),
        ("guard_nothing", "frames leak"),
    ],
)
def test_a_planted_bug_is_caught(bug, symptom):
    done = chaos(0, 600, bug)
    assert re.search(f"AssertionError: .*({symptom})", done.stderr), done.stdout + done.stderr
