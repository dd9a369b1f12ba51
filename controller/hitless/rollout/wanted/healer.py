"""With --heal: asking again and again which flows are not delivered, and finding each a way.

It waits for no event in particular. A hurt flow is looked at after every change and on a timer,
whatever became of earlier attempts. Each flow gets a job of its own, so none waits for another.
"""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import inf
from typing import TypeVar

from hitless.model.errors import Refused, UnsafeSchedule, listing
from hitless.model.network import Path
from hitless.model.problem import Options
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import CUT_OFF, FULL, Proposal, nowhere_text, plan_drain
from hitless.rollout.jobs import Request
from hitless.rollout.ledger import Ledger
from hitless.rollout.moves.rounds import Run
from hitless.rollout.seen.probes import DOUBT
from hitless.rollout.settings import RETRY
from hitless.rollout.wanted.launch import Launcher
from hitless.rollout.wanted.outlook import Outlook
from hitless.rollout.wanted.tasks import Compute, Task

_Result = TypeVar("_Result")

_HEAL = Request("heal")
_MAKING_ROOM = Options(time_limit=2.0, detours=True)
_SEARCHES_AT_ONCE = 24
_LOOK_AGAIN = 0.05
_SECONDS_A_SEARCH = 0.01
_FREE_ATTEMPTS = 8
_NO_SCHEDULE = "no safe way onto another path has been found"


@dataclass(slots=True)
class _Case:
    """What has been tried for a flow since it was hurt."""

    why: str
    obstacle: str = ""
    attempts: int = 0
    searched_at: float = -inf
    searched_with: tuple[int, int] = (-1, -1)
    """The versions of the sight and of the ledger."""
    not_before: float = -inf


