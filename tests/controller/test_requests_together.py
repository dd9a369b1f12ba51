import sqlite3
from contextlib import closing
from dataclasses import replace
from random import Random

import hitless
from hitless.rollout.intent.jobs import Request
from hitless.rollout.settings import Settings
from hitless.store.sqlite import upgrade
from tests.support.exhaustive import random_case
from tests.support.faults.run import play
from tests.support.faults.transcript import Transcript
from tests.support.world import World


def some_requests(scenario, rng):
    for _ in range(8):
        flows = rng.sample(list(scenario.flows.values()), rng.choice([1, 1, 1, 2, 3]))
        paths = {f.name: rng.choice([f.path, *[scenario.reroute[f.name]] * 2]) for f in flows}
        if (kind := rng.random()) < 0.15:
            yield Request("put", flow=replace(flows[0], path=(), demand=rng.randint(1, 3) * 10**6))
        elif kind < 0.2:
            yield Request("delete", {flows[0].name: ()})
        else:
            yield Request("reroute", paths)


def outcome(seed, at_once):
    """How each request ends, where the flows are then, and the most jobs that ran together."""
    rng = Random(seed)
    scenario = hitless.load_scenario(random_case(rng, 6, switches=7, acyclic=True))
    requests = list(some_requests(scenario, rng))
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        upgrade(db)
        world = World(scenario, Settings(), db, rng)
        engine, jobs, running = world.engine, [], [0]

        def is_idle():
            running.append(len(engine.runner.runs))
            return not (engine.records.live or engine.ledger.pending)

        assert world.run(20, is_idle)
        for flow in scenario.flows.values():
            world.plane.unwatch(flow)  # Demands change, and flows go.
        del running[1:]
        for request in requests:
            jobs.append(world.submit(request).id)
            assert at_once or world.run(20, is_idle)
        assert world.run(20, is_idle)
        return [world.job(name).state for name in jobs], dict(engine.ledger.flows), max(running)


def test_requests_posted_at_once_end_as_they_would_one_at_a_time():
    together = failed = 0
    for seed in range(60):
        *result, most = outcome(seed, at_once=True)
        assert result == list(outcome(seed, at_once=False)[:2]), seed
        together += most > 1
        failed += "failed" in result[0]
    assert min(together, failed) >= 20


def test_new_flows_that_are_put_at_once_get_ports_of_their_own():
    """The two names would give the same UDP port."""
    network = {"links": [{"ends": ["a", "b"], "capacity": 10}], "flows": {}, "circuits": {}}
    calls = []

    def put_both(run):
        for name in ("n79", "n343"):
            body = {"demand": 1, "path": ["a", "b"]}
            calls.append(run.rest.send("PUT", f"/v1/flows/{name}", body))
        run.wait(5, lambda: run.is_idle)
        assert [call.status for call in calls] == [201, 201], calls
        assert calls[0].answer["match"] != calls[1].answer["match"]

    play(Transcript(network), watch=put_both)
    assert len(calls) == 2
