"""Driving the engine on the hub: its timers, its commands, and those who wait for it."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from math import inf
from typing import Any

from hitless.formats.address import Address
from hitless.model.bulk import bulk
from hitless.model.errors import Unavailable
from hitless.model.scenario import Scenario
from hitless.openflow import framework, identity, rules
from hitless.openflow.channel import Channel
from hitless.openflow.former_switches import FormerSwitches
from hitless.openflow.probe_frames import frame_of
from hitless.openflow.roles import Claim, Role
from hitless.openflow.switchboard import Switchboard
from hitless.openflow.workers import Workers
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.rollout.engine import Command, Engine
from hitless.rollout.jobs import ENDED, Job, Request
from hitless.rollout.observer import Observer
from hitless.rollout.rates import Meter
from hitless.rollout.records import Journal
from hitless.rollout.seen.probes import Probe
from hitless.rollout.seen.requests import Read, Write
from hitless.rollout.settings import Settings
from hitless.rollout.wanted.launch import prepare
from hitless.rollout.wanted.queue import MAX_QUEUE
from hitless.rollout.wanted.tasks import Compute
from hitless.store.lease import Election, Standing

log = logging.getLogger("hitless")

_FRESH_TABLES, _PARTING = 1.0, 0.5


class NotLeading(Unavailable):
    """This controller has done nothing about the request. The leader may."""


class Service:
    """Whoever changes the engine takes a turn, as the hub goes on while a database is written.

    What switches say needs none: the engine takes that in between any change and its saving.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        observer: Observer,
        url: str,
        election: Election | None = None,
    ) -> None:
        """It has no engine until `lead` is called."""
        self._settings, self._observer = settings, observer
        self.url, self.election = url, election
        self.switchboard = Switchboard(self._connection_changed)
        self.former_switches = FormerSwitches(self._former_switch_emptied)
        self.term, self.engines_retired = 0, 0
        self.unfit = ""
        """Why the last attempt to take over failed."""
        self._engine: Engine | None = None
        self._roles: dict[int, Role] = {}
        self._turn = framework.Semaphore(1)
        self._timer, self._woken = framework.Signal(), False
        self._waiters: dict[str, set[framework.Signal]] = {}
        self._latest: dict[str, Job] = {}
        # Heals and previews have processes of their own, so that none waits for a reroute's plan.
        self._planners, self._healers = Workers(3, 2 * MAX_QUEUE), Workers(1, 2)
        self._previewers = Workers(1, 8)
        self._computing: dict[str, Any] = {}
        self._use(scenario, None)

    # Leading

    @property
    def engine(self) -> Engine:
        if self._engine is None:
            raise NotLeading(self.why_not_leading)
        return self._engine

    @property
    def has_engine(self) -> bool:
        return self._engine is not None

    @property
    def leads(self) -> bool:
        return self.has_engine and (not self.election or self.election.holds(self.term))

    @property
    def standing(self) -> Standing:
        return self.election.standing if self.election else Standing(leader=self.url)

    @property
    def why_not_leading(self) -> str:
        term, leader, *_, trouble = self.standing
        if trouble:
            return trouble
        if leader and term != self.term and self.election and not self.election.holds(term):
            return f"this controller is a standby. The leader is {leader}"
        return self.unfit or "no controller leads just now. Try again"

    @property
    def is_outranked(self) -> bool:
        """Whether its term is over, and a switch has shown that another's has begun."""
        return not self.leads and any(role.is_outranked for role in self._roles.values())

    @property
    def has_settled(self) -> bool:
        engine = self._engine
        return not (
            engine and (engine.runner.runs or engine.ledger.pending or engine.sight.unheard)
        )

    @contextmanager
    def changing(self) -> Iterator[Engine]:
        """The engine, for a user's request."""
        with self._turn:
            if not self.leads:
                raise NotLeading(self.why_not_leading)
            yield self.engine
        self.pump_soon()

    def lead(self, journal: Journal, term: int = 0) -> None:
        """Start the engine from the journal, or raise and stay a standby."""
        with self._turn:
            engine = self._build(self.scenario, journal)
            self.term, self.unfit = term, ""
            self._use(self.scenario, engine)

    def stand_by(self) -> None:
        with self._turn:
            self._use(self.scenario, None)

    def reload(self, scenario: Scenario) -> None:
        """Restart the engine on a new file, over the same connections, or raise and carry on."""
        with self._turn:
            old = self._engine
            self._use(scenario, old and self._build(scenario, old.records.journal))

    def _build(self, scenario: Scenario, journal: Journal) -> Engine:
        now, parts = time.monotonic(), (scenario, journal, self._settings, self._observer)
        with bulk():
            return Engine(*parts, now, time.time() - now, self._engine)

    def _use(self, scenario: Scenario, engine: Engine | None) -> None:
        self.engines_retired += self.has_engine
        self.scenario, self._engine = scenario, engine
        self.names = {switch.dpid: name for name, switch in scenario.network.switches.items()}
        self.claim_roles()
        for dpid in self.switchboard.dpids:
            if channel := self.switchboard.channel(dpid):
                usable = self.admits(channel.datapath, dpid) and self.channel(dpid)
                if engine and usable and dpid in self.names:
                    engine.sight.connected(self.names[dpid], channel.ports(), time.monotonic())
        self._stop_computing(list(self._computing))
        for signal in (signal for signals in self._waiters.values() for signal in signals):
            signal.send()
        self.pump_soon()

    # Connections

    def channel(self, dpid: int) -> Channel | None:
        """The one that the engine may use: where there are roles, once it is MASTER."""
        role = self._roles.get(dpid)
        if not self._engine or (self.election and not (role and role.granted == (self.term, True))):
            return None
        return self.switchboard.channel(dpid)

    def channel_of(self, datapath: Any) -> Channel | None:
        """As `channel`, if this connection is the one in use."""
        channel = self.channel(datapath.id)
        return channel if channel and channel.datapath is datapath else None

    def clear_former_switches(self) -> None:
        for dpid in list(self.engine.former_dpids) if self.leads else ():
            if channel := self.channel(dpid):
                self.former_switches.visit(channel, time.monotonic())

    def _former_switch_emptied(self, dpid: int) -> None:
        def forget() -> None:
            with suppress(Unavailable), self.changing() as engine:
                if dpid in engine.former_dpids:
                    engine.forget_switch(dpid)

        framework.spawn(forget)

    def role(self, datapath: Any) -> Role | None:
        channel = self.switchboard.channel(datapath.id)
        return self._roles.get(datapath.id) if channel and channel.datapath is datapath else None

    def role_fault(self, dpid: int) -> str | None:
        return (self._roles[dpid].refusal or None) if dpid in self._roles else None

    def claim_roles(self, dpids: Iterable[int] | None = None) -> None:
        claim = Claim(self.term, True) if self._engine else Claim(self.standing.term, False)
        for dpid in self._roles if dpids is None else dpids:
            if dpid in self.names or (self._engine and dpid in self._engine.former_dpids):
                if self.election:
                    self._roles[dpid].catch_up(self.election, self.names.get(dpid, hex(dpid)))
                self._roles[dpid].ask(claim, time.monotonic())

    def role_changed(self, dpid: int) -> None:
        if not (self._engine and (name := self.names.get(dpid))):
            return
        sight, channel = self._engine.sight, self.channel(dpid)
        if channel and not sight.tables.of[name].connected:
            sight.connected(name, channel.ports(), time.monotonic())
        elif not channel and sight.tables.of[name].connected:
            sight.disconnected(name, time.monotonic())
        if refusal := self._roles[dpid].take_news():
            log.warning("switch %s cannot be used: %s", name, refusal)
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
        self._roles.pop(dpid, None)
        if channel and self.election:
            self._roles[dpid] = Role(channel)
            self.claim_roles([dpid])
        if name is None:
            if channel:
                log.warning("ignoring the unknown dpid 0x%016x. Add it to the file", dpid)
            return
        sight = self._engine and self._engine.sight
        anew = bool(sight and sight.tables.of[name].connected)
        if channel:
            log.info("switch %s connected%s", name, " anew" * anew)
        else:
            log.warning("switch %s disconnected", name)
        if sight and channel and self.channel(dpid):
            sight.connected(name, channel.ports(), time.monotonic())
        elif sight and anew:
            sight.disconnected(name, time.monotonic())
        self.pump_soon()

    def is_cut_off(self, dpid: int) -> bool:
        """Whether the switch has links in the file, and none of them works."""
        arcs = self.scenario.network.arc_from.get(self.names.get(dpid, ""), {}).values()
        blocked = self._engine.sight.wiring.blocked if self._engine else {}
        back = self.scenario.network.back
        return bool(arcs) and all(arc in blocked or back[arc] in blocked for arc in arcs)

    # Stepping

    def pump_soon(self) -> None:
        """Step once for all the events that are ready now, as a round's replies come together."""
        self._woken = True
        self._timer.send()

    def keep_time(self) -> None:
        """Run for ever, stepping the engine after events and when it asks."""
        while True:
            with self._turn:
                self._woken, wake_at = False, inf
                if engine := self._engine:
                    with engine.setbacks.contained("a step of the engine", time.monotonic()):
                        wake_at = self._pump(engine)
            self._timer.wait(min(-inf if self._woken else wake_at - time.monotonic(), 1))

    def _pump(self, engine: Engine) -> float:
        """Returns when to do it again."""
        commands = engine.step(time.monotonic(), time.monotonic) if self.leads else []
        if not (leads := self.leads):
            commands = engine.watch(self.why_not_leading, time.monotonic())
        probes = dict[Channel, list[bytes]]()
        for command in commands:
            with engine.setbacks.contained("sending to a switch", time.monotonic()):
                self._carry_out(command, probes)
        for channel, messages in probes.items():
            channel.offer(b"".join(messages))
        self._stop_computing([name for name in self._computing if not engine.is_planning(name)])
        for name, job in engine.records.take_news().items():
            for signal in self._waiters.get(name, ()):
                self._latest[name] = job  # Once it has ended, it would have to be read from disk.
                signal.send()
        return engine.wake_at if leads else engine.sight.probes.wake_at

    def _carry_out(self, command: Command, probes: dict[Channel, list[bytes]]) -> None:
        """Probes are only gathered, to be sent in one write to each switch."""
        if isinstance(command, Compute):
            self._stop_computing([command.name])
            self._computing[command.name] = framework.spawn(self._compute, command)
        elif not (channel := self.channel(self.scenario.network.switches[command.switch].dpid)):
            return
        elif isinstance(command, Probe):
            probes.setdefault(channel, []).append(rules.packet_out(command.port, frame_of(command)))
        elif isinstance(command, Write):
            channel.write(command)
        elif isinstance(command, Read):
            channel.read(command)
        elif isinstance(command, Meter):
            channel.meter()
        else:
            channel.count(command.port)

    def _compute(self, command: Compute) -> None:
        result: object
        try:
            result = (self._healers if command.urgent else self._planners).run(command.task)
            if isinstance(result, Proposal):
                result = framework.in_thread(partial(_or_error, command.finish, result))
        except Exception as error:
            result = error
        with self._turn:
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
        if self.leads and not self.standing.others:
            self._let_hosts_be()
        self._computing.clear()
        self.stand_by()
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
        finish = partial(prepare, request, ledger, result, frozenset())
        # Adding a flow reads the ledger's indexes, which only the hub may do.
        prepared = finish() if request.flow else framework.in_thread(finish)
        launcher.check_open(request, prepared, time.monotonic())
        plan = launcher.with_warnings(request, prepared, ledger, time.monotonic())
        return result._replace(plan=plan)

    def _read_tables(self, switches: set[str]) -> None:
        """Learn of other applications' latest rules, if the switches are quick to list them."""
        sight, deadline = self.engine.sight, time.monotonic() + _FRESH_TABLES
        mark = sight.read_again(switches := switches & sight.tables.of.keys())
        self.pump_soon()
        while switches and time.monotonic() < deadline:
            framework.sleep(0.002)
            switches = {switch for switch in switches if not sight.has_read(switch, mark)}

    def wait(self, job: Job, until: Callable[[Job], bool], seconds: float) -> Job:
        """The job's record once the condition holds, or as it is when the time or term is up."""
        name, deadline, signal = job.id, time.monotonic() + seconds, framework.Signal()
        self._waiters.setdefault(name, set()).add(signal)
        try:
            while time.monotonic() < deadline:
                with self._turn:
                    if (latest := self._latest.get(name)) and latest.state in ENDED:
                        return latest
                    if not self.leads:
                        break
                    if until(job := self.engine.job(name)):
                        break
                signal.wait(min(1.0, deadline - time.monotonic()))
        except Unavailable:
            pass  # It has been accepted, so its record is a truer answer than an error.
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