class Healer:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self._ledger, self._sight = launcher, launcher.ledger, launcher.sight
        self._runner = launcher.runner
        self.wake_at = inf
        self._cases: dict[str, _Case] = {}
        self._surveyed: object = None
        self._version = -1
        self._planning: tuple[str, Ledger, float] | None = None
        self._planned: tuple[object, float] = None, -inf

    def obstacle(self, name: str) -> str:
        """Why the flow cannot be healed now, if that is known."""
        return self._cases[name].obstacle if name in self._cases else ""

    def is_planning(self, name: str) -> bool:
        return self._planning is not None and self._planning[0] == name

    def look(self, now: float) -> list[Compute]:
        sight, runner = self._sight, self._runner
        version = sight.changes + runner.version
        if not sight.settings.heal or (version == self._version and now < self.wake_at):
            return []
        self._version, outlook = version, Outlook(self._launcher, now)
        self._survey(outlook)
        self.wake_at = now + _LOOK_AGAIN if self._cases or sight.away else inf
        for run in list(runner.runs.values()) if self._cases else ():
            held = sorted(self._cases.keys() & run.course.changes.keys())
            is_better_taken = partial(self._is_better_taken, outlook, run)
            if names := [name for name in held if self._alone(is_better_taken, name, now)]:
                who = "another heal" if run.request.kind == "heal" else "a heal"
                why = f"{who} took over {listing(names)}, as {self._cases[names[0]].why}"
                runner.let_go(run, names, why, now)
        due = [n for n in self._cases if not runner.is_held(n) and self._is_due(n, now)]
        due.sort(key=lambda n: (self._cases[n].searched_at, -self._ledger.flows[n].demand, n))
        heal = partial(self._heal, outlook, now=now)
        newly = [name for name in due[:_SEARCHES_AT_ONCE] if self._alone(heal, name, now)]
        for obstacle in dict.fromkeys(self._cases[name].obstacle for name in newly):
            stranded = tuple(name for name in newly if self._cases[name].obstacle == obstacle)
            job, reason = self._launcher.records.open(_HEAL, now), nowhere_text(stranded, obstacle)
            failure = {"state": "failed", "reason": reason, "stranded": stranded}
            self._launcher.records.update(job.id, now, **failure)
        if len(due) > _SEARCHES_AT_ONCE:
            self.wake_at = now
            return []
        return self._make_room(outlook, now)

    def _alone(self, work: Callable[[str], _Result], name: str, now: float) -> _Result | None:
        """Do some work for one flow. If that raises, only this flow waits to be tried again."""
        with self._runner.setbacks.contained(f"healing {name}", now):
            return work(name)
        case = self._cases.setdefault(name, _Case(""))
        case.obstacle, case.not_before = "its heal has met an internal error", now + RETRY
        return None

    def _survey(self, outlook: Outlook) -> None:
        """No flow is turned onto anything broken, so only a change can hurt one that was well."""
        names = set(self._cases)
        situation = self._sight.changes, outlook.given_up, tuple(self._ledger.drains)
        if situation != self._surveyed:
            self._surveyed = situation
            names |= outlook.suspects()
            names.update(self._ledger.pending if self._ledger.drains else ())
        elif self._sight.wiring.faults or outlook.given_up:
            names.update(self._ledger.loose)
        for run in filter(self._runner.is_stalled, self._runner.runs.values()):
            names |= self._ledger.pending.keys() & run.course.changes.keys()
        for name in sorted(names):
            self._alone(partial(self._judge, outlook), name, outlook.now)

    def _judge(self, outlook: Outlook, name: str) -> None:
        if why := outlook.hurt(name):
            self._cases.setdefault(name, _Case(why)).why = why
        elif name not in self._runner.holder:
            self._cases.pop(name, None)
        elif name in self._cases:
            self._cases[name].why = ""  # It is on its way, but may yet be handed back.

    def _is_due(self, name: str, now: float) -> bool:
        case = self._cases[name]
        if now < case.not_before or not case.why:
            return False
        if not case.obstacle or case.searched_with[0] != self._sight.changes:
            return True
        # Room may appear with any job that ends, and hold-downs run out unannounced.
        roomier = case.obstacle == FULL and case.searched_with[1] != self._ledger.version
        pause = max(
            _LOOK_AGAIN if roomier else 4 * _LOOK_AGAIN, len(self._cases) * _SECONDS_A_SEARCH
        )
        return now >= case.searched_at + pause

    def _is_better_taken(self, outlook: Outlook, run: Run, name: str) -> bool:
        """Whether the job that holds a hurt flow will not mend it soon, and a heal can."""
        change, case = run.course.changes[name], self._cases[name]
        goal = (change.before or change.after) if run.abort else change.after
        if not case.why or goal is None or self._launcher.records.live[run.id].adds_flow:
            return False
        if outlook.now < case.not_before:
            return False
        stuck = self._runner.is_stalled(run) or bool(outlook.spoils(goal, goal.path))
        if not stuck:
            # Patience doubles, so that a way through switches that are merely slow wins in the end.
            if outlook.now < run.waiting_since + DOUBT * 2 ** (max(case.attempts - 1, 0) / 2):
                return False
            doubts = (
                *map(outlook.doubts_switch, run.awaited),
                *map(outlook.doubts, run.awaited_arcs),
            )
            if not any(doubts):
                return False
        # A user's job may be holding the room for other flows, which the heal can then take back.
        hopeful = stuck and not run.request.is_own
        load = None if hopeful else outlook.load(name, self._runner.reserves[run.id])
        path = outlook.path_for(name, load, beyond_doubt=not stuck)
        return bool(path) and (stuck or path != goal.path)

    def _heal(self, outlook: Outlook, name: str, now: float) -> bool:
        """True if the flow has just turned out to have nowhere to go."""
        case, began = self._cases[name], time.perf_counter()
        known = case.obstacle
        if self._runner.is_held(name):
            return False  # It has just set off with its circuit's other direction.
        if path := outlook.path_for(name, outlook.load(name)) or self._evict(outlook, name, now):
            tasks, flow = self._launcher.tasks(now), self._ledger.flows[name]
            started = self._start(tasks.quickly(flow, path), began, now)
            installed = [own for own in flow.with_twin(()) if own not in self._ledger.pending]
            if not started and installed and outlook.may_start_afresh(name):
                # From nowhere, every path is safe to take.
                started = self._start(tasks.in_order(dict.fromkeys(installed, ())), began, now)
            case.obstacle, case.attempts = "" if started else _NO_SCHEDULE, case.attempts + started
            if case.attempts > _FREE_ATTEMPTS:
                case.not_before = now + RETRY
        else:
            has_way = outlook.path_for(name, None)
            case.obstacle = FULL if has_way else outlook.rule_in_the_way(name) or CUT_OFF
        case.searched_at, case.searched_with = now, (self._sight.changes, self._ledger.version)
        return case.obstacle not in ("", _NO_SCHEDULE, known)

    def _start(self, task: Task, began: float, now: float) -> bool:
        """False if the quick schedule would skip a waypoint, or a circuit get in its own way."""
        with suppress(UnsafeSchedule):
            if (proposal := task.work(NO_TIME)).plan.has_schedule:
                self._launcher.launch_own(_HEAL, proposal, time.perf_counter() - began, now)
                return True
        return False

    def _evict(self, outlook: Outlook, name: str, now: float) -> Path:
        """Take back what a stalled job has set aside and is not using, if that makes a way."""
        runner = self._runner
        for run in [run for run in runner.runs.values() if runner.is_stalled(run)]:
            if not outlook.path_for(name, None):
                break
            draft = self._ledger.draft()
            for held, stance in runner.consider(run, run.course.changes, draft).stances.items():
                # A flow's other ways are cleared once it is let go, if its switches can show that.
                if stance and self._sight.away.keys().isdisjoint(stance.flow.path):
                    draft.put(held, stance._replace(loose=()))
            freed = {arc: rate - draft.load[arc] for arc, rate in self._ledger.load.items()}
            if path := outlook.path_for(name, outlook.load(name, freed)):
                load, capacity = outlook.load(name), self._ledger.network.capacity
                ways = (flow := draft.flows[name]).with_twin(path).values()
                arcs = (arc for way in ways for arc in pairwise(way))
                full = {arc for arc in arcs if load[arc] + flow.demand > capacity[arc]}
                parts = (item for parts in run.course.rounds for item in parts.items())
                names = {held for held, part in parts if not full.isdisjoint(part.during)}
                why = f"a heal of {name} needs the capacity"
                runner.let_go(run, names or run.course.changes, why, now)
                return outlook.path_for(name, outlook.load(name))
        return ()

    def _make_room(self, outlook: Outlook, now: float) -> list[Compute]:
        """Have a worker plan for the flows that have a way, but cannot just take it."""
        names = [n for n, case in self._cases.items() if case.obstacle in (FULL, _NO_SCHEDULE)]
        state, (tried, at) = (self._sight.changes, self._ledger.version), self._planned
        patience = self._sight.settings.hold_down if state == tried else 0
        if not names or self._planning or now < at + max(patience, RETRY):
            return []
        if any(run.request.kind == "heal" for run in self._runner.runs.values()):
            return []  # Those may yet leave room.
        traffic = self._launcher.tasks(now).traffic(outlook.closed_to(names))
        broken = outlook.broken_arcs, outlook.given_up
        work = partial(plan_drain, traffic, *broken, _MAKING_ROOM, partly=True, verify=False)
        self._planning, self._planned = (
            (secrets.token_hex(6), self._ledger.draft(), now),
            (state, now),
        )
        return [Compute(self._planning[0], Task(work, _MAKING_ROOM.time_limit, False), urgent=True)]

    def planned(self, name: str, result: object, now: float) -> None:
        if not self._planning or self._planning[0] != name:
            return
        (_, earlier, began), self._planning = self._planning, None
        if isinstance(result, Proposal) and result.plan.has_schedule and result.paths:
            names = set(self._ledger.together([*result.paths, *result.plan.detours]))
            same = all(earlier.stance(name) == self._ledger.stance(name) for name in names)
            if same and names.isdisjoint(self._runner.holder):
                with suppress(Refused, UnsafeSchedule):
                    self._launcher.launch_own(_HEAL, result, now - began, now)
