"""The jobs' records, and keeping the journal in step with them and with the ledger.

The engine changes what it likes in memory, and `save` then writes all of it in one transaction.
Until that has succeeded, no rule is sent on the strength of those changes, and nobody is told.
"""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from hitless.model.errors import NotFound, Unavailable, quote
from hitless.model.flow import Flow
from hitless.rollout.drains import Drain
from hitless.rollout.jobs import ENDED, TRANSITIONS, Job, Request
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.leftovers import Leftover
from hitless.rollout.observer import Observer

_WORK = {"plan", "changes", "deferred", "stranded", "adds_flow"}
_PASSING = {"state", "reason"}


class Stored(NamedTuple):
    flows: dict[str, Stance]
    file_flows: dict[str, Flow]
    """The scenario file's flows when it was last read, to tell its edits from the API's."""
    drains: dict[str, Drain]
    jobs: list[Job]
    """Those that have not ended, oldest first."""
    leftovers: dict[str, Leftover]
    switches: dict[int, str]
    """The name of each dpid that may hold our rules."""


class Batch(NamedTuple):
    """Changes to the journal. None deletes."""

    jobs: Sequence[tuple[Job, bool]] = ()
    """Each with whether its request, plan or changes need writing too."""
    flows: Mapping[str, Stance | None] = {}
    drains: Mapping[str, Drain | None] = {}
    file_flows: Sequence[Flow] | None = None
    leftovers: Mapping[str, Leftover | None] = {}
    switches: Mapping[int, str | None] = {}


class Journal(Protocol):
    def load(self) -> Stored: ...

    def fetch(self, name: str, with_plan: bool = True) -> Callable[[], Job] | None:
        """A stored job, yet to be decoded. That may be slow, and can be done on any thread."""

    def id_with_key(self, key: str) -> str | None: ...

    def history(self, limit: int, before: str | None) -> list[str]:
        """The ids of reroutes, newest first, starting after the one named by `before`."""

    def write(self, batch: Batch) -> None:
        """All of it, durably, or none of it and Unavailable."""


class Records:
    def __init__(self, journal: Journal, ledger: Ledger, observer: Observer, epoch: float) -> None:
        self.journal, self._ledger, self._observer = journal, ledger, observer
        self.epoch = epoch
        """Added to `now`, it gives the time of day."""
        self.live: dict[str, Job] = {}
        self.trouble = ""
        """Why the journal cannot be written, while that is so."""
        self._told: dict[str, Job | None] = {}
        """For each job that has changed since the last save, its record then."""
        self._unsaved: dict[str, bool] = {}
        self._news: dict[str, Job] = {}
        self._saving = False

    def get(self, name: str) -> Job:
        return self.fetch(name)()

    def fetch(self, name: str, with_plan: bool = True) -> Callable[[], Job]:
        if name in self.live:
            job = self.live[name]
            if self.trouble or self._saving:
                job = self._told.get(name) or job
            if self.trouble:
                job = replace(
                    job, state="stalled" if job.started else "queued", reason=self.trouble
                )
            return lambda: job
        if decode := self.journal.fetch(name, with_plan):
            return decode
        raise NotFound(f"unknown reroute {quote(name)}. GET /v1/reroutes lists them")

    def take_news(self) -> dict[str, Job]:
        """The records that have changed since the last call."""
        news, self._news = self._news, {}
        return news

    # Changes that are on disk when the call returns. If they cannot be, nothing changes.

    def accept(self, request: Request, now: float, key: str | None) -> Job:
        job = Job(secrets.token_hex(6), request, now + self.epoch, key)
        self.write(Batch([(job, True)]))
        self.live[job.id] = job
        return job

    def commit(self, name: str, now: float, **changes: Any) -> None:
        self.write(Batch([(self._changed(name, now, changes), False)]))
        self.update(name, now, **changes)

    def write(self, batch: Batch) -> None:
        self.save()
        self._write(batch)

    # Changes that wait for `save`

    def open(self, request: Request, now: float) -> Job:
        """Begin a record of the controller's own work."""
        job = Job(secrets.token_hex(6), request, now + self.epoch)
        self.live[job.id], self._told[job.id], self._unsaved[job.id] = job, None, True
        return job

    def adopt(self, job: Job) -> None:
        self.live[job.id] = job

    def update(self, name: str, now: float, **changes: Any) -> Job:
        job = self._changed(name, now, changes)
        self._told.setdefault(name, self.live[name])
        self.live[name] = job
        if job.state in ENDED or not changes.keys() <= _PASSING:
            self._unsaved[name] = self._unsaved.get(name, False) or not _WORK.isdisjoint(changes)
        return job

    def _changed(self, name: str, now: float, changes: Mapping[str, Any]) -> Job:
        job = self.live[name]
        state = changes.get("state", job.state)
        if state != job.state and state not in TRANSITIONS[job.state]:
            raise RuntimeError(f"a job that is {job.state} cannot become {state}")
        return replace(job, **changes, ended=now + self.epoch if state in ENDED else None)

    def save(self) -> None:
        """Raises Unavailable, and may then be called again."""
        flows, drains = self._ledger.unsaved()
        leftovers = self._ledger.leftovers.unsaved
        if self._unsaved or flows or drains or leftovers or self.trouble:
            jobs = [(self.live[name], with_work) for name, with_work in self._unsaved.items()]
            self._saving = True
            try:
                self._write(Batch(jobs, flows, drains, leftovers=leftovers))
            finally:
                self._saving = False
            self._ledger.mark_saved()
        told, self._told, self._unsaved = self._told, {}, {}
        for name, before in told.items():
            job = self._news[name] = self.live[name]
            for timing in job.timings[len(before.timings) if before else 0 :]:
                self._observer.round_ended(job, timing)
            if job.state != (before.state if before else "queued"):
                self._observer.job_changed(job)
            if job.state in ENDED:
                del self.live[name]

    def fail(self, why: str) -> None:
        """Nothing can be saved for now."""
        if not self.trouble:
            self._observer.journal_failed(why)
        if why != self.trouble:
            self.trouble = why
            self._news.update((name, self.get(name)) for name in self.live)

    def _write(self, batch: Batch) -> None:
        try:
            self.journal.write(batch)
        except Unavailable as error:
            self.fail(str(error))
            raise
        if self.trouble:
            self.trouble = ""
            self._observer.journal_recovered()
