"""Taking jobs from their first round to their end. Each step is on disk before it is taken."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from math import inf

from hitless.model.errors import Unavailable, listing
from hitless.model.flow import Flow
from hitless.rollout import jobs
from hitless.rollout.blockers import broken_link
from hitless.rollout.execution import Execution, ports_of, rule_of
from hitless.rollout.jobs import Drain, Job
from hitless.rollout.journal import Journal
from hitless.rollout.observer import Observer
from hitless.rollout.rounds import Position, Step
from hitless.rollout.state import State

log = logging.getLogger("hitless")

RETRY = 1.0


class Runner:
    def __init__(self, state: State, journal: Journal, observer: Observer) -> None:
        self._state, self._journal, self._observer = state, journal, observer
        self._paused: dict[str, tuple[float, str]] = {}
        self._wiring_seen = -1

    @property
    def wake_at(self) -> float:
        running = self._state.executions.items()
        times = (self._paused[n][0] if n in self._paused else e.run.wake_at for n, e in running)
        return min(times, default=inf)

    def advance(self, now: float) -> list[Job]:
        """Take every step that is due. Returns the jobs that have ended."""
        ended = []
        rewired = self._wiring_seen != self._state.wiring.changes
        self._wiring_seen = self._state.wiring.changes
        for name, execution in list(self._state.executions.items()):
            run = execution.run
            if rewired and not run.abort:
                run.abort = broken_link(execution, self._state) or ""
            if run.abort and execution.job.changes.keys() <= self._state.ledger.pending.keys():
                self._keep_what_landed(execution, now)
            if name not in self._paused or now >= self._paused[name][0]:
                self._paused.pop(name, None)
                try:
                    while name in self._state.executions and (step := run.next_step(now)):
                        self._take(execution, step, now)
                except Unavailable as error:
                    self._paused[name] = now + RETRY, str(error)
                except Exception as error:
                    log.exception("%s met an internal error", name)
                    run.abort = run.abort or f"of an internal error: {error!r}"
                    self._paused[name] = now + RETRY, f"internal error: {error!r}"
            if name in self._state.executions:
                self._show(execution)
            else:
                self._observer.job_changed(execution.job)
                ended.append(execution.job)
        return ended

    def _show(self, execution: Execution) -> None:
        job, run = execution.job, execution.run
        paused = self._paused.get(job.id)
        state: jobs.State = "stalled" if paused else run.state
        reason = paused[1] if paused else run.reason
        if (state, reason) != (job.state, job.reason):
            execution.job = replace(job, state=state, reason=reason)
            self._state.version += 1
            if state != job.state:
                self._observer.job_changed(execution.job)

    def _take(self, execution: Execution, step: Step, now: float) -> None:
        timings = execution.timings(now, self._state.epoch)
        job = replace(execution.job, timings=timings, abort=execution.run.abort)
        if isinstance(step, Position):
            job = replace(job, position=step)
            with self._journal.transaction():
                self._journal.put_job(job, with_work=execution.job.position.number < 0)
            execution.enter(step, now)
        else:
            job = self._finish(execution, job, step, now)
        if len(timings) > len(execution.job.timings):
            self._observer.round_ended(job, timings[-1])
        execution.job = job
        self._state.version += 1

    def _keep_what_landed(self, execution: Execution, now: float) -> None:
        """One refused flow must not undo, or hold up, the others that are installed with it."""
        execution.run.halting = True
        for name in execution.give_up_refused(now):
            self._state.ledger.pending[name] = now + self._state.settings.audit

    def _finish(self, execution: Execution, job: Job, step: Step, now: float) -> Job:
        state, ledger = self._state, self._state.ledger
        outcome, reason, flows = _result(execution, job, step)
        away = tuple(
            sorted(execution.written_off.union(job.deferred) & state.wiring.absent_since.keys())
        )
        job = replace(job, state=outcome, reason=reason, ended=now + state.epoch, deferred=away)
        waiting = []
        if (job.request.kind, outcome) != ("delete", "done"):
            unlanded = {n for n, flow in flows.items() if not flow and n in ledger.pending}
            flows = {name: flow for name, flow in flows.items() if name not in unlanded}
            # They stay pending: on their new paths if others landed, as only those fit together.
            waiting = [after for n in sorted(unlanded) if flows and (after := job.changes[n].after)]
        drain = _drain_of(job) if job.request.kind == "drain" and outcome == "done" else None
        lifted = job.request.lifts if outcome in ("done", "superseded") else ""
        with self._journal.transaction():
            self._journal.put_job(job, job.position.number < 0 or away != execution.job.deferred)
            for name, flow in flows.items():
                if flow is None:
                    self._journal.delete_flow(name)
                elif flow != job.changes[name].before:
                    self._journal.put_flow(flow)
            for flow in waiting:
                self._journal.put_flow(flow, installed=False)
            if drain:
                self._journal.put_drain(drain)
            if lifted:
                self._journal.delete_drain(lifted)
        state.release(execution)
        for name, flow in flows.items():
            self._settle_flow(name, flow)
        for flow in waiting:
            ledger.put(flow.name, flow)
        if drain:
            ledger.drains[drain.id] = drain
        ledger.drains.pop(lifted, None)
        if step == "halted":
            self._drop_leftovers(execution, flows)
        return job

    def _settle_flow(self, name: str, flow: Flow | None) -> None:
        ledger, tables = self._state.ledger, self._state.tables
        if name in ledger.pending:
            del ledger.pending[name]
            # Rules that an earlier controller left for this flow are strays from here on.
            tables.unspare(rule_of(ledger.flows[name]))
        ledger.put(name, flow)

    def _drop_leftovers(self, execution: Execution, flows: Mapping[str, Flow | None]) -> None:
        ports = {name: ports_of(flow, self._state.network) for name, flow in flows.items()}
        for switch, rules in execution.rules.items():
            for rule, name in rules.items():
                self._state.tables.want(switch, rule, ports.get(name, {}).get(switch))


def _result(
    execution: Execution, job: Job, step: Step
) -> tuple[jobs.State, str, Mapping[str, Flow | None]]:
    """How a job has ended, why, and where that leaves its flows."""
    before, after = ({n: change[i] for n, change in job.changes.items()} for i in (0, 1))
    if step == "done":
        return "done", "", after
    flows, reason = before, job.abort
    if step == "halted":
        flows = dict(execution.whereabouts()[0])
        if execution.written_off:
            reason = f"a later request gave up on switch {listing(sorted(execution.written_off))}"
    if job.position.number < 0:
        return "failed", reason, before
    return (
        "rolled_back" if flows == before else "done" if flows == after else "superseded",
        reason,
        flows,
    )


def _drain_of(job: Job) -> Drain:
    moved = {name: (b.path, a.path) for name, (b, a) in job.changes.items() if b and a and a != b}
    return Drain(job.id, job.request.links, job.request.switches, moved)
