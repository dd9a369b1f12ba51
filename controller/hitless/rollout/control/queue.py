"""Users' requests, from when they are accepted until they start.

Each starts as soon as it shares no flow and competes for no capacity with one ahead of it. So the
outcome is what one at a time would give, except that a stalled job may be passed, or preempted.
"""

import logging
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from functools import partial
from math import inf

from hitless.model.errors import HitlessError, Refused, Unavailable, quote
from hitless.model.network import Arc
from hitless.model.schedule import Plan
from hitless.planning.budget import NO_TIME
from hitless.rollout.changes import News
from hitless.rollout.control.launch import Launcher
from hitless.rollout.execute.progress import progress_of
from hitless.rollout.execute.release import Release
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.jobs import Job, Request
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observer import Observer
from hitless.rollout.plan.admission import to_take_off
from hitless.rollout.plan.claims import EVERYTHING, Ahead, Claim, Rival, claim_of, partners_of
from hitless.rollout.plan.prepare import Prepared, prepare
from hitless.rollout.records import Records
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.work import Compute

log = logging.getLogger("hitless")

MAX_QUEUE = 256
_STARTS_AT_ONCE = 32


@dataclass(slots=True)
class _Entry:
    job: Job
    claim: Claim | None = None
    """What it is taken to need while it waits or is planned."""
    exact: dict[bool, Claim] = field(default_factory=dict)
    """What it needs once its turn has come, by whether its flows are settled."""
    seen: bool = False
    planning_since: float | None = None
    planned_from: Ledger | None = None
    result: object = None
    """What was prepared, or an exception."""
    seconds: float = 0.0
    overtaken: bool = False
    """Once a plan of its has gone stale, nothing passes it again."""
    no_room_beside: frozenset[str] = frozenset()
    has_taken_off: bool = False
    waits_for_own_work: bool = False


