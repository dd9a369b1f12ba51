"""What must hold in a simulated world, whatever goes wrong in it."""

import itertools
from collections import Counter

import networkx as nx

from hitless.lab.careless import entry_for
from hitless.model.match import FLOW_PRIORITY
from hitless.rollout import status
from hitless.rollout.jobs import ENDED
from hitless.rollout.seen.rules import actions_of, rule_of
from hitless.rollout.seen.tables import Write
from tests.support.services import leaks
from tests.support.world import World

TIMEOUT = 1.0


class CheckedWorld(World):
    def __init__(self, scenario, settings, db, rng):
        self.accepted, self.last_job = [], {}
        self.known_dead, self.known_dark = {}, {}
        super().__init__(scenario, settings, db, rng)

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
        healed = {f for f, run in self.engine.runner.holder.items() if run.request.kind == "heal"}
        healing = self.known_dark[sent_at] & healed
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
