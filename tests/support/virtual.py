"""The rig for tests of the engine: its journal and REST are real, and its time is not."""

import json
import logging
import sqlite3
import time
from pathlib import Path
from random import Random

import hitless
from hitless.api.app import create_app
from hitless.api.metrics import Metrics
from hitless.cli.client import Client
from hitless.formats.scenario import load_again
from hitless.formats.values import parse_duration
from hitless.planning.budget import Budget
from hitless.rollout.events import TablesWanted
from hitless.rollout.plan.prepare import prepare
from hitless.rollout.settings import Settings
from hitless.store.lease import Standing
from hitless.store.sqlite import upgrade
from tests.support.rig import Clock, Rig, eventually
from tests.support.scripted import ScriptedWorld

log = logging.getLogger("hitless")


def settings_of(*options):
    """From the options of `serve`."""
    found = {}
    for option in ("--timeout=20s", *options):
        name, _, value = option.removeprefix("--").replace("-", "_", 1).partition("=")
        if name == "confirm":
            found["probes"] = value == "probes"
        else:
            found[name] = parse_duration(value) if value else True
    return Settings(**found)


class VirtualController(logging.Handler):
    """The REST routes' `Backend`, which a test can also stop, start and read the log of."""

    has_engine = leads = True
    standing, why_not_leading = Standing(leader="virtual"), ""

    def __init__(self, file, options):
        super().__init__(logging.INFO)
        self.file, self.messages, self.errors = file, [], []
        db = sqlite3.connect(":memory:", isolation_level=None)
        upgrade(db)
        metrics, scenario = Metrics(), hitless.load_scenario(file)
        self.world = ScriptedWorld(scenario, settings_of(*options), db, Random(0), metrics)
        self.client = _Client(create_app(self, metrics, None).test_client(), self.world)

    def emit(self, record):
        self.messages.append(record.getMessage())
        if record.exc_info:
            self.errors.append(record.exc_info[1])

    def stop(self, kill=False):
        self.world.stop()

    def start(self):
        self.world.scenario = load_again(self.file, self.scenario.flows.keys())
        self.world.start()

    def reload(self):
        try:
            self.world.reload(load_again(self.file, self.scenario.flows.keys()))
        except hitless.HitlessError as error:
            log.error("reload refused: %s", error)
        else:
            log.info("reloaded")

    scenario = property(lambda self: self.world.scenario)
    journal = property(lambda self: self.world.journal)
    engine = property(lambda self: self.world.engine)

    def now(self):
        return self.world.now

    def give_way(self):
        pass

    def in_thread(self, work):
        return work()

    def connection_fault(self, _):
        return None

    host_fault = connection_fault

    def ask(self, order):
        return self.world.order(order)

    def tell(self, event):
        self.world.say(event)

    def sleep(self, seconds):
        self.world.run(seconds)

    def wait(self, job, until, seconds):
        deadline = self.now() + seconds
        while not until(job := self.world.job(job.id)) and self.now() < deadline:
            self.world.run(0.002)
        return job

    def plan(self, task):
        return task.work(Budget(task.time_limit, time.monotonic))

    def preview(self, request):
        launcher, ledger = self.engine.launcher, self.engine.at_rest(request)
        proposal = self.plan(launcher.task_for(request, ledger, frozenset(), self.now()))
        self.world.say(TablesWanted(list(self.scenario.network.switches)))
        self.world.run(0.02)
        prepared = prepare(request, ledger, proposal, frozenset())
        return launcher.preview(request, prepared, ledger, self.now())


class _Client(Client):
    def __init__(self, flask, world):
        super().__init__("http://localhost")
        self._flask, self._world = flask, world

    def _exchange(self, url, method, path, body=None, headers=None):
        self._world.run(0.002)
        response = self._flask.open(path, method=method, data=body, headers=headers)
        return response.status_code, response.get_json() if response.is_json else response.text

    def wait_until_ready(self, seconds=60):
        eventually(lambda: self.send("GET", "/readyz")[0] == 200, seconds)


class VirtualRig(Rig):
    def __init__(
        self, scenario, folder, monkeypatch, *options, ready=True, prepare=None, lag=0, queue=0
    ):
        self.file = folder / "scenario.yaml"
        self.file.write_text(
            scenario.read_text() if isinstance(scenario, Path) else json.dumps(scenario)
        )
        self.controller = VirtualController(self.file, options)
        self.network = world = self.controller.world
        self.scenario, self.plane, self.switches = world.scenario, world.plane, world.switches
        self.api, self.reload, self._ready = self.controller.client, self.controller.reload, ready
        monkeypatch.setattr(Clock, "now", self.controller.now)
        monkeypatch.setattr(Clock, "sleep", world.run)
        for switch in self.switches.values():
            switch.lag = lag
        world.queue_time = dict.fromkeys(world.queue_time, 2 * queue)
        if prepare:
            prepare(world)

    def __enter__(self):
        self._level = log.level
        log.setLevel(logging.INFO)
        log.addHandler(self.controller)
        if self._ready:
            self.api.wait_until_ready()
        return self

    def __exit__(self, *_):
        log.removeHandler(self.controller)
        log.setLevel(self._level)
        self.network.db.close()
        assert not self.plane.violations
        assert not self.controller.errors

    def do(self, action):
        return action()
