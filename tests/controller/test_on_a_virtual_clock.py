"""Scripted faults whose timing matters, so the engine runs on a virtual clock."""

import sqlite3
from collections import Counter
from contextlib import closing
from random import Random

import pytest

import hitless
from hitless.model.schedule import Update
from hitless.rollout.intent.jobs import Request
from hitless.rollout.report import status
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.settings import Settings
from hitless.store.sqlite import upgrade
from tests.support.rig import fan, network
from tests.support.world import World

CROWD = {f"f{number}": ("a", 0.1) for number in range(600)}


@pytest.fixture
def world_of():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        upgrade(db)
        settings = Settings(heal=True, timeout=1.0)
        yield lambda data: World(hitless.load_scenario(data), settings, db, Random(0))


def is_at_rest(world):
    return not (world.engine.records.live or world.engine.ledger.pending)


def cut(world, *ends):
    for arc in (ends, ends[::-1]):
        world.set_dead(arc, True)
    for arc in (ends, ends[::-1]):
        world.notice(arc)


def heals_of(world):
    jobs = map(world.job, world.journal.history(1000, None))
    return Counter(job.state for job in jobs if job.request.kind == "heal")


def test_hundreds_of_flows_are_healed_by_a_few_jobs(world_of):
    world = world_of(fan(CROWD))
    assert world.run(20, lambda: is_at_rest(world))
    cut(world, "s", "a")
    assert world.run(1, lambda: all(map(world.is_delivered, CROWD)) and is_at_rest(world))
    assert heals_of(world).keys() == {"done"} and heals_of(world)["done"] <= 4


def test_dark_flows_set_off_as_soon_as_there_is_room(world_of):
    data = fan(CROWD | {"large": ("b", 100)})
    data["links"] = [link for link in data["links"] if not {"c", "d"} & set(link["ends"])]
    world = world_of(data)
    assert world.run(20, lambda: is_at_rest(world))
    cut(world, "s", "a")
    assert not world.run(3, lambda: world.is_delivered("f0"))
    world.plane.leaving = {"large"}
    delete = world.submit(Request("delete", {"large": ()}))
    assert world.run(1, lambda: all(map(world.is_delivered, CROWD)))
    jobs = map(world.job, world.journal.history(1000, None))
    first_start = min(job.started for job in jobs if job.started)
    assert 0 <= first_start - world.job(delete.id).ended < 0.01


def test_links_are_soon_tested_again_once_a_full_table_has_room(world_of):
    world = world_of(network("sat"))
    world.switches["t"].refuses = "new"
    world.run(0.5)
    world.switches["t"].refuses = ""
    world.set_dead(("a", "t"), True)
    assert world.run(5, lambda: ("a", "t") in world.observed.links.blocked)


def test_a_circuits_delete_that_is_given_up_keeps_the_rules_behind_a_late_first_switch(world_of):
    data = network("sat")
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    data["circuits"] = {"c": {"ends": ends, "demand": 1, "path": [*"sat"]}}
    world = world_of(data)
    assert world.run(20, lambda: is_at_rest(world))
    circuit = world.engine.ledger.flows["c"]
    world.switches["s"].lag, world.switches["t"].refuses = 0.8, "all"
    world.plane.leaving = {"c", "c:back"}
    cut(world, "a", "t")
    job = world.submit(Request("delete", circuit.paths_both_ways(())))
    assert world.run(5, lambda: world.job(job.id).state == "superseded")
    world.run(0.1)
    assert rule_of(circuit, "a") in world.switches["a"].accepted


def test_a_flow_released_as_a_round_is_due_gets_none_of_it_and_leaves_no_stray_rule(world_of):
    world = world_of(network("acfdb", "af", "dcb", f="acfdb"))
    assert world.run(20, lambda: is_at_rest(world))
    rounds = [[Update(a, "f", "change", b) for a, b in own] for own in (["cb"], ["af", "dc"])]
    job = world.submit(Request("reroute", {"f": (*"afdcb",)}, rounds=rounds))
    run = world.run(5, lambda: world.engine.placements.holder.get("f"))
    assert world.run(5, lambda: world.plane.paths["f"] == (*"acb",) and run.position.number == 1)
    world.engine.runner.release_flows(run, ["f"], "of this test", world.now)
    assert world.run(5, lambda: is_at_rest(world)) and world.job(job.id).state == "superseded"
    world.run(1)
    assert rule_of(world.engine.ledger.flows["f"], "f") not in world.switches["f"].accepted


def test_a_refused_flow_is_installed_a_hold_down_after_its_switch_has_room(world_of):
    world = world_of(network("sat", f="sat"))
    world.switches["t"].refuses = "new"
    world.run(1)
    world.switches["t"].refuses = ""
    assert world.run(world.settings.hold_down + 1, lambda: world.is_delivered("f"))


def test_the_controller_is_not_ready_until_its_flows_are_saved_as_installed(world_of):
    world, unsaved = world_of(fan({"p": ("a", 1)})), []
    world.switches["a"].lag, write = 0.9, world.journal.write

    def watch(batch):
        if any(placement.installed for placement in batch.flows.values()):
            unsaved.append(status.unready(world.engine, world.now))
        write(batch)

    world.journal.write = watch
    assert world.run(10, lambda: not status.unready(world.engine, world.now))
    assert unsaved == ["flows are still being saved as installed"]
