"""A controller that finds the switches on other paths than its state says."""

import sqlite3
from contextlib import closing
from random import Random

import pytest

import hitless
from hitless.rollout.intent.jobs import Request
from hitless.rollout.settings import Settings
from hitless.store.sqlite import upgrade
from hitless.store.transfer import read_state, write_state
from tests.support.exhaustive import random_case
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, scenario_data, via
from tests.support.world import World


def restore(r, backup):
    r.controller.stop()
    write_state(r.state, backup, overwrite=True)
    r.controller.start()


def test_flows_go_back_to_the_backups_paths_by_a_schedule_even_if_a_switch_is_late(rig):
    r = rig(FIVE, queue=0.002)
    backup = read_state(r.state)[0]
    r.api.reroute(NEW)
    r.unplug("s")
    restore(r, backup)
    eventually(lambda: sum(s["connected"] for s in r.api.get("/v1/switches")) == 4)
    assert r.api.send("GET", "/readyz")[0] == 503
    r.switches["s"].online = True
    r.api.wait_until_ready()
    r.assert_on(OLD)
    (record,) = r.api.get("/v1/reroutes")
    assert (record["state"], record["plan"]["status"]) == ("done", "optimal")


def test_a_backup_from_the_middle_of_a_reroute_is_not_replayed_over_its_end(rig):
    r = rig(FIVE, "--timeout=60s", queue=0.002)
    r.switches["s"].silent = True
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] == 2)
    backup = read_state(r.state)[0]
    r.switches["s"].silent = False
    r.reaches(name, "done")
    restore(r, backup)
    assert r.reaches(name)["state"] in ("done", "superseded")
    r.comes_to(NEW)
    r.api.wait_until_ready()
    r.assert_on(NEW)


def test_flows_with_no_safe_way_back_stay_where_they_are_and_the_state_says_so(rig):
    """They swapped by way of a third path, which is gone."""
    r = rig(fan({"p": ("a", 100), "q": ("b", 100)}))
    for step in (via(p="c"), via(q="a"), via(p="b")):
        r.api.reroute(step)
    r.controller.stop()
    r.state.unlink()
    for middle in "cd":
        r.cut("s", middle)
    r.controller.start()
    r.api.wait_until_ready()
    r.assert_on(via(p="b", q="a"))
    assert [record["state"] for record in r.api.get("/v1/reroutes")] == ["failed"]


def test_circuits_go_back_both_ways_and_over_parallel_links(rig):
    r = rig(scenario_data("circuits"), queue=0.002)
    backup, before = read_state(r.state)[0], dict(r.plane.paths)
    assert r.api.reroute(scenario_data("circuits")["reroute"])["state"] == "done"
    assert r.plane.paths != before
    restore(r, backup)
    r.api.wait_until_ready()
    assert r.plane.paths == before
    assert [record["state"] for record in r.api.get("/v1/reroutes")] == ["done"]


def restored_at_random(seed, is_lost):
    """Some flows move, the state goes back, and one switch is slow to list its rules."""
    rng = Random(seed)
    scenario = hitless.load_scenario(random_case(rng, 5, switches=7, acyclic=True))
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        upgrade(db)
        world = World(scenario, Settings(), db, rng)
        journal = world.journal
        empty = journal.dump()

        def is_idle():
            engine = world.engine
            in_sync = all(table.in_sync for table in engine.observed.tables.of.values())
            return in_sync and not (engine.records.live or engine.ledger.pending)

        assert world.run(20, is_idle)
        backup, old = journal.dump(), dict(world.plane.paths)
        paths = {name: scenario.reroute[name] for name in rng.sample(sorted(scenario.reroute), 3)}
        world.submit(Request("reroute", paths))
        assert world.run(20, is_idle)
        has_moved = world.plane.paths != old
        journal.replace_with(empty if is_lost else backup)
        world.start()
        world.connect(slow := rng.choice(sorted(world.switches)))
        world.switches[slow].hung = True
        world.run(1)
        world.wake_up(slow)
        assert world.run(20, is_idle) and world.plane.paths == old, seed
        return has_moved


@pytest.mark.parametrize("is_lost", [False, True], ids=["restored", "lost"])
def test_no_flow_is_dropped_looped_or_crowded_on_its_way_back(is_lost):
    assert sum(restored_at_random(seed, is_lost) for seed in range(20)) >= 5
