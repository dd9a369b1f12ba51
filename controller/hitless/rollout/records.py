"""The jobs' records, and keeping the journal in step with them and with the ledger.

The engine changes what it likes in memory, and hands all of it to its owner as one batch. Until
that is saved, no rule is sent on the strength of those changes, and nobody is told.
"""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from hitless.model.flow import Flow
from hitless.rollout.changes import Topic
from hitless.rollout.conditions import Condition, Conditions, Span, Subject
from hitless.rollout.history import History, HistoryEvent, of_job
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import ENDED, TRANSITIONS, Ending, Job, Request
from hitless.rollout.intent.services import Service
from hitless.rollout.intent.windows import Window
from hitless.rollout.observer import Observer
from hitless.rollout.state.bypasses import StoredBypass
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.leftovers import Leftover
from hitless.rollout.state.placement import Placement

_WORK = {"plan", "changes", "deferred", "stranded", "adds_flow"}
_PASSING = {"state", "reason"}


class Stored(NamedTuple):
    flows: dict[str, Placement]
    file_flows: dict[str, Flow]
    """The scenario file's flows when it was last read, to tell its edits from the API's."""
    drains: dict[str, Drain]
    jobs: list[Job]
    """Those that have not ended, oldest first."""
    leftovers: dict[str, Leftover]
    switches: dict[int, str]
    """The name of each dpid that may hold our rules."""
    services: dict[str, Service]
    """Formats before the fourth have none."""
    bypasses: dict[str, StoredBypass]
    windows: dict[str, Window]
    borrowed_ids: list[str]
    last_event: int
    conditions: dict[Subject, Condition]
    last_span: int


class Batch(NamedTuple):
    """Changes to the journal. None deletes."""

    jobs: Sequence[tuple[Job, bool]] = ()
    """Each with whether its request, plan or changes need writing too."""
    flows: Mapping[str, Placement | None] = {}
    drains: Mapping[str, Drain | None] = {}
    file_flows: Sequence[Flow] | None = None
    leftovers: Mapping[str, Leftover | None] = {}
    switches: Mapping[int, str | None] = {}
    services: Mapping[str, Service | None] = {}
    bypasses: Mapping[str, StoredBypass | None] = {}
    windows: Mapping[str, Window | None] = {}
    events: Mapping[int, HistoryEvent] = {}
    borrowed_ids: Mapping[str, str | None] = {}
    conditions: Mapping[Subject, Condition | None] = {}
    spans: Mapping[int, Span] = {}


_KEYED_TABLES = [name for name in Batch._fields if name not in ("jobs", "file_flows")]


def merged(batches: Iterable[Batch]) -> Batch | None:
    """One batch, in which later rows replace earlier ones. None if there is nothing to write."""
    if not (batches := [batch for batch in batches if any(batch)]):
        return None
    jobs: dict[str, tuple[Job, bool]] = {}
    rest: dict[str, dict[Any, Any]] = {table: {} for table in _KEYED_TABLES}
    for batch in batches:
        for job, with_work in batch.jobs:
            jobs[job.id] = job, with_work or (job.id in jobs and jobs[job.id][1])
        for table, rows in rest.items():
            rows.update(getattr(batch, table))
    return Batch(list(jobs.values()), file_flows=None, **rest)


class Journal(Protocol):
    """What the engine's owner keeps the state in."""

    def load(self) -> Stored: ...

    def fetch(
        self, name: str, with_plan: bool = True, give_way: Callable[[], None] = ...
    ) -> Job | None:
        """A stored job. `give_way` is called now and then while it is being decoded."""

    def id_with_key(self, key: str) -> str | None: ...

    def history(self, limit: int, before: str | None) -> list[str]:
        """The ids of reroutes, newest first, starting after the one named by `before`."""

    def events(
        self,
        limit: int,
        flow: str | None,
        before: int | None = None,
        after: int | None = None,
        period: tuple[float, float] | None = None,
    ) -> list[HistoryEvent]:
        """Newest first; or, with `after`, oldest first."""

    def spans(
        self, period: tuple[float, float], flow: str | None, before: int
    ) -> tuple[Iterable[Span], float]:
        """Those that touch the period, and the time from which none has been dropped."""

    def write(self, batch: Batch, give_way: Callable[[], None] = ...) -> None:
        """All of it, durably, or none of it and Unavailable.

        `give_way` is called now and then while a large batch is being encoded.
        """


