"""The fault runs: a share of the seeds, every transcript, and the bugs that they must catch."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.faults.transcript import Transcript
from tests.support.rig import ROOT

TRANSCRIPTS = sorted(Path(__file__).with_name("transcripts").glob("*.json"))


def fault_runs(*arguments):
    command = [sys.executable, "-m", "tests.support.faults", "--workers=1", "--json"]
    command += map(str, arguments)
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.stdout, done.stderr
    return json.loads(done.stdout.splitlines()[0])


def test_no_seed_harms_a_packet_or_gets_a_false_answer():
    """The counts show that the runs still reach what they are meant to."""
    found = fault_runs(0, 120)
    assert not found["failures"]
    often = (
        *("reroute done", "rolling_back", "stalled", "failed", "heal done", "drain done"),
        *("put done", "delete done", "crash", "bypasses", "window ready", "reloaded changes"),
        *("outages", "kept apart"),
    )
    assert not [what for what in often if found["seen"].get(what, 0) < 10]
    seldom = "superseded", "left rules behind", "rebalance done", "intrusions", "put rolled_back"
    assert not [what for what in seldom if what not in found["seen"]]


def test_no_transcript_of_an_earlier_fault_fails():
    assert not fault_runs("--replay", *TRANSCRIPTS)["failures"]


def test_a_failing_seed_is_shrunk_to_a_transcript_that_fails_alike(tmp_path):
    bug = "--plant=retire_no_bypass", "--kind=no_entry_of_a_bypass_or_meter_is_left_behind"
    (kind,) = fault_runs(0, 50, *bug, "--shrink", tmp_path)["failures"]
    (file,) = tmp_path.iterdir()
    assert len(Transcript.read(file).steps) <= 3
    assert kind in fault_runs("--replay", file, *bug)["failures"]
    assert not fault_runs("--replay", file)["failures"]


@pytest.mark.parametrize(
    ("bug", "first", "kind"),
    [
        ("ignore_errors", 17, "no_flow_is_dropped"),
        ("believe_any_canary", 9, "no_flow_is_dropped"),
        ("send_no_markers", 10, "no_packet_in_flight_is_dropped"),
        ("send_only_plain_probes", 21, "no_packet_in_flight_is_dropped"),
        ("undo_onto_anything", 57, "no_flow_is_turned_onto_a_dead_link"),
        ("heal_only_once", 34, "a_flow_with_a_way_is_healed"),
        ("heal_only_on_port_status", 28, "a_flow_with_a_way_is_healed"),
        ("call_every_flow_delivered", 1, "not_delivered_does_not_read_installed"),
        ("guard_nothing", 1, "no_frame_leaks"),
        ("read_nothing_back", 47, "no_flow_is_dropped"),
        ("bypass_without_room", 0, "no_failure_would_overload_a_link"),
        ("retire_no_bypass", 0, "is_left_behind"),
        ("forget_partners", 248, "only_a_heal_brings_partners_together"),
    ],
)
def test_a_planted_bug_is_caught(bug, first, kind):
    """`first` only saves time: if this seed comes to miss the bug, later ones run."""
    assert fault_runs(first, 600, "--plant", bug, "--kind", kind)["failures"]


def test_an_outage_that_is_not_recorded_is_caught():
    """Few seeds have an outage that lasts long enough, so this has a transcript."""
    (file,) = (own for own in TRANSCRIPTS if own.stem == "a-long-outage")
    found = fault_runs("--replay", file, "--plant", "record_no_outage")
    assert "no_outage_is_counted_as_up" in found["failures"]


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
