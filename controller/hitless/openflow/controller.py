"""The running controller: its engine and journal, its term, and its switches' connections."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from hitless.formats.address import Address
from hitless.model.bulk import bulk
from hitless.model.errors import NOTHING_TO_FORWARD, NotLeading, Unavailable
from hitless.model.network import Host
from hitless.model.scenario import Scenario
from hitless.openflow import framework, identity
from hitless.openflow.channel import Channel
from hitless.openflow.driver import Driver
from hitless.openflow.former_switches import FormerSwitches
from hitless.openflow.neighbour_relay import NeighbourRelay
from hitless.openflow.roles import Claim, Role
from hitless.openflow.switchboard import Switchboard
from hitless.openflow.workers import Workers
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.rollout import events
from hitless.rollout.engine import Engine
from hitless.rollout.history import Happening
from hitless.rollout.intent.jobs import Job, Request
from hitless.rollout.observed.tables.requests import Trial
from hitless.rollout.observed.tokens import token
from hitless.rollout.observer import Observer
from hitless.rollout.plan.prepare import prepare
from hitless.rollout.records import Journal
from hitless.rollout.rules.entries import Body, Key
from hitless.rollout.settings import Settings
from hitless.rollout.work import Task
from hitless.store.lease import Election, Standing

log = logging.getLogger("hitless")

_FRESH_TABLES, _PARTING = 1.0, 0.5
_Result = TypeVar("_Result")


class Controller:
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
        self.relay = NeighbourRelay()
        self.former_switches = FormerSwitches(settings, self._former_switch_emptied)
        self.term, self.engines_retired = 0, 0
        self.unfit = ""
        """Why the last attempt to take over failed."""
        self._engine: Engine | None = None
        self._roles: dict[int, Role] = {}
        self.driver = Driver(self)
        # Previews have a process of their own, so that none waits for a reroute's plan.
        self._previewers = Workers(1, 8)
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
        term, leader, *_, fault = self.standing
        if fault:
            return fault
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
            engine
            and (engine.runner.runs or engine.ledger.pending or engine.observed.switches.unheard)
        )

    def lead(self, journal: Journal, term: int = 0) -> None:
        """Start the engine from the journal, or raise and stay a standby."""
        with self.driver.stepping:
            engine = self._build(self.scenario, journal)
            self.journal, self.term, self.unfit = journal, term, ""
            self._use(self.scenario, engine)
            text = f"{self.url} takes over, in term {term}" if term else "the controller starts"
            self.tell(events.Noted(Happening("take-over" if term else "start", text)))
            if not engine.ledger.flows:
                log.warning("%s", NOTHING_TO_FORWARD)

    def stand_by(self) -> None:
        with self.driver.stepping:
            self._use(self.scenario, None)

    def reload(self, scenario: Scenario) -> None:
        """Restart the engine on a new file, over the same connections, or raise and carry on."""
        with self.driver.stepping:
            old = self._engine
            if old and old.records.has_unsaved:
                self.journal.write(old.records.to_save())
                old.saved(time.monotonic())
            self._use(scenario, old and self._build(scenario, self.journal))

    def _build(self, scenario: Scenario, journal: Journal) -> Engine:
        stored, now = journal.load(), time.monotonic()
        epoch, parts = time.time() - now, (scenario, stored, self._settings, self._observer)
        with bulk():
            engine = Engine(*parts, now, epoch, self._engine, time.perf_counter)
        if engine.file_changes:
            journal.write(engine.file_changes)
        return engine

    def _use(self, scenario: Scenario, engine: Engine | None) -> None:
        if self._engine:
            self.engines_retired += 1
            self.driver.pass_on_answers(self._engine)
        self.scenario, self._engine = scenario, engine
        self.names = {switch.dpid: name for name, switch in scenario.network.switches.items()}
        self.claim_roles()
        for dpid in self.switchboard.dpids:
            if channel := self.switchboard.channel(dpid):
                usable = self.admits(channel.datapath, dpid) and self.channel(dpid)
                if engine and usable and dpid in self.names:
                    self.driver.tell(events.Connected(self.names[dpid], channel.ports()))
        self.driver.engine_replaced(engine)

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
        if not self.leads:
            return
        for dpid in list(self.engine.former_dpids):
            if channel := self.channel(dpid):
                self.former_switches.visit(channel, time.monotonic())

    def _former_switch_emptied(self, dpid: int) -> None:
        def forget() -> None:
            with suppress(Unavailable):
                self.driver.ask(events.ForgetSwitch(dpid))

        framework.spawn(forget)

    def role(self, datapath: Any) -> Role | None:
        channel = self.switchboard.channel(datapath.id)
        return self._roles.get(datapath.id) if channel and channel.datapath is datapath else None

    def host_fault(self, host: Host) -> str | None:
        return self.relay.fault_of(host)

    def connection_fault(self, dpid: int) -> str | None:
        refusal = self._roles[dpid].refusal if dpid in self._roles else None
        return self.switchboard.clash(dpid) or refusal or None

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
        observed, channel = self._engine.observed, self.channel(dpid)
        if channel and not observed.is_connected(name):
            self.driver.tell(events.Connected(name, channel.ports()))
        elif not channel and observed.is_connected(name):
            self.driver.tell(events.Disconnected(name))
        if refusal := self._roles[dpid].take_news():
            log.warning("switch %s cannot be used: %s", name, refusal)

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
        observed = self._engine and self._engine.observed
        anew = bool(observed and observed.is_connected(name))
        if channel:
            log.info("switch %s connected%s", name, " anew" if anew else "")
        else:
            log.warning("switch %s disconnected", name)
        if observed and channel and self.channel(dpid):
            self.driver.tell(events.Connected(name, channel.ports()))
        elif observed and anew:
            self.driver.tell(events.Disconnected(name))

    def is_cut_off(self, dpid: int) -> bool:
        """Whether the switch has links in the file, and none of them works."""
        arcs = self.scenario.network.arc_from.get(self.names.get(dpid, ""), {}).values()
        blocked = self._engine.observed.links.blocked if self._engine else {}
        back = self.scenario.network.back
        return bool(arcs) and all(arc in blocked or back[arc] in blocked for arc in arcs)

    def stop(self) -> None:
        if self.leads and not self.standing.others:
            self._let_hosts_be()
        self.stand_by()
        self.driver.stop()
        self._previewers.stop()

    def _let_hosts_be(self) -> None:
        """Have the rules for ARP removed, and wait a moment for that."""
        observed, rules_by_switch = self.engine.observed, self.engine.ledger.neighbours.rules
        self.driver.tell(events.Stopping())
        deadline = time.monotonic() + _PARTING
        while time.monotonic() < deadline and any(
            rule in observed.tables.of[switch].differing
            for switch, rule in rules_by_switch
            if switch not in observed.unreachable
        ):
            framework.sleep(0.005)

    # For the REST routes, whose `Backend` says what each does

    def now(self) -> float:
        return time.monotonic()

    def give_way(self) -> None:
        framework.give_way()

    def in_thread(self, work: Callable[[], _Result]) -> _Result:
        return framework.in_thread(work)

    def ask(self, order: events.Order) -> object:
        return self.driver.ask(order)

    def tell(self, event: events.Event) -> None:
        self.driver.tell(event)

    def sleep(self, seconds: float) -> None:
        framework.sleep(seconds)

    def wait(self, job: Job, until: Callable[[Job], bool], seconds: float) -> Job:
        return self.driver.wait(job, until, seconds)

    def try_out(self, switch: str, entries: Mapping[Key, Body]) -> Trial | None:
        channel = self.channel(self.scenario.network.switches[switch].dpid)
        if not (channel and self.leads and self.engine.observed.tables.of[switch].current):
            return None
        trial, deadline = channel.try_out(entries), time.monotonic() + self._settings.timeout
        self.driver.tell(events.MtusWanted(switch))
        sizing = self.engine.observed.sizing
        while (not trial.is_over or sizing.is_measuring(switch)) and time.monotonic() < deadline:
            framework.sleep(0.005)
        channel.trials.remove(trial)
        without_speed = {n for n, port in channel.datapath.ports.items() if not port.curr_speed}
        return trial.result(without_speed) if trial.is_over else None

    def plan(self, task: Task) -> Proposal:
        result = task.work(NO_TIME) if task.light else self._previewers.run(task)
        if isinstance(result, Exception):
            raise result
        return result

    def preview(self, request: Request) -> Proposal:
        launcher, ledger = self.engine.launcher, self.engine.at_rest(request)
        result = self.plan(launcher.task_for(request, ledger, frozenset(), time.monotonic()))
        self._read_tables({switch for path in result.paths.values() for switch in path})
        finish = partial(prepare, request, ledger, result, frozenset())
        # Adding a flow reads the ledger's indexes, which only the event loop may do.
        prepared = finish() if request.flow else framework.in_thread(finish)
        return launcher.preview(request, prepared, ledger, time.monotonic())

    def _read_tables(self, switches: set[str]) -> None:
        """Learn of other applications' latest rules, if the switches are quick to list them."""
        observed, deadline = self.engine.observed, time.monotonic() + _FRESH_TABLES
        mark, switches = token(), switches & observed.tables.of.keys()
        self.driver.tell(events.TablesWanted(switches))
        while switches and time.monotonic() < deadline:
            framework.sleep(0.002)
            switches = {switch for switch in switches if not observed.has_read(switch, mark)}
