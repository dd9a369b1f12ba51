"""The real engine and journal, driven through seeded faults on a virtual clock.

python -m tests.support.chaos FIRST_SEED COUNT
"""

import faulthandler
import itertools
import logging
import sqlite3
import sys
import time
from collections import Counter, deque
from contextlib import closing, suppress
from random import Random

import hitless
from hitless.lab.dataplane import DataPlane, Entry
from hitless.model.errors import Refused, Unavailable
from hitless.model.problem import Options
from hitless.planning.budget import Budget
from hitless.rollout import tables
from hitless.rollout.engine import Engine
from hitless.rollout.execution import ports_of, rule_of
from hitless.rollout.jobs import ENDED, Request
from hitless.rollout.journal import SCHEMA, Journal
from hitless.rollout.observer import Observer
from hitless.rollout.queue import Compute
from hitless.rollout.state import Settings
from hitless.rollout.tables import CONTROL_RULES, Read
from hitless.rollout.tasks import task_for
from tests.support.exhaustive import random_case


class World(Observer):
    def __init__(self, seed, db):
        self.rng = rng = Random(seed)
        self.scenario = hitless.load_scenario(
            random_case(rng, rng.randint(1, 4), acyclic=rng.random() < 0.8)
        )
        self.names = list(self.scenario.network.switches)
        self.plane = DataPlane(self.scenario.network, self.scenario.flows.values())
        self.db, self.now, self.calm = db, 0.0, False
        self.inbox = {name: deque() for name in self.names}
        self.outbox = {name: deque() for name in self.names}
        self.connected, self.computing, self.accepted = set(), [], []
        self.seen = Counter()
        self.healing, self.down = seed % 7 < 2, set()
        self.start()

    def start(self):
        self.db.execute("PRAGMA query_only = OFF")
        settings = Settings(heal=self.healing)
        self.engine = Engine(self.scenario, Journal(self.db), settings, self, self.now)

    def job_changed(self, job):
        """Whatever is reported must be what the tables hold at that moment."""
        self.seen[job.state] += job.request.is_reroute
        assert "internal error" not in job.reason, job.reason
        if job.state in ("done", "rolled_back") and job.request.is_reroute:
            for name, change in job.changes.items():
                flow = change[job.state == "done"]
                claimed = flow.path if flow else ()
                assert self.plane.paths[name] == claimed, f"{name} is falsely {job.state}"

    def round_ended(self, *_):
        pass

    def repairing(self, *_):
        pass

    def step(self):
        commands = self.engine.step(self.now)
        if commands and not self.calm and self.rng.random() < 0.02:
            self.send(self.rng.sample(commands, self.rng.randrange(len(commands))))
            self.crash()
        else:
            self.send(commands)
        assert not self.plane.violations, self.plane.violations

    def send(self, commands):
        for command in commands:
            if isinstance(command, Compute):
                self.computing.append(command)
                continue
            assert command.switch in self.connected
            errors = {}
            if not isinstance(command, Read):
                changes = self.rng.sample(list(command.changes.items()), len(command.changes))
                self.inbox[command.switch] += [("mod", change, errors) for change in changes]
            self.inbox[command.switch].append(("end", command, errors))

    def work(self, switch):
        """A switch handles one message. It may go on doing so after its connection has gone."""
        kind, what, errors = self.inbox[switch].popleft()
        if kind == "end":
            entries = self.plane.tables[switch].entries
            held = {r: e.port for r, e in entries.items()} if isinstance(what, Read) else None
            if switch in self.connected and (self.calm or self.rng.random() > 0.01):
                self.outbox[switch].append((what.token, held, errors))
        elif not self.calm and self.rng.random() < 0.03:
            errors[what[0]] = "table full"
        else:
            self.plane.set(switch, what[0], None if what[1] is None else Entry(what[1]))

    def answer(self, switch):
        token, held, errors = reply = self.outbox[switch].popleft()
        if held is None:
            self.engine.written(switch, token, errors, self.now)
        else:
            self.engine.table_read(switch, token, held, self.now)
        if self.rng.random() < 0.05:
            self.outbox[switch].append(reply)

    def cut(self, switch):
        self.connected.discard(switch)
        self.outbox[switch].clear()

    def connect(self, switch):
        self.inbox[switch].clear()
        self.connected.add(switch)
        arcs = self.scenario.network.arc_from[switch]
        self.engine.connected(switch, {p: a not in self.down for p, a in arcs.items()}, self.now)

    def flip(self, link):
        self.down ^= set(link.arcs)
        for arc, port in zip(link.arcs, link.ports, strict=True):
            if arc[0] in self.connected:
                self.engine.port_changed(arc[0], port, arc not in self.down, self.now)

    def crash(self):
        self.seen["crashes"] += 1
        for switch in self.names:
            self.cut(switch)
        self.computing.clear()
        self.start()

    def ask(self):
        rng, scenario = self.rng, self.scenario
        flows = self.engine.state.ledger.flows
        names = [name for name in flows if rng.random() < 0.75]
        ends = {n: (scenario.flows[n].path, scenario.reroute[n]) for n in names}
        paths = {n: old if flows[n].path == new else new for n, (old, new) in ends.items()}
        request = Request("reroute", paths, options=Options(detours=rng.random() < 0.2))
        if rng.random() < 0.1 and scenario.network.links:
            request = Request("drain", links=(rng.choice(scenario.network.links).ends,))
        self.accepted.append(self.engine.submit(request, self.now).id)

    def disturb(self):
        rng, engine = self.rng, self.engine
        odds = {"ask": 8, "cancel": 2, "cut": 4, "crash": 1, "disk": 1, "pause": 2}
        odds["link"] = 8 * self.healing
        (fault,) = rng.choices(list(odds), list(odds.values()))
        with suppress(Refused, Unavailable):
            if fault == "ask":
                self.ask()
            elif fault == "cancel" and self.accepted:
                engine.cancel(rng.choice(self.accepted[-2:]), self.now)
            elif fault == "cut" and self.connected:
                self.cut(switch := rng.choice(sorted(self.connected)))
                engine.disconnected(switch, self.now)
            elif fault == "crash":
                self.crash()
            elif fault == "link" and self.scenario.network.links:
                self.flip(rng.choice(self.scenario.network.links))
            elif fault == "disk":
                self.db.execute("PRAGMA query_only = ON")
            elif fault == "pause":
                self.now += rng.choice([0.5, 4])
                self.db.execute("PRAGMA query_only = OFF")

    def progress(self):
        """Let one thing happen that is waiting to, or else let time pass."""
        rng = self.rng
        events = [(self.work, s) for s in self.names if self.inbox[s]]
        events += [(self.answer, s) for s in self.names if self.outbox[s]]
        events += [(self.compute, c) for c in self.computing]
        if self.calm or rng.random() < 0.3:
            events += [(self.connect, s) for s in self.names if s not in self.connected]
        if events:
            event, subject = rng.choice(events)
            event(subject)
            self.now += rng.random() * 0.02
        else:
            self.now = max(self.now + 0.001, min(self.engine.wake_at, self.now + 1))

    def compute(self, command):
        self.computing.remove(command)
        dies = self.healing and not self.calm and self.rng.random() < 0.2
        result = Unavailable("it died") if dies else command.task.work(Budget(60, time.monotonic))
        self.engine.planned(command.job, result, self.now)

    def check_healing(self):
        """Given time and calm, no flow stays on a dead link that has somewhere to go."""
        self.calm, end = True, self.now + 30
        self.db.execute("PRAGMA query_only = OFF")
        while self.now < end or self.engine.queue.jobs or self.engine.state.executions:
            assert self.now < end + 100, "the engine never came to rest"
            self.progress()
            self.step()
        task = task_for(Request("heal"), self.engine.state, self.now)
        proposal = task.work(Budget(60, time.monotonic))
        assert not (proposal.plan.has_schedule and proposal.paths), "flows were left unhealed"
        self.seen["heals"] += sum(
            (job.request.kind, job.state) == ("heal", "done") for job in self.engine.history(100)
        )
        for link in self.scenario.network.links:
            if link.ends in self.down:
                self.flip(link)

    def settle(self):
        self.calm = True
        self.db.execute("PRAGMA query_only = OFF")
        restored = set()
        for _ in range(20_000):
            state = self.engine.state
            for drain in list(state.ledger.drains):
                if drain not in restored and self.rng.random() < 0.5:
                    self.engine.submit(self.engine.restoring(drain, Options()), self.now)
                    restored.add(drain)
                elif drain not in restored or not state.executions:
                    self.engine.lift(drain, self.now)
            if not (self.engine.queue.jobs or state.executions) and state.ready:
                return
            self.progress()
            self.step()
        raise AssertionError("the engine never came to rest")

    def check_the_end(self):
        assert all(self.engine.job(name).state in ENDED for name in self.accepted)
        flows = self.engine.state.ledger.flows
        assert flows == self.engine.journal.load().flows
        assert flows.keys() == self.scenario.flows.keys()
        expected = {name: dict(CONTROL_RULES) for name in self.names}
        for flow in flows.values():
            for switch, port in ports_of(flow, self.scenario.network).items():
                expected[switch][rule_of(flow)] = port
        held = {
            n: {r: e.port for r, e in table.entries.items()}
            for n, table in self.plane.tables.items()
        }
        assert held == expected
        assert +Counter(self.engine.state.ledger.load) == +self.plane.load


def simulate(seed):
    """Raise AssertionError on any violation. Returns counts of what happened."""
    tables._tokens = itertools.count(1)  # They spread the audits, so a seed must start them anew.
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        db.executescript(SCHEMA)
        world = World(seed, db)
        if seed % 4:
            world.settle()
            world.calm = False
        world.ask()
        for _ in range(100):
            world.disturb() if world.rng.random() < 0.1 else world.progress()
            world.step()
        if world.healing:
            world.check_healing()
        world.settle()
        world.check_the_end()
        return world.seen + Counter(flow_mods=world.plane.changes)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    first, count = map(int, sys.argv[1:])
    total = Counter()
    for seed in range(first, first + count):
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            total += simulate(seed)
        except BaseException:
            print(f"seed {seed} failed")
            raise
        if (seed + 1) % 10_000 == 0:
            print(f"{seed + 1 - first:,} seeds", flush=True)
    print(f"{count:,} seeds, no violation: {dict(total)}")
