"""What a researcher does: generate, compare, and verify and run a schedule of their own."""

import csv
import json
import os
import re
from itertools import pairwise

import pytest

import hitless
from hitless.formats.cases import Case, cases_in
from hitless.lab import comparison
from hitless.model.flow import load_of
from hitless.model.problem import Options
from tests.support.rig import FIVE, NEW, run


@pytest.fixture
def schedules(tmp_path):
    """A safe file and an unsafe one, for the paper's example."""
    rounds = hitless.plan(hitless.load_scenario(FIVE), method="sequential").to_dict()["rounds"]
    (tmp_path / "safe.json").write_text(json.dumps({"rounds": rounds}))
    (tmp_path / "unsafe.json").write_text(json.dumps([[u for own in rounds for u in own]]))
    return tmp_path / "safe.json", tmp_path / "unsafe.json"


@pytest.mark.parametrize("paths", ["short", "any"])
def test_generated_cases_are_seeded_and_as_tight_as_asked(paths):
    def cases(seed, count):
        return list(hitless.generate("topozoo/Aarnet", 12, "5%", seed, count, paths=paths))

    assert cases(1, 20)[:5] == cases(1, 5) != cases(2, 5)
    for case in cases(1, 20):
        scenario = hitless.load_scenario(case["scenario"])
        flows = scenario.flows
        assert len(flows) == 12 and all(flows[n].path != p for n, p in scenario.reroute.items())
        after = load_of(flows[name].on(path) for name, path in scenario.reroute.items())
        for arc in {arc for path in scenario.reroute.values() for arc in pairwise(path)}:
            load = max(after[arc], scenario.traffic.load.get(arc, 0))
            assert scenario.network.capacity[arc] == load * 105 // 100


def test_a_topology_is_a_file_an_import_or_a_scenario_and_needs_a_ring():
    for topology in (FIVE, hitless.load_scenario(FIVE), hitless.import_topology("topozoo/Abilene")):
        assert len(next(hitless.generate(topology, flows=3))["scenario"]["reroute"]) == 3
    with pytest.raises(hitless.ScenarioError, match="no ring"):
        hitless.generate({"links": [{"ends": ["a", "b"], "capacity": 1}]})


def test_an_experiment_takes_two_commands_and_a_bad_case_spoils_no_other(tmp_path):
    lines = run("generate", "topozoo/Abilene", "--flows=4", "--count=20").stdout.splitlines()
    formula = json.dumps({**json.loads(lines[0]), "name": "=1+1"})
    lines[3:3] = ['{"name": "cut short', "", '{"name": "empty", "scenario": {}}', formula]
    (tmp_path / "cases.jsonl").write_text("\r\n".join(lines), encoding="utf-16")
    done = run("compare", tmp_path / "cases.jsonl", FIVE, "--csv", tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert list(rows[0]) == ["case", "method", "status", "rounds", "lower_bound", "seconds"]
    assert (done.returncode, len(rows)) == (0, 3 * 24) and "'=1+1" in {r["case"] for r in rows}
    errors = {row["case"] for row in rows if row["status"] == "error"}
    assert errors == {f"{tmp_path}/cases.jsonl:4", "empty"} and "'links' is missing" in done.stderr
    assert [row["rounds"] for row in rows[-3:]] == ["4", "4", "8"]
    assert "Two-phase commit" in done.stdout
    assert run("compare", FIVE, "--csv", FIVE).returncode == 2


class Fatal(str):
    """A case that ends whichever process unpickles it."""

    place = "fatal"

    def __reduce__(self):
        return os._exit, (1,)


def test_a_case_that_kills_its_process_costs_only_its_own_row():
    (good,) = cases_in(str(FIVE))
    outcomes = comparison.compare([good, Fatal(), good], ["two-flow"], Options(), 1)
    assert [own.rows[0].status for own in outcomes] == ["optimal", "error", "optimal"]


def test_verify_serves_scripts(schedules, tmp_path):
    safe, unsafe = schedules
    assert json.loads(run("verify", FIVE, safe, "--json").stdout)["safe"] is True
    done = run("verify", FIVE, unsafe, "--json", "--svg", tmp_path / "out.svg")
    verdict = json.loads(done.stdout)
    assert (done.returncode, verdict["safe"], verdict["round"]) == (1, False, 1)
    assert (
        verdict["updates"] and verdict["reason"] == "red is dropped at v, which has no rule for it"
    )
    assert "Round 1 is unsafe" in (tmp_path / "out.svg").read_text()
    scenario = hitless.load_scenario(FIVE)
    rounds = hitless.plan(scenario).rounds
    hitless.verify(scenario, list(rounds))
    with pytest.raises(hitless.UnsafeSchedule):
        hitless.verify(scenario, rounds[::-1])


def test_the_demo_runs_own_rounds_and_unsafe_ones_only_when_told(schedules):
    safe, unsafe = schedules
    done = run("demo", "--schedule", safe)
    assert done.returncode == 0 and "round 8 of 8" in done.stdout and "0 drops" in done.stdout
    refused, forced = (
        run("demo", "--schedule", unsafe),
        run("demo", "--schedule", unsafe, "--unsafe"),
    )
    assert refused.returncode == 1 and "add --unsafe" in refused.stderr
    assert forced.returncode == 1 and re.search(r" (19\d|200) of 200 random orders", forced.stdout)


def test_reroute_and_next_go_through_own_rounds_step_by_step(rig, schedules):
    r, (safe, unsafe) = rig(), schedules
    url = {"HITLESS_URL": r.controller.url}
    assert "Unsafe in round 1" in run("reroute", FIVE, "--schedule", unsafe, **url).stderr
    outputs = [run("reroute", FIVE, "--schedule", safe, "--step", **url)]
    outputs += [run("next", **url) for _ in range(7)]
    assert all(f"round {n} of 8" in own.stdout for n, own in enumerate(outputs, 1))
    assert "paused" in outputs[-2].stdout and "no reroute is paused" in run("next", **url).stderr
    r.assert_on(NEW)


def test_a_comparison_spends_no_solver_on_explaining_a_deadlock(monkeypatch):
    from hitless.planning.exact import order_model

    monkeypatch.setattr(order_model, "find_order", None)
    monkeypatch.setattr(order_model, "least_extra", None)
    (case,) = hitless.generate("topozoo/Abilene", flows=20, seed=1)
    (row,) = comparison._plan(Case("-", 1, json.dumps(case)), ["auto"], Options()).rows
    assert row.status == "infeasible"


def test_cases_may_be_saved_as_one_list(tmp_path):
    cases, file = list(hitless.generate("topozoo/Abilene", count=3)), tmp_path / "cases.json"
    file.write_text(json.dumps(cases, indent=1))
    assert [own.read() for own in cases_in(str(file))] == [tuple(c.values()) for c in cases]