class Records:
    def __init__(self, ledger: Ledger, observer: Observer, epoch: float, stored: Stored) -> None:
        self._ledger, self._observer = ledger, observer
        self.epoch = epoch
        """Added to `now`, it gives the time of day."""
        self.clock_changed = Topic[float]()
        self.history = History(stored.last_event, epoch)
        self.conditions = Conditions(stored.conditions, stored.last_span)
        self.job_ended = Topic[Ending]()
        """It names each job once its end is saved, and it has left `live`."""
        self.live: dict[str, Job] = {}
        self.journal_fault = ""
        """Why the journal cannot be written, while that is so."""
        self._told: dict[str, Job | None] = {}
        """For each job that has changed since the last save, its record then."""
        self._unsaved: dict[str, bool] = {}
        self._news: dict[str, Job] = {}

    def set_clock(self, epoch: float) -> None:
        self.epoch = self.history.epoch = epoch
        self.clock_changed.announce([epoch])

    def get(self, name: str) -> Job | None:
        """A job that has not ended, as it was last saved. One that never was may yet vanish."""
        job = self._told[name] if name in self._told else self.live.get(name)
        if job and self.journal_fault:
            return replace(
                job, state="stalled" if job.started else "queued", reason=self.journal_fault
            )
        return job

    def take_news(self) -> dict[str, Job]:
        """The records that have changed since the last call."""
        news, self._news = self._news, {}
        return news

    def new(self, request: Request, now: float, key: str | None = None) -> Job:
        """A record that is not kept here until it is adopted."""
        return Job(secrets.token_hex(6), request, now + self.epoch, key)

    def open(self, request: Request, now: float) -> Job:
        """Begin a record of the controller's own work."""
        job = self.new(request, now)
        self.live[job.id], self._told[job.id], self._unsaved[job.id] = job, None, True
        return job

    def adopt(self, job: Job) -> None:
        self.live[job.id] = job

    def update(self, name: str, now: float, **changes: Any) -> Job:
        job = self.changed(name, now, changes)
        self._told.setdefault(name, self.live[name])
        if job.state != self.live[name].state and job.state in (*ENDED, "stalled"):
            self.history.note(of_job(job, self._ledger.network), now)
        self.live[name] = job
        if job.state in ENDED or not changes.keys() <= _PASSING:
            self._unsaved[name] = self._unsaved.get(name, False) or not _WORK.isdisjoint(changes)
        return job

    def changed(self, name: str, now: float, changes: Mapping[str, Any]) -> Job:
        """The record as it would be after these changes."""
        job = self.live[name]
        state = changes.get("state", job.state)
        if state != job.state and state not in TRANSITIONS[job.state]:
            raise RuntimeError(f"a job that is {job.state} cannot become {state}")
        return replace(job, **changes, ended=now + self.epoch if state in ENDED else None)

    @property
    def has_unsaved(self) -> bool:
        own = self._told or self.history.unsaved or self.conditions.unsaved
        return bool(own or self.conditions.unsaved_spans) or self._ledger.has_unsaved

    def to_save(self) -> Batch:
        ledger = self._ledger
        return Batch(
            [(self.live[name], with_work) for name, with_work in self._unsaved.items()],
            ledger.unsaved_flows(),
            ledger.exclusions.unsaved_drains,
            leftovers=ledger.leftovers.unsaved,
            services=ledger.services.unsaved,
            bypasses=ledger.bypasses.unsaved(),
            windows=ledger.exclusions.unsaved_windows,
            events={event.id: event for event in self.history.unsaved},
            borrowed_ids=ledger.borrowed_ids.unsaved,
            conditions=self.conditions.unsaved,
            spans=self.conditions.unsaved_spans,
        )

    def saved(self) -> None:
        """What `to_save` gave is in the journal, and nothing has changed since."""
        if self.journal_fault:
            self.journal_fault = ""
            self._observer.journal_recovered()
            self._news.update(self.live)  # They have all been reported as held up.
        self._ledger.mark_saved()
        self.history.mark_saved()
        self.conditions.mark_saved()
        told, self._told, self._unsaved = self._told, {}, {}
        for name, before in told.items():
            job = self._news[name] = self.live[name]
            for timing in job.timings[len(before.timings) if before else 0 :]:
                self._observer.round_ended(job, timing)
            if job.state != (before.state if before else "queued"):
                self._observer.job_changed(job)
            if job.state in ENDED:
                del self.live[name]
                self.job_ended.announce([Ending(name, job.state, job.reason)])

    def fail(self, why: str) -> None:
        """Nothing can be saved for now."""
        if not self.journal_fault:
            self._observer.journal_failed(why)
        if why != self.journal_fault:
            self.journal_fault = why
            self._news.update((n, job) for n in self.live if (job := self.get(n)))
