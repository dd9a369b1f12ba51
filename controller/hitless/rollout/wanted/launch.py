"""The one way from a plan to a job under way."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc
from hitless.model.schedule import Plan
from hitless.planning.paths.drains import Proposal
from hitless.rollout.jobs import Change, Job, Request, new_paths
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.course import Course
from hitless.rollout.moves.handover import Handover
from hitless.rollout.moves.runner import Runner
from hitless.rollout.moves.safety import verified_reserve
from hitless.rollout.records import Records
from hitless.rollout.seen.sight import Sight
from hitless.rollout.wanted.tasks import Tasks, flow_to_put

_MOST_WARNINGS = 50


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
    put, changes = flow_to_put(request, ledger) if request.flow else None, {}
    paths = {name: flows[name].path for name in proposal.plan.detours} | dict(proposal.paths)
    for name, path in paths.items() if proposal.plan.has_schedule else ():
        flow = put if put and put.name == name else flows[name]
        before = None if name in ledger.pending else flows.get(name)
        if before or path:
            changes[name] = Change(before, flow.on(path) if path else None)
    reserve = verified_reserve(changes, rounds, ledger, request.options.overload)
    return Prepared(proposal, changes, Course(ledger, changes, rounds, exposed), reserve)


class Launcher:
    def __init__(self, ledger: Ledger, sight: Sight, records: Records, runner: Runner) -> None:
        self.ledger, self.sight, self.records, self.runner = ledger, sight, records, runner

    def tasks(self, now: float) -> Tasks:
        return Tasks(self.ledger, self.sight, self.runner.holder.keys(), now)

    def launch_own(self, request: Request, proposal: Proposal, seconds: float, now: float) -> None:
        """Start the controller's own work. If it raises, nothing has changed."""
        prepared = prepare(request, self.ledger, proposal)
        self._check_open(request, prepared, now)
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
        self._check_open(job.request, prepared, now)
        for handover in handovers:
            why = f"the {job.request.kind} {job.id} took over {listing(handover.stances)}"
            self.runner.carry_out(handover, why, now)
        for name in prepared.proposal.paths.keys() - prepared.changes.keys():
            self.runner.withdraw(name)
        self._begin(job, prepared, seconds, now)

    def _check_open(self, request: Request, prepared: Prepared, now: float) -> None:
        tasks, changes = self.tasks(now), prepared.changes
        for name, path in new_paths(changes, prepared.proposal.plan):
            tasks.check_open(changes[name].flow, path, request.lifts)

    def _begin(self, job: Job, prepared: Prepared, seconds: float, now: float) -> None:
        proposal, changes, course, reserve = prepared
        flows = {name: change.flow for name, change in changes.items()}
        if new := [flow for name, flow in flows.items() if name not in self.ledger.flows]:
            # From here on the ledger counts it, and not the job.
            self.runner.add_flow(Stance(new[0], installed=False))
            reserve = {}
        job = self.records.update(
            job.id,
            now,
            state="running",
            reason="",
            started=now + self.records.epoch,
            plan=self.with_warnings(proposal, flows),
            changes=changes,
            stranded=proposal.stranded,
            planning_seconds=seconds,
            adds_flow=bool(new),
        )
        self.runner.begin(job, course, reserve, now)

    def with_warnings(self, proposal: Proposal, flows: Mapping[str, Flow]) -> Plan:
        plan, found = proposal.plan, list[str]()
        paths = (*proposal.paths.items(), *plan.detours.items()) if self.sight.crowded else ()
        for name, path in paths:
            if len(found) < _MOST_WARNINGS and name in flows:
                found += self.sight.warnings(flows[name], path)
        return replace(plan, warnings=tuple(dict.fromkeys(found))) if found else plan
