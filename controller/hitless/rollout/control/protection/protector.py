"""Keeping the bypasses in step with the flows and the network.

Bypasses are planned for where the flows are going: a job's flows count on their new paths from
when it starts, and the job waits a limited time for those bypasses. A flow keeps the bypasses of
the links that it is leaving until its job has ended. Every link's plan passes the verifier first.
"""

from collections.abc import Iterable, Set
from functools import partial
from itertools import pairwise
from math import inf

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Path
from hitless.planning.protection.bypass_plan import BypassPlan
from hitless.planning.protection.verifier import verify_failure
from hitless.rollout.changes import Inbox, News
from hitless.rollout.control.protection.failover import Failover
from hitless.rollout.control.protection.labels import Assignment, Labels
from hitless.rollout.control.protection.lifecycle import Lifecycle
from hitless.rollout.control.protection.switch_errors import SwitchErrors
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.execute.stages import Stage
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.rules.flows import pushes_a_tag, rule_of
from hitless.rollout.settings import RETRY
from hitless.rollout.state.bypasses import StoredBypass
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries

_FLOWS_PER_STEP = 1500
_LOOK_AGAIN = 0.05


class Protector:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        wanted: WantedEntries,
        runner: Runner,
        errors: InternalErrors,
        now: float,
    ) -> None:
        self._ledger, self._book, self._network = ledger, ledger.bypasses, ledger.network
        self._observed, self._runner, self._placements = observed, runner, runner.placements
        self._errors = errors
        self._moved, self._job_held = Inbox(self._placements.changed), News(runner.held)
        self._network_news = News(*observed.topics, ledger.exclusions.changed)
        self._mtu_news = News(observed.mtus.changed)
        self.switch_errors = SwitchErrors(ledger, observed)
        self._error_news = News(self.switch_errors.changed)
        self.lifecycle = Lifecycle(ledger, observed, wanted, self.switch_errors)
        self.labels = Labels(
            ledger, observed, wanted, self.lifecycle, self._keeps, self._would_drop
        )
        self.failover = Failover(ledger, observed, self.lifecycle)
        self.plan: BypassPlan | None = None
        """None for as long as no flow has asked for protection."""
        self.short_of_ids: dict[Arc, str] = {}
        """The links for whose bypasses no VLAN or group id is left, each with the cure."""
        self._changed_at: dict[Arc, int] = {}
        """For each link, a token from when its bypasses last changed."""
        self._awaited: dict[Run, set[Arc]] = {}
        self._tables_awaited_until = now + observed.settings.timeout
        self._no_transit: set[str] = set()
        self._barring: object = {}, set()
        self._is_busy, self._due_at = False, -inf
        self.is_starting = True
        """Until the bypasses have come to rest for the first time."""

    def restore(self, stored: Iterable[StoredBypass], now: float) -> None:
        self.lifecycle.restore(stored, now)
        self.failover.restore()

    def is_protected(self, flow: Flow) -> bool:
        return flow.terms.is_protected(self._observed.settings.protect)

    @property
    def wake_at(self) -> float:
        return -inf if self._moved or self._job_held or self._network_news else self._due_at

    def look(self, now: float) -> None:
        touched, is_job_held = self._moved.take(), self._job_held.take()
        is_review = self._network_news.take() or now >= self._due_at
        if self.plan is None:
            if not (self._book or any(map(self._asks_for_protection, touched))):
                self._due_at, self.is_starting = inf, False
                return
            self.plan, is_review = self.first_plan(), True
        plan, observed = self.plan, self._observed
        if not (touched or is_job_held or is_review or self._is_busy or observed.bypasses.late):
            return
        self.switch_errors.look(now)
        self.lifecycle.advance(now)
        for name in touched:
            self._follow(plan, name)
        if touched or is_review:
            self.switch_errors.notice_rivals(plan.protected)
        tables = observed.tables.of.values()
        may_plan = now >= self._tables_awaited_until or all(table.known for table in tables)
        if self._error_news.take() or is_review:
            self._restrict(plan, now)
        if is_review:
            self.labels.review(now)
        if may_plan:
            self._plan(plan, now)
        has_changed = self.labels.update(now)
        if has_changed or is_review or touched:
            self.failover.look(now)
            plan.set_failed(self.failover.failed_links)
        if may_plan and not plan.next_stale():
            self._release_jobs()
        self._schedule(plan, may_plan, now)

    def _schedule(self, plan: BypassPlan, may_plan: bool, now: float) -> None:
        observed = self._observed
        self._is_busy = self.lifecycle.is_busy or self.labels.is_busy or not may_plan
        if may_plan and not (plan.stale or any(self.labels.unsettled())):
            self.is_starting = False
        times = [self.switch_errors.wake_at, self.failover.wake_at]
        if may_plan and plan.next_stale():
            times.append(now)
        if self._is_busy or observed.bypasses.late:
            times.append(now + _LOOK_AGAIN)
        if plan.is_frozen or self.short_of_ids or self.labels.outdated:
            times.append(now + RETRY)  # No event marks the end of a hold-down or a refusal.
        self._due_at = min(times)

    # Where the flows are going

    def _asks_for_protection(self, name: str) -> bool:
        flow = self._ledger.heading.get(name) or self._ledger.flows.get(name)
        return flow is not None and self.is_protected(flow)

    def first_plan(self) -> BypassPlan:
        plan = BypassPlan(self._network)
        plan.also_barred = self._barred_to
        for name in self._ledger.flows:
            self._follow(plan, name)
        for bypass, record in self._book.records.items():
            if bypass.arc in self._network.link:
                plan.stale[self._network.link[bypass.arc].key] = None
            if bypass.path and record.flows:
                plan.chosen[bypass.arc] |= dict.fromkeys(record.flows, bypass.path)
        return plan

    def _goal(self, name: str) -> tuple[Flow, list[Arc]] | None:
        """The flow as it will be when its job has ended, and its arcs then.

        A stalled job may stand half-way for long, so its flows count on both their paths.
        """
        placement, run = self._ledger.placement(name), self._placements.holder.get(name)
        if placement is None or run is None:
            return placement and (placement.flow, placement.arcs)
        before, after = run.schedule.changes[name]
        flow = (before if run.abort else after) or placement.flow
        paths = [flow.path, *run.detours.get(name, ())]
        if run in self._runner.stalled:
            paths += [own.path for own in (before, after) if own]
        return flow, list(dict.fromkeys(arc for path in paths for arc in pairwise(path)))

    def _follow(self, plan: BypassPlan, name: str) -> None:
        for arc in self._book.of_flow.get(name, ()):
            plan.stale[self._network.link[arc].key] = None
        if (goal := self._goal(name)) is None:
            plan.remove(name)
            return
        flow, arcs = goal
        is_waiting = name in self._ledger.pending and name not in self._placements.holder
        plan.put(flow, arcs, self.is_protected(flow) and not is_waiting)
        for arc, bypass in self._book.of_flow.get(name, {}).items():
            if bypass.path and name in plan.protected[arc]:
                plan.chosen[arc].setdefault(name, bypass.path)  # Its job may have turned back.
        if claimed := self._book.tags_matched_by(flow):
            self.switch_errors.claimed_tags.update(claimed)
            plan.review_all()

    # Planning

    def _restrict(self, plan: BypassPlan, now: float) -> None:
        constraints, switch_errors = (
            Constraints(self._ledger, self._observed, now),
            self.switch_errors,
        )
        closed = constraints.closed(Cause.DRAIN, Cause.FAULT, Cause.LIFELESS)
        closed |= self._network.arcs_of((), switch_errors.no_transit)
        frozen = constraints.closed(Cause.UNREACHABLE)
        frozen |= self._network.arcs_of(constraints.held_down, ())
        if is_unguardable := bool(switch_errors.why_unguardable()):
            frozen = frozenset(self._network.capacity)
        shut = {link: arcs for link, (_, arcs) in switch_errors.dropping.items()}
        plan.restrict(
            closed, frozen, shut, switch_errors.no_groups.keys() | switch_errors.no_labels.keys()
        )
        plan.forbid_u_turns(switch_errors.no_labels.keys())
        self._review_barred(plan)
        for switch in switch_errors.no_labels:
            labelled = filter(self._book.over.get, self._network.arc_from[switch].values())
            plan.stale.update((self._network.link[arc].key, None) for arc in labelled)
        stuck = self._network.switches if is_unguardable else self._observed.unreachable
        for bypass in self.labels.waiting_for(stuck.keys()):
            plan.forget(self._network.link[bypass.arc], bypass.path)
        plan.stale.update(dict.fromkeys(self.short_of_ids))

    def _barred_to(self, flow: Flow) -> Set[Arc]:
        """Inside a bypass too, a foreign rule, a small MTU or a drain may be in its way."""
        mtus = self._observed.mtus
        narrow = mtus.too_narrow_for_a_bypass(flow)
        if narrow and mtus.is_guessed(flow):
            narrow = frozenset()  # They are its last resort.
        captured = self._observed.captures.arcs([flow])
        no_transit = self._no_transit - set(flow.ends)
        others = captured | self._network.arcs_of((), no_transit) if no_transit else captured
        return narrow | others if others else narrow

    def _review_barred(self, plan: BypassPlan) -> None:
        observed = self._observed
        foreign = {s: observed.tables.of[s].foreign.digest for s in observed.captures.switches}
        self._no_transit = self._ledger.exclusions.closed_to_transit()
        has_guesses = observed.mtus.differ and observed.mtus.has_gaps
        plan.last_resort = observed.mtus.too_narrow_for_a_bypass if has_guesses else None
        if self._mtu_news.take() or (foreign, self._no_transit) != self._barring:
            self._barring = foreign, self._no_transit
            plan.review_all()

    def _plan(self, plan: BypassPlan, now: float) -> None:
        effort = 0
        while effort < _FLOWS_PER_STEP and (link := plan.next_stale()):
            effort += 20 + sum(len(plan.protected[arc]) for arc in link.arcs)
            choice = {arc: dict[str, Path]() for arc in link.arcs}
            with self._errors.contained(f"protecting the link {link}", now):
                proposal, load = plan.propose(link), partial(plan.load_on, failing=link.key)
                verify_failure(self._network, link, plan.protected, load, proposal)
                choice = proposal
            plan.adopt(link, choice)
            self._assign(plan, link, now)

    def _assign(self, plan: BypassPlan, link: Link, now: float) -> None:
        self.short_of_ids.pop(link.key, None)
        for arc in link.arcs:
            found: dict[tuple[Path, bool], Bypass | None] = {}
            assignment: Assignment = {}
            for name, flow in plan.protected[arc].items():
                path = plan.chosen[arc].get(name, ())
                kind = path, bool(path) and pushes_a_tag(flow, arc[0])
                if kind not in found:
                    found[kind] = self._obtain(arc, *kind, now)
                if bypass := found[kind]:
                    assignment[name] = bypass, rule_of(flow, arc[0])
            if self.labels.assign(arc, assignment):
                self._changed_at[link.key] = token()

    def _keeps(self, name: str, present: Bypass, new: Bypass | None) -> bool:
        """Whether the flow's packets depend on its present bypass, and `new` is no substitute."""
        arc, placement = present.arc, self._ledger.placement(name)
        run = self._placements.holder.get(name)
        if not (placement and (run or arc in placement.arcs)):
            return False
        if not (placement.installed or (run and run.position.has_begun)):
            return False
        if present.path and self._has_failed(arc):
            return not (new and new.path)
        if new:
            return False
        if run and self._lasts_the_move(placement.flow, present):
            return True
        return self._may_u_turn_by(name, present)

    def _would_drop(self, name: str, bypass: Bypass) -> bool:
        """Whether the flow would need a U-turn after this bypass, and has no label for that."""
        if not (bypass.path and (self._has_failed(bypass.arc) or self.switch_errors.no_labels)):
            return False
        back, placement = bypass.way_back(self._network), self._ledger.placement(name)
        if not (placement and back in placement.arcs) or back in self._book.of_flow.get(name, ()):
            return False
        return self._has_failed(bypass.arc) or back[0] in self.switch_errors.no_labels

    def _has_failed(self, arc: Arc) -> bool:
        """Whether the link is down, or its bypasses are still in use."""
        return arc in self._observed.links.blocked or arc in self._book.in_use

    def _lasts_the_move(self, flow: Flow, present: Bypass) -> bool:
        """Whether a moving flow keeps the bypass of a link that it is leaving until its job ends.

        An idle one goes at once if its switch is unfit, or if it crosses a drain that the flow's
        own path does not. That drain would not wait for the job.
        """
        if flow.name in self._ledger.bypassing:
            return True
        meeting = self._ledger.exclusions.meeting
        blocks_a_drain = meeting(present.path, flow.ends) - meeting(flow.path, flow.ends)
        return not (blocks_a_drain or self.switch_errors.why_unfit(present.arc[0]))

    def _may_u_turn_by(self, name: str, present: Bypass) -> bool:
        """Packets that come off another bypass may have to make a U-turn here, which takes a label.

        So a switch that has begun to refuse entries keeps a label that works, until that bypass
        has been given up.
        """
        switch, sources = present.arc[0], self._book.u_turns_onto(name, present.arc, self._network)
        if any(map(self._has_failed, sources)):
            return True
        if not (sources and self.switch_errors.is_refusing(switch)):
            return False
        table, entries = self._observed.tables.of[switch], self.lifecycle.entries(present)
        return all(table.held(key) == body for at, key, body in entries if at == switch)

    def _obtain(self, arc: Arc, path: Path, after_push: bool, now: float) -> Bypass | None:
        if arc[0] in self.switch_errors.no_labels:
            return None
        if bypass := self.lifecycle.obtain(arc, path, after_push, now):
            return bypass
        self.short_of_ids[self._network.link[arc].key] = self.lifecycle.shortage(arc)
        return self.lifecycle.obtain(arc, (), False, now)

    # Jobs that wait

    def _release_jobs(self) -> None:
        """A job waits for the links that its flows will be on, and those that its start changed.

        A drain also waits for the bypasses that cross it, as an earlier drain may be moving them.
        """
        unsettled = {self._network.link[arc].key for arc in self.labels.unsettled()}
        awaited, self._awaited = self._awaited, {}
        for run in list(self._runner.at_gate[Stage.PROTECTING]):
            links = awaited[run] if run in awaited else self._links_of(run, unsettled)
            if links := links & unsettled:
                self._awaited[run] = links
            else:
                self._runner.let_pass(run, Stage.PROTECTING)

    def _links_of(self, run: Run, unsettled: set[Arc]) -> set[Arc]:
        links = {key for key in unsettled if self._changed_at.get(key, 0) > run.number}
        if run.request.kind == "drain":
            drain = run.request.elements
            for bypass in (own for own in self._book.records if own.arc in self._network.link):
                if drain.passed_by(pairwise(bypass.path), bypass.arc, self._network):
                    links.add(self._network.link[bypass.arc].key)
        flows = (after for _, after in run.schedule.changes.values() if after)
        for path in {flow.path for flow in flows if self.is_protected(flow)}:
            links.update(self._network.link[arc].key for arc in self._network.arcs_on(path))
        return links
