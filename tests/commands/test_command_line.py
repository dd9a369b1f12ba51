import json
import re
import signal
import subprocess
import sys
from itertools import combinations
from random import Random
from xml.etree import ElementTree

import pytest
import typer.main
from typer.main import get_command
from typer.testing import CliRunner

import hitless
from hitless.cli.main import app
from tests.support.rig import FIVE, NEW, OLD, TOPOLOGIES, fan, network, run, via

SWAP = TOPOLOGIES / "swap.yaml"


def test_the_demo_shows_both_ways():
    done = run("demo", HITLESS_TOKEN="meant-for-another-controller")
    assert done.returncode == 0
    assert "4 rounds, optimal" in done.stdout and "0 drops, loops or overloads" in done.stdout
    assert int(re.search(r"All at once: (\d+) of 200", done.stdout)[1]) > 150


def test_plan_and_verify_and_their_exit_codes(tmp_path):
    plan, saved = run("plan", FIVE, "--json"), tmp_path / "plan.json"
    saved.write_text(plan.stdout, encoding="utf-16")
    assert (plan.returncode, run("verify", FIVE, saved).returncode) == (0, 0)
    saved.write_text(json.dumps({"rounds": json.loads(plan.stdout)["rounds"][::-1]}))
    unsafe = run("verify", FIVE, saved)
    assert unsafe.returncode == 1 and "Unsafe in round 1: with " in unsafe.stdout
    saved.write_text('{"rounds": [\n[{"switch": "s", "flow": "red", "action": "move"}]]}')
    bad = run("verify", FIVE, saved)
    assert bad.returncode == 2 and "plan.json:2: rounds[0][0].action: 'move'" in bad.stderr
    stuck = run("plan", SWAP)
    assert stuck.returncode == 1 and "red waits for blue" in stuck.stdout
    assert "an overload of 100% frees it" in stuck.stdout
    assert run("plan", SWAP, HITLESS_DETOURS="1").returncode == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["plan", "nowhere.yaml"], "nowhere.yaml: cannot be read"),
        (["plan", FIVE, "--overload", "10"], "--overload: '10' is ambiguous"),
        (["plan", FIVE, "--svg", FIVE], "is a file that is being read"),
        (["plan", FIVE, "--html", "/nowhere/out.html"], "cannot be written"),
        (["serve", FIVE, "--settle", "50"], "--settle: '50' is ambiguous"),
        (["serve", FIVE, "--rest", "web"], "--rest: 'web' is not an address"),
        (["drain", FIVE, "--link", "s,t"], "unknown link"),
        (["drain", "--link", "s,u,v"], "Write its two ends"),
        (["reroute", "red", "s,w,t"], "Write a path as red=s,w,t"),
        (["reroute", "red=" + "s" * 300], "not a usable name"),
        (["import", "s" * 300], "cannot be read"),
        (["status", "--url", "ftp://127.0.0.1"], "is not a URL"),
    ],
)
def test_bad_input_exits_with_2_and_a_cure(arguments, words):
    done = run(*arguments)
    assert done.returncode == 2 and words in done.stderr


def test_python_refuses_a_file_name_for_a_scenario_and_takes_a_time_with_a_unit():
    with pytest.raises(hitless.ScenarioError, match="through load_scenario"):
        hitless.plan(str(FIVE))
    assert hitless.plan(hitless.load_scenario(FIVE), "2s").status == "optimal"


def test_every_option_has_an_environment_variable():
    commands = typer.main.get_command(app).commands.values()
    options = [p for command in commands for p in command.params if p.opts[0].startswith("--")]
    assert len(options) > 50
    assert all(p.envvar == "HITLESS_" + p.opts[0][2:].upper().replace("-", "_") for p in options)


def test_the_clients(rig):
    r = rig()

    def client(*arguments):
        return run(*arguments, HITLESS_URL=r.controller.url)

    assert "4 rounds" in client("reroute", FIVE, "--dry-run").stdout
    r.assert_on(OLD)
    moved = client("reroute", "red=s,w,t", "blue=s, u, w, v, t")
    assert moved.returncode == 0 and "round 4 of 4" in moved.stdout
    r.assert_on(NEW)
    assert "s → u → w → v → t" in client("status").stdout
    assert [client("reroute", move).returncode for move in ("blue=s,w,t", "blue=s,t")] == [1, 2]
    r.drop_at_next_rule("u")
    name = r.api.reroute(OLD)["id"]
    assert "switch u is not connected" in client("status").stdout
    r.switches["s"].silent, r.switches["u"].online = True, True
    r.api.call("POST", f"/v1/reroutes/{name}/cancel")
    r.switches["s"].silent = False
    assert "rolled_back" in client("cancel", name).stdout
    r.controller.stop()
    gone = client("status")
    assert gone.returncode == 1 and "hitless serve" in gone.stderr


