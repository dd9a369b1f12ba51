import json
import resource
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

import hitless
from hitless.rollout.control import queue
from hitless.rollout.engine import Engine
from hitless.rollout.intent.jobs import Request
from hitless.rollout.observer import Observer
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.settings import Settings
from hitless.store import journal
from hitless.store.location import default_path, parse_location
from hitless.store.sqlite import upgrade
from hitless.store.state_file import open_journal
from hitless.store.transfer import read_state, write_state
from tests.support.rig import FIVE, NEW, OLD, Rig, eventually, fan, run, scenario_data, via
from tests.support.world import World


@pytest.mark.parametrize("flow_mods", [1, 4, 5, 8])
def test_after_kill_9_the_reroute_finishes_under_its_id(rig, flow_mods):
    r, seen = rig(), []

    def kill(mod):
        seen.append(mod)
        if len(seen) == flow_mods:
            r.controller.process.kill()

    r.switches["u"].silent = r.switches["v"].silent = r.switches["w"].silent = True
    for switch in r.switches.values():
        switch.refuse = kill
    name, queued = r.start(NEW), r.start(OLD)
    for switch in r.switches.values():
        switch.silent = False
    r.controller.process.wait(30)
    r.controller.start()
    assert (r.reaches(name)["state"], r.reaches(queued)["state"]) == ("done", "done")
    r.assert_on(OLD)


def test_a_restart_keeps_stored_paths_and_deletions_and_sends_nothing(rig):
    r = rig(fan({"p": ("a", 1), "q": ("a", 1)}))
    r.api.reroute(via(p="b"))
    r.plane.unwatch(r.scenario.flows["q"])
    r.api.call("DELETE", "/v1/flows/q")
    changes = r.plane.changes
    r.controller.stop()
    assert r.controller.process.returncode == 0
    r.controller.start()
    r.api.wait_until_ready()
    r.assert_on(via(p="b"))
    assert r.plane.changes == changes


def test_with_its_state_lost_it_returns_to_the_files_paths_without_a_gap(rig):
    r = rig(fan({"p": ("a", 1)}))
    r.api.reroute(via(p="b"))
    r.controller.stop()
    r.state.unlink()
    r.controller.start()
    r.api.wait_until_ready()
    r.assert_on(via(p="a"))


def test_sighup_takes_a_good_file_and_refuses_a_bad_one(rig):
    r = rig()
    r.api.reroute(NEW)

    def reload(edit, words):
        data = scenario_data()
        edit(data)
        r.file.write_text(json.dumps(data))
        r.reload()
        r.logged(words)
        r.api.wait_until_ready()

    def without_u_w(data):
        del data["links"][3], data["reroute"]

    def more(data):
        data["flows"]["red"]["demand"] = 9
        data["flows"]["green"] = {"demand": 1, "path": ["t", "v"]}

    reload(lambda d: d.update(linsk=1), "Did you mean 'links'")
    reload(without_u_w, "does not fit the stored flow 'blue'")
    reload(lambda d: d["links"][3].update(capacity=1), "'blue' does not fit")
    reload(lambda d: d["links"][3].update(ports=[9, 2]), "changes a port of u – w")
    reload(
        lambda d: d["flows"]["red"].update(match={"udp_dst": 1}),
        "differ from those of the stored flow",
    )
    r.assert_on(NEW)
    reload(more, "reloaded")
    assert (r.paths(), r.link("s", "w")["load"]) == (NEW | {"green": ["t", "v"]}, [9, 0])


def test_a_reload_in_mid_reroute_does_not_disturb_it(virtual):
    r = virtual(FIVE, "--timeout=60s")
    r.switches["s"].silent = True
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] == 2)
    r.reload()
    r.logged("reloaded")
    r.switches["s"].silent = False
    assert r.reaches(name)["state"] == "done"
    r.assert_on(NEW)


def serve(state):
    return run("serve", FIVE, "--state", state, "--openflow=0", "--rest=0")


def test_a_second_controller_is_refused(rig):
    r = rig()
    second = serve(r.state)
    assert second.returncode == 2 and "another controller" in second.stderr
    assert r.api.reroute(NEW)["state"] == "done"


