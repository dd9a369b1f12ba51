"""The commands for circuits, flows, windows and going home."""

import json
from functools import partial

from tests.support.rig import run, scenario_data

ODD = "Acme \x1b[31m<b>&"


def test_circuits_and_flows_are_added_changed_listed_and_deleted(rig):
    r = rig(scenario_data("circuits"))
    say = partial(run, HITLESS_URL=r.controller.url)
    add = ("circuit", "add", "lab", "--end=s:1/10-20", "--end=t:1/10-20", "--demand=1")
    assert say(*add, "--dry-run").returncode == 0 and len(r.api.get("/v1/circuits")) == 2
    assert say(*add, "--description", ODD, "--avoid=w").returncode == 0
    assert "exists" in say(*add).stderr
    assert say("circuit", "set", "lab", "--demand=2", "--set=priority=4").returncode == 0
    shown = json.loads(say("circuit", "show", "lab", "--json").stdout)
    kept = [shown[key] for key in ("demand", "priority", "description", "avoid")]
    assert kept == [2, 4, ODD, ["w"]]
    assert "s → w → t" in say("circuit", "set", "lab", "--via=w", "--avoid=none").stdout
    mistyped = say("circuit", "set", "lab", "--end=s:1/untagged", "--end=t:7/9")
    assert mistyped.returncode == 0 and "lab is down, as port 7 of t" in mistyped.stderr
    assert "unknown switch" in say("circuit", "list", "--switch=nope").stderr
    assert "is a circuit" in say("flow", "delete", "lab").stderr
    listed = say("circuit", "list", "ACME").stdout
    assert "s:1/untagged" in listed and "s:1/100" in listed and "north" in listed
    assert "zeta" not in listed and "\x1b" not in listed
    flow = ("flow", "add", "web", "--path=s,w,t", "--match=tcp_dst=80", "--demand=500 kbps")
    assert say(*flow).returncode == 0
    assert say("flow", "set", "web", "--description=Shop").returncode == 0
    assert "Shop" in say("flow", "list").stdout and r.flow("web")["demand"] == 0.5
    assert (
        say("flow", "delete", "web").returncode == say("circuit", "delete", "lab").returncode == 0
    )
    assert "delete lab" in say("events", "lab").stdout.splitlines()[-1]
    assert say("revert").returncode == 0


def test_a_window_is_booked_in_local_time_moved_and_cancelled(rig):
    r = rig(scenario_data("circuits"))
    say = partial(run, HITLESS_URL=r.controller.url, TZ="CET-1CEST,M3.5.0,M10.5.0/3")
    book = partial(say, "drain", "--link=south", "--end=+2h", "--note", ODD, "--start")
    assert "is past" in book("2020-01-01 02:00").stderr
    assert "clocks change" in book("2099-10-25 02:30").stderr
    assert "2099-07-01 04:00:00 CEST (UTC+0200)" in book("2099-07-01 2am").stdout
    (window,) = r.api.get("/v1/windows")
    assert (window["start"], window["note"]) == ("2099-07-01T00:00:00+00:00", ODD)
    assert "2099-07-01 05:30" in say("window", "set", window["id"], "--end=05:30").stdout
    moved = say("window", "set", window["id"], "--start=01:00", "--dry-run").stdout
    assert "2099-07-01 01:00" in moved and "lasts: 4:30:00" in moved
    assert "2099-07-01 06:30" in say("window", "set", window["id"], "--end=+1h").stdout
    assert "Cancel it instead" in say("window", "set", window["id"], "--end=now").stderr
    assert "cancelled" in say("window", "cancel", window["id"]).stdout
    assert "\x1b" not in say("window", "list").stdout
