"""Driving the engine on the hub: its timers, its commands, and those who wait for it."""

import logging
import time
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Any

from hitless.formats.address import Address
from hitless.model.scenario import Scenario
from hitless.openflow import framework, identity, rules
from hitless.openflow.probe_frames import frame_of
from hitless.openflow.switchboard import Switchboard
from hitless.openflow.workers import Workers
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.rollout.engine import Engine
from hitless.rollout.jobs import ENDED, Job, Request
from hitless.rollout.observer import Observer
from hitless.rollout.rates import Meter
from hitless.rollout.records import Journal
from hitless.rollout.seen.probes import Probe
from hitless.rollout.seen.tables import Read, Write
from hitless.rollout.settings import Settings
from hitless.rollout.wanted.launch import prepare
from hitless.rollout.wanted.queue import MAX_QUEUE
from hitless.rollout.wanted.tasks import Compute

log = logging.getLogger("hitless")

_FRESH_TABLES, _PARTING = 1.0, 0.5


class Service:
    """No call into the engine yields to another green thread, so it needs no locks."""

    def __init__(
        self, scenario: Scenario, journal: Journal, settings: Settings, observer: Observer
    ) -> None:
        self._journal, self._settings, self._observer = journal, settings, observer
        self.switchboard = Switchboard(self._connection_changed)
        self._timer, self._woken = framework.Signal(), False
        self._waiters: dict[str, set[framework.Signal]] = {}
        self._latest: dict[str, Job] = {}
        # Heals and previews have processes of their own, so that none waits for a reroute's plan.
        self._planners, self._healers = Workers(3, 2 * MAX_QUEUE), Workers(1, 2)
        self._previewers = Workers(1, 8)
        self._computing: dict[str, Any] = {}
        self._load(scenario, None)

    def _load(self, scenario: Scenario, replacing: Engine | None) -> None:
        now = time.monotonic()
        parts = scenario, self._journal, self._settings, self._observer
        self.engine = Engine(*parts, now, time.time() - now, replacing)
        self.scenario = scenario
        self.names = {switch.dpid: name for name, switch in scenario.network.switches.items()}

    def reload(self, scenario: Scenario) -> None:
        """Restart the engine on a new file, over the same connections, or raise and carry on."""
        self._load(scenario, self.engine)
        for dpid in self.switchboard.dpids:
            channel = self.switchboard.channel(dpid)
            if channel and self.admits(channel.datapath, dpid) and dpid in self.names:
                self.engine.sight.connected(self.names[dpid], channel.ports(), time.monotonic())
        self._stop_computing(list(self._computing))
        self.pump_soon()

    def admits(self, datapath: Any, dpid: int) -> bool:
        """Close the connection if its certificate is not the one for that dpid."""
        if why := identity.objection(self.scenario.network, dpid, datapath.socket.tls):
            log.warning(
                "dropped %s, which claims the dpid 0x%016x: %s",
                Address(*datapath.address[:2]),
                dpid,
                why,
            )
            datapath.socket.shutdown()
        return not why

    def _connection_changed(self, dpid: int) -> None:
        name, channel = self.names.get(dpid), self.switchboard.channel(dpid)
        if name is None:
            if channel:
                log.warning("ignoring the unknown dpid 0x%016x. Add it to the file", dpid)
        elif channel:
            anew = self.engine.sight.tables.of[name].connected
            log.info("switch %s connected%s", name, " anew" * anew)
            self.engine.sight.connected(name, channel.ports(), time.monotonic())
        else:
            log.warning("switch %s disconnected", name)
            self.engine.sight.disconnected(name, time.monotonic())
        self.pump_soon()

    def is_cut_off(self, dpid: int) -> bool:
        """Whether the switch has links in the file, and none of them works."""
        arcs = self.scenario.network.arc_from.get(self.names.get(dpid, ""), {}).values()
        blocked, back = self.engine.sight.wiring.blocked, self.scenario.network.back
        return bool(arcs) and all(arc in blocked or back[arc] in blocked for arc in arcs)

    def pump_soon(self) -> None:
        """Step once for all the events that are ready now, as a round's replies come together."""
        self._woken = True
        self._timer.send()

    def keep_time(self) -> None:
        """Run for ever, stepping the engine after events and when it asks."""
        while True:
            self._woken = False
            try:
                self._pump()
            except Exception:
                log.exception("internal error")
                framework.sleep(1)
            pause = -inf if self._woken else self.engine.wake_at - time.monotonic()
            self._timer.wait(min(pause, 1))

    def _pump(self) -> None:
        engine, probes = self.engine, dict[Any, list[bytes]]()
        switches = engine.ledger.network.switches
        for command in engine.step(time.monotonic()):
            if isinstance(command, Compute):
                self._stop_computing([command.name])
                self._computing[command.name] = framework.spawn(self._compute, command)
            elif not (channel := self.switchboard.channel(switches[command.switch].dpid)):
                continue
            elif isinstance(command, Probe):
                probes.setdefault(channel, []).append(
                    rules.packet_out(command.port, frame_of(command))
                )
            elif isinstance(command, Write):
                channel.write(command)
            elif isinstance(command, Read):
                channel.read(command)
            elif isinstance(command, Meter):
                channel.meter()
            else:
                channel.count(command.port)
        for channel, messages in probes.items():
            channel.offer(b"".join(messages))
        self._stop_computing([name for name in self._computing if not engine.is_planning(name)])
        for name, job in engine.records.take_news().items():
            for signal in self._waiters.get(name, ()):
                self._latest[name] = job  # Once it has ended, it would have to be read from disk.
                signal.send()

    def _compute(self, command: Compute) -> None:
        result: object = (self._healers if command.urgent else self._planners).run(command.task)
        if isinstance(result, Proposal):
            result = framework.in_thread(partial(_or_error, command.finish, result))
        if self._computing.get(command.name) is framework.current():
            del self._computing[command.name]
            self.engine.planned(command.name, result, time.monotonic())
            self.pump_soon()

    def _stop_computing(self, names: Iterable[str]) -> None:
        for name in names:
            if (thread := self._computing.pop(name, None)) is not None:
                framework.spawn(thread.kill)

    def stop(self) -> None:
        """Whatever is being planned stays queued, and is planned again after a restart."""
        self._let_hosts_be()
        self._computing.clear()
        for workers in (self._planners, self._healers, self._previewers):
            workers.stop()

    def _let_hosts_be(self) -> None:
        """With no controller, its rules for ARP would only swallow what others might deliver."""
        sight, rules_by_switch = self.engine.sight, self.engine.ledger.neighbours.rules
        for switch, rule in rules_by_switch:
            sight.want(switch, rule, None)
        self.pump_soon()
        deadline = time.monotonic() + _PARTING
        while time.monotonic() < deadline and any(
            rule in sight.tables.of[switch].off
            for switch, rule in rules_by_switch
            if switch not in sight.away
        ):
            framework.sleep(0.005)

    def preview(self, request: Request) -> Proposal:
        launcher, ledger = self.engine.launcher, self.engine.at_rest()
        task = launcher.task_for(request, ledger, frozenset(), time.monotonic())
        result = task.work(NO_TIME) if task.light else self._previewers.run(task)
        if isinstance(result, Exception):
            raise result
        self._read_tables({switch for path in result.paths.values() for switch in path})
        prepared = framework.in_thread(partial(prepare, request, ledger, result, frozenset()))
        launcher.check_open(request, prepared, time.monotonic())
        return result._replace(plan=launcher.with_warnings(prepared, ledger, time.monotonic()))

    def _read_tables(self, switches: set[str]) -> None:
        """Learn of other applications' latest rules, if the switches are quick to list them."""
        sight, deadline = self.engine.sight, time.monotonic() + _FRESH_TABLES
        mark = sight.read_again(switches := switches & sight.tables.of.keys())
        self.pump_soon()
        while switches and time.monotonic() < deadline:
            framework.sleep(0.002)
            switches = {switch for switch in switches if not sight.has_read(switch, mark)}

    def wait(self, name: str, until: Callable[[Job], bool], seconds: float) -> Job:
        """The job's record once the condition holds, or as it is when the time is up."""
        deadline, signal = time.monotonic() + seconds, framework.Signal()
        self._waiters.setdefault(name, set()).add(signal)
        try:
            job = self.engine.job(name)
            while not until(job) and time.monotonic() < deadline:
                signal.wait(min(1.0, deadline - time.monotonic()))
                job = self._latest.get(name) or job
                job = job if job.state in ENDED else self.engine.job(name)
        finally:
            self._waiters[name].discard(signal)
            if not self._waiters[name]:
                del self._waiters[name]
                self._latest.pop(name, None)
        return job


def _or_error(finish: Callable[[Proposal], object], proposal: Proposal) -> object:
    try:
        return finish(proposal)
    except Exception as error:
        return error
