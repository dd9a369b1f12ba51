"""A world whose switches a test makes misbehave, as it would those that speak OpenFlow."""

from collections import deque
from functools import partial

from hitless.lab import wire
from hitless.lab.careless import entry_for, key_for
from hitless.lab.counts import Counts
from hitless.lab.flow_table import Entry, is_control
from hitless.rollout import events
from hitless.rollout.observed.tables.foreign import ForeignRule, ForeignRules
from hitless.rollout.rules.entries import DROP, PROBE_PRIORITY, Rule
from hitless.rollout.rules.probes import CANARY
from tests.support.counters import Counters
from tests.support.world import Switch, World

FOREIGN_COOKIE = 7


class ScriptedSwitch(Switch):
    """Its attributes are those of `SimulatedSwitch`."""

    def __init__(self, name, world):
        super().__init__()
        self.name, self._world = name, world
        self.refuse, self.refuses_probe_rules, self.received = lambda _: False, False, []
        self.online = self.returns_packets = True
        self.edge_ports, self.lagging, self.counts = (
            {},
            deque(),
            Counts(name, world.plane, lambda: self.quirks),
        )

    @property
    def silent(self):
        return self.hung

    @silent.setter
    def silent(self, value):
        if value:
            self.hung = True
        elif self.hung:
            self._world.wake_up(self.name)

    def disconnect(self, stay_away=True):
        self.online = not stay_away
        self._world.disconnect(self.name)

    def set_port(self, number, up):
        world = self._world
        told = self.quirks.port_status(world.ports_of(self.name).get(number, False), up)
        if arc := world.network.arc_from[self.name].get(number):
            world.set_port(arc, up)
        else:
            self.edge_ports[number] = up
        if told is not None:
            world.tell(self.name, self.connection, events.PortChanged(self.name, number, told))


class ScriptedWorld(Counters, World):
    is_running, is_strict = True, False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.switches = {name: ScriptedSwitch(name, self) for name in self.switches}
        self._dial()

    def _dial(self):
        for name in self.switches:
            self.connect(name)
        self.after(0.05, self._dial)

    def connect(self, name):
        if self.is_running and self.switches[name].online and self.now:
            super().connect(name)

    def stop(self):
        self.is_running = False
        for switch in self.switches.values():
            switch.connection = None

    def start(self):
        self.is_running = True
        super().start()

    def step(self):
        return super().step() if self.is_running else float("inf")

    def hop(self):
        return super().hop() / 4

    def set_link(self, either, up):
        for arc in self.network.link[either].arcs:
            self.switches[arc[0]].set_port(self.network.port[arc], up)

    def ports_of(self, name):
        return super().ports_of(name) | self.switches[name].edge_ports

    def carry(self, arc, *probe):
        if arc not in self.ports_down:
            super().carry(arc, *probe)

    def returns_probes(self, name):
        return self.switches[name].returns_packets and super().returns_probes(name)

    def handle(self, name, connection, step):
        if connection is not None and connection == self.switches[name].connection:
            super().handle(name, connection, step)

    def apply(self, name, token, sent_at, errors, rule, action, connection):
        switch, entry = self.switches[name], entry_for(action)
        if not isinstance(rule, Rule):
            is_refused = False
        elif rule.priority == PROBE_PRIORITY:
            is_refused = switch.refuses_probe_rules
        elif is_control(rule.match):
            is_refused = entry and switch.quirks.refuses(rule.match)
        else:
            command = wire.ADD if entry else wire.DELETE_STRICT
            switch.received.append(mod := wire.FlowMod(command, *rule, entry and entry.port))
            is_refused = switch.refuse(mod)
        if is_refused:
            errors[rule] = "table full"
        else:
            super().apply(name, token, sent_at, errors, rule, action, connection)

    def _accept(self, name, token, sent_at, rule, action):
        """A lag that is taken away lets everything behind it through."""
        switch = self.switches[name]
        switch.accepted[rule] = action
        switch.counts.entry_set(key_for(rule), action is not None, self.now)
        if action is None:
            del switch.accepted[rule]
        entry = Entry(action, cookie=-token) if rule == CANARY else entry_for(action)
        switch.lagging.append((key_for(rule), entry))
        if switch.lag:
            self.after(switch.lag, partial(self._catch_up, name))
        while switch.lagging and not switch.lag:
            self._catch_up(name)

    def _catch_up(self, name):
        if lagging := self.switches[name].lagging:
            self.plane.set(name, *lagging.popleft())

    def listing(self, read):
        """Another application's rules are those that a test has put into the plane."""
        entries = self.plane.tables[read.switch].entries.items()
        theirs = {Rule(*key): e.port for key, e in entries if e.cookie == FOREIGN_COOKIE}
        switch, foreign = self.switches[read.switch], ForeignRules()
        switch.foreign = set(theirs)
        for rule, port in theirs.items():
            switch.accepted.pop(rule, None)
            if read.foreign:
                foreign.add(ForeignRule(*rule, FOREIGN_COOKIE, port or DROP))
                foreign.count += 1
        return super().listing(read)._replace(foreign=foreign)
