"""The real engine and journal, driven through seeded faults.

python -m tests.support.chaos FIRST_SEED COUNT [PLANTED_BUG]

Every third seed has slow switches and long queues. The others have switches that die, hang and
cannot be probed; those may leave the engine only its timer, so there the network is quick.
In half of all seeds the switches have quirks, in half the flows are protected, and in half plain
probes overtake them. Two seeds in five police the flows. One in fifty has hundreds of flows.
"""

import faulthandler
import itertools
import logging
import os
import sqlite3
import sys
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from random import Random

import hitless
from hitless.lab.flow_table import Entry
from hitless.model.circuit import End, Leg
from hitless.model.errors import NotFound, Refused, ScenarioError, Unavailable
from hitless.model.flow import Flow, untagged
from hitless.model.match import CIRCUIT_PRIORITY, FLOW_PRIORITY
from hitless.model.problem import Options
from hitless.model.terms import Terms
from hitless.rollout.events import Cancel, Lift
from hitless.rollout.intent.jobs import Request
from hitless.rollout.observed import tokens
from hitless.rollout.rules.probes import CANARY
from hitless.rollout.settings import Settings
from hitless.store.sqlite import upgrade
from tests.support import planted_bugs
from tests.support.exhaustive import random_case
from tests.support.invariants import TIMEOUT, CheckedWorld
from tests.support.services import add_services
from tests.support.world import SPARE_PORT

_ANY = {"ask": 12, "cancel": 4, "crash": 1, "disk": 1, "link": 3, "silence": 1, "refuse": 2}
_BROKEN = {"cut": 3, "hang": 2, "power": 2, "mute": 1}
_CHANGES = {"put": 3, "delete": 5, "add_circuit": 3, "reload": 1, "rebalance": 1, "intrude": 2}
_RECONNECT = 8.0


