"""With `--heal`, moving flows off paths that have a fault, even if a bypass still delivers them.

An event puts the flows that it may touch into a work queue, by name. Each step takes a bounded
number out, judges each afresh, and heals those that need it together. A flow that cannot be
healed stays a *case*, and is queued again when something changes and on a timer. So a missed event
costs only time, and an error puts back one flow alone.
"""

import logging
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from hitless.model.errors import Refused, UnsafeSchedule, listing
from hitless.model.network import Arc
from hitless.model.problem import Options
from hitless.planning.paths.drains import FULL, Proposal, nowhere_text, plan_drain
from hitless.rollout.changes import Inbox, News
from hitless.rollout.control.healing.affected import Affected
from hitless.rollout.control.healing.alternatives import Alternatives
from hitless.rollout.control.healing.batch import HEAL, NO_SCHEDULE, Heal, HealBatch, together
from hitless.rollout.control.healing.preemption import Preemption
from hitless.rollout.control.launch import Launcher
from hitless.rollout.control.queue import Queue
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import service_names
from hitless.rollout.intent.jobs import Origin, Request
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.probing.lines import DOUBT
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.records import Records
from hitless.rollout.settings import RETRY
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.work import Compute, Task

log = logging.getLogger("hitless")

_MAKING_ROOM = Options(time_limit=2.0, detours=True)
_FLOWS_PER_STEP = 250
_COST_OF_A_SEARCH = 4
"""A search for a path costs about as much as healing this many flows that share it."""
_SHORTEST_PATROL, _SECONDS_PER_CASE = 0.05, 0.0005
_SEARCH_AGAIN = 0.2
"""Hold-downs and doubts run out unannounced, so a flow with no way is tried this often."""
_FREE_ATTEMPTS = 8
_MOST_CAUSES = 4
_INTERNAL_ERROR = "its heal has met an internal error"


@dataclass(slots=True)
class _Case:
    """What has been tried for a flow since it was found to be affected."""

    why: str
    obstacle: str = ""
    attempts: int = 0
    searched_at: float = -inf
    not_before: float = -inf


