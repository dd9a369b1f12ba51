"""The world of a fault run: a disk that takes its time, and a note of what has been broken."""

from collections import defaultdict
from functools import partial
from math import inf
from random import Random
from typing import NamedTuple

from hitless.lab.careless import key_for
from hitless.lab.counts import Counts
from hitless.lab.quirks import Quirks
from hitless.model.errors import Unavailable
from hitless.rollout.settings import Settings
from tests.support.counters import Counters
from tests.support.faults.plane import Plane
from tests.support.world import World

TIMEOUT = 1.0
TIME_TO_LIST = 0.4
"""A switch that has connected has listed its table after so long."""


class Conditions(NamedTuple):
    queue_time: float = 0.004
    """The longest that a packet waits on a slow link. Half of the links are slow."""
    has_fast_lane: bool = False
    """Whether plain probes overtake the flows' packets."""
    has_counters: bool = False
    write_time: float = 0.0
    """The longest that a write to the journal takes. Events go on arriving meanwhile."""
    pause: float = 0.0
    """The least time between two steps of the engine, as on a busy machine."""
    mtus: list = ()
    """Each as [switch, next hop, MTU]."""


class FaultyWorld(Counters, World):
    """`listener` is told of each step of the engine, and applies each change to a table."""

    is_strict = False

    def __init__(self, scenario, transcript, db, listener):
        self.conditions, self.listener = Conditions(**transcript.conditions), listener
        self.writing, self._next_step = None, 0.0
        self.disk_filled_at = -inf
        self.troubled_at = defaultdict(lambda: -inf)
        """When each switch or arc last failed, or was mended."""
        settings = Settings(timeout=TIMEOUT, audit=2.0, hold_down=1.0, **transcript.options)
        super().__init__(scenario, settings, db, Random(transcript.timing))
        self.plane = Plane(scenario)
        self.plane.queued = self.queued
        self.plane.mtu = {(switch, hop): mtu for switch, hop, mtu in self.conditions.mtus}
        if self.conditions.has_fast_lane:
            self.plane.has_fast_lane.update(self.network.link)
        for arc in self.queue_time:
            is_slow = Random(f"{transcript.timing} {arc}").random() < 0.5
            self.queue_time[arc] = self.conditions.queue_time if is_slow else 0.001
        for name, switch in self.switches.items():
            own = dict(transcript.switches.get(name, {}))
            switch.lag, switch.quirks = own.pop("lag", 0), Quirks(**own)
            switch.counts = (
                Counts(name, self.plane, partial(getattr, switch, "quirks"))
                if self.conditions.has_counters
                else None
            )

    # The engine's owner

    def step(self):
        if self.writing is not None:
            return inf
        if self.now < self._next_step:
            return self._next_step
        self._next_step = self.now + self.conditions.pause
        ready = self.engine.ready(self.now)
        self.send([*ready.to_send, *ready.to_plan])
        self._answers.update(ready.answers)
        self._step_at = ready.wake_at
        self.listener.stepped(ready)
        if ready.to_save is not None:
            self.writing = ready.to_save
            delay = self.conditions.write_time * self.rng.random() ** 3
            self.after(delay, partial(self._end_write, ready.to_save))
        return self._step_at

    def _end_write(self, batch):
        if batch is not self.writing:
            return
        self.writing, self._step_at = None, self.now
        try:
            self.journal.write(batch)
        except Unavailable as error:
            self.engine.not_saved(str(error), self.now)
        else:
            self.engine.saved(self.now)
        self.listener.saved()

    def crash(self):
        """A write that is under way may have reached the disk. So may some of the messages."""
        if self.writing is None:
            commands = self.engine.ready(self.now).to_send
            self.send(self.rng.sample(commands, self.rng.randint(0, len(commands))))
        elif self.rng.random() < 0.5 and not self.is_disk_full:
            self.journal.write(self.writing)
        self.writing = None
        self.start()

    @property
    def is_disk_full(self):
        return bool(self.db.execute("PRAGMA query_only").fetchone()[0])

    def has_answer(self, order):
        return order in self._answers

    def take_answer(self, order):
        return self._answers.pop(order)

    # Switches and links

    def _accept(self, name, token, sent_at, rule, action):
        if counts := self.switches[name].counts:
            counts.entry_set(key_for(rule), action is not None, self.now)
        super()._accept(name, token, sent_at, rule, action)

    def take_effect(self, name, rule, entry, sent_at):
        self.listener.change_table(name, key_for(rule), entry, sent_at)

    def set_dead(self, arc, dead):
        if dead or arc in self.plane.dead:
            self.troubled_at[arc] = self.now
        super().set_dead(arc, dead)

    def told_down(self):
        """The arcs whose switch has told the controller that their port is down."""
        return {
            arc
            for arc in self.plane.dead
            if self.switches[arc[0]].connection is not None
            and not self._told_ports[arc[0]][self.network.port[arc]]
        }

    def broken_links(self):
        return {self.network.link[arc] for arc in self.plane.dead | self.ports_down}

    def answers(self, name):
        switch = self.switches[name]
        return switch.powered and switch.connection is not None and not switch.hung

    def is_well(self, name):
        return self.answers(name) and not self.switches[name].refuses

    def is_all_well(self):
        return all(map(self.is_well, self.switches))

    def can_be_known(self, arc):
        """Whether a switch can report the link's port, or probe the link."""
        link = self.network.link[arc]
        if any(own in self.ports_down and self.is_well(own[0]) for own in link.arcs):
            return True
        can_probe = any(self.is_well(end) and not self.switches[end].mute for end in link.ends)
        return can_probe and not any(self.switches[end].refuses for end in link.ends)

    def has_been_sound(self, path, seconds):
        """Whether the path's switches and links have all worked for so long."""
        switches = self.network.switches_on(path)
        arcs = {arc for own in self.network.arcs_on(path) for arc in self.network.link[own].arcs}
        if not (all(map(self.is_well, switches)) and arcs.isdisjoint(self.plane.dead)):
            return False
        latest = max(self.started_at, *(self.troubled_at[own] for own in (*switches, *arcs)))
        return latest < self.now - seconds and arcs.isdisjoint(self.plane.losing)
