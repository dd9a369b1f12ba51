"""The real engine and journal, driven through seeded faults.

python -m tests.support.chaos FIRST_SEED COUNT [PLANTED_BUG]

Every third seed has slow switches and long queues. The others have switches that die, hang and
cannot be probed; those may leave the engine only its timer, so there the network is quick.
"""

import faulthandler
import itertools
import logging
import os
import sqlite3
import sys
from collections import Counter
from contextlib import closing, suppress
from functools import partial
from random import Random

import networkx as nx

import hitless
from hitless.lab.careless import entry_for
from hitless.model.errors import Refused, Unavailable
from hitless.model.match import FLOW_PRIORITY
from hitless.model.problem import Options
from hitless.rollout import status
from hitless.rollout.jobs import ENDED, Request
from hitless.rollout.seen import tokens
from hitless.rollout.seen.rules import actions_of, rule_of
from hitless.rollout.seen.tables import Write
from hitless.rollout.settings import Settings
from hitless.store.sqlite import upgrade
from tests.support import planted_bugs
from tests.support.exhaustive import random_case
from tests.support.services import add_services, leaks
from tests.support.world import World

TIMEOUT = 1.0
_ANY = {"ask": 12, "cancel": 4, "crash": 1, "disk": 1, "link": 3, "silence": 1, "refuse": 2}
_BROKEN = {"cut": 3, "hang": 2, "power": 2, "mute": 1}


