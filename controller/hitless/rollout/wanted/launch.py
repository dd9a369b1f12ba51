"""The one way from a plan to a job under way."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from hitless.model.errors import Refused, listing, quote
from hitless.model.network import Arc
from hitless.model.schedule import Plan
from hitless.planning.paths.drains import Proposal
from hitless.rollout.jobs import Change, Job, Request, new_paths
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.course import Course
from hitless.rollout.moves.handover import Handover
from hitless.rollout.moves.runner import Runner
from hitless.rollout.moves.safety import verified_reserve
from hitless.rollout.rates import Rates, at_rates
from hitless.rollout.records import Records
from hitless.rollout.seen.sight import Sight
from hitless.rollout.wanted import cautions
from hitless.rollout.wanted.tasks import Task, Tasks, flows_to_put

_MOST_WARNINGS = 50
_NOISE, _WORTH_A_WARNING = 0.02, 0.1  # shares by which a flow is measured above its demand


class Prepared(NamedTuple):
    """A proposal that has been verified against a ledger, and made ready to run."""

    proposal: Proposal
    changes: Mapping[str, Change]
    course: Course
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
    reserve = verified_reserve(changes, rounds, ledger, request.options.overload)
    return Prepared(proposal, changes, Course(ledger, changes, rounds, exposed), reserve)


class Launcher:
    def __init__(
        self, ledger: Ledger, sight: Sight, records: Records, runner: Runner, rates: Rates
    ) -> None:
        self.ledger, self.sight, self.records, self.runner = ledger, sight, records, runner
        self.rates = rates

    def tasks(self, now: float, at_rest: Ledger | None = None) -> Tasks:
        busy = frozenset() if at_rest else self.runner.holder.keys()
        return Tasks(at_rest or self.ledger, self.sight, busy, now)

    def task_for(self, request: Request, ledger: Ledger, busy: Set[str], now: float) -> Task:
        if request.options.rates == "measured":
            ledger = at_rates(ledger, self.rates.excess(_NOISE, now))
        return Tasks(ledger, self.sight, busy, now).of(request)

    def launch_own(self, request: Request, proposal: Proposal, seconds: float, now: float) -> None:
        """Start the controller's own work. If it raises, nothing has changed."""
        prepared = prepare(request, self.ledger, proposal)
        self.check_open(request, prepared, now)
        self._begin(self.records.open(request, now), prepared, seconds, now)

    def launch(
        self,
        job: Job,
        prepared: Prepared,
        handovers: Sequence[Handover],
        seconds: float,
        now: float,
    ) -> None:
        """Start a queued job, taking flows from others. If it raises, nothing has changed."""
        self.check_open(job.request, prepared, now)
        for handover in handovers:
            why = f"the {job.request.kind} {job.id} took over {listing(handover.stances)}"
            self.runner.carry_out(handover, why, now)
        # A direction that is not installed stays for as long as the other way does.
        moving = self.ledger.together(prepared.changes)
        withdrawn = sorted(prepared.proposal.paths.keys() - {*prepared.changes, *moving})
        unconfirmed = [switch for name in withdrawn for switch in self.runner.withdraw(name)]
        self._begin(job, prepared, seconds, now)
        self.runner.runs[job.id].deferred.update(unconfirmed)

    def check_open(self, request: Request, prepared: Prepared, now: float) -> None:
        tasks, changes = self.tasks(now), prepared.changes
        for name, path in new_paths(changes, prepared.proposal.plan):
            tasks.check_open(changes[name].flow, path, request.lifts)
            if not changes[name].before and (
                why := self.ledger.leftovers.obstacle(changes[name].flow)
            ):
                raise Refused(
                    f"{quote(name)} cannot be installed yet: {why}. "
                    "Bring that switch back, or use another match"
                )

    def _begin(self, job: Job, prepared: Prepared, seconds: float, now: float) -> None:
        proposal, changes, course, reserve = prepared
        plan = proposal.plan
        if not job.request.is_own:
            plan = self.with_warnings(job.request, prepared, self.ledger, now)
        if new := [
            change.flow for name, change in changes.items() if name not in self.ledger.flows
        ]:
            # From here on the ledger counts it, and not the job.
            for flow in new:
                self.runner.add_flow(Stance(flow, installed=False))
            reserve = {}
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
            adds_flow=bool(new),
        )
        self.runner.begin(job, course, reserve, now)

    def with_warnings(
        self, request: Request, prepared: Prepared, ledger: Ledger, now: float
    ) -> Plan:
        plan, changes = prepared.proposal.plan, prepared.changes
        excess = self.rates.excess(_WORTH_A_WARNING, now)
        found = chain(
            cautions.overloads(plan, changes, ledger, excess),
            cautions.rival_rules(plan, changes, self.sight),
            cautions.untested_links(plan, changes, self.sight),
        )
        if request.options.rates == "measured":
            found = chain(cautions.unmeasured(ledger, self.rates, self.sight, now), found)
        warnings = tuple(dict.fromkeys(islice(found, _MOST_WARNINGS)))
        return replace(plan, warnings=warnings) if warnings else plan
