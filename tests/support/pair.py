"""Two controllers on one database, each on a line of its own, and simulated switches for both."""

import json
from contextlib import ExitStack, closing, suppress

from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.errors import Unavailable
from scripts.postgres import PASSWORD, Line
from tests.support.rig import Rig, eventually


class Pair(Rig):
    """`api` follows the leader."""

    def __init__(self, scenario, folder, server, timeout="--timeout=60s"):
        super().__init__(scenario, folder)
        self.server, self.state, self._timeout = server, server.new_database(), timeout

    def __enter__(self):
        with ExitStack() as stack:
            self.lines = {}
            for _ in range(2):
                line = stack.enter_context(closing(Line(self.server)))
                controller = ControllerProcess(self.file, line.through(self.state), self._timeout)
                self.lines[stack.enter_context(controller)] = line
            first, second = self.controllers = list(self.lines)
            self.network = SimulatedNetwork(
                self.scenario, first.openflow, delay=0.003, standbys=[second.openflow]
            )
            self.plane, self.switches, self.do = (
                self.network.plane,
                self.network.switches,
                self.network.do,
            )
            stack.enter_context(self.network)
            self.urls = f"{second.url},{first.url}"
            self.api = Client(self.urls)
            self.api.wait_until_ready()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
        assert not self.plane.violations
        logs = json.dumps([controller.log for controller in self.controllers])
        assert "raceback" not in logs and PASSWORD not in logs

    def roles(self):
        """The leader and the standby, once both say so."""

        def settled():
            with suppress(Unavailable):
                said = {c: c.client.send("GET", "/leader") for c in self.controllers}
                leader, standby = sorted(said, key=lambda c: said[c][0])
                agreed = said[leader][0] == 200 and said[standby][1]["leader"] == leader.url
                return agreed and said[leader][1]["others"] == [standby.url] and (leader, standby)

        return eventually(settled)
