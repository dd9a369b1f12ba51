"""The one way from a plan to a job under way."""

import logging
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from itertools import chain, islice

from hitless.model.errors import Refused, listing, quote
from hitless.model.schedule import Plan
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.rollout.control.protection import foresight
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.counters.rates import Rates, at_rates
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.execute.release import Release
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import service_names
from hitless.rollout.intent.jobs import Job, Request, new_paths
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan import warnings
from hitless.rollout.plan.admission import check_sharing, once_taken_off, to_take_off
from hitless.rollout.plan.prepare import Prepared, prepare
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.records import Records
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement
from hitless.rollout.work import Task

log = logging.getLogger("hitless")

_MOST_WARNINGS = 50
_NOISE, _WORTH_A_WARNING = 0.02, 0.1  # shares by which a flow is measured above its demand


class Launcher:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        rates: Rates,
        protector: Protector,
    ) -> None:
        self._ledger, self._observed, self._records, self._runner = (
            ledger,
            observed,
            records,
            runner,
        )
        self._placements, self._rates, self._protector = runner.placements, rates, protector

    def _constraints(self, now: float) -> Constraints:
        return Constraints(self._ledger, self._observed, now)

    def tasks(self, now: float) -> Tasks:
        """They leave alone the flows that other jobs hold."""
        return Tasks(self._ledger, self._observed, self._placements.holder.keys(), now)

    def task_for(self, request: Request, ledger: Ledger, busy: Set[str], now: float) -> Task:
        if request.options.rates == "measured":
            ledger = at_rates(ledger, self._rates.excess(_NOISE, now))
        return Tasks(ledger, self._observed, busy, now).of(request)

    def launch_own(self, request: Request, proposal: Proposal, seconds: float, now: float) -> None:
        """Start the controller's own work. If it raises, nothing has changed."""
        prepared = prepare(request, self._ledger, proposal)
        self._check_open(request, prepared, now)
        self._begin(self._records.open(request, now), prepared, seconds, now)

    def launch(
        self,
        job: Job,
        prepared: Prepared,
        draft: Ledger,
        releases: Sequence[Release],
        seconds: float,
        now: float,
    ) -> None:
        """Start a queued job. If it raises, nothing has changed.

        In the `draft`, the flows that it takes over have been released from their jobs.
        """
        self._check_open(job.request, prepared, now)
        _check_kept_apart(prepared, draft)
        self._take_over(job, releases, now)
        # A direction that is not installed stays for as long as the other way does.
        moving = self._ledger.together(prepared.changes)
        withdrawn = sorted(prepared.proposal.paths.keys() - {*prepared.changes, *moving})
        unconfirmed = [switch for name in withdrawn for switch in self._placements.withdraw(name)]
        self._begin(job, prepared, seconds, now)
        run = self._runner.runs[job.id]
        run.deferred.update(unconfirmed)
        if withdrawn and not prepared.changes:
            # The flows had no rules and are deleted already. A later cancel could not undo that.
            self._runner.release_flows(run, (), "", now)

    def take_off(self, job: Job, draft: Ledger, releases: Sequence[Release], now: float) -> None:
        """Take a circuit off the switches for this `put`, unless that would then be refused."""
        request, bare = job.request, once_taken_off(job.request, draft)
        proposal = self.task_for(request, bare, frozenset(), now).work(NO_TIME)
        self.preview(request, prepare(request, bare, proposal), bare, now)
        constraints, path = self._constraints(now), proposal.paths[request.names[0]]
        refusing = (s for name in request.names for s in constraints.refusing(draft.flows[name]))
        refusal = next((f"switch {switch} refuses its rules" for switch in refusing), None)
        if why := constraints.unreachable_on(path) or self._observed.guard_refusal() or refusal:
            raise Refused(
                f"{quote(request.names[0])} keeps its ends, as {why}. "
                "Try again when that has changed"
            )
        self._take_over(job, releases, now)
        paths = dict.fromkeys(to_take_off(request, self._ledger), ())
        origin = request.origin._replace(why="to change its ends")
        own = Request("install", paths, switches=(path[0], path[-1]), origin=origin)
        self.launch_own(own, self.tasks(now).in_order(paths).work(NO_TIME), 0.0, now)

    def _take_over(self, job: Job, releases: Sequence[Release], now: float) -> None:
        for release in releases:
            names = service_names(release.run.schedule.changes[n].flow for n in release.placements)
            why = f"the {job.request.kind} {job.id} took over {listing(names)}"
            if job.request.kind == "delete":
                release.count_as_withdrawn()
            self._runner.carry_out(release, why, now)

    def preview(self, request: Request, prepared: Prepared, ledger: Ledger, now: float) -> Proposal:
        """What `launch` would start, with its warnings. Raises what that would raise."""
        self._check_open(request, prepared, now)
        _check_kept_apart(prepared, ledger)
        for name, path in new_paths(prepared.changes, prepared.proposal.plan):
            self._constraints(now).check_mtu(prepared.changes[name].flow, path, request.keeps_homes)
        plan = self._with_warnings(request, prepared, ledger, now)
        return prepared.proposal._replace(plan=plan)

    def _check_open(self, request: Request, prepared: Prepared, now: float) -> None:
        constraints, changes = self._constraints(now), prepared.changes
        for name, path in new_paths(changes, prepared.proposal.plan):
            flow = changes[name].flow
            constraints.check(flow, path, request.lifts)
            # A new circuit waits for its isolation rules once it has started.
            is_new = not (changes[name].before or flow.leg)
            if is_new and (why := constraints.obstacle_to_installing(flow)):
                raise Refused(
                    f"{quote(name)} cannot be installed yet: {why}. "
                    "Use another match, or try again when that has changed"
                )

    def _begin(self, job: Job, prepared: Prepared, seconds: float, now: float) -> None:
        proposal, changes, schedule, reserve = prepared
        plan = proposal.plan
        if not job.request.is_own:
            plan = self._with_warnings(job.request, prepared, self._ledger, now)
        elif found := _kept(warnings.poor_links(plan, changes, self._constraints(now), False)):
            plan = replace(plan, warnings=found)
            log.warning("%s %s: %s", job.request.kind, job.id, found[0])
        new = [change.flow for name, change in changes.items() if name not in self._ledger.flows]
        if new:
            # From here on the ledger counts it, and not the job.
            for flow in new:
                self._placements.add(Placement(flow, installed=False), Service.of(flow))
            reserve = {}
        is_replaced = (moves_an_end(self._ledger.flows[n], c.after) for n, c in changes.items())
        job = self._records.update(
            job.id,
            now,
            state="running",
            reason="",
            started=now + self._records.epoch,
            plan=plan,
            changes=changes,
            stranded=proposal.stranded,
            note="; ".join(proposal.plan.warnings) if job.request.partly else "",
            planning_seconds=seconds,
            adds_flow=bool(new) or (job.request.kind == "put" and any(is_replaced)),
        )
        self._runner.begin(job, schedule, reserve, now)

    def _with_warnings(
        self, request: Request, prepared: Prepared, ledger: Ledger, now: float
    ) -> Plan:
        plan, changes = prepared.proposal.plan, prepared.changes
        excess = self._rates.excess(_WORTH_A_WARNING, now)
        peak = {arc: ledger.load[arc] + rise for arc, rise in prepared.reserve.items()}
        found = chain(
            plan.warnings,
            warnings.overloads(plan, changes, ledger, excess),
            warnings.poor_links(plan, changes, self._constraints(now), request.keeps_homes),
            warnings.dead_ends(changes, self._observed),
            warnings.rival_rules(plan, changes, self._observed),
            warnings.untested_links(plan, changes, self._observed),
            foresight.warnings(self._protector, request, changes, peak),
        )
        if request.options.rates == "measured":
            found = chain(warnings.unmeasured(ledger, self._rates, self._observed, now), found)
        return replace(plan, warnings=kept) if (kept := _kept(found)) else plan


def _check_kept_apart(prepared: Prepared, ledger: Ledger) -> None:
    """On its way, a flow need not keep clear of a partner that moves in the same job."""
    changes, waiting = prepared.changes, prepared.proposal.plan.temporary_paths
    goals = {name: after.path if after else () for name, (_, after) in changes.items()}
    check_sharing((after for _, after in changes.values() if after), ledger, goals)
    moving = {name: () for name, (old, new) in changes.items() if old != new} if waiting else {}
    parked = (
        changes[n].flow.on(path) for n in waiting.keys() & changes.keys() for path in waiting[n]
    )
    check_sharing(parked, ledger, moving)


def _kept(found: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(islice(found, _MOST_WARNINGS)))
