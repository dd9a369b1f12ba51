"""The real controller and simulated switches, and ways to watch and hold them."""

import json
import os
import signal
import sys
import time
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import yaml

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.match import FLOW_PRIORITY
from hitless.rollout.intent.jobs import ENDED
from tests.support import warm

ROOT = Path(__file__).parents[2]
TOPOLOGIES = ROOT / "topologies"
FIVE = TOPOLOGIES / "five-switches.yaml"
OLD = {"red": ["s", "u", "v", "t"], "blue": ["s", "w", "t"]}
NEW = {"red": ["s", "w", "t"], "blue": ["s", "u", "w", "v", "t"]}


def scenario_data(name="five-switches"):
    return yaml.safe_load((TOPOLOGIES / f"{name}.yaml").read_text())


def fan(flows, capacity=100):
    """Paths s-a-t, s-b-t, s-c-t and s-d-t. `flows` gives each flow's middle switch and demand."""
    return {
        "links": [{"ends": e, "capacity": capacity} for m in "abcd" for e in (["s", m], [m, "t"])],
        "flows": {n: {"demand": d, "path": ["s", m, "t"]} for n, (m, d) in flows.items()},
    }


def network(*paths, capacity=100, **flows):
    """Links along these paths, and a flow for each keyword. A path is a string of letters."""
    ends = {tuple(sorted(pair)): None for path in paths for pair in pairwise(path)}
    return {
        "links": [{"ends": pair, "capacity": capacity} for pair in ends],
        "flows": {name: {"demand": 1, "path": list(path)} for name, path in flows.items()},
    }


def via(**middles):
    return {name: ["s", middle, "t"] for name, middle in middles.items()}


class Clock:
    """The one that tests wait by. A virtual rig puts its own in place."""

    now, sleep = staticmethod(time.monotonic), staticmethod(time.sleep)


def eventually(condition, seconds=40):
    began = Clock.now()
    while not (found := condition()):
        waited = Clock.now() - began
        assert waited < seconds, "the condition never came true"
        Clock.sleep(min(0.01 + waited / 20, 0.1))
    return found


def run(*arguments, **environment):
    """Run the command line as a user would."""
    command = [sys.executable, "-m", "hitless", *map(str, arguments)]
    done = warm.run(command, os.environ | environment, timeout=280)
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Rig:
    def __init__(
        self,
        scenario,
        folder,
        *options,
        ready=True,
        prepare=None,
        lag=0,
        queue=0,
        python=sys.executable,
        **environment,
    ):
        self.file, self.state = folder / "scenario.yaml", folder / "state.db"
        self.file.write_text(
            scenario.read_text() if isinstance(scenario, Path) else json.dumps(scenario)
        )
        self.scenario = hitless.load_scenario(self.file)
        self.controller = ControllerProcess(
            self.file, self.state, "--timeout=20s", *options, python=python
        )
        self.controller.environment |= environment
        self._ready, self._prepare, self._slowness = ready, prepare, {"lag": lag, "queue": queue}

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(self.controller)
            self.network = SimulatedNetwork(
                self.scenario, self.controller.openflow, delay=0.003, **self._slowness
            )
            self.plane, self.switches, self.do = (
                self.network.plane,
                self.network.switches,
                self.network.do,
            )
            self.api = self.controller.client
            if self._prepare:
                self._prepare(self.network)
            stack.enter_context(self.network)
            if self._ready:
                self.api.wait_until_ready()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
        assert not self.plane.violations
        log = self.controller.log
        assert not any("traceback" in r or "Traceback" in r["message"] for r in log), log[-40:]

    def start(self, paths, **options):
        return self.api.call("POST", "/v1/reroutes", {"paths": paths, **options})["id"]

    def record(self, name):
        return self.api.get(f"/v1/reroutes/{name}")

    def reaches(self, name, *states):
        return eventually(lambda: (r := self.record(name))["state"] in (states or ENDED) and r)

    def logged(self, words):
        return eventually(lambda: [line for line in self.controller.messages if words in line])

    def reload(self):
        self.controller.process.send_signal(signal.SIGHUP)

    def paths(self):
        return {flow["name"]: flow["path"] for flow in self.api.get("/v1/flows")}

    def link(self, *ends):
        return next(link for link in self.api.get("/v1/links") if set(link["ends"]) == set(ends))

    def switch(self, name):
        return next(switch for switch in self.api.get("/v1/switches") if switch["name"] == name)

    def flow(self, name):
        return self.api.get(f"/v1/flows/{name}")

    def connected(self, name):
        return self.switch(name)["connected"]

    def cut(self, *ends):
        self.do(lambda: self.network.set_link(ends, False))

    def power_off(self, name):
        """It falls silent with its connection open, and its neighbours' ports stay up."""
        self.switches[name].silent, self.switches[name].returns_packets = True, False
        self.do(lambda: self.plane.dead.update(self.scenario.network.arcs_of((), [name])))

    def heals_off(self, name, *switches):
        """The flow gets onto some path that avoids these switches, which is returned."""

        def healed():
            flow = self.flow(name)
            return flow["state"] == "installed" and set(switches).isdisjoint(flow["path"]) and flow

        path = eventually(healed)["path"]
        assert list(self.plane.paths[name]) == path
        return path

    def comes_to(self, paths):
        """The flows get onto these paths, with no job left on them."""
        wanted = {name: ("installed", path) for name, path in paths.items()}
        eventually(lambda: {n: ((f := self.flow(n))["state"], f["path"]) for n in paths} == wanted)
        assert {name: list(self.plane.paths[name]) for name in paths} == paths

    def unplug(self, name):
        self.do(self.switches[name].disconnect)
        eventually(lambda: not self.connected(name))

    def drop_at_next_rule(self, name):
        """The switch applies its next FlowMod, and loses its connection before it can say so."""
        switch = self.switches[name]

        def drop(_):
            switch.refuse = lambda _: False
            switch.disconnect()

        switch.refuse = drop

    def flow_rules(self):
        tables = self.plane.tables
        return self.do(
            lambda: sum(key[0] == FLOW_PRIORITY for t in tables.values() for key in t.entries)
        )

    def assert_on(self, paths):
        """The controller says so, the tables agree, and there is no other rule."""
        assert self.paths() == paths
        assert {name: list(path) for name, path in self.plane.paths.items()} == paths
        assert self.flow_rules() == sum(map(len, paths.values()))
