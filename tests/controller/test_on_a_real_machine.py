"""An early reload, a clock that is stepped, and what an operator needs for an upgrade."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path
from urllib.request import Request, urlopen

import hitless
from hitless.formats.times import parse_timestamp, timestamp_text
from hitless.store.journal import FORMAT_VERSION
from hitless.store.state_file import open_journal
from tests.support.rig import eventually, fan, run, via

RELOAD_WHILE_IMPORTING = """import os, signal, sys

def hook(event, arguments):
    if event == "import" and arguments[0] == "flask":
        os.kill(os.getpid(), signal.SIGHUP)

sys.addaudithook(hook)
"""
A_CLOCK_TO_STEP = """import os, time

true_time = time.time
time.time = lambda: true_time() + 3600 * os.path.exists(__file__ + ".stepped")
"""


def test_a_reload_that_is_asked_for_during_start_up_waits_until_it_is_up(rig, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(RELOAD_WHILE_IMPORTING)
    r = rig(fan({"p": ("a", 1)}), PYTHONPATH=str(tmp_path))
    assert r.logged("reloaded") and r.controller.process.poll() is None


def test_windows_and_the_history_follow_the_wall_clock_when_it_is_stepped(rig, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(A_CLOCK_TO_STEP)
    r = rig(fan({"p": ("a", 1)}), PYTHONPATH=str(tmp_path))
    start = time.time() + 3500
    times = {"start": timestamp_text(start), "end": timestamp_text(start + 3600)}
    window = r.api.call("POST", "/v1/windows", {"links": [["s", "a"]], **times})
    assert r.paths() == via(p="a")
    (tmp_path / "sitecustomize.py.stepped").touch()
    eventually(lambda: r.api.get(f"/v1/windows/{window['id']}")["may_begin"])
    assert r.paths() != via(p="a")
    assert parse_timestamp(r.api.get("/v1/events")[0]["time"]) > start


def test_an_event_stream_opens_with_an_id_to_go_on_from(rig):
    r = rig(fan({"p": ("a", 1)}))
    request = Request(f"{r.controller.url}/v1/events", headers={"Accept": "text/event-stream"})
    with urlopen(request, timeout=20) as stream:
        first_message = list(iter(stream.readline, b"\n"))
    (last,) = (int(line[3:]) for line in first_message if line.startswith(b"id:"))
    r.api.call("PUT", "/v1/flows/p", {"demand": 2})
    with closing(r.api.stream("/v1/events", last)) as events:
        assert (
            next(event for event in events if event["kind"] == "put")["after"]["p"]["demand"] == 2
        )


def test_an_older_state_is_copied_before_it_is_upgraded(tmp_path, caplog):
    def dump(file):
        with closing(sqlite3.connect(file)) as db:
            return db.execute("PRAGMA user_version").fetchone(), list(db.iterdump())

    state = tmp_path / "state.db"
    for name in ("state.db.format-5", "state.db.format-5.2"):
        state.unlink(missing_ok=True)
        with closing(sqlite3.connect(state)) as db:
            db.executescript((Path(__file__).parent / "state-format-5.sql").read_text())
        before = dump(state)
        for _ in range(2):
            with open_journal(state):
                pass
        assert dump(tmp_path / name) == before and caplog.messages[-1].endswith(name)
        assert dump(state)[0] == (FORMAT_VERSION,)
    assert len(list(tmp_path.glob("*.format-*"))) == 2


def test_the_version_names_the_state_format():
    expected = f"hitless {hitless.__version__} (state format {FORMAT_VERSION})\n"
    assert run("--version").stdout == expected
