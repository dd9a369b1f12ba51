"""Carrying out maintenance windows.

Each look compares a window's state with the time of day and the network. So a controller that was
down at a window's start or end catches up by the same means.
"""

import logging
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf

from hitless.model.errors import listing
from hitless.model.network import Path
from hitless.rollout.changes import Inbox, News
from hitless.rollout.control.maintenance.feasibility import Rechecks
from hitless.rollout.control.queue import Queue
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import Happening, service_names, window_title
from hitless.rollout.intent.jobs import Ending, Request
from hitless.rollout.intent.windows import Window, WindowState
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan.returns import Returns, staying_text
from hitless.rollout.records import Records
from hitless.rollout.settings import RETRY
from hitless.rollout.state.bypasses import ON_THE_SWITCHES
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.work import Compute

log = logging.getLogger("hitless")

_TESTING_PERIOD = 0.1
_LONGEST_PAUSE = 60.0
_SECONDS_PER_FLOW = 0.002


@dataclass(slots=True)
class _Attempts:
    """What has been tried for a window in its present state."""

    job: str = ""
    not_before: float = -inf
    pause: float = RETRY
    probe_mark: int = 0


class Scheduler:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        queue: Queue,
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._exclusions, self._placements, self._queue = (
            ledger.exclusions,
            runner.placements,
            queue,
        )
        self.rechecks = Rechecks(ledger, observed, runner)
        self._endings = Inbox(records.job_ended)
        self._news = News(
            *observed.topics,
            ledger.exclusions.changed,
            ledger.exclusions.window_changed,
            ledger.bypasses.stage_changed,
            ledger.load_changed,
            records.clock_changed,
            runner.changed,
            runner.placements.came_to_rest,
        )
        self._attempts: dict[str, _Attempts] = {}
        self._due_at = inf

    @property
    def wake_at(self) -> float:
        if not self._exclusions.windows:
            return inf
        return -inf if self._news or self._endings else min(self._due_at, self.rechecks.wake_at)

    def look(self, now: float) -> list[Compute]:
        if (verdict := self.rechecks.take_verdict()) and verdict[0] in self._exclusions.windows:
            self._judge(self._exclusions.windows[verdict[0]], verdict[1], now)
        endings = self._endings.take()
        for ending in endings:
            self._job_ended(ending, now)
        if self._news.take() or endings or now >= self._due_at:
            times = [self._advance(window, now) for window in self._exclusions.open_windows()]
            self._due_at = min(times, default=inf)
        return self.rechecks.start(now)

    def _judge(self, window: Window, why_not: str, now: float) -> None:
        if window.state == "booked" and bool(why_not) != bool(window.warning):
            self._warn(window, why_not and f"it could no longer be done: {why_not}", now)

    def _job_ended(self, ending: Ending, now: float) -> None:
        for window in self._exclusions.open_windows() if ending.state != "done" else ():
            if window.state == "draining" and ending.job == window.drain:
                self._warn(window, f"it cannot be emptied: {ending.reason}", now)
            elif window.state == "returning" and ending.job == self._attempts_of(window).job:
                self._warn(window, f"it cannot return its flows: {ending.reason}", now)

    def _advance(self, window: Window, now: float) -> float:
        """Returns when to look at it again, if nothing changes before."""
        start, end = window.start - self._records.epoch, window.end - self._records.epoch
        if window.state == "booked":
            if now >= end:
                self._enter(window, "ended", "has passed with no controller to carry it out", now)
            elif now >= (begin_at := start - self._lead(window)):
                self._enter(window, "draining", "is being emptied", now)
            else:
                return min(begin_at, now + _LONGEST_PAUSE)
        elif window.state in ("draining", "ready"):
            if now < end:
                self._empty(window, now)
                return self._next_time(window, now, start, end)
            self._enter(window, "testing", "is over, and its flows are to return", now)
        elif now < end:
            self._enter(window, "draining", "has been extended", now)
        elif window.state == "testing":
            self._test(window, now)
            return now + _TESTING_PERIOD
        else:
            self._return(window, now)
        return self._next_time(window, now)

    def _next_time(self, window: Window, now: float, *times: float) -> float:
        retry_at = self._attempts[window.id].not_before if window.id in self._attempts else inf
        return min([time for time in (*times, retry_at, now + _LONGEST_PAUSE) if time > now])

    def _lead(self, window: Window) -> float:
        """How long before its start it begins to be emptied."""
        moving = _SECONDS_PER_FLOW * len(self._ledger.flows) + 2 * self._observed.settings.timeout
        return window.options.time_limit + min(moving, 600)

    def _enter(self, window: Window, state: WindowState, text: str, now: float) -> None:
        self._attempts.pop(window.id, None)
        self._tell(window._replace(state=state, warning=""), f" {text}", now)

    def _warn(self, window: Window, warning: str, now: float) -> None:
        if warning != window.warning:
            text = f": {warning or 'it can be done again'}"
            self._tell(window._replace(warning=warning), text, now)

    def _tell(self, window: Window, rest: str, now: float) -> None:
        self._exclusions.put_window(window)
        text = window_title(window, self._ledger.network) + rest
        log.log(logging.WARNING if window.warning else logging.INFO, "%s", text)
        moved = filter(None, map(self._ledger.flows.get, window.elements.moved))
        self._records.history.note(Happening("window", text, flows=service_names(moved)), now)

    def _attempts_of(self, window: Window) -> _Attempts:
        return self._attempts.setdefault(window.id, _Attempts())

    def _start(self, window: Window, request: Request, now: float) -> str | None:
        """Returns the job's id, unless it is too soon after the last."""
        attempts = self._attempts_of(window)
        if now < attempts.not_before:
            return None
        job = self._records.open(request, now)
        self._queue.add(job)
        attempts.job, attempts.not_before = job.id, now + attempts.pause
        attempts.pause = min(2 * attempts.pause, _LONGEST_PAUSE)
        return job.id

    # Emptying

    def _empty(self, window: Window, now: float) -> None:
        if job := self._records.live.get(window.drain):
            self._warn_if_late(window, job.reason if not job.ended else "", now)
            return
        names = self._placements.footprints(now).bound_for(window.elements)
        flows = listing(service_names(map(self._ledger.flows.__getitem__, names)))
        why = f"{flows} may still be on it" if flows else self._bypass_over(window)
        if window.state == "ready":
            if why:
                self._enter(window, "draining", f"is no longer empty: {why}", now)
        elif flows or not window.drain:
            if name := self._start(window, _drain_request(window), now):
                self._exclusions.put_window(window._replace(drain=name))
        elif why:
            self._warn_if_late(window, why, now)
        else:
            self._enter(window, "ready", "is empty. The work may begin", now)

    def _warn_if_late(self, window: Window, why: str, now: float) -> None:
        if why and now >= window.start - self._records.epoch:
            self._warn(window, f"it is not empty yet: {why}", now)

    def _bypass_over(self, window: Window) -> str:
        """Even an idle one counts, as a failure during the work would send packets into it."""
        flows, network = self._ledger.flows, self._ledger.network
        for bypass, record in self._ledger.bypasses.records.items():
            if record.stage in ON_THE_SWITCHES and bypass.path:
                ends = {flows[name].ends for name in record.flows if name in flows} or {bypass.arc}
                if any(window.elements.passed_by(pairwise(bypass.path), e, network) for e in ends):
                    return f"the bypass {' → '.join(bypass.path)} still uses it"
        return ""

    # Testing

    def _test(self, window: Window, now: float) -> None:
        """Its links and switches stay excluded until they are sound, and have passed a probe."""
        observed, elements, attempts = self._observed, window.elements, self._attempts_of(window)
        arcs = observed.network.arcs_of(elements.links, elements.switches)
        arcs, tables = arcs & observed.network.link.keys(), observed.tables.of
        links = {observed.network.link[arc] for arc in arcs}
        switches = sorted({end for link in links for end in link.ends})
        faults = sorted(filter(None, map(observed.links.blocked.get, arcs)))
        unfit = [s for s in switches if s in observed.unreachable or not tables[s].is_fit_for_flows]
        faults += filter(None, map(observed.fault_of, unfit))
        is_starting = now < observed.watched_since + observed.settings.hold_down
        is_held_down = any(now < observed.links.held_until.get(link.key, -inf) for link in links)
        if faults and not is_starting and now >= observed.awaits_switches_until():
            self._warn(window, f"it is waiting, as {faults[0]}", now)
        is_draining = window.drain in self._records.live
        if faults or unfit or is_starting or is_held_down or is_draining:
            attempts.probe_mark = 0
            return
        attempts.probe_mark = mark = attempts.probe_mark or observed.probe(arcs, now)
        if all(observed.probes.crossed(a, mark) or not observed.probes.can_cross(a) for a in arcs):
            self._exclusions.put_window(window._replace(state="returning", warning=""))

    # Returning

    def _return(self, window: Window, now: float) -> None:
        if self._attempts_of(window).job in self._records.live:
            return
        returns = Returns(self._ledger, Constraints(self._ledger, self._observed, now))
        goals, giving_up = self._goals(window, returns)
        free, swapping, staying = returns.prospects(goals)
        if free or swapping:
            request = returns.request(goals, window.options, f"after the window {window.id}")
            self._start(window, request, now)
        elif staying:
            name, why = min(staying.items())
            self._warn(window, f"{name} cannot return yet, as {why}", now)
        else:
            state: WindowState = "cancelled" if window.is_cancelled else "ended"
            outcome = "its flows have returned" if window.elements.moved else "it has moved no flow"
            outcome = "; ".join(staying_text(giving_up)) or outcome
            self._enter(window, state, f"is {state}, and {outcome}", now)

    def _goals(self, window: Window, returns: Returns) -> tuple[dict[str, Path], dict[str, str]]:
        """Where its flows are to go, and why the others cannot.

        A flow goes home, and waits for that if another window is in its way. Otherwise it goes to
        where it was. One that can do neither stays.
        """
        ledger, goals, giving_up = self._ledger, dict[str, Path](), dict[str, str]()
        for name in filter(ledger.is_away, window.elements.moved):
            flow, (old, new) = ledger.flows[name], window.elements.moved[name]
            home = ledger.services[name].home
            if not (why := returns.obstacle(flow, home)) or self._exclusions.has_a_window_on(home):
                goals[name] = home
            elif flow.path == new and not returns.obstacle(flow, old):
                goals[name] = old
            elif flow.path != old:
                giving_up[name] = why
        return goals, giving_up


def _drain_request(window: Window) -> Request:
    elements, origin = window.elements, window.origin._replace(why=f"for the window {window.id}")
    request = Request("drain", {}, elements.links, elements.switches, options=window.options)
    return replace(request, transit=elements.transit, origin=origin)
