"""Finding flows that the switches carry elsewhere than the journal says, as after a restore.

Repairing their rules would move them all at once. So an odd rule in a table's first listing is
left alone until its flow has been followed from its first switch. A flow that arrives by another
path is booked there, and an ordinary reroute takes it back. Any other is simply repaired.
"""

import logging
from collections.abc import Mapping
from math import inf

from hitless.model.circuit import services_of
from hitless.model.errors import listing
from hitless.model.network import Path
from hitless.model.problem import Options
from hitless.rollout.changes import News
from hitless.rollout.control.queue import Queue
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.jobs import End, Request
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.rules.entries import Action, Body, Key, action_in
from hitless.rollout.rules.flows import action_of, port_of, rule_of, rules_of
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

log = logging.getLogger("hitless")

_PATIENCE = 10.0  # Open vSwitch may pause for 8 s before it connects again.
_ELSEWHERE = "the switches were found on other paths"


class Adoption:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        queue: Queue,
        now: float,
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._runner, self._placements, self._queue = runner, runner.placements, queue
        self._unread = set(self._ledger.network.switches)
        self._patient_until = now + _PATIENCE
        self._owners: dict[Key, str] = {}
        self._listings: dict[str, Mapping[Key, Body]] = {}
        """Kept while flows are pending, as the tables do not track those flows' rules."""
        self._suspects: dict[str, dict[str, Key]] = {}
        """For each flow, its odd rules by switch."""
        self._cleared: list[tuple[str, Key]] = []
        self._jobs: list[str] = []
        self._news = News(self._placements.changed, *observed.topics)
        self._due_at = inf

    @property
    def wake_at(self) -> float:
        return (-inf if self._news else self._due_at) if self._suspects else inf

    @property
    def is_busy(self) -> bool:
        """Whether flows may be, or are, away from their stored paths."""
        jobs = (self._records.live.get(name) for name in self._jobs)
        return bool(self._suspects) or any(job and job.state != "stalled" for job in jobs)

    def holds_up(self, now: float) -> bool:
        """No load is known until the other switches are heard, so nothing else should move."""
        is_patient = bool(self._suspects) and now < self._patient_until
        return is_patient and any(map(self._observed.is_expected, self._unread))

    def notice(self, first_listings: Mapping[str, Mapping[Key, Body]], is_saved: bool) -> None:
        """Call this after the tables have been read, and before anything is sent to them."""
        ledger, tables = self._ledger, self._observed.tables
        for switch, held in first_listings.items():
            self._unread.remove(switch)
            table = tables.of[switch]
            if ledger.pending:
                self._listings[switch] = held
            for rule in held.keys() if ledger.pending else held.keys() & table.differing.keys():
                if (name := self._owner(rule, switch)) and self._is_odd(
                    name, switch, action_in(held[rule])
                ):
                    table.withheld.add(rule)
                    self._suspects.setdefault(name, {})[switch] = rule
            self._due_at = -inf
        if not ledger.pending:
            self._listings.clear()
        if not self._unread:
            self._owners.clear()
        # Until a relocation is saved, the tables still want the flow on its stored path.
        while self._cleared and is_saved:
            switch, rule = self._cleared.pop()
            tables.stir(switch).table.withheld.discard(rule)

    def _owner(self, rule: Key, switch: str) -> str | None:
        flows = self._ledger.flows
        if not self._owners:
            self._owners = {own: name for name, flow in flows.items() for own in rules_of(flow)}
        flow = flows.get(self._owners.get(rule, ""))
        return flow.name if flow and rule_of(flow, switch) == rule else None

    def _is_odd(self, name: str, switch: str, action: Action | None) -> bool:
        """Whether nothing that the journal knows of can have put this action there."""
        network, placement = self._ledger.network, self._ledger.placement(name)
        assert placement is not None
        flow, run = placement.flow, self._placements.holder.get(name)
        if action == action_in(self._observed.tables.of[switch].wanted.get(rule_of(flow, switch))):
            return False
        hops: list[tuple[str, str | None]] = list(placement.unconfirmed)
        if not placement.installed:
            hops += (*network.arcs_on(flow.path), (flow.path[-1], None))
        if any(at == switch and action == action_of(flow, at, hop, network) for at, hop in hops):
            return False
        number = run.position.number if run else -1
        part = run.schedule.rounds[number].get(name) if run and number >= 0 else None
        edits = part.edits if part else ()
        return not any(e.switch == switch and action in (e.before, e.after) for e in edits)

    def look(self, now: float) -> None:
        if now < self.wake_at:
            return
        self._news.take()
        astray, tables = dict[str, Path](), self._observed.tables.of
        for name, odd in list(self._suspects.items()):
            path = self._follow(name) if name in self._ledger.flows else ()
            if path is None and now >= self._patient_until:
                # An absent switch may be sending the flow to them, so rules that are only to be
                # removed stay for as long as no job needs them gone.
                for switch, rule in list(odd.items()):
                    if rule in tables[switch].wanted or name in self._placements.holder:
                        self._cleared.append((switch, odd.pop(switch)))
            elif path and not odd.keys().isdisjoint(path):
                astray[name] = path
            elif path is not None:
                self._clear(name)
        if astray and not self.holds_up(now):
            self._adopt(astray, now)
        self._due_at = self._patient_until if now < self._patient_until else inf

    def _clear(self, name: str) -> None:
        self._cleared += self._suspects.pop(name).items()

    def _follow(self, name: str) -> Path | None:
        """The path by which the switches deliver a flow: () if they do not, None if unknown."""
        network, flow = self._ledger.network, self._ledger.flows[name]
        path = [flow.path[0]]
        while (switch := path[-1]) not in self._unread:
            table, rule = self._observed.tables.of[switch], rule_of(flow, switch)
            action = table.held_action(rule)
            if action is None and name in self._ledger.pending:
                action = action_in(self._listings.get(switch, {}).get(rule))
            if switch == flow.path[-1]:
                return tuple(path) if action == action_of(flow, switch, None, network) else ()
            arc = None if action is None else network.arc_from[switch].get(port_of(action))
            if not arc or action != action_of(flow, *arc, network) or network.hops(arc)[-1] in path:
                return ()
            path += network.hops(arc)
        return None

    def _adopt(self, found: Mapping[str, Path], now: float) -> None:
        flows, placements = self._ledger.flows, self._placements
        names = listing(services_of(found))
        log.warning("the switches carry %s on other paths than the state says", names)
        goals = {name: flows[name].path for name in found}
        for run in dict.fromkeys(
            placements.holder[name] for name in found if name in placements.holder
        ):
            goals |= self._take(run, found, now)
        for name, path in found.items():
            placements.relocate(flows[name].on(path))
            self._clear(name)
        asked = self._ledger.together(n for job in self._queue.jobs for n in job.request.names)
        paths: dict[str, Path] = {}
        for name in sorted(goals.keys() - set(asked)):
            flow, goal = flows.get(name), goals[name]
            if not flow or flow.path == goal or name in paths:
                continue
            if why := Constraints(self._ledger, self._observed, now).obstacle(flow, goal):
                log.warning("%s stays where it was found, as %s", flow.service, why)
            else:
                paths |= self._ledger.services[name].paths(goal, name)
        if paths:
            request = Request("reroute", paths, options=Options(detours=True), keeps_homes=True)
            job = self._records.open(request, now)
            self._queue.add(job)
            self._jobs.append(job.id)

    def _take(self, run: Run, found: Mapping[str, Path], now: float) -> dict[str, Path]:
        """Take flows from a job whose rounds do not start where they are. Returns their goals."""
        # The controller's own work ties no flow to another, so there the others go on.
        leaving = self._ledger.together(found) if run.request.is_own else run.schedule.changes
        changes = {
            name: run.schedule.changes[name] for name in run.schedule.changes.keys() & leaving
        }
        release = self._runner.consider(run, changes, self._ledger.draft(), now)
        for name in changes.keys() & self._ledger.together(found):
            if release.placements[name] is None:  # It is carried after all, so it is not gone.
                release.placements[name] = Placement(changes[name].flow, installed=False)
                release.ends[name] = "between"
        for name in found.keys() & changes.keys():
            before, after = changes[name]
            ends: dict[Path, End] = {before.path: "before"} if before else {}
            ends |= {after.path: "after"} if after else {}
            release.ends[name] = ends.get(found[name], "between")
        self._runner.carry_out(release, _ELSEWHERE, now)
        return {
            name: ((change.before if run.abort else None) or change.flow).path
            for name, change in changes.items()
        }