def execute(statement):
    def damage(path):
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.execute(statement)

    return damage


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(b"not a database, but somebody's notes"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (execute("UPDATE flows SET flow = '[1]'"), "damaged"),
        (execute("PRAGMA user_version = 99"), "format version 99"),
        (execute("PRAGMA application_id = 1"), "another program"),
    ],
)
def test_a_damaged_or_newer_state_is_refused_and_left_untouched(tmp_path, damage, words):
    state = tmp_path / "state.db"
    with open_journal(state) as opened:
        engine = Engine(hitless.load_scenario(FIVE), opened.load(), Settings(), Observer(), 0)
        opened.write(engine.file_changes)
    damage(state)
    before = state.read_bytes()
    done = serve(state)
    assert (done.returncode, state.read_bytes()) == (2, before)
    assert words in done.stderr


def test_a_state_of_format_1_opens_whole(rig, tmp_path):
    """It holds a drain, a finished reroute, and one that was stopped in its second round."""
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript((Path(__file__).parent / "state-format-1.sql").read_text())
    r = rig(
        fan({"p": ("a", 1), "q": ("b", 1)}),
        ready=False,
        prepare=lambda network: [
            network.plane.unwatch(f)
            for f in hitless.load_scenario(tmp_path / "scenario.yaml").flows.values()
        ],
    )
    latest, drain = r.api.get("/v1/reroutes")
    assert (r.reaches(latest["id"])["state"], drain["state"]) == ("done", "done")
    assert (r.paths(), r.link("s", "a")["drained"]) == (via(p="b", q="d"), True)


def test_a_state_of_format_2_opens_whole(tmp_path):
    """It holds a nested flow, and one that a switch left on two ways."""
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript((Path(__file__).parent / "state-format-2.sql").read_text())
    with open_journal(tmp_path / "state.db") as opened:
        flows, (drain, reroute) = (
            opened.load().flows,
            (opened.fetch(n) for n in opened.history(9, None)),
        )
    assert (flows["f"].flow.path, flows["f"].unconfirmed) == (
        tuple("sxat"),
        (("b", "t"), ("x", "b")),
    )
    assert flows["wide"].flow.priority < flows["f"].flow.priority
    assert (drain.state, reroute.state, reroute.released) == (
        "rolled_back",
        "superseded",
        {"f": "between"},
    )
    assert reroute.timings[0].effect > 0


LATER_TABLES = {
    "2": ["leftovers", "switches", "services", "bypasses", "windows", "events"],
    "3": ["services", "bypasses", "windows", "events"],
}


@pytest.mark.parametrize("store", ["sqlite", "postgresql"])
@pytest.mark.parametrize(("fixture", "leftovers"), [("2-circuits", []), ("3", ["gone"])])
def test_a_state_with_circuits_a_drain_and_a_stalled_reroute_opens_whole(
    tmp_path, request, store, fixture, leftovers
):
    def prepare(network):
        network.plane.from_arrival, network.switches["w"].online = True, False

    data = scenario_data("circuits")
    data["circuits"]["acme"]["demand"] = data["circuits"]["zeta"]["demand"] = 1
    with closing(sqlite3.connect(state := tmp_path / "state.db")) as db:
        db.executescript((Path(__file__).parent / f"state-format-{fixture}.sql").read_text())
    if store == "postgresql":
        server = request.getfixturevalue("database_server")
        dump, state = read_state(state)[0], server.new_database()
        write_state(parse_location(state), dump, overwrite=False)
        for table in LATER_TABLES[fixture[0]]:
            server.sql(state, f"DROP TABLE hitless_{table}")
        server.sql(state, f"UPDATE hitless_lease SET format = {fixture[0]}")
        assert read_state(parse_location(state))[0] == dump
    with Rig(data, tmp_path, f"--state={state}", ready=False, prepare=prepare) as r:
        stalled, *earlier = r.api.get("/v1/reroutes")
        assert [record["state"] for record in earlier] == ["done"] * 3
        assert (r.switch("w")["leftovers"], r.flow("acme")["tags"]) == (leftovers, [4094, 4093])
        assert r.flow("acme")["home"] == ["s", "fw", "south", "v", "t"]  # The drain remembers it.
        r.switches["w"].online = True
        r.comes_to({"acme": ["s", "fw", "v", "t"], "zeta": ["s", "w", "t"]})
        assert r.reaches(stalled["id"], "done")
        (drain,) = r.api.get("/v1/drains")
        restored = r.api.call("DELETE", f"/v1/drains/{drain['id']}?restore=true&wait=true")
        assert restored["paths"]["acme"] == ["s", "fw", "south", "v", "t"]


