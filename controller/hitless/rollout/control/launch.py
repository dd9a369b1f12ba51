"""The one way from a plan to a job under way."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from hitless.model.errors import Refused, listing, quote
from hitless.model.network import Arc
from hitless.model.schedule import Plan
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.rollout.control.protection import foresight
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.counters.rates import Rates, at_rates
from hitless.rollout.execute.new_ends import edge_updates, has_new_ends, moves_an_end
from hitless.rollout.execute.release import Release
from hitless.rollout.execute.runner import Runner
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.intent.jobs import Change, Job, Request, new_paths
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan import warnings
from hitless.rollout.plan.tasks import Task, Tasks, flows_to_put, once_taken_off, to_take_off
from hitless.rollout.records import Records
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

log = logging.getLogger("hitless")

_MOST_WARNINGS = 50
_NOISE, _WORTH_A_WARNING = 0.02, 0.1  # shares by which a flow is measured above its demand


class Prepared(NamedTuple):
    """A proposal that has been verified against a ledger, and made ready to run."""

    proposal: Proposal
    changes: Mapping[str, Change]
    schedule: CompiledSchedule
    reserve: dict[Arc, int]


def prepare(
    request: Request, ledger: Ledger, proposal: Proposal, exposed: Set[str] | None = None
) -> Prepared:
    """It changes nothing, so given a draft it may run on another thread. Raises UnsafeSchedule."""
    flows, rounds = ledger.flows, proposal.plan.rounds
    put, changes = flows_to_put(request, ledger), {}
    held = ledger.together([*proposal.plan.detours, *proposal.paths])
    paths = {name: flows[name].path for name in held if name in flows} | dict(proposal.paths)
    for name, path in paths.items() if proposal.plan.has_schedule else ():
        flow = put.get(name) or flows[name]
        before = None if name in ledger.pending else flows.get(name)
        if before or path:
            changes[name] = Change(before, flow.on(path) if path else None)
    if edges := [
        u for c in changes.values() if has_new_ends(c) for u in edge_updates(c, ledger.network)
    ]:
        rounds = [*rounds, edges]
        plan = replace(proposal.plan, rounds=rounds, lower_bound=len(rounds))
        proposal = proposal._replace(plan=plan)
    reserve = verified_reserve(changes, rounds, ledger, request.options.overload)
    return Prepared(proposal, changes, CompiledSchedule(ledger, changes, rounds, exposed), reserve)


class Launcher:
    """It starts jobs, and carries the parts of the engine that whoever asks for one needs."""

    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        rates: Rates,
        protector: Protector,
        stopwatch: Callable[[], float],
    ) -> None:
        self.ledger, self.observed, self.records, self.runner = ledger, observed, records, runner
        self.protector = protector
        self.placements, self.rates, self.stopwatch = runner.placements, rates, stopwatch

    def constraints(self, now: float) -> Constraints:
        return Constraints(self.ledger, self.observed, now)

    def tasks(self, now: float, at_rest: Ledger | None = None) -> Tasks:
        busy = frozenset() if at_rest else self.placements.holder.keys()
        return Tasks(at_rest or self.ledger, self.observed, busy, now)

    def task_for(self, request: Request, ledger: Ledger, busy: Set[str], now: float) -> Task:
        if request.options.rates == "measured":
            ledger = at_rates(ledger, self.rates.excess(_NOISE, now))
        return Tasks(ledger, self.observed, busy, now).of(request)

    def launch_own(self, request: Request, proposal: Proposal, seconds: float, now: float) -> None:
        """Start the controller's own work. If it raises, nothing has changed."""
        prepared = prepare(request, self.ledger, proposal)
        self._check_open(request, prepared, now)
        self._begin(self.records.open(request, now), prepared, seconds, now)

    def launch(
        self,
        job: Job,
        prepared: Prepared,
        releases: Sequence[Release],
        seconds: float,
        now: float,
    ) -> None:
        """Start a queued job, taking flows from others. If it raises, nothing has changed."""
        self._check_open(job.request, prepared, now)
        self._take_over(job, releases, now)
        # A direction that is not installed stays for as long as the other way does.
        moving = self.ledger.together(prepared.changes)
        withdrawn = sorted(prepared.proposal.paths.keys() - {*prepared.changes, *moving})
        unconfirmed = [switch for name in withdrawn for switch in self.placements.withdraw(name)]
        self._begin(job, prepared, seconds, now)
        self.runner.runs[job.id].deferred.update(unconfirmed)

    def take_off(self, job: Job, draft: Ledger, releases: Sequence[Release], now: float) -> None:
        """Take a circuit off the switches for this `put`, unless that would then be refused."""
        request, bare = job.request, once_taken_off(job.request, draft)
        proposal = self.task_for(request, bare, frozenset(), now).work(NO_TIME)
        self.preview(request, prepare(request, bare, proposal), bare, now)
        unreachable = self.observed.unreachable
        away = (unreachable[s].why for s in proposal.paths[request.names[0]] if s in unreachable)
        if why := next(away, None) or self.observed.guard_refusal():
            raise Refused(
                f"{quote(request.names[0])} keeps its ends, as {why}. "
                "Try again when that has changed"
            )
        self._take_over(job, releases, now)
        paths = dict.fromkeys(to_take_off(request, self.ledger), ())
        own = Request("install", paths, origin=request.origin._replace(why="to change its ends"))
        self.launch_own(own, self.tasks(now).in_order(paths).work(NO_TIME), 0.0, now)

    def _take_over(self, job: Job, releases: Sequence[Release], now: float) -> None:
        for release in releases:
            why = f"the {job.request.kind} {job.id} took over {listing(release.placements)}"
            self.runner.carry_out(release, why, now)

    def preview(self, request: Request, prepared: Prepared, ledger: Ledger, now: float) -> Proposal:
        """What `launch` would start, with its warnings. Raises what that would raise."""
        self._check_open(request, prepared, now)
        for name, path in new_paths(prepared.changes, prepared.proposal.plan):
            self.constraints(now).check_mtu(prepared.changes[name].flow, path, request.keeps_homes)
        plan = self._with_warnings(request, prepared, ledger, now)
        return prepared.proposal._replace(plan=plan)

    def _check_open(self, request: Request, prepared: Prepared, now: float) -> None:
        constraints, changes = self.constraints(now), prepared.changes
        for name, path in new_paths(changes, prepared.proposal.plan):
            flow = changes[name].flow
            constraints.check(flow, path, request.lifts)
            # A new circuit waits for its isolation rules once it has started.
            is_new = not (changes[name].before or flow.leg)
            if is_new and (why := constraints.obstacle_to_installing(flow)):
                raise Refused(
                    f"{quote(name)} cannot be installed yet: {why}. "
                    "Use another match, or try again when that has changed"
                )

    def _begin(self, job: Job, prepared: Prepared, seconds: float, now: float) -> None:
        proposal, changes, schedule, reserve = prepared
        plan = proposal.plan
        if not job.request.is_own:
            plan = self._with_warnings(job.request, prepared, self.ledger, now)
        elif found := _kept(warnings.poor_links(plan, changes, self.constraints(now), False)):
            plan = replace(plan, warnings=found)
            log.warning("%s %s: %s", job.request.kind, job.id, found[0])
        new = [change.flow for name, change in changes.items() if name not in self.ledger.flows]
        if new:
            # From here on the ledger counts it, and not the job.
            for flow in new:
                self.placements.add(Placement(flow, installed=False), Service.of(flow))
            reserve = {}
        is_replaced = (moves_an_end(self.ledger.flows[n], c.after) for n, c in changes.items())
        job = self.records.update(
            job.id,
            now,
            state="running",
            reason="",
            started=now + self.records.epoch,
            plan=plan,
            changes=changes,
            stranded=proposal.stranded,
            planning_seconds=seconds,
            adds_flow=bool(new) or (job.request.kind == "put" and any(is_replaced)),
        )
        self.runner.begin(job, schedule, reserve, now)

    def _with_warnings(
        self, request: Request, prepared: Prepared, ledger: Ledger, now: float
    ) -> Plan:
        plan, changes = prepared.proposal.plan, prepared.changes
        excess = self.rates.excess(_WORTH_A_WARNING, now)
        peak = {arc: ledger.load[arc] + rise for arc, rise in prepared.reserve.items()}
        found = chain(
            warnings.overloads(plan, changes, ledger, excess),
            warnings.poor_links(plan, changes, self.constraints(now), request.keeps_homes),
            warnings.dead_ends(changes, self.observed),
            warnings.rival_rules(plan, changes, self.observed),
            warnings.untested_links(plan, changes, self.observed),
            foresight.warnings(self.protector, request, changes, peak),
        )
        if request.options.rates == "measured":
            found = chain(warnings.unmeasured(ledger, self.rates, self.observed, now), found)
        return replace(plan, warnings=kept) if (kept := _kept(found)) else plan


def _kept(found: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(islice(found, _MOST_WARNINGS)))