class Chaos(World):
    def __init__(self, seed, db):
        rng = Random(seed)
        data = random_case(rng, rng.randint(1, 4), acyclic=rng.random() < 0.8)
        self.is_slow, self.accepted, self.last_job = seed % 3 == 0, [], {}
        self.known_dead, self.known_dark = {}, {}
        if seed % 2 and seed % 8 != 7:
            _add_spare_links(data, rng)
        if seed // 8 % 2:
            add_services(data, rng)
        settings = Settings(timeout=TIMEOUT, heal=seed % 2 == 1, hold_down=1.0)
        super().__init__(hitless.load_scenario(data), settings, db, rng)
        for switch in self.switches.values():
            switch.lag = rng.choice([0, 0.02, 0.2]) if self.is_slow else rng.choice([0, 0.01])
        for arc in self.queue_time:
            self.queue_time[arc] = rng.choice([0.001, 0.15] if self.is_slow else [0.001, 0.004])

    # What must hold at every moment

    def job_changed(self, job):
        self.seen[job.state] += job.request.is_reroute
        self.seen["heals"] += (job.request.kind, job.state) == ("heal", "done")
        if job.position.number < 0 and job.started:
            self.last_job.update(dict.fromkeys(job.changes, job.id))
            if job.request.kind == "heal" and not any(c.after for c in job.changes.values()):
                dark = not all(map(self.is_delivered, job.changes))
                assert dark or self.now < self._mended_at + 0.5, "a delivered flow is taken off"
                self.plane.restarting.update(job.changes)
        assert "internal error" not in job.reason, job.reason
        if job.state in ("done", "rolled_back") and job.request.is_reroute:
            for name, change in job.changes.items():
                flow = change[job.state == "done"]
                claimed = flow.path if flow else ()
                # A record is told once it is saved, which on a full disk is late.
                taken = name in job.let_go and self.last_job.get(name) != job.id
                if self.plane.paths[name] != claimed and job.ended == self.now and not taken:
                    admitted = job.state != "done" and self.flow_states()[name] == "down"
                    assert admitted, f"{name} is falsely {job.state}"

    def send(self, commands):
        if commands:
            self.known_dead[self.now] = set(self.sight.wiring.blocked)
        if any(isinstance(command, Write) for command in commands):
            self.known_dark[self.now] = {f for f in self.flows() if not self.is_delivered(f)}
        super().send(commands)

    def take_effect(self, name, rule, entry, sent_at):
        """No rule may turn a delivered flow onto what was dead well before that rule was sent."""
        flows = [f.name for f in self.flows().values() if rule_of(f, name) == rule]
        # A heal does not wait for the rules of one that it replaces, as long as it has not ended.
        healing = self.known_dark[sent_at] & self.engine.runner.holder.keys()
        delivered = [flow for flow in flows if self.is_delivered(flow) and flow not in healing]
        super().take_effect(name, rule, entry, sent_at)
        # A rule that waited for its switch is sent before a silent link can have been found.
        waited = sent_at < self.switches[name].disturbed_at + 0.5 or self.switches[name].refuses
        grace = 4 * TIMEOUT if waited else TIMEOUT
        for flow in delivered:
            for arc in self.plane.dead.intersection(itertools.pairwise(self.plane.paths[flow])):
                known = self.dead_since[arc] < sent_at - grace and self.is_watched(arc)
                known = known or (arc in self.known_dead[sent_at] and not waited)
                assert not known, f"{flow} is turned onto the dead link {arc}"

    def is_watched(self, arc):
        """Whether a switch at either end has been able to probe the link, or report its port."""
        ends = [self.switches[end] for end in self.network.link[arc].ends]
        return any(s.powered and s.reachable and not (s.mute or s.hung or s.refuses) for s in ends)

    # Faults

    def disturb(self):
        odds = _ANY if self.is_slow else _ANY | _BROKEN
        odds = (
            odds | {"ask": 5, "link": 5, "silence": 3, "refuse": 4} if self.settings.heal else odds
        )
        (fault,) = self.rng.choices(list(odds), list(odds.values()))
        with suppress(Refused, Unavailable):
            getattr(self, fault)()

    def for_a_while(self, mend):
        """Half of all faults last until the very end."""
        if self.rng.random() < 0.5:
            self.after(self.rng.choice([0.05, 0.5, 2.5]), mend)

    def some_switch(self):
        name = self.rng.choice(list(self.switches))
        return name, self.switches[name]

    def some_arc(self):
        """Mostly one that carries a flow."""
        used = [arc for path in self.plane.paths.values() for arc in self.network.arcs_on(path)]
        return self.rng.choice(
            used if used and self.rng.random() < 0.7 else list(self.network.link)
        )

    def ask(self):
        rng, scenario, flows = self.rng, self.scenario, self.flows()
        for share in [0.75] if rng.random() < 0.6 else [0.3] * 3:
            names = [name for name in flows if rng.random() < share]
            ends = {n: (scenario.flows[n].path, scenario.reroute[n]) for n in names}
            paths = {n: old if flows[n].path == new else new for n, (old, new) in ends.items()}
            for name in [name for name in paths if flows[name].leg]:
                paths |= flows[name].with_twin(paths[name])
            request = Request("reroute", paths, options=Options(detours=rng.random() < 0.2))
            if rng.random() < 0.1:
                request = Request("drain", links=(rng.choice(scenario.network.links).key,))
            elif rng.random() < 0.05:
                request = Request("drain", switches=(self.some_switch()[0],))
            self.accepted.append(self.engine.submit(request, self.now).id)

    def cancel(self):
        if self.accepted:
            self.engine.cancel(self.rng.choice(self.accepted[-3:]), self.now)

    def crash(self):
        self.seen["crashes"] += 1
        commands = self.engine.step(self.now)
        self.send(self.rng.sample(commands, self.rng.randint(0, len(commands))))
        self.start()

    def disk(self):
        self.db.execute("PRAGMA query_only = ON")
        self.after(self.rng.choice([0.1, 1.5]), lambda: self.db.execute("PRAGMA query_only = OFF"))

    def set_link(self, link, dead):
        for arc in link.arcs:
            self.set_dead(arc, dead)
            self.after(self.rng.choice([0.001, 0.1]), partial(self.notice, arc))

    def link(self):
        self.set_link(link := self.network.link[self.some_arc()], dead=True)
        self.for_a_while(partial(self.set_link, link, False))

    def silence(self):
        self.set_dead(arc := self.some_arc(), True)
        self.for_a_while(partial(self.set_link, self.network.link[arc], False))

    def refuse(self):
        _, switch = self.some_switch()
        if not self.is_slow or len(switch.accepted) > 2:
            switch.refuses = self.rng.choice(["new", "all"])
            self.for_a_while(partial(self.relent, switch))

    def relent(self, switch):
        switch.refuses, switch.disturbed_at = "", self.now + 10

    def cut(self):
        name, switch = self.some_switch()
        switch.reachable = False
        self.disconnect(name)
        self.for_a_while(partial(self.mend_switch, name, power=False))

    def hang(self):
        name, switch = self.some_switch()
        switch.hung = True
        self.for_a_while(partial(self.mend_switch, name, power=False))

    def mute(self):
        self.some_switch()[1].mute = True

    def power(self):
        """Its connection stays open. Its neighbours notice late, or never."""
        name, switch = self.some_switch()
        switch.powered, noticed = False, self.rng.random() < 0.6
        for arc in self.network.arc_from[name].values():
            self.set_dead(arc, True)
            self.set_dead(self.network.back[arc], True)
            if noticed:
                self.after(
                    self.rng.choice([0.001, 0.1]), partial(self.notice, self.network.back[arc])
                )

    def mend_switch(self, name, power=True):
        switch = self.switches[name]
        if power and not switch.powered:
            self.disconnect(name)
            switch.powered, switch.inbox = True, []
        switch.reachable = True
        self.wake_up(name)
        self.connect(name)

    # What must hold once nothing more happens

    def flows(self):
        return self.engine.ledger.flows

    def flow_states(self):
        return {s.flow.name: s.state for s in status.flows(self.engine, self.flows(), self.now)}

    def drains(self):
        return self.engine.ledger.drains

    def is_at_rest(self):
        engine = self.engine
        return not (engine.records.live or engine.ledger.loose or status.unready(engine))

    def check_status(self):
        for name, state in self.flow_states().items():
            dead = self.plane.dead.intersection(itertools.pairwise(self.plane.paths[name]))
            if not self.is_delivered(name) and all(map(self.can_be_known, dead)):
                assert state != "installed", f"{name} is dark and reads {state}"
            if self.is_delivered(name) and all(self.is_well(s) for s in self.switches):
                assert state != "down", f"{name} is delivered and reads down"

    def is_well(self, name):
        switch = self.switches[name]
        return switch.powered and switch.reachable and not (switch.hung or switch.refuses)

    def can_be_known(self, arc):
        told = any(
            a in self.ports_down and self.is_well(a[0]) for a in (arc, self.network.back[arc])
        )
        probed = any(
            self.is_well(end) and not self.switches[end].mute for end in self.network.link[arc].ends
        )
        return told or (
            probed and not any(self.switches[end].refuses for end in self.network.link[arc].ends)
        )

    def check_healing(self):
        """No flow is dark that has a way with room, through switches that work."""
        drained = self.network.arcs_of(
            [e for d in self.drains().values() for e in d.links],
            [s for d in self.drains().values() for s in d.switches],
        )
        for name, flow in self.flows().items():
            own = set(itertools.pairwise(self.plane.paths[name]))
            if self.is_delivered(name) or not all(map(self.can_be_known, own & self.plane.dead)):
                continue
            if flow.leg and not own and any(s.refuses for s in self.switches.values()):
                continue  # It cannot be guarded.
            ways, barred = nx.DiGraph(), drained | flow.path_rules.barred(self.network)
            ways.add_nodes_from(self.switches)
            for arc, link in self.network.link.items():
                works = not set(link.arcs) & (self.plane.dead | self.ports_down | barred)
                fits = self.has_room(arc, name)
                fits = fits and (not flow.twin or self.has_room(self.network.back[arc], flow.twin))
                if works and fits and all(map(self.is_well, link.ends)):
                    ways.add_edge(arc[0], self.network.head(arc))
            needed = {switch for (switch,) in flow.path_rules.via}
            found = [way for way in nx.all_simple_paths(ways, *flow.ends) if needed <= set(way)]
            assert not found, f"{name} was left unhealed"

    def has_room(self, arc, name):
        needed = self.set_aside(arc, name) + self.flows()[name].demand
        return (
            arc in itertools.pairwise(self.plane.paths[name])
            or needed <= self.network.capacity[arc]
        )

    def set_aside(self, arc, but):
        """What the other flows may have on the arc, for all that the controller can know."""
        total = 0
        for name, flow in self.flows().items():
            arcs = set(itertools.pairwise(self.plane.paths[name] or flow.path))
            switches = self.network.switches_on(self.plane.paths[name] or flow.path)
            unsure = not all(map(self.is_well, switches))
            paths = flow.path, self.scenario.flows[name].path, self.scenario.reroute[name]
            arcs.update(a for path in paths if unsure for a in itertools.pairwise(path))
            total += flow.demand * (name != but and arc in arcs)
        return total

    def mend_everything(self):
        for name, switch in self.switches.items():
            self.relent(switch)
            self.mend_switch(name)
        for link in self.network.links:
            self.set_link(link, dead=False)
        restored = set()
        for _ in range(100):
            self.run(0.5, self.is_at_rest)
            for drain in list(self.drains()):
                if drain not in restored and self.rng.random() < 0.5:
                    self.engine.submit(self.engine.restoring(drain, Options()), self.now)
                    restored.add(drain)
                elif not self.engine.records.live:
                    self.engine.lift(drain)
            self.run(0.5)
            if self.is_at_rest() and not self.drains() and not self.engine.ledger.pending:
                return
        raise AssertionError("the engine never came to rest")

    def check_the_end(self):
        self.run(0.5)  # A stray rule's removal may still be on its way.
        assert all(self.engine.job(name).state in ENDED for name in self.accepted)
        ledger, stored = self.engine.ledger, self.engine.records.journal.load().flows
        assert {name: ledger.stance(name) for name in self.scenario.flows} == stored
        expected = {name: {} for name in self.switches}
        for flow in ledger.flows.values():
            assert flow.twin is None or ledger.flows[flow.twin].path == flow.path[::-1]
            for switch, action in actions_of(flow, self.network).items():
                expected[switch][rule_of(flow, switch)] = entry_for(action)
        held = {
            name: {
                r: e for r, e in table.entries.items() if e.port and FLOW_PRIORITY <= r[0] < 0xFFFF
            }
            for name, table in self.plane.tables.items()
        }
        assert held == expected
        assert not leaks(self.plane, ledger.flows.values()), "frames leak"
        assert +Counter({arc: ledger.load[arc] for arc in self.network.link}) == +self.plane.load

    def go_wrong(self, seed):
        rng = self.rng
        if seed % 5:
            assert self.run(20, self.is_at_rest), "the engine never came to rest"
        self.refusal_odds, self.loss_odds = rng.choice([0, 0.03]), rng.choice([0, 0.05])
        self.worker_deaths = 0.1
        self.ask()
        for _ in range(rng.randint(3, 12)):
            self.run(rng.choice([0.01, 0.05, 0.3, 1.5]) * rng.random())
            self.disturb()
        self.refusal_odds = self.loss_odds = self.worker_deaths = 0
        self.run(7 * TIMEOUT)
        if self.settings.heal:
            try:
                self.check_healing()
            except AssertionError:
                self.run(15 * TIMEOUT)  # as after a restart, when switches get time to connect
                self.check_healing()
        self.check_status()


