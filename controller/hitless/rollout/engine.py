"""The controller without its sockets: events and the time go in, commands come out.

After each event its owner calls `step`, carries out the commands, and calls `step` again at
`wake_at`. What switches say goes to `sight`. The only I/O is the journal's.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf

from hitless.model.errors import NotFound, Refused, Unavailable, quote
from hitless.model.network import Path
from hitless.model.problem import Options
from hitless.model.scenario import Scenario
from hitless.rollout.drains import Drain
from hitless.rollout.jobs import Job, Request
from hitless.rollout.ledger import Ledger
from hitless.rollout.moves.runner import Runner
from hitless.rollout.observer import Observer
from hitless.rollout.rates import Meter, Rates
from hitless.rollout.records import Batch, Journal, Records
from hitless.rollout.recovery import recover
from hitless.rollout.seen.sight import Sight, SwitchCommand
from hitless.rollout.setbacks import Setbacks
from hitless.rollout.settings import RETRY, Settings
from hitless.rollout.wanted.healer import Healer
from hitless.rollout.wanted.installer import Installer
from hitless.rollout.wanted.launch import Launcher
from hitless.rollout.wanted.queue import Queue
from hitless.rollout.wanted.survey import Survey
from hitless.rollout.wanted.tasks import Compute

CANCELLED = "it was cancelled"
_SURVEYING = "following the flows that were found"

Command = SwitchCommand | Meter | Compute


class Engine:
    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        settings: Settings,
        observer: Observer,
        now: float,
        epoch: float = 0.0,
        replacing: "Engine | None" = None,
    ) -> None:
        """`replacing` is the engine in force, if this one is for a reloaded file."""
        self.settings, self.observer = settings, observer
        self.ledger = Ledger(scenario.network)
        self.sight = Sight(scenario.network, settings, observer, now)
        self.records = Records(journal, self.ledger, observer, epoch)
        self.setbacks = Setbacks()
        self.runner = Runner(self.ledger, self.sight, self.records, self.setbacks)
        self.rates: Rates = Rates(
            self.ledger, self.sight.tables, replacing.rates if replacing else None
        )
        self.launcher = Launcher(self.ledger, self.sight, self.records, self.runner, self.rates)
        self.healer = Healer(self.launcher)
        self.installer = Installer(self.launcher)
        self.queue = Queue(self.launcher, observer, now)
        self.survey = Survey(self.launcher, self.queue, now)
        self._retry_at, self._surveying = -inf, False
        if replacing:
            replacing.records.save()
            self.sight.inherit(replacing.sight, now)
        found = recover(self.launcher, scenario, now, replacing.launcher if replacing else None)
        self.former_dpids = found.former_dpids
        """The switches that have left the file, and may still hold our rules."""
        for job in found.queue:
            self.queue.add(job)
        # These rules are in the journal already. If they waited for a save that fails, every
        # table would be emptied meanwhile.
        self.runner.send()

    # What users ask

    def job(self, name: str) -> Job:
        return self.records.get(name)

    def submit(self, request: Request, now: float, key: str | None = None) -> Job:
        self.queue.check_room(request)
        self.queue.add(job := self.records.accept(request, now, key))
        return job

    def earlier(self, request: Request, key: str | None) -> Job | None:
        """The job that this idempotency key has started already."""
        name = None if key is None else self.records.journal.id_with_key(key)
        if name and self.job(name).request != request:
            raise Refused(
                f"the Idempotency-Key {quote(key)} was used for another request. Use a new one"
            )
        return self.job(name) if name else None

    def cancellable(self, name: str) -> Job:
        job = self.records.live.get(name) or self.job(name)
        if job.state in ("done", "superseded"):
            raise Refused(f"the reroute {name} is already {job.state}. Start a new one to go back")
        return job

    def cancel(self, name: str, now: float, why: str = CANCELLED) -> Job:
        """Returns its record as it was."""
        job = self.cancellable(name)
        if name in self.runner.runs:
            self.records.commit(name, now, abort=job.abort or why)
        elif job.state == "queued":
            self.records.commit(name, now, state="failed", reason=why)
            self.queue.remove(name)
        return job

    def withdraw(self, flow: str, now: float) -> bool:
        """Cancel the requests for a new flow, if that is all there is of it yet."""
        if flow in self.ledger.flows:
            return False
        for job in self.queue.jobs:
            if job.request.flow and job.request.flow.name == flow:
                self.cancel(job.id, now, "the flow was deleted")
        return True

    def lift(self, name: str) -> None:
        """End a drain, and leave its flows where they are."""
        self.drain(name)
        self.records.write(Batch(drains={name: None}))
        self.ledger.put_drain(name, None)

    def restoring(self, name: str, options: Options) -> Request:
        """The reroute that ends a drain, and sends back the flows still where it put them."""
        paths: dict[str, Path] = {}
        for moved, (old, new) in self.drain(name).moved.items():
            flow = self.ledger.flows.get(moved)
            if flow and flow.path == new and flow.twin not in paths:
                rules = flow.path_rules
                if not (rules.pinned or rules.broken_by(old, self.ledger.network)):
                    paths |= flow.with_twin(old)
        return Request("reroute", paths, options=options, lifts=name)

    def drain(self, name: str) -> Drain:
        if drain := self.ledger.drains.get(name):
            return drain
        if (job := self.records.live.get(name)) and job.request.kind == "drain":
            raise Refused(f"the drain {name} is still {job.state}. Wait for it, or cancel it")
        raise NotFound(f"no drain {quote(name)} is in force. GET /v1/drains lists those that are")

    def at_rest(self) -> Ledger:
        """For a preview: every flow where it last stood, and no job under way."""
        draft = self.ledger.draft()
        for reserve in self.runner.reserves.values():
            draft.reserve(reserve, -1)
        return draft

    def forget_switch(self, dpid: int) -> None:
        """A switch that has left the file has listed no rule of ours."""
        self.ledger.leftovers.switch_emptied(dpid)
        self.records.write(Batch(switches={dpid: None}))
        self.former_dpids.discard(dpid)

    # What workers say

    def is_planning(self, name: str) -> bool:
        return self.queue.is_planning(name) or self.healer.is_planning(name)

    def planned(self, name: str, result: object, now: float) -> None:
        self.queue.planned(name, result, now)
        self.healer.planned(name, result, now)

    # Moving on

    @property
    def wake_at(self) -> float:
        if self.records.trouble:
            return min(self.sight.wake_at, self.rates.wake_at, self._retry_at)
        parts = self._parts()
        due = (max(part.wake_at, self.setbacks.retry_at(work)) for work, part in parts.items())
        return min(self.sight.wake_at, self.rates.wake_at, *due)

    def _parts(self) -> dict[str, Survey | Runner | Healer | Queue | Installer]:
        """Those that may act now, in their order, by what each does."""
        if self._surveying:
            return {_SURVEYING: self.survey}
        return {
            _SURVEYING: self.survey,
            "moving flows": self.runner,
            "healing": self.healer,
            "starting requests": self.queue,
            "installing": self.installer,
        }

    def step(self, now: float, clock: Callable[[], float] | None = None) -> list[Command]:
        """Compare what is wanted with what is seen, and do a bounded amount about it.

        With a `clock`, time may pass and switches may speak while the journal is written.
        """
        commands: list[Command] = []
        self._notice()
        if not self.records.trouble or now >= self._retry_at:
            self.runner.reconsider(now)
            now = self._save(now, clock)
        self.runner.notice(self.sight.take_stirred())
        self._surveying = self.survey.holds_up(now)
        if not self.records.trouble:
            for work, part in self._parts().items():
                if now >= self.setbacks.retry_at(work):
                    with self.setbacks.contained(work, now):
                        commands += part.look(now) or ()
            now = self._save(now, clock)
        self._surveying = self.survey.holds_up(now)
        self._notice()
        return [*self.sight.poll(now), *self.rates.poll(now), *commands]

    def _notice(self) -> None:
        """Look at the tables that have been read for the first time, before any is written."""
        self.ledger.guards.post(self.sight)
        listings = self.sight.take_first_listings()
        for switch, held in listings.items():
            self.ledger.guards.first_listed(switch, held)
        self.ledger.guards.post(self.sight)
        self.survey.notice(listings)

    def watch(self, why: str, now: float) -> list[Command]:
        """In place of `step`, once nothing may be changed any more: only test the links."""
        self.records.fail(why)
        return [*self.sight.probes.poll(now)]

    def _save(self, now: float, clock: Callable[[], float] | None) -> float:
        """Returns the time afterwards."""
        faults = self.sight.wiring.changes
        with self.setbacks.contained("saving the state", now), suppress(Unavailable):
            self.records.save()
            while faults != self.sight.wiring.changes:  # A link changed during that write.
                faults = self.sight.wiring.changes
                self.runner.reconsider(clock() if clock else now)
                self.records.save()
            self.runner.send()
        now = clock() if clock else now
        self._retry_at = now + RETRY
        return now
