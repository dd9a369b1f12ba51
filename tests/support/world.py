"""Switches and workers on a virtual clock, around the real engine and journal."""

import heapq
import itertools
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from hitless.lab.careless import entry_for, key_for
from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Entry
from hitless.lab.quirks import Quirks
from hitless.model.errors import HitlessError, Unavailable
from hitless.model.match import FLOW_PRIORITY
from hitless.planning.budget import Budget
from hitless.rollout import events
from hitless.rollout.counters.readings import CountRules
from hitless.rollout.engine import Engine
from hitless.rollout.observed.probing.bypass_probes import BypassProbe
from hitless.rollout.observed.probing.markers import Marker
from hitless.rollout.observed.probing.pacing import Probe
from hitless.rollout.observed.probing.probes import CountPort
from hitless.rollout.observed.tables.foreign import ForeignRule, ForeignRules
from hitless.rollout.observed.tables.requests import Counts, Features, Listing, Read
from hitless.rollout.observer import Observer
from hitless.rollout.rules.entries import (
    DROP,
    Band,
    Buckets,
    Group,
    Meter,
    NextHop,
    Rule,
    ToGroup,
    label_in,
    meter_in,
)
from hitless.rollout.rules.probes import CANARY
from hitless.rollout.work import Compute
from hitless.store.journal import SqlJournal
from hitless.store.sqlite import Sqlite
from tests.support.links import Links

EPOCH = 1_800_000_000
"""The time of day at which the virtual clock starts."""
SPARE_PORT = 70
"""Every switch has it, for customers that come later."""


@dataclass
class Switch:
    connection: int | None = None
    reachable: bool = True
    powered: bool = True
    hung: bool = False
    """It reads nothing, and forwards all the same."""
    refuses: str = ""
    """'new' rules, as a full table does; 'all'; or all 'silently', with no error."""
    mute: bool = False
    lag: float = 0.0
    quirks: Quirks = field(default_factory=Quirks)
    longest_listing: int = 10**9
    """A listing of more rules is cut short."""
    accepted: dict = field(default_factory=dict)
    foreign: set = field(default_factory=set)
    """Another application's rules, which drop what they match."""
    counts: object = None
    inbox: list = field(default_factory=list)
    disturbed_at: float = -100.0


def rules_in(entries):
    return {key: body for key, body in entries.items() if isinstance(key, Rule)}


