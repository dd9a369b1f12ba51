"""The controller without its sockets: events and the time go in, commands come out.

After each event its owner calls `step`, carries out the commands, and calls `step` again at
`wake_at`. The only I/O is the journal's.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf

from hitless.model.errors import NotFound, Refused, Unavailable, quote
from hitless.model.problem import Options
from hitless.model.scenario import Scenario
from hitless.planning.routing import Proposal
from hitless.rollout.jobs import ENDED, Drain, Job, Request
from hitless.rollout.journal import Journal
from hitless.rollout.observer import Observer
from hitless.rollout.queue import Compute, Queue
from hitless.rollout.recovery import recover
from hitless.rollout.runner import RETRY, Runner
from hitless.rollout.state import Settings, State
from hitless.rollout.tables import Read, Rule, Write
from hitless.rollout.upkeep import Healer, installable

CANCELLED = "it was cancelled"
_LOOK_AGAIN = 0.2
_GATHER = 0.01  # for events that come in bursts, such as the ports of a failing switch

Command = Write | Read | Compute


class Engine:
    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        settings: Settings,
        observer: Observer,
        now: float,
        epoch: float = 0.0,
    ) -> None:
        self.journal, self.observer = journal, observer
        self.state = State(scenario.network, settings, now, epoch)
        self.queue = Queue(
            self.state, journal, observer, recover(self.state, scenario, journal, now), now
        )
        self._runner = Runner(self.state, journal, observer)
        self._healer = Healer()
        self._look_at = now

    # What switches and workers say

    def connected(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        self.state.tables.reset(switch, connected=True)
        self.state.wiring.connected(switch, ports, now)
        if not self.state.wiring.absent_since:
            self._look_at = now

    def disconnected(self, switch: str, now: float) -> None:
        self.state.tables.reset(switch, connected=False)
        self.state.wiring.disconnected(switch, now)

    def table_read(self, switch: str, token: int, held: Mapping[Rule, int], now: float) -> None:
        if repairs := self.state.tables.read(switch, token, held, now):
            self.observer.repairing(switch, repairs)

    def written(self, switch: str, token: int, errors: Mapping[Rule, str], now: float) -> None:
        table = self.state.tables.of[switch]
        if table.written(token, errors, now):
            self.state.tables.stirred[switch] = None
            self.observer.barrier_answered(switch, now - table.sent_at)

    def port_changed(self, switch: str, port: int, up: bool, now: float) -> None:
        self.state.wiring.port_changed((switch, port), up, now)
        self._look_at = min(self._look_at, now + _GATHER)

    def planned(self, job: str, result: Proposal | Exception, now: float) -> None:
        planning = self.queue.planning
        if planning and planning.job == job:
            planning.result, planning.seconds = result, now - planning.began
            if isinstance(result, Exception) and self.queue.jobs[job].request.kind == "heal":
                self._healer.retry_later(self.state, now)
            self._look_at = now

    # What users ask

    def job(self, name: str) -> Job:
        if execution := self.state.executions.get(name):
            return execution.job
        if job := self.queue.jobs.get(name) or self.journal.job(name):
            return job
        raise NotFound(f"unknown reroute {quote(name)}. GET /v1/reroutes lists them")

    def history(self, limit: int, before: str | None = None, plans: bool = True) -> list[Job]:
        stored = self.journal.history(limit, before, plans)
        return [job if job.state in ENDED else self.job(job.id) for job in stored]

    def submit(self, request: Request, now: float, key: str | None = None) -> Job:
        self._look_at = now
        return self.queue.add(request, now, key)

    def earlier(self, request: Request, key: str | None) -> Job | None:
        """The job that this idempotency key has started already."""
        job = None if key is None else self.journal.job_with_key(key)
        if job and job.request != request:
            raise Refused(
                f"the Idempotency-Key {quote(key)} was used for another request. Use a new one"
            )
        return job and self.job(job.id)

    def cancel(self, name: str, now: float) -> None:
        job = self.job(name)
        if execution := self.state.executions.get(name):
            abort = execution.run.abort or CANCELLED
            with self.journal.transaction():
                self.journal.put_job(replace(job, abort=abort))
            execution.run.abort = abort
        elif name in self.queue.jobs:
            self.queue.fail(job, CANCELLED, now)
            self._look_at = now
        elif job.state in ("done", "superseded"):
            raise Refused(f"the reroute {name} is already {job.state}. Start a new one to go back")

    def lift(self, name: str, now: float) -> None:
        """End a drain, and leave its flows where they are."""
        self._drain(name)
        with self.journal.transaction():
            self.journal.delete_drain(name)
        del self.state.ledger.drains[name]
        self._look_at = now

    def restoring(self, name: str, options: Options) -> Request:
        """The reroute that ends a drain, and sends back the flows still where it put them."""
        flows, moved = self.state.ledger.flows, self._drain(name).moved.items()
        paths = {n: old for n, (old, new) in moved if n in flows and flows[n].path == new}
        return Request("reroute", paths, options=options, lifts=name)

    def _drain(self, name: str) -> Drain:
        if drain := self.state.ledger.drains.get(name):
            return drain
        live = name in self.queue.jobs or name in self.state.executions
        if live and (job := self.job(name)).request.kind == "drain":
            raise Refused(f"the drain {name} is still {job.state}. Wait for it, or cancel it")
        raise NotFound(f"no drain {quote(name)} is in force. GET /v1/drains lists those that are")

    # Moving on

    @property
    def wake_at(self) -> float:
        return min(self._look_at, self._runner.wake_at, self.state.tables.wake_at)

    def step(self, now: float) -> list[Command]:
        commands: list[Command] = []
        state, tables = self.state, self.state.tables
        while True:
            version = state.version
            # Answers are judged before polling: a refused rule is to be undone, not sent again.
            self._observe(tables.stirred, now)
            for job in self._runner.advance(now):
                self._healer.job_ended(job, state, now)
            if version != state.version and (self.queue.jobs or not state.executions):
                self._look_at = now
            overdue = now >= tables.wake_at
            requests, switches = tables.poll(now)
            commands += requests
            if overdue:
                self._observe(switches, now)
            elif now >= self._look_at:
                commands += self._look(now)
            else:
                return commands

    def _observe(self, switches: Iterable[str], now: float) -> None:
        for execution in self.state.executions.values():
            execution.observe(switches, now)

    def _look(self, now: float) -> list[Compute]:
        state, queue = self.state, self.queue
        watching = queue.jobs or state.ledger.pending or state.settings.heal
        self._look_at = now + _LOOK_AGAIN if watching else inf
        try:
            running = any(e.job.state != "stalled" for e in state.executions.values())
            if not running and not queue.planning:
                self._add_own_work(now)
                if compute := queue.plan_next(now):
                    return [compute]
            if queue.conclude(now):
                self._look_at = now
        except Unavailable as error:
            self._look_at = now + RETRY
            for job in list(queue.jobs.values()):
                queue.hold(job, str(error))
        return []

    def _add_own_work(self, now: float) -> None:
        state, queue = self.state, self.queue
        queued = {job.request.kind for job in queue.jobs.values()}
        if "install" not in queued and (request := installable(state, now)):
            queue.add(request, now)
            # Whatever becomes of it, it is not tried again at once.
            state.ledger.pending.update(dict.fromkeys(request.paths, now + RETRY))
        if "heal" not in queued and now >= queue.patient_until:
            self._healer.ask(state, now, lambda request: queue.add(request, now))