def _add_spare_links(data, rng):
    """So that a heal has somewhere to go."""
    names = sorted({end for link in data["links"] for end in link["ends"]})
    linked = {frozenset(link["ends"]) for link in data["links"]}
    for ends in itertools.combinations(names, 2):
        if frozenset(ends) not in linked and rng.random() < 0.5:
            data["links"].append({"ends": list(ends), "capacity": 20})


def simulate(seed):
    """Raise AssertionError on any violation. Returns counts of what happened."""
    tokens._tokens = itertools.count(1)  # They spread the audits, so a seed must start them anew.
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        upgrade(db)
        world = Chaos(seed, db)
        if not world.network.links:
            return Counter()
        world.go_wrong(seed)
        world.mend_everything()
        world.check_the_end()
        return world.seen + Counter(flow_mods=world.plane.changes)


if __name__ == "__main__":
    if os.environ.get("PYTHONHASHSEED") != "0":  # The order of sets is part of a seed.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    logging.disable(logging.ERROR)
    first, count = map(int, sys.argv[1:3])
    for bug in sys.argv[3:]:
        getattr(planted_bugs, bug)()
    total = Counter()
    for seed in range(first, first + count):
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            total += simulate(seed)
        except BaseException:
            print(f"seed {seed} failed")
            raise
        if (seed + 1) % 1000 == 0:
            print(f"{seed + 1 - first:,} seeds", flush=True)
    print(f"{count:,} seeds, no violation: {dict(total)}")