def test_new_simulated_switches_stay_quiet_while_a_stored_state_refills_them(rig):
    r = rig(TOPOLOGIES / "abilene.yaml")
    for name in r.switches:
        r.unplug(name)
    command = ["hitless", "simulate", r.file, f"--controller={r.controller.openflow}"]
    with subprocess.Popen([sys.executable, "-m", *command], stdout=subprocess.PIPE) as simulate:
        try:
            r.api.wait_until_ready()
            # Its rounds outlast the interval at which violations are printed.
            assert run("reroute", r.file, HITLESS_URL=r.controller.url).returncode == 0
        finally:
            simulate.terminate()
        assert simulate.stdout.read().splitlines()[1:] == []


def test_help_is_grouped_by_job_and_shows_no_python_types():
    def help_of(*command):
        return CliRunner().invoke(app, [*command, "--help"], prog_name="hitless").output

    assert (
        re.search(r"Move flows:\n  reroute .*\n  drain ", help_of())
        and "...\n" not in help_of().partition("\n")[2]
    )
    assert help_of("verify").startswith("Usage: hitless verify [OPTIONS] FILE PLAN.json\n")
    assert re.search(r"Reaching the controller:\n  --url", help_of("drain"))
    for name, command in get_command(app).commands.items():
        text = help_of(name)
        assert not re.search(r"[{<]\w", text), name
        flags = [each.opts[0] for each in command.params if each.opts[0].startswith("--")]
        assert sorted(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)) == sorted(flags)


def test_names_stay_text_in_tables_and_pictures(tmp_path):
    text = json.dumps(fan({"[bold]f": ("a", 1)}) | {"reroute": via(**{"[bold]f": "b"})})
    (tmp_path / "net.json").write_text(text.replace('"b"', '"<script>&\\"]]>"'))
    done = run(
        "plan",
        tmp_path / "net.json",
        "--svg",
        tmp_path / "out.svg",
        "--html",
        tmp_path / "out.html",
    )
    assert "[bold]f" in done.stdout
    picture = ElementTree.parse(tmp_path / "out.svg").getroot()
    assert len(picture.findall("{*}g[@class='panel']")) == 5
    assert '<script>&"]]>' in [label.text for label in picture.iterfind(".//{*}text")]
    page = (tmp_path / "out.html").read_text()
    assert page.count("<script>") == 1 and not re.search(r"\b(src|href)=", page)


def test_no_load_label_covers_another(tmp_path):
    run("plan", TOPOLOGIES / "abilene.yaml", "--svg", tmp_path / "out.svg")
    for panel in ElementTree.parse(tmp_path / "out.svg").findall("{*}g[@class='panel']"):
        pills = panel.findall(".//{*}g[@class='load']/{*}rect")
        boxes = [[float(pill.get(k)) for k in ("x", "y", "width", "height")] for pill in pills]
        assert len(boxes) > 14
        for (x, y, width, height), (x2, y2, _, _) in combinations(sorted(boxes), 2):
            assert x2 >= x + width or abs(y2 - y) >= height


def test_long_planning_shows_progress_and_stops_on_ctrl_c(tmp_path):
    rng = Random(0)
    clauses = (
        " ".join(str(v * rng.choice((1, -1))) for v in rng.sample(range(1, 401), 3))
        for _ in range(1750)
    )
    (tmp_path / "hard.cnf").write_text("p cnf 400 1750\n" + " 0\n".join(clauses))
    (tmp_path / "hard.json").write_text(run("from-sat", tmp_path / "hard.cnf", "--json").stdout)
    command = [sys.executable, "-m", "hitless", "plan", tmp_path / "hard.json", "--time-limit=3000"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as planning:
        try:
            assert any("trying" in line or "asking" in line for line in planning.stderr)
            planning.send_signal(signal.SIGINT)
            assert "Traceback" not in planning.communicate(timeout=60)[1]
        finally:
            planning.kill()
    assert planning.returncode == 130


def test_failures_tells_the_same_story_offline_and_live(rig):
    r = rig(network("st", "sat", "tz", safe="st", leaf="stz"), "--protect")
    offline = run("failures", r.file, "--protect")
    assert re.search(r"s – t +leaf and safe, by s → a → t", offline.stdout)
    assert "Of 4 link failures, 1 would interrupt a flow, and 1 would leave one" in offline.stdout
    assert run("failures", "--url", r.controller.url).stdout == offline.stdout
    unprotected = json.loads(run("failures", r.file, "--json").stdout)["links"][0]
    assert (unprotected["exposed"], unprotected["stranded"]) == (["leaf", "safe"], [])


def test_the_demo_cuts_a_link_with_and_without_protection():
    done = run("demo", "--cut", "u,v")
    assert re.search(r"No protection, and no controller +red", done.stdout)
    assert re.search(r"Protection, and no controller +\d+ ms *\n", done.stdout)
    assert "no flow crosses" in run("demo", "--cut", "u,w").stderr
