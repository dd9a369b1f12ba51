"""Driving the engine on the hub: its timers, its commands, and those who wait for it."""

import logging
import time
from collections.abc import Callable
from math import inf
from typing import Any

from hitless.model.scenario import Scenario
from hitless.openflow import framework
from hitless.openflow.channel import Channel
from hitless.openflow.rules import port_is_up
from hitless.openflow.workers import Worker
from hitless.planning.budget import NO_TIME
from hitless.planning.routing import Proposal
from hitless.rollout.engine import Engine
from hitless.rollout.jobs import Job, Request
from hitless.rollout.journal import Journal
from hitless.rollout.observer import Observer
from hitless.rollout.queue import Compute
from hitless.rollout.recovery import check_reload
from hitless.rollout.state import Settings
from hitless.rollout.tables import Write
from hitless.rollout.tasks import task_for

log = logging.getLogger("hitless")


class Service:
    """No call into the engine yields to another green thread, so it needs no locks."""

    def __init__(
        self, scenario: Scenario, journal: Journal, settings: Settings, observer: Observer
    ) -> None:
        self._journal, self._settings, self._observer = journal, settings, observer
        self.channels: dict[int, list[Channel]] = {}
        """The open connections that claim each dpid. The newest is the one in use."""
        self._timer, self._changed = framework.Signal(), framework.Signal()
        self._wake_at, self._version = inf, -1
        # Previews have their own process, so that they never delay a reroute.
        self._queue_worker, self._preview_worker = Worker(2), Worker(8)
        self._computing: tuple[object, Any] | None = None
        self._load(scenario)

    def _load(self, scenario: Scenario) -> None:
        now = time.monotonic()
        self.engine = Engine(
            scenario, self._journal, self._settings, self._observer, now, time.time() - now
        )
        self.scenario = scenario
        self.names = {switch.dpid: name for name, switch in scenario.network.switches.items()}

    def reload(self, scenario: Scenario) -> None:
        """Restart the engine on a new file, over the same connections, or raise and carry on."""
        check_reload(self.engine.state, scenario.network)
        self._load(scenario)
        for dpid in self.channels:
            self.connection_changed(dpid)
        self._changed.send()
        self.pump()

    def connection_changed(self, dpid: int) -> None:
        if (name := self.names.get(dpid)) is None:
            return
        if channels := self.channels.get(dpid):
            ports = {n: port_is_up(port) for n, port in channels[-1].datapath.ports.items()}
            self.engine.connected(name, ports, time.monotonic())
        else:
            self.engine.disconnected(name, time.monotonic())

    def pump(self) -> None:
        engine = self.engine
        switches = engine.state.network.switches
        for command in engine.step(time.monotonic()):
            if isinstance(command, Compute):
                self._computing = engine.queue.planning, framework.spawn(self._compute, command)
            elif isinstance(command, Write):
                self.channels[switches[command.switch].dpid][-1].write(command)
            else:
                self.channels[switches[command.switch].dpid][-1].read(command)
        if self._computing and self._computing[0] is not engine.queue.planning:
            framework.spawn(self._computing[1].kill)
            self._computing = None
        if engine.state.version != self._version:
            self._version = engine.state.version
            self._changed.send()
        if engine.wake_at < self._wake_at:
            self.pump_soon()

    def pump_soon(self) -> None:
        """Step once for all the events that are ready now, as a round's replies come together."""
        self._wake_at = -inf
        self._timer.send()

    def _compute(self, command: Compute) -> None:
        planning = self.engine.queue.planning
        result = self._queue_worker.run(command.task)
        if self.engine.queue.planning is planning:
            self._computing = None
            self.engine.planned(command.job, result, time.monotonic())
            self.pump()

    def keep_time(self) -> None:
        """Run for ever, waking the engine when it asks."""
        while True:
            self._wake_at = -inf
            try:
                self.pump()
            except Exception:
                log.exception("internal error")
                framework.sleep(1)
            self._wake_at = min(self.engine.wake_at, time.monotonic() + 1)
            self._timer.wait(self._wake_at - time.monotonic())

    def stop(self) -> None:
        self._queue_worker.stop()
        self._preview_worker.stop()

    def preview(self, request: Request) -> Proposal:
        task = task_for(request, self.engine.state, time.monotonic(), preview=True)
        result = task.work(NO_TIME) if task.light else self._preview_worker.run(task)
        if isinstance(result, Exception):
            raise result
        return result

    def wait(self, name: str, until: Callable[[Job], bool], seconds: float) -> Job:
        """The job's record once the condition holds, or as it is when the time is up."""
        deadline = time.monotonic() + seconds
        while not until(job := self.engine.job(name)) and time.monotonic() < deadline:
            self._changed.wait(min(1.0, deadline - time.monotonic()))
        return job
