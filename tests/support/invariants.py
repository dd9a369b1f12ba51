"""What must hold in a simulated world, whatever goes wrong in it."""

import itertools
from collections import Counter
from dataclasses import replace

import networkx as nx

from hitless.lab.careless import entry_for
from hitless.lab.flow_table import table_of
from hitless.model.match import CIRCUIT_PRIORITY, FLOW_PRIORITY
from hitless.rollout.intent.jobs import ENDED
from hitless.rollout.report import status
from hitless.rollout.rules.entries import Rule, port_in
from hitless.rollout.rules.flows import actions_of, rule_of, rules_of
from tests.support import protection
from tests.support.services import leaks, strays
from tests.support.world import SPARE_PORT, World

TIMEOUT = 1.0


def _taken_off(request, changes):
    """The flows that a heal takes off the switches, to install them afresh."""
    is_take_off = request.kind == "heal" and not any(c.after for c in changes.values())
    return changes if is_take_off else {}


class CheckedWorld(World):
    def __init__(self, scenario, settings, db, rng):
        self.accepted, self.last_job, self.was_leaving = [], {}, {}
        self.known_dead, self.customers, self.owners = {}, set(), {}
        super().__init__(scenario, settings, db, rng)

    def _use(self, engine):
        super()._use(engine)
        self.follow_the_ledger()

    def follow_the_ledger(self):
        """Have each flow sent as it is ordered. A customer who has left goes on sending."""
        plane, flows = self.plane, self.flows()
        plane.leaving = self.leaving()
        for name in plane.watched.keys() - flows.keys():
            plane.unwatch(plane.watched[name])
        for name, flow in flows.items():
            run, old = self.engine.placements.holder.get(name), plane.watched.get(name)
            if run and (after := run.schedule.changes[name].after):
                flow = replace(flow, demand=min(flow.demand, after.demand))
            self.owners.update(dict.fromkeys(rules_of(flow), name))
            if flow.leg:
                self.customers.add((flow.leg.ingress, flow.leg.egress))
            if old and (old.demand, old.match) == (flow.demand, flow.match):
                continue
            if old:
                plane.unwatch(old)
            plane.watch(flow)

    def leaving(self):
        """The flows being deleted or withdrawn, and those still fed by a deleted one's rule."""
        ledger, found = self.engine.ledger, set()
        for run in self.engine.runner.runs.values():
            is_withdrawn = run.abort and self.engine.records.live[run.id].adds_flow
            if run.request.kind == "delete" or is_withdrawn:
                found.update(run.schedule.changes)
        for old in ledger.leftovers.flows:
            if old.name in ledger.pending.keys() & ledger.leftovers.on(old.ends[0]):
                found.add(old.name)
        return found | (self.plane.watched.keys() - ledger.flows.keys())

    # What must hold at every moment

    def job_changed(self, job):
        if job.request.kind in ("put", "delete"):
            self.follow_the_ledger()
            self.seen[job.request.kind] += job.state == "done"
            self.seen["left rules behind"] += job.request.kind == "delete" and bool(job.deferred)
        self.seen[job.state] += job.request.is_reroute
        self.seen["left a bypass"] += (
            job.state == "running"
            and not self.engine.ledger.bypasses.carrying.keys().isdisjoint(job.changes)
        )
        self.seen["heals"] += (job.request.kind, job.state) == ("heal", "done")
        self.seen["rebalances"] += (job.request.kind, job.state) == ("rebalance", "done")
        if job.position.number < 0 and job.started:
            self.last_job.update(dict.fromkeys(job.changes.keys() - job.released.keys(), job.id))
            taken_off = _taken_off(job.request, job.changes)
            for name, change in taken_off.items():
                self.check_taken_off({name, change.flow.reverse_name} & taken_off.keys())
            self.plane.restarting.update(taken_off)
        assert "internal error" not in job.reason, job.reason
        if job.state in ("done", "rolled_back") and job.request.is_reroute:
            for name, change in job.changes.items():
                flow = change[job.state == "done"]
                claimed = flow.path if flow else ()
                # A record is told once it is saved, which on a full disk is late.
                taken = name in job.released and self.last_job.get(name) != job.id
                if job.ended == self.now and not taken and self.plane.paths[name] != claimed:
                    admitted = job.state != "done" and self.flow_states()[name] == "down"
                    assert admitted, f"{name} is falsely {job.state}"

    def check_taken_off(self, names):
        """A flow, or a circuit's two, must be dark or on a link that is still believed down."""
        arcs = {arc for name in names for arc in itertools.pairwise(self.plane.paths[name])}
        is_news_late = not arcs.isdisjoint(self.observed.links.blocked)
        is_dark = not all(map(self.is_delivered, names))
        assert is_dark or is_news_late, "a delivered flow is taken off"

    def send(self, commands):
        self.plane.leaving = self.leaving()
        if commands:
            self.known_dead[self.now] = set(self.observed.links.blocked)
            self.was_leaving.setdefault(self.now, set()).update(self.plane.leaving)
        assert not (failing := self.engine.errors.failing(self.now)), failing
        super().send(commands)

    def take_effect(self, name, rule, entry, sent_at):
        """No rule may turn a delivered flow onto what was dead well before that rule was sent."""
        if not isinstance(rule, Rule):
            super().take_effect(name, rule, entry, sent_at)
            return
        owner = self.owners.get(rule)
        circuits = (n for n, f in self.plane.watched.items() if f.leg and rule_of(f, name) == rule)
        flows = list(circuits) if rule[0] >= CIRCUIT_PRIORITY else [owner]
        delivered = [flow for flow in flows if self.is_delivered(flow)]
        if entry is None:
            # A delete that is given up cannot recall the removal of the flow's first rule.
            deleted = self.was_leaving[sent_at].intersection(flows)
            self.plane.restarting.update(
                n for n in deleted if name in self.plane.paths.get(n, ())[:1]
            )
        super().take_effect(name, rule, entry, sent_at)
        if CIRCUIT_PRIORITY - 1 <= rule[0] < 0xFFFF:
            found = strays(self.plane, self.customers)
            assert not found, f"frames leave by a port of another customer: {found}"
        # A rule that waited for its switch is sent before a silent link can have been found.
        waited = sent_at < self.switches[name].disturbed_at + 0.5 or self.switches[name].refuses
        grace = 4 * TIMEOUT if waited else TIMEOUT
        for flow in delivered:
            for arc in self.plane.dead.intersection(self.plane.ways[flow]):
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
        return self.engine.ledger.drains.in_force

    def is_at_rest(self):
        engine = self.engine
        return not (
            engine.records.live or engine.ledger.unconfirmed or status.unready(engine, self.now)
        )

    def check_status(self):
        for name, state in self.flow_states().items():
            dead = self.plane.dead.intersection(self.plane.ways[name])
            if not self.is_delivered(name) and all(map(self.can_be_known, dead)):
                assert state != "installed", f"{name} is dark and reads {state}"
            if self.is_delivered(name) and all(self.is_well(s) for s in self.switches):
                assert state != "down", f"{name} is delivered and reads down"

    def is_well(self, name):
        switch = self.switches[name]
        return switch.powered and switch.reachable and not (switch.hung or switch.refuses)

    def captures(self, switch, flow):
        return any(match == flow.match for _, match in self.switches[switch].foreign)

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
            own = set(self.plane.ways[name])
            if self.is_delivered(name) or not all(map(self.can_be_known, own & self.plane.dead)):
                continue
            if not all(map(self.is_well, flow.ends)):
                continue
            if flow.leg and not own and any(s.refuses for s in self.switches.values()):
                continue  # It cannot be guarded.
            ways, barred = nx.DiGraph(), drained | flow.path_rules.barred(self.network)
            ways.add_nodes_from(self.switches)
            for arc, link in self.network.link.items():
                works = not set(link.arcs) & (self.plane.dead | self.ports_down | barred)
                fits = self.has_room(arc, name)
                fits = fits and (
                    not flow.reverse_name
                    or self.has_room(self.network.back[arc], flow.reverse_name)
                )
                is_captured = any(self.captures(end, flow) for end in link.ends)
                if works and fits and not is_captured and all(map(self.is_well, link.ends)):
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
            paths = flow.path, *self.usual_paths(name)
            arcs.update(a for path in paths if unsure for a in itertools.pairwise(path))
            total += flow.demand * (name != but and arc in arcs)
            total += flow.demand * (name != but and self.is_bypassed_over(name, arc))
        return total

    def is_bypassed_over(self, name, arc):
        way = Counter(self.plane.ways[name])
        return arc in way - Counter(itertools.pairwise(self.plane.paths[name]))

    def is_protecting(self):
        """Whether a bypass is being changed, or something is still held against one."""
        protector = self.engine.protector
        is_busy = protector.lifecycle.is_busy or protector.labels.is_busy
        switch_errors = protector.switch_errors
        odd = {name for name, s in self.switches.items() if not self.can_protect(name)}
        is_wary = (switch_errors.no_groups.keys() | switch_errors.no_labels.keys()) - odd
        is_wary = is_wary or switch_errors.no_transit or switch_errors.dropping
        is_wary = is_wary or (protector.plan and self.observed.captures.switches)
        is_wary = is_wary or (protector.plan and protector.plan.is_frozen)
        return bool(is_busy or is_wary or self.observed.bypasses.in_use)

    def can_protect(self, name):
        quirks = self.switches[name].quirks
        return quirks.has_groups and quirks.has_second_table

    def check_protection(self):
        """A flow rides out just the failures that it is said to, and none overloads a link."""
        plane, network = self.plane, self.network
        for found in status.flows(self.engine, self.flows(), self.now):
            flow, is_asked = found.flow, found.flow.terms.is_protected(self.settings.protect)
            assert (found.protection is not None) == is_asked
            for link in (network.link[arc] for arc in network.arcs_on(flow.path)):
                is_promised = is_asked and link not in found.protection.exposed
                way = protection.way_with(plane, flow, link)
                assert is_promised == (way is not None), f"{flow.name} is misreported on {link}"
                self.seen["bypasses"] += is_promised
                if is_asked and not (way or flow.leg) and all(map(self.can_protect, link.ends)):
                    has_way = protection.has_a_way_round(plane, flow, link)
                    assert not has_way, f"{flow.name} is needlessly exposed on {link}"
        assert not protection.overloads(plane), "a failure would overload a link"
        assert not protection.unused_entries(plane), "an entry of a bypass is left behind"
        edges = [(switch, SPARE_PORT) for switch in self.switches]
        assert not protection.open_bypasses(plane, edges), "a host can send into a bypass"

    def check_meters(self):
        """Each flow that asks for one is held to its demand, if its switch can."""
        for flow in self.flows().values():
            first = flow.path[0]
            meter = self.plane.meter_at(first, rule_of(flow, first))
            is_due = self.settings.police and self.switches[first].quirks.has_meters
            assert (meter and meter[1]) == (max(flow.demand, 1000) if is_due else None), flow.name

    def usual_paths(self, name):
        """The two between which it is moved. A circuit that came later has none."""
        flow = self.scenario.flows.get(name)
        return (flow.path, self.scenario.reroute[name]) if flow else ()

    def flow_rules(self, switch):
        """Each as it would be with no label and no meter."""
        for key, entry in self.plane.tables[switch].entries.items():
            entry = entry._replace(rewrites=tuple(s for s in entry.rewrites if s[0] != "meter"))
            if label := dict(entry.rewrites).get("metadata"):
                entry = entry._replace(port=port_in(label), rewrites=entry.rewrites[:-1])
            is_for_flows = entry.port and FLOW_PRIORITY <= key[0] < 0xFFFF
            if is_for_flows and not (table_of(key) or protection.is_transit(key)):
                yield key, entry

    def check_the_end(self):
        self.run(0.5)  # A stray rule's removal may still be on its way.
        assert all(self.job(name).state in ENDED for name in self.accepted)
        ledger, stored = self.engine.ledger, self.journal.load()
        assert {name: ledger.placement(name) for name in ledger.flows} == stored.flows
        assert {service.name: service for service in ledger.services} == stored.services
        assert {d for service in ledger.services for d in service.directions} == ledger.flows.keys()
        assert not stored.leftovers, "a tag or match is reserved for ever"
        expected = {name: {} for name in self.switches}
        for flow in ledger.flows.values():
            assert (
                flow.reverse_name is None or ledger.flows[flow.reverse_name].path == flow.path[::-1]
            )
            for switch, action in actions_of(flow, self.network).items():
                expected[switch][rule_of(flow, switch)] = entry_for(action)
        held = {name: dict(self.flow_rules(name)) for name in self.switches}
        assert held == expected
        assert self.run(30, lambda: not self.is_protecting()), "the bypasses never came to rest"
        self.check_meters()
        self.check_protection()
        assert not leaks(self.plane, ledger.flows.values()), "frames leak"
        assert +Counter({arc: ledger.load[arc] for arc in self.network.link}) == +self.plane.load
