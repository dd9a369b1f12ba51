"""Users' orders, from when they come in until they are saved and answered.

An order changes nothing until its rows are in the journal. So each is first *staged*: turned into
those rows, and a change to make once they are written. If the write fails, it is simply refused.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from hitless.formats.times import timestamp_text, utc_text
from hitless.model.errors import HitlessError, NotFound, Refused, Unavailable, quote
from hitless.rollout.control.queue import Queue
from hitless.rollout.events import (
    Cancel,
    ForgetSwitch,
    GoOn,
    Lift,
    Order,
    SetWindow,
    Submit,
    Withdraw,
)
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import Happening, HistoryEvent, of_job, of_lift, window_title
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import ENDED, Job, Origin, Request
from hitless.rollout.intent.windows import OVER, Window
from hitless.rollout.records import Batch, Records
from hitless.rollout.state.ledger import Ledger

CANCELLED = "it was cancelled"
_KEYS_KEPT = 64


class _Staged(NamedTuple):
    rows: Batch
    carry_out: Callable[[], object]
    """Returns the answer."""


def check_same(job: Job, request: Request) -> Job:
    """The job that an idempotency key has started, if it is for this very request."""
    if job.request != request:
        raise Refused(
            f"the Idempotency-Key {quote(job.key)} was used for another request. Use a new one"
        )
    return job


def _described(window: Window | None) -> dict[str, str]:
    if window is None:
        return {}
    start, end = (timestamp_text(round(time)) for time in (window.start, window.end))
    return {"start": start, "end": end, "note": window.note}


def _cancelled(window: Window, seen: Window, clock: float) -> Window:
    """`seen` is the window as the user found it. One who saw that it cannot return gives it up."""
    is_given_up = seen.warning and seen.state == window.state == "returning"
    if window.state == "booked" or is_given_up:
        return window._replace(state="cancelled", is_cancelled=True, warning="")
    return window._replace(end=min(window.end, clock), is_cancelled=True)


class Orders:
    def __init__(
        self, ledger: Ledger, records: Records, runner: Runner, queue: Queue, former_dpids: set[int]
    ) -> None:
        self._ledger, self._exclusions, self._records = ledger, ledger.exclusions, records
        self._runner, self._queue, self._former_dpids = runner, queue, former_dpids
        self.waiting = deque[Order]()
        self._keyed = deque[Job](maxlen=_KEYS_KEPT)
        """The latest jobs with a key. One may end while a repeat of it is on its way here."""
        self._staged: dict[Order, _Staged] = {}
        self._answers: list[tuple[Order, object]] = []

    def stage(self, now: float) -> list[Batch]:
        """Take the next orders. New requests share a write, and any other order goes alone."""
        while self.waiting and (not self._staged or self._may_join(self.waiting[0])):
            order = self.waiting.popleft()
            try:
                self._staged[order] = self._stage(order, now)
            except HitlessError as error:
                self._answers.append((order, error))
        return [staged.rows for staged in self._staged.values()]

    def carry_out(self) -> None:
        """The staged orders' rows are written."""
        staged, self._staged = self._staged, {}
        self._answers += ((order, own.carry_out()) for order, own in staged.items())

    def refuse(self, why: str) -> None:
        """They could not be written."""
        self._answers += ((order, Unavailable(why)) for order in self._staged)
        self._staged = {}

    def take_answers(self) -> list[tuple[Order, object]]:
        answers, self._answers = self._answers, []
        return answers

    def not_started(self) -> list[Request]:
        """The requests that are queued, or on their way to the queue."""
        orders = (*self._staged, *self.waiting)
        unsaved = [order.request for order in orders if isinstance(order, Submit)]
        return [job.request for job in self._queue.jobs] + unsaved

    def drain(self, name: str) -> Drain:
        window = self._exclusions.window_of(name)
        if window and window.state not in OVER:
            raise Refused(f"the drain {name} belongs to the window {window.id}. End or cancel that")
        if drain := self._exclusions.drains.get(name):
            return drain
        if (job := self._records.live.get(name)) and job.request.kind == "drain":
            raise Refused(f"the drain {name} is still {job.state}. Wait for it, or cancel it")
        raise NotFound(f"no drain {quote(name)} is in force. GET /v1/drains lists those that are")

    def _may_join(self, order: Order) -> bool:
        if not (isinstance(order, Submit) and isinstance(next(iter(self._staged)), Submit)):
            return False
        keys = (other.key for other in self._staged if isinstance(other, Submit))
        return order.key is None or order.key not in keys

    def _stage(self, order: Order, now: float) -> _Staged:
        match order:
            case Submit(request, key):
                return self._submit(request, key, now)
            case Cancel(name, origin):
                job = self._records.live.get(name)
                return self._cancel([job] if job else [], CANCELLED, job, origin, now)
            case GoOn(name):
                return self._go_on(name, now)
            case Withdraw(name) if name in self._ledger.flows:
                return _Staged(Batch(), lambda: False)
            case Withdraw(name, origin):
                queued = (self._records.live[job.id] for job in self._queue.jobs)
                jobs = [job for job in queued if name in job.request.flow_names]
                return self._cancel(jobs, "the flow was deleted", True, origin, now)
            case Lift(name, origin):
                return self._lift(self.drain(name), origin, now)
            case SetWindow(window, origin):
                return self._set_window(window, origin, now)
            case ForgetSwitch(dpid):
                return _Staged(Batch(switches={dpid: None}), partial(self._forget_switch, dpid))

    def _submit(self, request: Request, key: str | None, now: float) -> _Staged:
        jobs = (*self._records.live.values(), *self._keyed) if key is not None else ()
        if found := next((job for job in jobs if job.key == key), None):
            earlier = check_same(found, request)
            return _Staged(Batch(), lambda: self._records.get(earlier.id) or earlier)
        self._queue.check_room(request, ahead=len(self._staged))
        job = self._records.new(request, now, key)

        def carry_out() -> Job:
            self._records.adopt(job)
            self._queue.add(job)
            self._keyed.extend([job] if key is not None else [])
            return job

        return _Staged(Batch([(job, True)]), carry_out)

    def _go_on(self, name: str, now: float) -> _Staged:
        job = self._records.live.get(name)
        if not (job and job.state == "paused"):
            state = job.state if job else "over"
            raise Refused(f"the reroute {name} is {state}. Only one that is paused can go on")
        change = {"allowed_rounds": job.position.number + 2}

        def carry_out() -> None:
            if name in self._runner.runs:  # A link may have failed during the write.
                self._records.update(name, now, **change)
                self._runner.instructed(name)

        return _Staged(Batch([(self._records.changed(name, now, change), False)]), carry_out)

    def _event(self, what: Happening, now: float) -> dict[int, HistoryEvent]:
        event = self._records.history.stamped(what, now)
        return {event.id: event}

    def _lift(self, drain: Drain, origin: Origin, now: float) -> _Staged:
        events = self._event(of_lift(drain, origin, self._ledger.flows, self._ledger.network), now)
        rows = Batch(drains={drain.id: None}, events=events)
        return _Staged(rows, partial(self._exclusions.lift, drain.id))

    def _set_window(self, asked: Window, origin: Origin, now: float) -> _Staged:
        """The window may have gone on since the order was made, so its own state counts."""
        clock = now + self._records.epoch
        old, deed = self._exclusions.windows.get(asked.id), "book"
        window = (old or asked)._replace(start=asked.start, end=asked.end, note=asked.note)
        if old and old.state in OVER:
            raise Refused(f"the window {old.id} is already {old.state}. Book another")
        if old and asked.is_cancelled:
            window, deed = _cancelled(old, asked, clock), "cancel"
            if window == old:
                return _Staged(Batch(), lambda: old)
        elif old:
            window, deed = window._replace(is_cancelled=False), "change"
        before, after = (_described(own) for own in (old, window))
        named = window_title(window, self._ledger.network)
        text = f"{deed} the {named}, from {utc_text(window.start)} to {utc_text(window.end)}"
        text += f": {window.note}" if window.note else ""
        what = Happening(
            "window", text, origin, (), {window.id: before or None}, {window.id: after}
        )

        def carry_out() -> Window:
            self._exclusions.put_window(window)
            return window

        return _Staged(Batch(windows={window.id: window}, events=self._event(what, now)), carry_out)

    def _cancel(
        self, jobs: list[Job], why: str, answer: object, origin: Origin, now: float
    ) -> _Staged:
        """A job that is under way is undone, and one that is queued fails."""
        changes: dict[str, dict[str, str]] = {}
        for job in jobs:
            if job.id in self._runner.runs:
                changes[job.id] = {"abort": job.abort or why}
            elif job.state == "queued":
                changes[job.id] = {"state": "failed", "reason": why}

        def carry_out() -> object:
            for name, own in changes.items():
                if self._records.live[name].state in ENDED:
                    continue  # A link failed during the write, and that has ended it.
                self._records.update(name, now, **own)
                if name in self._runner.runs:
                    self._runner.instructed(name)
                else:
                    self._queue.remove(name, now)
            return answer

        rows = [(self._records.changed(name, now, own), False) for name, own in changes.items()]
        events: dict[int, HistoryEvent] = {}
        for job in (job for job in jobs if job.id in changes):
            text = f"cancel the {job.request.kind} {job.id}"
            events |= self._event(
                Happening(
                    "cancel", text, origin, of_job(job, self._ledger.network).flows, job=job.id
                ),
                now,
            )
        return _Staged(Batch(rows, events=events), carry_out)

    def _forget_switch(self, dpid: int) -> None:
        self._ledger.leftovers.switch_emptied(dpid)
        self._former_dpids.discard(dpid)