class World(Links, Observer):
    """Each line of communication has its own random delays, and keeps its order."""

    is_strict = True
    """Whether a violation ends the run at once."""

    def __init__(self, scenario, settings, db, rng, observer=None):
        self.observer = observer or self
        self.scenario, self.settings, self.db, self.rng = scenario, settings, db, rng
        self.network, self.now = scenario.network, 0.0
        self.plane = DataPlane(self.network, scenario.flows.values())
        self.plane.queued = self.queued
        self.switches = {name: Switch() for name in self.network.switches}
        self.queue_time = dict.fromkeys(self.network.link, 0.001)
        self.ports_down, self.dead_since = set(), {}
        self.probes_received = Counter()
        self.refusal_odds = self.loss_odds = self.worker_deaths = 0.0
        self.seen, self.planning_time = Counter(), 0.05
        self._events, self._order, self._free_at = [], itertools.count(), {}
        self._told_ports, self._answers = {}, {}
        self._connections = itertools.count()
        self.start()

    def start(self):
        self.db.execute("PRAGMA query_only = OFF")
        self.journal = SqlJournal(Sqlite(self.db))
        self._use(self._build(self.scenario, None))
        self.started_at = self.now
        for name, switch in self.switches.items():
            switch.connection = None
            self.after(self.rng.random() * 0.3, partial(self.connect, name))

    def reload(self, scenario=None):
        """As SIGHUP does, by default with the same file."""
        if self.engine.records.has_unsaved:
            self.journal.write(self.engine.records.to_save())
            self.engine.saved(self.now)
        self._use(self._build(scenario or self.scenario, self.engine))
        self.scenario = scenario or self.scenario
        for name, switch in self.switches.items():
            if switch.connection is not None:
                self.say(events.Connected(name, dict(self._told_ports[name])))

    def _build(self, scenario, replacing):
        stored = self.journal.load()
        engine = Engine(scenario, stored, self.settings, self.observer, self.now, EPOCH, replacing)
        if engine.file_changes:
            self.journal.write(engine.file_changes)
        return engine

    def _use(self, engine):
        self.engine, self.observed = engine, engine.observed
        self._step_at = self.now

    # The engine's owner

    def say(self, event):
        if self.engine.handle(event, self.now):
            self._step_at = self.now

    def step(self):
        """Returns when the next is due."""
        self.plane.written_off = set(self.observed.links.blocked)
        ready = self.engine.ready(self.now)
        self._answers.update(ready.answers)
        self.send([*ready.to_send, *ready.to_plan])
        if ready.to_save is not None:
            try:
                self.journal.write(ready.to_save)
            except Unavailable as error:
                self.engine.not_saved(str(error), self.now)
            else:
                self.engine.saved(self.now)
        return ready.wake_at

    def order(self, order):
        """Returns its answer, or raises its refusal."""
        self.say(order)
        while order not in self._answers:
            self.step()
        if isinstance(answer := self._answers.pop(order), Exception):
            raise answer
        return answer

    def submit(self, request):
        return self.order(events.Submit(request))

    def job(self, name):
        return self.engine.records.get(name) or self.journal.fetch(name)

    # Time

    def after(self, delay, event, line=None):
        at = self.now + delay
        if line:
            at = self._free_at[line] = max(at, self._free_at.get(line, 0))
        heapq.heappush(self._events, (at, next(self._order), event))

    def run(self, seconds, until=lambda: False):
        """True if the condition came true in time.

        As under the real driver, the engine gets a step only when it has asked for one.
        """
        end, self._step_at = self.now + seconds, self.now
        while self.now < end and not until():
            if self.now >= self._step_at:
                self._step_at = self.step()
            due = min(self._events[0][0] if self._events else end, self._step_at, end)
            self.now = max(self.now + 0.0001, due)
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            assert not (self.is_strict and self.plane.violations), self.plane.violations
        return until()

    def hop(self):
        return self.rng.random() * 0.004

    # The control channel

    def connect(self, name):
        switch = self.switches[name]
        if switch.connection is None and switch.reachable and switch.powered and not switch.hung:
            switch.connection, switch.disturbed_at = next(self._connections), self.now
            self._told_ports[name] = self.ports_of(name)
            self.say(events.Connected(name, self.ports_of(name)))

    def ports_of(self, name):
        arcs = self.network.arc_from[name]
        edges = dict.fromkeys([*self.plane.edge_ports(name), SPARE_PORT], True)
        return {port: arc not in self.ports_down for port, arc in arcs.items()} | edges

    def disconnect(self, name):
        if self.switches[name].connection is not None:
            self.switches[name].connection = None
            self.say(events.Disconnected(name))

    def send(self, commands):
        for command in commands:
            if isinstance(command, Compute):
                delay = self.rng.random() * self.planning_time
                self.after(delay, partial(self.compute, self.engine, command))
                continue
            if isinstance(command, CountRules):
                continue
            name, errors = command.switch, {}
            steps = [partial(self.finish, command, errors)]
            if not isinstance(command, Read | Probe | BypassProbe | Marker | CountPort):
                changes = []
                for batch in command.batches():
                    self.rng.shuffle(batch)
                    changes += batch
                apply = partial(self.apply, name, command.token, self.now, errors)
                steps[:0] = [partial(apply, *change) for change in changes]
            for step in steps:
                handle = partial(self.handle, name, self.switches[name].connection, step)
                self.after(self.hop(), handle, (name, "in"))

    def handle(self, name, connection, step):
        """A switch may go on with its messages after its connection has gone, until a new one."""
        switch = self.switches[name]
        if switch.powered and switch.hung:
            switch.inbox.append((connection, step))
        elif switch.powered and switch.connection in (connection, None):
            step(connection)

    def wake_up(self, name):
        switch = self.switches[name]
        switch.hung, inbox, switch.inbox, switch.disturbed_at = False, switch.inbox, [], self.now
        for connection, step in inbox:
            self.handle(name, connection, step)

    def tell(self, name, connection, event, delay=None):
        def arrive():
            if connection is None or self.switches[name].connection != connection:
                return
            if isinstance(event, events.PortsListed):
                self._told_ports[name] = dict(event.ports)
            elif isinstance(event, events.PortChanged):
                self._told_ports[name][event.port] = event.up
            self.say(event)

        self.after(delay or self.hop(), arrive, (name, "out"))

    def apply(self, name, token, sent_at, errors, rule, port, _):
        switch = self.switches[name]
        full = switch.refuses == "new" and port is not None and rule not in switch.accepted
        unlucky = self.rng.random() < self.refusal_odds
        is_for_flows = not isinstance(rule, Rule) or FLOW_PRIORITY <= rule[0] < CANARY[0]
        if full or (is_for_flows and (unlucky or switch.refuses == "all")):
            errors[rule] = "table full"
            return
        if port is not None and (why := self._why_invalid(switch, rule, port)):
            errors[rule] = why
            return
        if isinstance(port, Band):
            port = Band(*switch.quirks.rounded(port))
        if isinstance(rule, Meter) and port is None:
            for user in [k for k, body in switch.accepted.items() if meter_in(body) == rule]:
                self._accept(name, token, sent_at, user, None)
        if isinstance(rule, Group) and port is None:
            for user in [k for k, body in switch.accepted.items() if body == ToGroup(rule.number)]:
                self._accept(name, token, sent_at, user, None)
        if isinstance(rule, Rule) and switch.quirks.ignores(rule):
            return
        may_evict = isinstance(rule, Rule) and port is not None and switch.quirks.confuses_masks
        if may_evict and (victim := switch.quirks.victim(rule, rules_in(switch.accepted))):
            self._accept(name, token, sent_at, victim, None)
        self._accept(name, token, sent_at, rule, port)

    def _why_invalid(self, switch, key, body):
        if isinstance(key, Group) and not switch.quirks.has_groups:
            return "no groups"
        if isinstance(key, Meter) and not switch.quirks.has_meters:
            return "no meters"
        if isinstance(key, Group) and key.number > switch.quirks.most_groups:
            return "no such group id"
        if isinstance(key, Meter) and key.number > switch.quirks.most_meters:
            return "no such meter id"
        if meter_in(body) and meter_in(body) not in switch.accepted:
            return "no such meter"
        is_in_second = isinstance(key, NextHop) or label_in(body)
        if is_in_second and not switch.quirks.has_second_table:
            return "no second table"
        numbers = [b.group for b in body.buckets if b.group] if isinstance(body, Buckets) else []
        numbers += [body.number] if isinstance(body, ToGroup) else []
        return None if all(Group(n) in switch.accepted for n in numbers) else "no such group"

    def _accept(self, name, token, sent_at, rule, port):
        switch = self.switches[name]
        entry = Entry(port, cookie=-token) if rule == CANARY else entry_for(port)
        switch.accepted[rule] = port
        if port is None:
            del switch.accepted[rule]
        self.after(switch.lag, partial(self.take_effect, name, rule, entry, sent_at), (name, "lag"))

    def take_effect(self, name, rule, entry, sent_at):
        self.plane.set(name, key_for(rule), entry)

    def finish(self, command, errors, connection):
        name = command.switch
        if isinstance(command, BypassProbe):
            self.carry_tagged(self.network.arc_from[name][command.port], command)
        elif isinstance(command, Marker):
            self.carry_marker(self.network.arc_from[name][command.port], command)
        elif isinstance(command, Probe):
            arc = self.network.arc_from[name].get(command.port)
            if arc:
                self.carry(arc, command.token, command.bounce)
            elif not self.switches[name].quirks.drops_own_probes:
                self.receive(name, 0, command.token, False)
        elif isinstance(command, Read):
            if command.ports:
                self.tell(name, connection, events.PortsListed(name, self.ports_of(name)))
            quirks, listing = self.switches[name].quirks, self.listing(command)
            if command.features and quirks.tells_features == "yes":
                listing = listing._replace(
                    features=Features(quirks.most_groups, quirks.most_meters)
                )
            self.tell(name, connection, events.TableListed(name, command.token, listing))
        elif isinstance(command, CountPort):
            self.count_port(name, command.port, connection)
        else:
            for _ in range(1 + (self.rng.random() < 0.05)):
                self.tell(name, connection, events.Written(name, command.token, errors))

    def listing(self, read):
        switch, foreign = self.switches[read.switch], ForeignRules()
        rules = rules_in(switch.accepted)
        others = {k: v for k, v in switch.accepted.items() if k not in rules and read.other_kinds}
        for rule in sorted(switch.foreign) if read.foreign else ():
            foreign.add(ForeignRule(*rule, cookie=7, port=DROP))
            foreign.count += 1
        if read.only is not None:
            ours = {rule: rules[rule] for rule in read.only if rule in rules}
            return Listing(ours | others, foreign, Counts(len(rules), len(switch.foreign)))
        if len(rules) > switch.longest_listing:
            fragment = dict(itertools.islice(rules.items(), switch.longest_listing))
            return Listing(fragment, foreign, fault="it ends inside an entry")
        return Listing(rules | others, foreign)

    def compute(self, engine, command):
        try:
            if self.rng.random() < self.worker_deaths:
                raise Unavailable("it died")
            result = command.finish(command.task.work(Budget(60, time.monotonic)))
        except HitlessError as error:
            result = error
        if engine is self.engine:
            self.say(events.Planned(command.name, result))

    # The log stays quiet

    def round_ended(self, *_):
        pass

    def repairing(self, *_):
        pass