class Queue:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        launcher: Launcher,
        observer: Observer,
        stopwatch: Callable[[], float],
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._runner, self._placements, self._launcher = runner, runner.placements, launcher
        self._observer, self._stopwatch = observer, stopwatch
        self._entries: dict[str, _Entry] = {}
        self._came_to_rest = News(runner.placements.came_to_rest)
        self._news = News(runner.changed, *observed.topics)
        self._due_at = inf

    @property
    def wake_at(self) -> float:
        return -inf if self._entries and (self._came_to_rest or self._news) else self._due_at

    @property
    def jobs(self) -> list[Job]:
        return [entry.job for entry in self._entries.values()]

    @property
    def waits_for_own_work(self) -> bool:
        """Whether a request waits only for heals and installs, or is being planned."""
        entries = self._entries.values()
        return any(own.waits_for_own_work or own.planning_since is not None for own in entries)

    def is_planning(self, name: str) -> bool:
        return name in self._entries and self._entries[name].planning_since is not None

    def is_undecided(self, name: str) -> bool:
        """Whether it will soon have started or failed, unless it turns out to have to wait."""
        return self.is_planning(name) or (name in self._entries and not self._entries[name].seen)

    def check_room(self, request: Request, ahead: int) -> None:
        """`ahead` counts the requests that are being saved."""
        if len(self._entries) + ahead >= MAX_QUEUE and request.kind != "drain":
            raise Unavailable(f"the queue is at its limit of {MAX_QUEUE} requests. Try again later")

    def add(self, job: Job) -> None:
        self._entries[job.id], self._due_at = _Entry(job), -inf

    def remove(self, name: str, now: float) -> None:
        """If it was to move a circuit's end, the job that takes that circuit off is ended too."""
        entry, self._due_at = self._entries.pop(name), -inf
        holder = self._placements.holder
        run = holder.get(entry.job.request.names[0]) if entry.has_taken_off else None
        if run and run.request.takes_off:
            why = f"the put {name} was cancelled"
            self._runner.release_flows(run, run.schedule.changes, why, now)

    def planned(self, name: str, result: object, now: float) -> None:
        if (entry := self._entries.get(name)) and entry.planning_since is not None:
            entry.result, entry.seconds, self._due_at = result, now - entry.planning_since, -inf

    def look(self, now: float) -> list[Compute]:
        """Start, or begin to plan, every request that nothing holds up."""
        if now < self.wake_at:
            return []
        if self._came_to_rest.take():
            for entry in self._entries.values():
                entry.exact.clear()
        self._news.take()
        self._due_at = inf
        ahead, computes, starts = Ahead(self._ledger), list[Compute](), 0
        for run in self._runner.runs.values():
            ahead.add_run(run, run in self._runner.stalled)
        for name, entry in list(self._entries.items()):
            if starts >= _STARTS_AT_ONCE:
                self._due_at = now
                break
            try:
                stalled = self._consider(entry, ahead, computes, now)
            except HitlessError as error:
                self._fail(name, str(error), now)
            except Exception as error:
                log.exception("%s met an internal error", name)
                self._fail(name, f"internal error: {error!r}", now)
            if name in self._entries:
                assert entry.claim is not None
                ahead.add(entry.claim, Rival(name, stalled))
                continue
            starts += 1
            if started := self._runner.runs.get(name):
                ahead.add_run(started, False)
        return computes

    def _consider(self, entry: _Entry, ahead: Ahead, computes: list[Compute], now: float) -> str:
        """Returns the stalled job that holds it up, if it stays queued for one."""
        request, runner = entry.job.request, self._runner
        if entry.planning_since is not None and entry.result is None:
            return ""
        footprints = self._placements.footprints(now)
        if entry.claim is None or request.kind == "drain":
            entry.claim = claim_of(request, self._ledger, footprints, settled=False)
        if not self._has_come(self._observed.awaits_switches_until(), now):
            return self._hold(entry, [], "the switches to connect", now)
        # A drain is often the way out of a stall, so it does not queue behind what that holds up.
        sharing = [r for r in ahead.sharing(entry.claim._replace(adds={})) if _counts(r, request)]
        if sharing:
            return self._hold(entry, sharing, "an earlier request on the same flows", now)
        held: dict[Run, list[str]] = {}
        holder = self._placements.holder
        for name in holder.keys() & entry.claim.flows:
            held.setdefault(holder[name], []).append(name)
        kept = [run for run, names in held.items() if not self._may_take(entry, run, names, now)]
        if kept:
            rivals = [Rival(run.id, run.id if run in runner.stalled else "") for run in kept]
            return self._hold(entry, rivals, "the {} reroute {}, which holds its flows", now)
        claim = self._claim_now(entry, not held, now)
        moving = (holder[name] for name in holder.keys() & claim.partners)
        if rivals := [Rival(run.id) for run in moving if run not in runner.stalled]:
            return self._hold(entry, rivals, "", now)
        claim = claim._replace(anywhere=EVERYTHING) if entry.overtaken else claim
        contested = ahead.competing(claim)
        rivals = [rival for found in contested.values() for rival in found] + ahead.sharing(claim)
        stalls = frozenset(rival.stalled for rival in rivals)
        if "" in stalls or (stalls and stalls == entry.no_room_beside):
            return self._hold(entry, rivals, "the {} reroute {} to free capacity", now)
        self._hold(entry, [], "", now)
        entry.claim = claim
        draft = self._ledger.draft() if held else self._ledger
        releases = [runner.consider(run, names, draft, now) for run, names in held.items()]
        if to_take_off(request, draft):
            self._take_off(entry, draft, releases, now)
        elif entry.result is None and (compute := self._plan(entry, draft, releases, now)):
            computes.append(compute)
        else:
            self._conclude(entry, ahead, (draft, releases), contested, now)
        return ""

    def _has_come(self, time: float, now: float) -> bool:
        """If it has not, the queue is looked at again then."""
        if now < time:
            self._due_at = min(self._due_at, time)
        return now >= time

    def _claim_now(self, entry: _Entry, settled: bool, now: float) -> Claim:
        """A large claim takes long to work out, so it is kept while no flow comes to rest."""
        request, footprints = entry.job.request, self._placements.footprints(now)
        if settled not in entry.exact or request.kind == "drain":
            entry.exact[settled] = claim_of(request, self._ledger, footprints, settled)
        return entry.exact[settled]

    def _hold(self, entry: _Entry, rivals: list[Rival], what: str, now: float) -> str:
        """Only a fault, which may last, is given as a reason."""
        stalled = next((rival.stalled for rival in rivals if rival.stalled), "")
        if rivals and not all(rival.stalled for rival in rivals):
            stalled = what = ""
        if what or rivals:
            entry.planning_since = entry.result = entry.planned_from = None
        jobs = [self._records.live[rival.id] for rival in rivals if not rival.stalled]
        entry.waits_for_own_work = bool(jobs) and all(job.request.is_own for job in jobs)
        state = self._records.live[stalled].state if stalled else ""
        reason = what and f"waiting for {what.format(state, stalled)}"
        if not entry.seen or reason != self._records.live[entry.job.id].reason:
            self._records.update(entry.job.id, now, reason=reason)
        entry.seen = True
        return stalled

    def _may_take(self, entry: _Entry, run: Run, names: list[str], now: float) -> bool:
        """Whether the request is a way out for these flows, which another job holds."""
        request, observed, awaited = entry.job.request, self._observed, run.held_up_by
        if run not in self._runner.stalled:
            return False
        if request.kind == "delete" or not awaited.isdisjoint(request.switches):
            return True
        places = ((run.schedule.changes[n].flow, progress_of(run, n, observed).path) for n in names)
        deliveries = self._placements.footprints(now).deliveries
        if any(deliveries.cut_off(flow, path) for flow, path in places):
            return True
        ends = request.flow.ends if request.flow and request.flow.leg else ()
        paths = [request.goals.get(name) or ends for name in names]
        since = (
            observed.unreachable[switch].since
            for switch in awaited
            if switch in observed.unreachable
        )
        patient_until = max(since, default=-inf) + observed.settings.timeout
        waited = bool(run.abort) or self._has_come(patient_until, now)
        return waited and all(awaited.isdisjoint(path) for path in paths)

    def _take_off(self, entry: _Entry, draft: Ledger, releases: list[Release], now: float) -> None:
        """The request keeps its place in the queue meanwhile."""
        if entry.has_taken_off:
            name = quote(entry.job.request.names[0])
            raise Refused(f"{name} keeps its ends, as its rules could not be removed. Try again")
        entry.has_taken_off = True
        self._launcher.take_off(entry.job, draft, releases, now)

    def _plan(
        self, entry: _Entry, draft: Ledger, releases: list[Release], now: float
    ) -> Compute | None:
        """Light work is done at once."""
        began, busy = self._stopwatch(), self._busy(releases)
        task = self._launcher.task_for(entry.job.request, draft, busy, now)
        if task.light:
            proposal, entry.seconds = task.work(NO_TIME), self._stopwatch() - began
            entry.result = prepare(entry.job.request, draft, proposal)
            return None
        entry.planning_since, entry.planned_from = now, draft.draft()
        flows = (
            (draft.flows[name] for name in entry.claim.flows & draft.flows.keys())
            if entry.claim
            else ()
        )
        exposed = {flow.name for flow in flows if draft.is_exposed(flow, whole_life=False)}
        finish = partial(prepare, entry.job.request, entry.planned_from, exposed=exposed)
        return Compute(entry.job.id, task, finish)

    def _busy(self, releases: list[Release]) -> set[str]:
        return self._placements.holder.keys() - {name for h in releases for name in h.placements}

    def _conclude(
        self,
        entry: _Entry,
        ahead: Ahead,
        takeover: tuple[Ledger, list[Release]],
        contested: Mapping[Arc, list[Rival]],
        now: float,
    ) -> None:
        job, result, earlier, claim = entry.job, entry.result, entry.planned_from, entry.claim
        entry.planning_since = entry.result = entry.planned_from = None
        if isinstance(result, Exception):
            raise result
        assert isinstance(result, Prepared) and claim is not None
        plan, (draft, releases) = result.proposal.plan, takeover
        if job.request.is_reroute:
            self._observer.planned(entry.seconds)
        bystanders = result.changes.keys() - claim.flows
        wanted = any(not ahead.flows[name].stalled for name in bystanders & ahead.flows.keys())
        taken = wanted or not bystanders.isdisjoint(self._busy(releases) if bystanders else ())
        counted_on = bystanders | claim.flows | partners_of(result.changes, draft)
        if taken or (earlier and _has_moved_on(earlier, draft, counted_on, result)):
            entry.overtaken, entry.seen, self._due_at = True, False, now
            entry.claim = claim._replace(anywhere=EVERYTHING)
        elif plan.has_schedule:
            self._launcher.launch(job, result, draft, releases, entry.seconds, now)
            del self._entries[job.id]
        elif _is_blocked_by(plan, contested, {release.run.id for release in releases}):
            entry.no_room_beside = frozenset(r.stalled for f in contested.values() for r in f)
            self._due_at = now
        else:
            more = {"stranded": result.proposal.stranded, "planning_seconds": entry.seconds}
            self._fail(job.id, plan.why_not, now, plan=plan, **more)

    def _fail(self, name: str, reason: str, now: float, **more: object) -> None:
        self._records.update(name, now, state="failed", reason=reason, **more)
        self._entries.pop(name, None)


def _has_moved_on(then: Ledger, now: Ledger, names: Set[str], prepared: Prepared) -> bool:
    """Whether what the verifier passed against one ledger may not hold against the other."""
    for name in names:
        if then.placement(name) != now.placement(name):
            return True
        if then.bypassing.get(name) != now.bypassing.get(name):
            return True
    capacity, rises = now.network.capacity, prepared.reserve.items()
    return any(then.load[arc] < now.load[arc] > capacity[arc] - rise for arc, rise in rises)


def _is_blocked_by(plan: Plan, contested: Mapping[Arc, list[Rival]], preempted: Set[str]) -> bool:
    """Whether a stalled job, other than one that it takes flows from, shares its conflict."""
    links = plan.conflict.links if plan.conflict else ()
    return any(rival.stalled not in preempted for arc in links for rival in contested.get(arc, ()))


def _counts(rival: Rival, request: Request) -> bool:
    return not (rival.stalled and request.kind == "drain")
