"""Carrying out maintenance windows.

Each step compares a window's state with the time of day and the network. So a controller that was
down at a window's start or end catches up by the same means.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from math import inf

from hitless.model.errors import listing
from hitless.model.network import Arc, Network, Path
from hitless.rollout.control.homing import Homing, going_back
from hitless.rollout.control.launch import Launcher
from hitless.rollout.control.maintenance.feasibility import Rechecks
from hitless.rollout.control.queue import Queue
from hitless.rollout.history import Happening, elements_text, service_names
from hitless.rollout.intent.jobs import ENDED, HITLESS, Request
from hitless.rollout.intent.windows import Window, WindowState
from hitless.rollout.plan.tasks import Compute
from hitless.rollout.settings import RETRY
from hitless.rollout.state.bypasses import ON_THE_SWITCHES

log = logging.getLogger("hitless")

_LOOK_AGAIN = 0.1
_LONGEST_PAUSE = 60.0
_SECONDS_PER_FLOW = 0.002


def title(window: Window, network: Network) -> str:
    elements = elements_text(window.elements, network)
    return f"window {window.id} on {elements}"


class Scheduler:
    def __init__(self, launcher: Launcher, queue: Queue, homing: Homing, now: float) -> None:
        self._launcher, self._queue, self._homing = launcher, queue, homing
        self._ledger, self._observed = launcher.ledger, launcher.observed
        self._records, self._windows = launcher.records, launcher.ledger.windows
        self.rechecks = Rechecks(launcher)
        self._started_at = now
        self._due_at, self._version = -inf, -1
        self._jobs: dict[str, str] = {}
        """For each window, its latest job."""
        self._retry: dict[str, tuple[float, float]] = {}
        """For each, when it may start another, and the pause after that."""
        self._marks: dict[str, int] = {}
        """For each that is returning, when its links were asked to pass a probe."""

    @property
    def wake_at(self) -> float:
        is_news = self._version != self._windows.version
        return -inf if is_news else min(self._due_at, self.rechecks.wake_at)

    def look(self, now: float) -> list[Compute]:
        if (verdict := self.rechecks.take_verdict()) and verdict[0] in self._windows.all:
            self._judge(self._windows[verdict[0]], verdict[1], now)
        if now >= self._due_at or self._version != self._windows.version:
            self._due_at = min(
                (self._advance(window, now) for window in self._windows), default=inf
            )
            self._version = self._windows.version
        return self.rechecks.start(now)

    def job_ended(self, name: str, reason: str, now: float) -> None:
        """One that has not been done."""
        for window in self._windows:
            if self._jobs.get(window.id) == name and window.state in ("draining", "returning"):
                what = (
                    "cannot be emptied" if window.state == "draining" else "cannot return its flows"
                )
                self._warn(window, f"it {what}: {reason}", now)

    def _judge(self, window: Window, why_not: str, now: float) -> None:
        if window.state == "booked" and bool(why_not) != bool(window.warning):
            self._warn(window, why_not and f"it could no longer be done: {why_not}", now)

    def _advance(self, window: Window, now: float) -> float:
        """Returns when to look at it again."""
        clock = now + self._records.epoch
        has_ended = clock >= window.end
        if window.state == "booked":
            if has_ended:
                self._enter(window, "ended", "has passed with no controller to carry it out", now)
            elif clock < (begin_at := window.start - self._lead(window)):
                return min(begin_at - self._records.epoch, now + _LONGEST_PAUSE)
            else:
                self._enter(window, "draining", "is being emptied", now)
        elif has_ended and window.state != "returning":
            self._enter(window, "returning", "is over, and its flows are to return", now)
        elif not has_ended and window.state == "returning":
            self._enter(window, "draining", "has been extended", now)
        elif window.state == "returning":
            self._return(window, now)
        else:
            self._empty(window, now)
        is_quiet = self._windows[window.id].state == "ready" or self._windows[window.id].warning
        return now + (RETRY / 2 if is_quiet else _LOOK_AGAIN)

    def _lead(self, window: Window) -> float:
        """How long before its start it begins to be emptied."""
        moving = _SECONDS_PER_FLOW * len(self._ledger.flows) + 2 * self._observed.settings.timeout
        return window.options.time_limit + min(moving, 600)

    def _enter(self, window: Window, state: WindowState, text: str, now: float) -> None:
        self._retry.pop(window.id, None)
        self._marks.pop(window.id, None)
        self._tell(
            window._replace(state=state, warning=""),
            f"{title(window, self._ledger.network)} {text}",
            now,
        )

    def _warn(self, window: Window, warning: str, now: float) -> None:
        if warning != window.warning:
            text = f"{title(window, self._ledger.network)}: {warning or 'it can be done again'}"
            self._tell(window._replace(warning=warning), text, now)

    def _tell(self, window: Window, text: str, now: float) -> None:
        self._windows.put(window)
        log.log(logging.WARNING if window.warning else logging.INFO, "%s", text)
        moved = filter(None, map(self._ledger.flows.get, window.elements.moved))
        self._records.history.note(Happening("window", text, flows=service_names(moved)), now)

    def _may_start_a_job(self, window: Window, now: float) -> bool:
        is_busy = self._jobs.get(window.id) in self._records.live
        return not is_busy and now >= self._retry.get(window.id, (-inf,))[0]

    def _start(self, window: Window, request: Request, now: float) -> str:
        job = self._records.open(request, now)
        self._queue.add(job)
        pause = self._retry.get(window.id, (0, RETRY))[1]
        self._retry[window.id] = now + pause, min(2 * pause, _LONGEST_PAUSE)
        self._jobs[window.id] = job.id
        return job.id

    # Emptying

    def _empty(self, window: Window, now: float) -> None:
        elements, drain = window.elements, self._ledger.drains.in_force.get(window.drain)
        if window.drain in self._records.live:
            self._jobs[window.id] = window.drain
            self._warn_if_late(window, self._records.live[window.drain].reason, now)
        elif drain is None and self._may_start_a_job(window, now):
            origin = window.origin._replace(why=f"for the window {window.id}")
            request = Request(
                "drain", {}, elements.links, elements.switches, options=window.options
            )
            request = replace(request, transit=elements.transit, origin=origin)
            self._windows.put(window._replace(drain=self._start(window, request, now)))
        elif drain and (why := self._why_not_empty(window)):
            if window.state == "ready":
                self._enter(window, "draining", f"is no longer empty: {why}", now)
            else:
                self._warn_if_late(window, why, now)
        elif drain and window.state == "draining":
            self._enter(self._with_moved(window), "ready", "is empty. The work may begin", now)

    def _warn_if_late(self, window: Window, why: str, now: float) -> None:
        if why and now + self._records.epoch >= window.start:
            self._warn(window, f"it is not empty yet: {why}", now)

    def _with_moved(self, window: Window) -> Window:
        drain = self._ledger.drains.in_force.get(window.drain)
        moved = {**(drain.moved if drain else {}), **window.elements.moved}
        return window._replace(elements=window.elements._replace(moved=moved))

    def _arcs(self, window: Window) -> set[Arc]:
        elements, network = window.elements, self._ledger.network
        return network.arcs_of(elements.links, elements.switches) & network.link.keys()

    def _why_not_empty(self, window: Window) -> str:
        ledger, elements = self._ledger, window.elements
        switches = set(elements.switches) & ledger.network.switches.keys()
        links = ledger.network.arcs_of(elements.links, ()) & ledger.network.link.keys()

        def meets(path: Path, ends: Path) -> bool:
            passed = switches.intersection(path).difference(ends if elements.transit else ())
            return bool(passed) or not links.isdisjoint(pairwise(path))

        near = ledger.crossing(links, switches) - ledger.pending.keys()
        on = (
            n for n in near if n in ledger.unconfirmed or meets((f := ledger.flows[n]).path, f.ends)
        )
        if names := listing(sorted(on)):
            return f"{names} may still be on it"
        for bypass, record in ledger.bypasses.records.items():
            ends = [ledger.flows[name].ends for name in record.flows if name in ledger.flows]
            is_in_use = record.stage in ON_THE_SWITCHES and bypass.path
            if is_in_use and any(meets(bypass.path, own) for own in ends or [bypass.arc]):
                return f"the bypass {' → '.join(bypass.path)} still uses it"
        return ""

    # Returning

    def _return(self, window: Window, now: float) -> None:
        ledger, job = self._ledger, self._records.live.get(window.drain)
        if job and job.state not in ENDED:
            return  # What it has begun to move is returned afterwards.
        if window.drain in ledger.drains.in_force:
            if why := self._why_unsound(window, now):
                self._warn(window, f"it is waiting, as {why}", now)
            elif why is not None:
                self._windows.put(self._with_moved(window)._replace(warning=""))
                ledger.drains.lift(window.drain)
            return
        if self._jobs.get(window.id) in self._records.live:
            return
        goals, waiting = self._goals(window, now)
        paths, full = self._homing.with_room(goals)
        if paths and self._may_start_a_job(window, now):
            origin = HITLESS._replace(why=f"after the window {window.id}")
            self._start(window, going_back(paths, origin, window.options), now)
        elif not paths and (stuck := {**waiting, **full}):
            name, why = next(iter(stuck.items()))
            self._warn(window, f"{name} cannot return yet, as {why}", now)
        elif not paths:
            state: WindowState = "cancelled" if window.is_cancelled else "ended"
            self._enter(window, state, f"is {state}, and its flows have returned", now)

    def _why_unsound(self, window: Window, now: float) -> str | None:
        """Empty once its links and switches may be used again. None while that is being seen to."""
        observed, arcs = self._observed, self._arcs(window)
        links = {observed.network.link[arc] for arc in arcs}
        switches = sorted({end for link in links for end in link.ends})
        faults = (
            f"the link {link} {observed.links.faults.get(link.key)}"
            for link in links
            if link.key in observed.links.faults
        )
        is_starting = now < self._started_at + observed.settings.hold_down
        why = min(faults, default=None) or next(
            filter(None, map(observed.fault_of, switches)), None
        )
        is_held_down = any(now < observed.links.held_until.get(link.key, -inf) for link in links)
        if why or is_starting or is_held_down or not all(map(observed.is_in_sync, switches)):
            self._marks.pop(window.id, None)
            return None if is_starting else why
        if window.id not in self._marks:
            self._marks[window.id] = observed.probe(arcs, now)
        probes, mark = observed.probes, self._marks[window.id]
        return (
            None if any(probes.can_cross(a) and not probes.crossed(a, mark) for a in arcs) else ""
        )

    def _goals(self, window: Window, now: float) -> tuple[dict[str, Path], Mapping[str, str]]:
        """The flows that can go back, each with its path; and those that another window holds up.

        A flow goes home, or else to where it was. One that can do neither stays.
        """
        ledger, constraints = self._ledger, self._launcher.constraints(now)
        goals, waiting = dict[str, Path](), dict[str, str]()
        for name in set(self._homing.away).intersection(window.elements.moved):
            flow, (old, new) = ledger.flows[name], window.elements.moved[name]
            home = ledger.services[name].home
            if not (why := self._homing.obstacle(flow, home, constraints)):
                goals[name] = home
            elif any(
                ledger.drains.met_by(home, w.drain) != ledger.drains.met_by(home)
                for w in self._windows
            ):
                waiting[name] = why
            elif flow.path == new and not self._homing.obstacle(flow, old, constraints):
                goals[name] = old
        return dict(sorted(goals.items())), dict(sorted(waiting.items()))