class Chaos(CheckedWorld):
    def __init__(self, seed, db):
        rng = Random(seed)
        data = random_case(rng, rng.randint(1, 4), acyclic=rng.random() < 0.8)
        self.is_slow = seed % 3 == 0
        self.protects = seed // 4 % 2 == 1
        if (seed % 2 and seed % 8 != 7) or (self.protects and seed % 7):
            _add_spare_links(data, rng)
        if seed // 8 % 2:
            add_services(data, rng)
        if seed % 50 == 21:
            _add_a_crowd(data, rng)
        self.has_changes = seed // 2 % 2 == 1
        settings = Settings(timeout=TIMEOUT, audit=2.0, heal=seed % 2 == 1, hold_down=1.0)
        if self.protects:
            settings = replace(settings, protect=_ask_for_protection(data, rng))
        settings = replace(settings, police=seed % 5 < 2)
        super().__init__(hitless.load_scenario(data), settings, db, rng)
        for switch in self.switches.values():
            switch.lag = rng.choice([0, 0.02, 0.2]) if self.is_slow else rng.choice([0, 0.01])
            if seed // 16 % 2:
                _add_quirks(switch, rng)
                switch.quirks.has_meters = not settings.police or rng.random() < 0.8
                switch.quirks.has_groups = not self.protects or rng.random() < 0.9
                switch.quirks.has_second_table = not self.protects or rng.random() < 0.9
        if seed // 3 % 2:
            self.plane.has_fast_lane.update(self.network.link)
        if seed % 7 == 3 and not self.protects:
            self.plane.mtu = {arc: rng.choice([1400, 1500, 1500]) for arc in self.network.link}
        for arc in self.queue_time:
            self.queue_time[arc] = rng.choice([0.001, 0.15] if self.is_slow else [0.001, 0.004])

    # Faults

    def disturb(self):
        odds = _ANY if self.is_slow else _ANY | _BROKEN
        if self.settings.heal:
            odds = odds | {"ask": 5, "link": 5, "silence": 3, "refuse": 4}
        if self.has_changes:
            odds = odds | _CHANGES
        (fault,) = self.rng.choices(list(odds), list(odds.values()))
        with suppress(NotFound, Refused, ScenarioError, Unavailable):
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
            names = [name for name in flows if self.usual_paths(name) and rng.random() < share]
            ends = {name: self.usual_paths(name) for name in names}
            paths = {n: old if flows[n].path == new else new for n, (old, new) in ends.items()}
            for name in [name for name in paths if flows[name].leg]:
                paths |= flows[name].paths_both_ways(paths[name])
            request = Request("reroute", paths, options=Options(detours=rng.random() < 0.2))
            if rng.random() < 0.1:
                request = Request("drain", links=(rng.choice(scenario.network.links).key,))
            elif rng.random() < 0.05:
                request = Request("drain", switches=(self.some_switch()[0],))
            self.submit(request)

    def submit(self, request):
        self.accepted.append(super().submit(request).id)

    def put(self):
        """Change a flow of the file, or bring it back."""
        flow = self.rng.choice([f for f in self.scenario.flows.values() if _is_first(f)][:6])
        path = self.rng.choice([(), *self.usual_paths(flow.name)])
        demand = self.rng.choice([flow.demand, flow.demand // 2])
        if self.protects:
            flow = replace(flow, terms=Terms(self.rng.choice([None, True, False])))
        self.submit(Request("put", flow=replace(untagged(flow), path=path, demand=demand)))

    def delete(self):
        """Often with one end away, and then a new customer takes a part of its path."""
        flows = [flow for flow in self.flows().values() if _is_first(flow)]
        if not flows:
            return
        circuits = [flow for flow in flows if flow.leg]
        flow = self.rng.choice(flows[:3] + circuits * 2)
        switches = self.network.switches_on(flow.path)
        if self.rng.random() < 0.6 and not self.is_slow:
            self.cut(switches[0])
        self.submit(Request("delete", flow.paths_both_ways(())))
        if self.rng.random() < 0.7:
            self.run(self.rng.choice([0.05, 2]), lambda: flow.name not in self.flows())
            self.add_circuit(switches[-1], switches[min(1, len(switches) - 1)])

    def add_circuit(self, *switches):
        """For a new customer."""
        number = len(self.accepted)
        first, last = switches or (self.some_switch()[0], self.some_switch()[0])
        a, b = End(first, SPARE_PORT, 100 + 2 * number), End(last, SPARE_PORT, 101 + 2 * number)
        leg = Leg(name := f"c{number}", False, a, b, 0)
        flow = Flow(name, 0, (), "", "", (), False, CIRCUIT_PRIORITY, leg=leg)
        self.submit(Request("put", flow=flow))

    def rebalance(self):
        self.submit(Request("rebalance", max_moves=3))

    def intrude(self):
        """Another application drops a flow's packets, on a switch that they do not pass."""
        name, switch = self.some_switch()
        engine, table = self.engine, self.plane.tables[name]
        resting = [f for f in self.flows().values() if f.name not in engine.placements.holder]
        if (
            not resting
            or engine.ledger.pending
            or engine.ledger.unconfirmed
            or engine.records.trouble
        ):
            return
        flow = self.rng.choice(resting)
        if name not in flow.path and name not in self.plane.paths[flow.name]:
            rule = 40000, flow.match
            switch.foreign.add(rule)
            table.set(rule, Entry(None, cookie=7))
            self.seen["intrusions"] += 1

    def cancel(self):
        if self.accepted:
            self.order(Cancel(self.rng.choice(self.accepted[-3:])))

    def crash(self):
        self.seen["crashes"] += 1
        for _ in range(self.rng.randint(0, 1)):
            self.step()
        commands = self.engine.ready(self.now).to_send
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
            switch.refuses = self.rng.choice(["new", "all", "silently"])
            switch.quirks.ignores = partial(_is_ignored, switch)
            self.for_a_while(partial(self.relent, switch))

    def relent(self, switch):
        switch.refuses, switch.disturbed_at = "", self.now + 10

    def cut(self, name=None):
        name = name or self.some_switch()[0]
        self.switches[name].reachable = False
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

    # A whole run

    def mend_everything(self):
        for name, switch in self.switches.items():
            self.relent(switch)
            self.mend_switch(name)
            switch.longest_listing = 10**9
            while switch.foreign:
                self.plane.tables[name].set(switch.foreign.pop(), None)
        for link in self.network.links:
            self.set_link(link, dead=False)
        restored, ledger = set(), self.engine.ledger
        for _ in range(200):
            self.run(0.5, self.is_at_rest)
            for drain in list(self.drains()):
                if drain not in restored and self.rng.random() < 0.5:
                    super().submit(self.engine.restoring(drain, Options()))
                    restored.add(drain)
                elif not self.engine.records.live:
                    self.order(Lift(drain))
            self.run(0.5)
            is_waiting = ledger.pending or ledger.leftovers.flows or self.observed.links.faults
            is_waiting = is_waiting or self.is_protecting()
            if self.is_at_rest() and not (self.drains() or is_waiting):
                return
        raise AssertionError("the engine never came to rest")

    def go_wrong(self, seed):
        rng = self.rng
        if seed % 5:
            assert self.run(20, self.is_at_rest), "the engine never came to rest"
        self.refusal_odds, self.loss_odds = rng.choice([0, 0.03]), rng.choice([0, 0.05])
        self.worker_deaths = 0.1
        for switch in self.switches.values() if seed // 16 % 2 else ():
            switch.longest_listing = rng.choice([10**9] * 9 + [3])
        self.ask()
        for _ in range(rng.randint(3, 12)):
            self.run(rng.choice([0.01, 0.05, 0.3, 1.5]) * rng.random())
            self.disturb()
        self.refusal_odds = self.loss_odds = self.worker_deaths = 0
        self.run(7 * TIMEOUT)
        if self.settings.heal:
            if (
                self.observed.switches.unheard
            ):  # After a restart, such a switch has longer to connect.
                self.run(self.started_at + _RECONNECT + 3 * TIMEOUT - self.now)
            self.check_healing()
        self.check_status()


def _is_first(flow):
    return not (flow.leg and flow.leg.back)


def _is_ignored(switch, rule):
    return switch.refuses == "silently" and FLOW_PRIORITY <= rule[0] < CANARY[0]


def _add_quirks(switch, rng):
    switch.quirks.drops_own_probes = rng.random() < 0.6
    switch.quirks.confuses_masks = rng.random() < 0.3
    switch.quirks.on_port_up = rng.choice(["true", "stale", "nothing"])


def _ask_for_protection(data, rng):
    """Some flows say whether they want it. Returns whether the others get it."""
    for service in (data["flows"] | data.get("circuits", {})).values():
        service |= rng.choice([{}, {"protect": True}, {"protect": True, "priority": 1}])
    return rng.random() < 0.7


def _add_a_crowd(data, rng):
    """Flows that need no room, on the paths of the others."""
    models = data["flows"] | data.get("circuits", {})
    for number in range(rng.randint(100, 300)):
        name = rng.choice(list(models))
        data["flows"][f"many{number}"] = {"demand": 0, "path": models[name]["path"]}
        data["reroute"][f"many{number}"] = data["reroute"][name]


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