class _Step:
    """The network as one step sees it, and what that step has decided so far."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, runner: Runner, began: float, now: float
    ) -> None:
        self.now, self.began = now, began
        self.constraints = Constraints(ledger, observed, now)
        self.footprints = runner.placements.footprints(now)
        self.tasks = Tasks(ledger, observed, runner.placements.holder.keys(), now)
        self.affected = Affected(ledger, observed, runner, now)
        alternatives = Alternatives(ledger, observed, self.footprints, now)
        self.batch = HealBatch(ledger, self.tasks, alternatives)
        self.preemption = Preemption(ledger, observed, runner, self.affected, alternatives, now)
        self.taken: dict[Run, list[str]] = {}
        self.stranded: dict[str, list[str]] = {}
        """The flows that have newly been found to have no way, by the obstacle."""


def _heal_as(why: str) -> Request:
    return replace(HEAL, origin=Origin(why=why))


class Healer:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        launcher: Launcher,
        queue: Queue,
        errors: InternalErrors,
        stopwatch: Callable[[], float],
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._runner, self._placements, self._launcher = runner, runner.placements, launcher
        self._requests, self._errors, self._stopwatch = queue, errors, stopwatch
        self._came_to_rest = Inbox(runner.placements.came_to_rest)
        self._network_news = News(*observed.topics, ledger.exclusions.changed)
        self._job_news = News(ledger.load_changed, runner.changed)
        self._news_since_planning = News(*observed.topics, ledger.load_changed)
        self._cases: dict[str, _Case] = {}
        self._queue: dict[str, None] = {}
        self._given_up: set[str] = set()
        self._patrol_at = inf
        self._load_when_full: dict[Arc, int] = {}
        """The ledger's load when a flow last found no room. Empty if none is waiting for room."""
        self._planning: tuple[str, Ledger, float] | None = None
        self._result: object = None
        self._planned_at = -inf

    @property
    def wake_at(self) -> float:
        if not self._observed.settings.heal:
            return inf
        has_news = self._came_to_rest or self._network_news or self._job_news
        return -inf if has_news or self._queue or self._result is not None else self._patrol_at

    def obstacle(self, name: str) -> str:
        """Why the flow cannot be healed now, if that is known."""
        return self._cases[name].obstacle if name in self._cases else ""

    @property
    def has_backlog(self) -> bool:
        return bool(self._queue)

    def is_about_to_heal(self, name: str) -> bool:
        return name in self._queue and name in self._cases

    def is_planning(self, name: str) -> bool:
        return self._planning is not None and self._planning[0] == name

    def look(self, now: float) -> list[Compute]:
        is_due, came_to_rest = now >= self.wake_at, self._came_to_rest.take()
        if not is_due:
            return []
        self._job_news.take()
        step = _Step(self._ledger, self._observed, self._runner, self._stopwatch(), now)
        if self._result is not None:
            self._take_result(now)
        self._enqueue(came_to_rest, step)
        self._notice_changes(step)
        computes = []
        if now >= self._patrol_at and not self._queue:
            computes = self._make_room(step)
            self._patrol(step)
        if self._queue:
            self._work(step)
        self._notice_room(step)
        is_watchful = self._cases or self._observed.unreachable or self._runner.stalled
        if self._patrol_at == inf and is_watchful:
            self._patrol_at = now + max(_SHORTEST_PATROL, len(self._cases) * _SECONDS_PER_CASE)
        return computes

    # Filling the queue

    def _enqueue(self, names: Iterable[str], step: _Step) -> None:
        """Flows that are down go first, then by priority, and then those that need most room."""
        flows, bypassing = self._ledger.flows, self._ledger.bypassing

        def rank(name: str) -> tuple[bool, int, int, str]:
            if (flow := flows.get(name)) is None:
                return False, 0, 0, name
            is_bypassed = name in bypassing and not step.footprints.deliveries.cut_off(
                flow, flow.path
            )
            return is_bypassed, -flow.terms.priority, -flow.demand, name

        self._queue.update(dict.fromkeys(sorted(names, key=rank)))

    def _enqueue_afresh(self, names: Iterable[str], step: _Step) -> None:
        """These may be more urgent than the backlog, so the whole queue is put in order again."""
        backlog, self._queue = self._queue, {}
        self._enqueue({*backlog, *names}, step)

    def _notice_changes(self, step: _Step) -> None:
        """No flow is moved onto anything broken, so only a change can affect one that was well."""
        if self._network_news.take() or step.constraints.given_up != self._given_up:
            self._given_up = step.constraints.given_up
            pending = self._ledger.pending if self._ledger.exclusions else {}
            self._enqueue_afresh({*step.affected.suspects(), *self._cases, *pending}, step)

    def _notice_room(self, step: _Step) -> None:
        """Retry the flows that lacked room. Call it after the step has emptied the queue."""
        before, load = self._load_when_full, self._ledger.load
        if not self._queue and any(load[arc] < rate for arc, rate in before.items()):
            self._load_when_full = {}
            self._enqueue((n for n, case in self._cases.items() if case.obstacle == FULL), step)

    def _patrol(self, step: _Step) -> None:
        """Look again at the flows that have no way, and at those whose job is slow."""
        self._patrol_at, now, runner = inf, step.now, self._runner
        for run in list(runner.runs.values()):
            if run not in runner.stalled and now < run.waiting_since + DOUBT:
                continue
            if names := step.preemption.held_up_by_others(run):
                why = f"another heal took over {self._named(names)}, as this one is slow"
                runner.release_flows(run, names, why, now)
            held = run.schedule.changes.keys()
            self._enqueue((held & self._cases.keys()) | (held & self._ledger.pending.keys()), step)
        resting = (item for item in self._cases.items() if item[0] not in self._placements.holder)
        self._enqueue((n for n, case in resting if now >= case.searched_at + _SEARCH_AGAIN), step)
        self._enqueue(self._came_to_rest.take(), step)

    # Emptying it

    def _work(self, step: _Step) -> None:
        now, done = step.now, list[str]()
        batch, preemption = step.batch, step.preemption
        for name in self._queue:
            effort = max(len(done), len(batch.names))
            if (
                effort + _COST_OF_A_SEARCH * (batch.searches + preemption.searches)
                >= _FLOWS_PER_STEP
            ):
                break
            done.append(name)
            try:
                self._consider(name, step)
            except Exception as error:
                self._note_error(name, error, now)
        for name in done:
            del self._queue[name]
        for heals in batch.jobs:
            self._start(heals, step)
        for run, names in step.taken.items():
            self._take(run, names, now)
        for obstacle, names in step.stranded.items():
            # The failed record only tells operators. The flows are still tried again.
            services = service_names(map(self._ledger.flows.__getitem__, names))
            job, reason = self._records.open(HEAL, now), nowhere_text(services, obstacle)
            self._records.update(job.id, now, state="failed", reason=reason, stranded=tuple(names))
        if released := self._came_to_rest.take():
            self._enqueue_afresh(released, step)

    def _consider(self, name: str, step: _Step) -> None:
        if name in step.batch.names:
            return  # It is setting off with its circuit's other direction.
        why, run, now = step.affected.why(name), self._placements.holder.get(name), step.now
        if not why:
            if not run:  # A flow that is on its way may yet be handed back.
                self._cases.pop(name, None)
            return
        case = self._cases.setdefault(name, _Case(why))
        case.why = why
        if now < case.not_before:
            return
        if case.attempts > _FREE_ATTEMPTS and self._requests.waits_for_own_work:
            return  # Heals that keep failing must not starve a user's request.
        if run and step.preemption.is_better_taken(run, name, case.attempts):
            step.taken.setdefault(run, []).append(name)
        elif run and step.preemption.is_better_undone(run, name):
            self._runner.turn_back(run, self._records.live[run.id].reason or why, now)
        elif not self._placements.is_moving(name):
            self._find_way(name, case, step)

    def _find_way(self, name: str, case: _Case, step: _Step) -> None:
        service = step.footprints.of_service(name)
        obstacle = step.batch.add(service)
        if obstacle == FULL and step.preemption.take_room_for(name, step.batch.added):
            step.batch.forget_searches()
            obstacle = step.batch.add(service)
        if obstacle == FULL and not self._load_when_full:
            self._load_when_full = dict(self._ledger.load)
        if obstacle not in ("", NO_SCHEDULE, case.obstacle):
            step.stranded.setdefault(obstacle, []).append(name)
        case.obstacle, case.searched_at = obstacle, step.now

    def _start(self, heals: list[Heal], step: _Step) -> None:
        """Start them as one job. If that fails, halve them until the flow at fault is found."""
        launcher, now = self._launcher, step.now
        try:
            causes = dict.fromkeys(self._cases[heal.names[0]].why for heal in heals)
            request = _heal_as(listing(causes, _MOST_CAUSES))
            launcher.launch_own(request, together(heals), self._stopwatch() - step.began, now)
        except Exception as error:
            if len(heals) > 1:
                self._start(heals[: len(heals) // 2], step)
                self._start(heals[len(heals) // 2 :], step)
            elif isinstance(error, Refused | UnsafeSchedule):
                self._cases[heals[0].names[0]].obstacle = NO_SCHEDULE
            else:
                self._note_error(heals[0].names[0], error, now)
            return
        for heal in heals:
            case = self._cases[heal.names[0]]
            case.attempts += 1
            if case.attempts > _FREE_ATTEMPTS:
                case.not_before = now + RETRY

    def _take(self, run: Run, names: list[str], now: float) -> None:
        """Release flows from their job. They then come back through the queue."""
        if names := [name for name in names if self._placements.holder.get(name) is run]:
            who = "another heal" if run.request.kind == "heal" else "a heal"
            why = f"{who} took over {self._named(names)}, as {self._cases[names[0]].why}"
            with self._errors.contained(f"healing {self._named(names)}", now):
                self._runner.supersede(run, names, why, now)

    def _named(self, names: list[str]) -> str:
        return listing(service_names(map(self._ledger.flows.__getitem__, names)))

    def _note_error(self, name: str, error: Exception, now: float) -> None:
        self._errors.note(f"healing {name}", error, now)
        case = self._cases.setdefault(name, _Case(""))
        case.obstacle, case.not_before = _INTERNAL_ERROR, now + RETRY

    # Moving other flows aside

    def _make_room(self, step: _Step) -> list[Compute]:
        """Have a worker plan for the flows that have a way, but cannot just take it."""
        now = step.now
        patience = 0 if self._news_since_planning else self._observed.settings.hold_down
        if self._planning or now < self._planned_at + max(patience, RETRY):
            return []
        if any(run.request.kind == "heal" for run in self._runner.runs.values()):
            return []  # Those may yet leave room.
        waiting = (n for n, case in self._cases.items() if case.obstacle in (FULL, NO_SCHEDULE))
        if not (names := [name for name in waiting if name in self._ledger.flows]):
            return []
        constraints = step.constraints
        placements = [own for name in names for own in step.footprints.of_service(name)]
        traffic = step.tasks.traffic(constraints.closed_to_all(placements))
        given_up = constraints.given_up
        broken = self._ledger.network.arcs_of((), given_up) | constraints.closed(Cause.FAULT)
        work = partial(
            plan_drain, traffic, broken, given_up, _MAKING_ROOM, partly=True, verify=False
        )
        self._planning = secrets.token_hex(6), self._ledger.draft(), now
        self._planned_at = now
        self._news_since_planning.take()
        return [Compute(self._planning[0], Task(work, _MAKING_ROOM.time_limit, False), urgent=True)]

    def planned(self, name: str, result: object) -> None:
        if self.is_planning(name):
            self._result = result

    def _take_result(self, now: float) -> None:
        assert self._planning is not None
        (_, earlier, began), result = self._planning, self._result
        self._planning = self._result = None
        if isinstance(result, Exception):
            log.warning("no room can be made for heals: %s", result)
        elif isinstance(result, Proposal) and result.plan.has_schedule and result.paths:
            names = self._ledger.together([*result.paths, *result.plan.detours])
            is_current = all(earlier.placement(n) == self._ledger.placement(n) for n in names)
            if is_current and self._placements.holder.keys().isdisjoint(names):
                request = _heal_as("making room for flows that need another path")
                with suppress(Refused, UnsafeSchedule):
                    self._launcher.launch_own(request, result, now - began, now)
