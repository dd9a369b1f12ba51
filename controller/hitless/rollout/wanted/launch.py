"""The one way from a plan to a job under way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hitless.model.flow import Flow
from hitless.model.network import Path
from hitless.model.schedule import Plan
from hitless.planning.routing import Proposal
from hitless.rollout.jobs import Change, Job, Request
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.handover import Handover
from hitless.rollout.moves.runner import Runner
from hitless.rollout.records import Records
from hitless.rollout.seen.sight import Sight
from hitless.rollout.wanted.tasks import Tasks

_MOST_WARNINGS = 50


class Launcher:
    def __init__(self, ledger: Ledger, sight: Sight, records: Records, runner: Runner) -> None:
        self.ledger, self.sight, self.records, self.runner = ledger, sight, records, runner

    def tasks(self, now: float) -> Tasks:
        return Tasks(self.ledger, self.sight, self.runner.holder.keys(), now)

    def launch(
        self,
        work: Job | Request,
        proposal: Proposal,
        seconds: float,
        now: float,
        takeover: tuple[Ledger, Sequence[Handover]] | None = None,
    ) -> None:
        """Start a queued job, or the controller's own work. If it raises, nothing has changed.

        A `takeover` gives the flows to be taken from other jobs, and the draft that shows them so.
        """
        ledger, handovers = takeover or (self.ledger, ())
        request = work if isinstance(work, Request) else work.request
        tasks = Tasks(ledger, self.sight, frozenset(), now)
        put = tasks.flow_of(request) if request.flow else None
        changes = _changes(proposal, ledger, put)
        plan = self.with_warnings(proposal.plan, proposal.paths, ledger.flows, put)
        job = Job("", request, 0, plan=plan, changes={n: c for n, c in changes.items() if any(c)})
        for name, path in job.new_paths:
            tasks.check_open(changes[name].flow, path, request.lifts)
        new = put.on(proposal.paths[put.name]) if put and put.name not in ledger.flows else None
        reserve = self.runner.verify(job, ledger)
        name = (self.records.open(work, now) if isinstance(work, Request) else work).id
        for handover in handovers:
            taken = f"the {request.kind} {name} took over some of its flows"
            self.runner.carry_out(handover, taken, now)
        if new:
            # From here on the ledger counts it, and not the job.
            self.runner.add_flow(Stance(new, installed=False))
            reserve = {}
        for gone in changes.keys() - job.changes.keys():
            self.runner.withdraw(gone)
        job = self.records.update(
            name,
            now,
            state="running",
            reason="",
            started=now + self.records.epoch,
            plan=plan,
            changes=job.changes,
            stranded=proposal.stranded,
            planning_seconds=seconds,
            adds_flow=new is not None,
        )
        self.runner.begin(job, reserve, now)

    def with_warnings(
        self, plan: Plan, paths: Mapping[str, Path], flows: Mapping[str, Flow], put: Flow | None
    ) -> Plan:
        found: list[str] = []
        for name, path in (*paths.items(), *plan.detours.items()) if self.sight.crowded else ():
            if len(found) < _MOST_WARNINGS and (flow := put or flows.get(name)):
                found += self.sight.warnings(flow, path)
        return replace(plan, warnings=tuple(dict.fromkeys(found))) if found else plan


def _changes(proposal: Proposal, ledger: Ledger, put: Flow | None) -> dict[str, Change]:
    """Each flow that the proposal touches, before and after."""
    flows = ledger.flows
    paths = {name: flows[name].path for name in proposal.plan.detours} | dict(proposal.paths)
    found = {}
    for name, path in paths.items():
        flow = put if put and put.name == name else flows[name]
        before = None if name in ledger.pending else flows.get(name)
        found[name] = Change(before, flow.on(path) if path else None)
    return found