def start_empty(network):
    """The switches lack the stored rules, so a flow is watched from its first delivery."""
    network.plane.from_arrival = True


def test_a_state_of_format_4_keeps_its_homes_terms_and_bypasses(tmp_path):
    data = scenario_data("circuits")
    data["circuits"]["acme"]["demand"] = data["circuits"]["zeta"]["demand"] = 1
    with closing(sqlite3.connect(state := tmp_path / "state.db")) as db:
        db.executescript((Path(__file__).parent / "state-format-4.sql").read_text())
    with Rig(data, tmp_path, f"--state={state}", prepare=start_empty) as r:
        eventually(lambda: r.flow("zeta")["protection"] == "full")
        zeta = r.flow("zeta")
    assert (zeta["priority"], zeta["home"]) == (3, ["s", "fw", "south", "v", "t"])
    with open_journal(state) as opened:
        assert sorted(own.bypass.tag for own in opened.load().bypasses.values()) == [
            4081,
            4082,
            4083,
            4084,
        ]


def test_a_state_of_format_5_keeps_its_windows_history_and_ranges(tmp_path):
    with closing(sqlite3.connect(state := tmp_path / "state.db")) as db:
        db.executescript((Path(__file__).parent / "state-format-5.sql").read_text())
    with Rig(fan({"p": ("a", 1)}), tmp_path, f"--state={state}", prepare=start_empty) as r:
        trunk, (window,), (drain,) = map(
            r.api.get, ("/v1/flows/trunk", "/v1/windows", "/v1/drains")
        )
        added = r.api.get("/v1/events?flow=trunk")[-1]
    assert [end["vlan"] for end in trunk["ends"]] == ["10-20", "10-20"]
    assert (trunk["description"], trunk["police"], trunk["mtu"]) == ("Campus", True, 1400)
    assert (window["start"][:16], window["note"]) == ("2090-01-01T02:00", "Splice")
    assert window["transit"] and drain["transit"]
    assert (added["text"], added["after"]["trunk"]["demand"]) == ("add trunk", 1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_stops_new_work_and_loses_none(rig):
    r = rig(FIVE, "--timeout=60s")
    r.switches["s"].silent = True
    name, pid = r.start(NEW), r.controller.process.pid
    eventually(lambda: r.record(name)["round"] == 2)
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    r.switches["s"].silent = False
    record = r.reaches(name, "stalled")
    assert record["round"] == 2 and "cannot be written" in record["reason"]
    assert r.api.send("POST", "/v1/reroutes", {"paths": OLD})[0] == 503
    resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    assert r.reaches(name)["state"] == "done"
    r.assert_on(NEW)
    assert len(r.api.get("/v1/reroutes")) == 1


@pytest.fixture
def world():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        upgrade(db)
        yield World(hitless.load_scenario(FIVE), Settings(), db, Random(0))


def test_history_and_the_queue_are_bounded(world, monkeypatch):
    """Requests are queued until the switches have connected."""
    monkeypatch.setattr(journal, "HISTORY", 3)
    names = [world.submit(Request("reroute")).id for _ in range(queue.MAX_QUEUE)]
    with pytest.raises(hitless.HitlessError, match="limit of 256"):
        world.submit(Request("reroute"))
    assert world.run(60, lambda: not world.engine.records.live)
    names.append(world.submit(Request("reroute")).id)
    assert world.run(60, lambda: not world.engine.records.live)
    assert world.journal.history(100, None) == names[:-4:-1]


def test_an_exception_in_one_reroute_does_not_stop_the_queue(world, monkeypatch):
    real = Tasks.of
    monkeypatch.setattr(
        Tasks, "of", lambda tasks, request: 1 / 0 if request.paths else real(tasks, request)
    )
    jobs = [world.submit(Request("reroute", paths)) for paths in (NEW, {})]
    assert world.run(60, lambda: not world.engine.records.live)
    assert [world.job(job.id).state for job in jobs] == ["failed", "done"]
    assert "ZeroDivisionError" in world.job(jobs[0].id).reason


def test_each_scenario_file_has_its_own_default_state_wherever_it_is_run_from(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.chdir(FIVE.parent)
    assert default_path(Path(FIVE.name)) == default_path(FIVE) != default_path(tmp_path / FIVE.name)
    assert default_path(FIVE).parent == tmp_path / "hitless"
