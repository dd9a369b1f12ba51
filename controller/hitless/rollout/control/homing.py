"""Sending flows home without a new request.

With `--revert`, a flow goes once its home has been healthy for long enough. With or without that
option, a flow that a user's revert has left away goes if its home became free during that revert.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf

from hitless.model.errors import listing
from hitless.model.network import Path
from hitless.model.problem import Options
from hitless.rollout.changes import Inbox, News
from hitless.rollout.control.queue import Queue
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.jobs import HITLESS, Job
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan.returns import Returns
from hitless.rollout.records import Records
from hitless.rollout.settings import RETRY
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger

_LONGEST_PAUSE = 300.0
_SECONDS_PER_FLOW = 0.0005
"""Looking at every step of a large job would slow it, so each look is followed by a rest."""


class Homing:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        queue: Queue,
        earlier: "Homing | None",
    ) -> None:
        """`earlier` is the one before a reload, whose clocks go on."""
        self._ledger, self._observed, self._records = ledger, observed, records
        self._placements, self._queue = runner.placements, queue
        self._moved, self._jobs = Inbox(runner.placements.changed), Inbox(runner.changed)
        self._news = News(
            *observed.topics, ledger.exclusions.changed, ledger.load_changed, records.job_ended
        )
        self._away: set[str] = set()
        self._healthy_since: dict[Path, float] = earlier._healthy_since if earlier else {}
        self._due_at, self._rests_until = inf, -inf
        self._job, self._not_before, self._pause = "", -inf, RETRY

    @property
    def wake_at(self) -> float:
        if self._observed.settings.revert is None:
            return inf
        due_at = -inf if self._moved or self._news else self._due_at
        return max(due_at, self._rests_until, self._observed.awaits_switches_until())

    def look(self, now: float) -> None:
        for job in filter(None, map(self._records.live.get, self._jobs.take())):
            is_revert = job.request.partly and job.request.origin.actor != HITLESS.actor
            if is_revert and job.state == "done" and job.stranded:
                self._follow_up(job, now)
        if self._observed.settings.revert is None:
            self._moved.take()
        if now < self.wake_at:
            return
        self._news.take()
        self._away = set(filter(self._ledger.is_away, self._away.union(self._moved.take())))
        self._rests_until = now + _SECONDS_PER_FLOW * len(self._away)
        returns = Returns(self._ledger, Constraints(self._ledger, self._observed, now))
        times = self._times_to_go(returns, now)
        homes = self._homes_of(name for name, time in times.items() if time <= now)
        self._due_at = min((time for time in times.values() if time > now), default=inf)
        if self._job not in self._records.live:
            self._send_home(homes, returns, now)

    def _homes_of(self, names: Iterable[str]) -> dict[str, Path]:
        """The homes of those flows that are away, and that no job holds or is queued for."""
        asked = {name for job in self._queue.jobs for name in job.request.names}
        away = (name for name in names if self._ledger.is_away(name) and name not in asked)
        return {n: self._ledger.services[n].home for n in away if not self._placements.is_moving(n)}

    def _follow_up(self, job: Job, now: float) -> None:
        returns = Returns(self._ledger, Constraints(self._ledger, self._observed, now))
        homes = self._homes_of(job.stranded)
        if free := returns.prospects(homes).free:
            request = returns.request({name: homes[name] for name in free}, job.request.options, "")
            later = self._records.open(replace(request, origin=job.request.origin), now)
            self._queue.add(later)
            more = f"that has changed for {listing(free)}, so the reroute {later.id} follows"
            self._records.update(job.id, now, reason=f"{job.reason}; {more}")

    def _times_to_go(self, returns: Returns, now: float) -> dict[str, float]:
        """For each flow whose home is healthy, when it may go there."""
        ledger, observed = self._ledger, self._observed
        healthy_since, times = dict[Path, float](), {}
        for name in sorted(self._away):
            home = ledger.services[name].home
            if not returns.obstacle(ledger.flows[name], home):
                since = healthy_since[home] = self._healthy_since.get(home, now)
                links = (ledger.network.link[arc].key for arc in ledger.network.arcs_on(home))
                hold_downs = (observed.links.held_until.get(link, -inf) for link in links)
                times[name] = max([since + (observed.settings.revert or 0), *hold_downs])
        self._healthy_since = healthy_since
        return times

    def _send_home(self, homes: Mapping[str, Path], returns: Returns, now: float) -> None:
        free, swapping, _ = returns.prospects(homes)
        if not (free or swapping):
            self._pause = RETRY
        elif now < self._not_before:
            self._due_at = min(self._due_at, self._not_before)
        else:
            goals = {name: homes[name] for name in free + swapping}
            request = returns.request(goals, Options(detours=True), "going home")
            job = self._records.open(request, now)
            self._queue.add(job)
            # The pause grows for as long as flows are left, as their job has then failed.
            self._job, self._not_before = job.id, now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
