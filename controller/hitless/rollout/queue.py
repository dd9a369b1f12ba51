"""The queue: one job is planned or running at a time, beside any that have stalled."""

import logging
import secrets
import time
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import HitlessError, Refused, Unavailable, listing
from hitless.model.schedule import Plan
from hitless.planning.budget import NO_TIME
from hitless.planning.routing import Proposal
from hitless.rollout.blockers import in_the_way, take_over
from hitless.rollout.execution import Execution
from hitless.rollout.jobs import Job, Request
from hitless.rollout.journal import Journal
from hitless.rollout.observer import Observer
from hitless.rollout.state import State
from hitless.rollout.tasks import Task, changes_for, task_for

log = logging.getLogger("hitless")

MAX_QUEUE = 256
INTERNAL = "internal error"


class Compute(NamedTuple):
    """Run the task in a worker, and give the result to `Engine.planned`."""

    job: str
    task: Task


@dataclass(slots=True)
class Planning:
    job: str
    began: float
    era: int
    result: Proposal | Exception | None = None
    seconds: float = 0.0


class Queue:
    def __init__(
        self, state: State, journal: Journal, observer: Observer, jobs: list[Job], now: float
    ) -> None:
        self._state, self._journal, self._observer = state, journal, observer
        self.jobs = {job.id: replace(job, reason="") for job in jobs}
        self.planning: Planning | None = None
        self.patient_until = now + state.settings.timeout
        """Until when a switch that has not connected yet is not taken to be away."""
        self._passed_over: dict[str, int] = {}

    def add(self, request: Request, now: float, key: str | None = None) -> Job:
        """Queue a request durably."""
        if len(self.jobs) >= MAX_QUEUE:
            raise Unavailable(f"the queue is at its limit of {MAX_QUEUE} requests. Try again later")
        job = Job(secrets.token_hex(6), request, now + self._state.epoch, key)
        with self._journal.transaction():
            self._journal.put_job(job, with_work=True)
        self.jobs[job.id] = job
        return job

    def fail(self, job: Job, reason: str, now: float) -> None:
        job = replace(job, state="failed", reason=reason, ended=now + self._state.epoch)
        with self._journal.transaction():
            self._journal.put_job(job, with_work=True)
        self._forget(job.id)
        self._state.version += 1
        self._observer.job_changed(job)

    def hold(self, job: Job, reason: str) -> None:
        if job.reason != reason:
            self.jobs[job.id] = replace(job, reason=reason)
            self._state.version += 1

    def _forget(self, name: str) -> None:
        del self.jobs[name]
        self._passed_over.pop(name, None)
        if self.planning and self.planning.job == name:
            self.planning = None

    def plan_next(self, now: float) -> Compute | None:
        """Start planning the first job that nothing holds up. A light one is planned at once."""
        if not self._state.wiring.absent_since:
            self.patient_until = min(self.patient_until, now)
        spoken_for: set[str] = set()
        for job in list(self.jobs.values()):
            planning, began = Planning(job.id, now, self._state.era), time.perf_counter()
            try:
                why = self._obstacle(job, spoken_for, now)
                self.hold(job, why)
                if why:
                    spoken_for.update(set(job.request.names) - self._state.ledger.pending.keys())
                    continue
                task = task_for(job.request, self._state, now)
                if not task.light:
                    self.planning = planning
                    return Compute(job.id, task)
                planning.result = task.work(NO_TIME)
            except Exception as error:
                planning.result = error
            planning.seconds, self.planning = time.perf_counter() - began, planning
            break
        return None

    def _obstacle(self, job: Job, spoken_for: set[str], now: float) -> str:
        request, state = job.request, self._state
        if request.kind == "install":
            return ""  # Others wait for it, and it takes only the flows that are free by then.
        if now < self.patient_until:
            return "waiting for the switches to connect"
        ending = {e: take_over(e, request, state, now) for e in in_the_way(request, state, now)}
        for execution, winding_up in ending.items():
            # A heal does what it can for the other flows.
            if winding_up or request.kind != "heal":
                return f"waiting for the stalled reroute {execution.job.id}, which holds its flows"
        if not spoken_for.isdisjoint(request.names):
            return "waiting for an earlier request on the same flows"
        pending = [n for n in request.names if n in state.ledger.pending and state.can_install(n)]
        if pending and request.kind in ("reroute", "put"):
            return f"waiting for {listing(pending)} to be installed"
        if self._passed_over.get(job.id) == state.era:
            return f"waiting for the stalled reroute {listing(state.executions)} to free capacity"
        return ""

    def conclude(self, now: float) -> bool:
        """Act on a finished piece of planning. False if there is none."""
        planning = self.planning
        if planning is None or planning.result is None:
            return False
        job, result = self.jobs[planning.job], planning.result
        try:
            if planning.era != self._state.era:
                pass  # A job ended meanwhile, so this one is planned again.
            elif isinstance(result, Exception):
                raise result
            else:
                job = replace(job, plan=result.plan, planning_seconds=planning.seconds)
                self._start(replace(job, stranded=result.stranded), result, now)
        except HitlessError as error:
            self.fail(job, str(error), now)
        except Exception as error:
            log.exception("%s met an internal error", job.id)
            self.fail(job, f"{INTERNAL}: {error!r}", now)
        if isinstance(result, Proposal) and job.request.is_reroute:
            self._observer.planned(planning.seconds)
        self.planning = None
        return True

    def _start(self, job: Job, proposal: Proposal, now: float) -> None:
        state, plan = self._state, proposal.plan
        if not plan.has_schedule:
            if job.request.kind == "heal" or not self._stalled_job_matters(plan):
                raise Refused(plan.why_not)
            self._passed_over[job.id] = state.era
            return
        changes = changes_for(job.request, proposal, state)
        job = replace(job, changes=changes, started=now + state.epoch)
        for name, path in job.new_paths:
            state.check_open(name, path, job.request.lifts)
        execution = Execution(job, state.ledger, state.tables, state.settings.settle)
        away = execution.removal_only & state.wiring.absent_since.keys()
        execution.job = replace(job, deferred=tuple(sorted(away)))
        state.begin(execution, now)
        self._forget(job.id)

    def _stalled_job_matters(self, plan: Plan) -> bool:
        """Whether a stalled job has a share in the links that leave no room for this plan."""
        links = set(plan.conflict.links) if plan.conflict else set()
        for execution in self._state.executions.values():
            held = (f.path for f, _ in execution.job.changes.values() if f)
            arcs = execution.reserve.keys() | {arc for path in held for arc in pairwise(path)}
            if not links.isdisjoint(arcs):
                return True
        return False
