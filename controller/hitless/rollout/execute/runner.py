"""The jobs under way: starting each, taking its steps, and ending it."""

from collections.abc import Iterable, Set

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.rollout.changes import News, Topic
from hitless.rollout.counters.rates import Rates
from hitless.rollout.execute import faults
from hitless.rollout.execute.agenda import Agenda
from hitless.rollout.execute.placements import Placements
from hitless.rollout.execute.release import Release, plan_release
from hitless.rollout.execute.run import Run, Step
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.execute.stages import GATES, Stage
from hitless.rollout.history import of_lift, service_names
from hitless.rollout.intent.jobs import HALTED, End, Job, Position, RoundTiming
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.rules.entries import action_in
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement
from hitless.rollout.state.wanted import WantedEntries

_STEPS_AT_ONCE = 48


class Runner:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        wanted: WantedEntries,
        errors: InternalErrors,
        rates: Rates,
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._wanted, self.errors, self._rates = wanted, errors, rates
        self.placements = Placements(ledger, observed, wanted)
        self.runs: dict[str, Run] = {}
        self.stalled: dict[Run, None] = {}
        """Those that are paused count too."""
        self.at_gate = {gate: dict[Run, None]() for gate in GATES}
        self.held = Topic[str]()
        """It names each job that has come to its gates."""
        self.changed = Topic[str]()
        """It names each job that stalls, goes on or ends."""
        self._agenda = Agenda()
        self._with_unsent_round: dict[Run, None] = {}
        self._network_news = News(*observed.topics)

    def at_rest(self) -> Ledger:
        """A draft with every flow where it last stood, and no job under way."""
        draft = self._ledger.draft()
        draft.heading = {}
        for run in self.runs.values():
            draft.reserve(run.reserve, -1)
        return draft

    # Starting

    def begin(
        self, job: Job, schedule: CompiledSchedule, reserve: dict[Arc, int], now: float
    ) -> Run:
        """Start or resume a job, with the capacity that the verifier has found it to need."""
        self._depend_on_missing_rules(schedule)
        run = Run(job, schedule, reserve, self._observed, self._ledger, self._rates, now)
        if not job.position.has_begun:
            run.deferred |= schedule.rules.keys() & self._observed.unreachable.keys()
        self.placements.hand_over(run)
        self._ledger.reserve(reserve)
        self.runs[job.id] = run
        if job.state in HALTED:
            self.stalled[run] = None
        if not job.position.has_begun and self._may_change_bypasses(schedule):
            self.hold(run, Stage.PROTECTING, frozenset())
        if not job.position.has_begun and job.request.kind != "heal":
            self.hold(run, Stage.POLICING, frozenset())
        self.held.announce([job.id])
        self._agenda.add(run, run.switches)
        if job.request.kind == "drain":
            self._ledger.exclusions.drain_began(job)
        if job.adds_flow and job.position.undoing:
            # After a restart, a pending flow's rules are left alone. These are to be removed.
            for change in schedule.changes.values():
                self._wanted.stop_sparing(change.flow)
        for number in range(job.position.number + (not job.position.undoing)):
            self._stage_round(run, Position(number, undoing=False))
        return run

    def _may_change_bypasses(self, schedule: CompiledSchedule) -> bool:
        by_default = self._observed.settings.protect
        flows = (after for _, after in schedule.changes.values() if after)
        return bool(self._ledger.bypasses) or any(f.terms.is_protected(by_default) for f in flows)

    def _depend_on_missing_rules(self, schedule: CompiledSchedule) -> None:
        """A flow is not on its new path while a rule that it keeps is missing."""
        tables = self._observed.tables.of
        passed = set().union(*{after.path for _, after in schedule.changes.values() if after})
        behind = {s for s in tables.keys() & passed if tables[s].differing and tables[s].known}
        for name, (before, after) in schedule.changes.items():
            if before and after and not behind.isdisjoint(after.path):
                for switch in behind.intersection(after.path):
                    if tables[switch].lacks(rule_of(after, switch)):
                        schedule.depend_on(switch, name)

    # Going on

    @property
    def wake_at(self) -> float:
        return self._agenda.wake_at

    @property
    def only_prepares(self) -> bool:
        """Whether there are jobs, and all of them are in rounds that need no proof."""
        return bool(self.runs) and all(run.carries_nothing for run in self.runs.values())

    def notice(self) -> None:
        """Put the jobs that the latest events touch on the agenda."""
        observed = self._observed
        self._agenda.notice(observed.take_stirred(), observed.probes.take_answered())
        if self._network_news.take():
            for run in self.runs.values():
                run.network_changed()
                self._agenda.wake(run)

    def instructed(self, name: str) -> None:
        """A user has cancelled the job, or told it to go on. Its record says which."""
        self.runs[name].allowed_rounds = self._records.live[name].allowed_rounds
        self._agenda.wake(self.runs[name])

    def hold(self, run: Run, gate: Stage, switches: Set[str]) -> None:
        """Keep the job at this gate, where it waits for these switches."""
        if run.closed_gates.get(gate) != switches:
            run.closed_gates[gate], self.at_gate[gate][run] = switches, None
            self._agenda.wake(run)

    def let_pass(self, run: Run, gate: Stage) -> None:
        del run.closed_gates[gate], self.at_gate[gate][run]
        self._agenda.wake(run)

    def look(self, now: float) -> None:
        """Take one step of each job that is ready for it."""
        steps = 0
        for run in self._agenda.take_due(now):
            work = f"the {run.request.kind} {run.id}"
            if steps >= _STEPS_AT_ONCE:
                self._agenda.wake(run)
                continue
            if run.id in self.runs and now >= self.errors.retry_at(work):
                with self.errors.contained(work, now):
                    steps += self._advance_or_end(run, now)
            if run.id in self.runs:
                self._agenda.wake(run, max(run.wake_at, self.errors.retry_at(work)))
            if run in self.stalled and now < (missed_at := self._observed.awaits_switches_until()):
                self._agenda.wake(run, missed_at)

    def _advance_or_end(self, run: Run, now: float) -> bool:
        try:
            return self._advance(run, now)
        except Exception as error:
            if run.id in self.runs:
                why = f"of an internal error: {error!r}"
                self.release_flows(run, run.schedule.changes, why, now)
            raise

    def _advance(self, run: Run, now: float) -> bool:
        """True if it has taken a step."""
        refusal = run.observe(self._agenda.take_stirred(run))
        has_released = self._judge(run, refusal, now)
        if run.is_turning_back and run.position.has_begun:
            self._retract(run)
        if has_released:
            return True
        if step := run.next_step(now):
            self._take(run, step, now)
        if run.id in self.runs:
            self._record_standing(run, now)
        return step is not None

    def _record_standing(self, run: Run, now: float) -> None:
        job = self._records.live[run.id]
        state, reason = run.standing(now)
        if (state, reason) != (job.state, job.reason):
            timings = {"timings": self._timings(run, now)} if state == "paused" else {}
            self._records.update(run.id, now, state=state, reason=reason, **timings)
            self.changed.announce([run.id])
            self.placements.changed.announce(run.schedule.changes)
            if state in HALTED:
                self.stalled[run] = None
            else:
                self.stalled.pop(run, None)

    def _judge(self, run: Run, refusal: str | None, now: float) -> bool:
        """Turn the job back if it cannot go on. True if any flow was released.

        The controller's own work ties no flow to another, so it releases only those affected.
        """
        job, deliveries = self._records.live[run.id], self._deliveries(now)
        if job.abort and not run.abort:
            run.turn_back(job.abort)
        needs_review, run.needs_review = run.needs_review, False
        found = faults.refused(run, refusal) | run.too_narrow
        if needs_review and not run.abort:
            constraints = Constraints(self._ledger, self._observed, now)
            found |= faults.heading_for_a_fault(run, job, constraints)
            is_at_gate = Stage.PROTECTING in run.closed_gates
            run.is_urgent = is_at_gate and faults.is_any_down(run, deliveries)
        if job.request.is_own:
            found |= faults.held_up(run, now)
            if run.abort:
                found |= dict.fromkeys(run.schedule.changes, run.abort)
            if found:
                self.release_flows(run, found, _first(found), now)
            return bool(found)
        found |= faults.new_end_out_of_reach(run, self._ledger, now)
        if run.abort and job.adds_flow and faults.undo_need_not_wait(run, self._ledger, now):
            self.release_flows(run, run.schedule.changes, run.abort, now)
            return True
        if found and not run.abort:
            self._turn_back(run, _first(found), now)
        elif not (run.abort and needs_review):
            return False
        if staying := faults.better_off_staying(run, job, deliveries):
            names = service_names(run.schedule.changes[name].flow for name in staying)
            stay = "stays where it is" if len(names) == 1 else "stay where they are"
            why = f"{listing(names)} {stay}, as {_first(staying)}"
            self.release_flows(run, staying, why, now)
        return bool(staying)

    def _deliveries(self, now: float) -> Deliveries:
        return Deliveries(self._ledger, self._observed, now)

    def _turn_back(self, run: Run, why: str, now: float) -> None:
        self._records.update(run.id, now, abort=why)
        run.turn_back(why)

    def _retract(self, run: Run) -> None:
        """A switch-over that has not been made is not sent while the way back is being checked."""
        parts = run.schedule.rounds[run.position.number].values()
        for switch, rule, before, after in (e for p in parts if p.switches_over for e in p.edits):
            table = self._observed.tables.of[switch]
            if table.held_action(rule) == before != after == action_in(table.wanted.get(rule)):
                self._wanted.stage(switch, rule, before)

    def _take(self, run: Run, step: Step, now: float) -> None:
        if isinstance(step, Position):
            if harmed := faults.unable_to_turn(run, step, self._deliveries(now)):
                self.release_flows(run, harmed, _first(harmed), now)
                return
            self._records.update(run.id, now, position=step, timings=self._timings(run, now))
            run.enter(step, now)
            self._stage_round(run, step)
            self._with_unsent_round[run] = None
            if run.abort:
                self.placements.changed.announce(run.schedule.changes)
            return
        if step == "forward" and (why := self._why_not_done(run, now)):
            self._turn_back(run, why, now)
            return
        changes, placements = run.schedule.changes, dict[str, Placement | None]()
        for name, (_, after) in changes.items():
            if step == "forward":
                placements[name] = Placement(after) if after else None
            elif self._records.live[run.id].adds_flow:
                placements[name] = None
            else:
                placements[name] = self._ledger.placement(name)
        self.placements.take_back(run, placements)
        end: End = "after" if step == "forward" else "before"
        self._end(run, {end} if changes else set(), now)

    def _why_not_done(self, run: Run, now: float) -> str | None:
        """While the job was under way, a failure may have sent flows onto bypasses."""
        if run.request.kind == "drain":
            return self.placements.footprints(now).why_not_clear(self._records.live[run.id].drain)
        return faults.no_room_for_more(run, self._ledger)

    def _timings(self, run: Run, now: float) -> tuple[RoundTiming, ...]:
        timings = self._records.live[run.id].timings
        is_noted = timings and Position(timings[-1].round - 1, timings[-1].undo) == run.position
        if is_noted or not run.position.has_begun:
            return timings
        return (*timings, run.timing(now, self._records.epoch))

    # Rounds between being entered and being sent

    def _stage_round(self, run: Run, position: Position) -> None:
        for part in run.schedule.rounds[position.number].values():
            for switch, rule, before, after in part.edits:
                self._wanted.stage(switch, rule, before if position.undoing else after)

    def rounds_sent(self) -> None:
        self._with_unsent_round.clear()

    def release_endangered(self, now: float) -> None:
        """Links may have failed while rounds were waiting to be saved."""
        observed = self._observed
        for run in list(self._with_unsent_round):
            harmed = {}
            for name, part in run.schedule.rounds[run.position.number].items():
                for arc in part.entered(run.position.undoing):
                    if arc in observed.links.blocked:
                        harmed[name] = observed.links.blocked[arc]
                    elif observed.probes.doubts(arc, now):
                        way = observed.network.arc_text(arc)
                        harmed[name] = f"no probe has lately crossed {way}"
            if harmed:
                self.release_flows(run, harmed, _first(harmed), now)

    # Releasing flows, and ending

    def consider(self, run: Run, names: Iterable[str], draft: Ledger, now: float) -> Release:
        return plan_release(run, self._records.live[run.id], names, draft, self._deliveries(now))

    def release_flows(self, run: Run, names: Iterable[str], why: str, now: float) -> None:
        self.carry_out(self.consider(run, names, self._ledger.draft(), now), why, now)

    def supersede(self, run: Run, names: Iterable[str], why: str, now: float) -> None:
        """As `release_flows`, for a heal.

        A user's stalled job then ends as superseded, unless it was already being undone.
        """
        release = self.consider(run, names, self._ledger.draft(), now)
        if run in self.stalled and not (run.request.is_own or run.abort):
            release.ends.update(
                {n: "between" for n, end in release.ends.items() if end == "before"}
            )
        self.carry_out(release, why, now)

    def carry_out(self, release: Release, why: str, now: float) -> None:
        run, placements = release.run, release.placements
        job, schedule = self._records.live[run.id], run.schedule
        for name, placement in placements.items():
            edited = [edit.switch for part in schedule.parts(name) for edit in part.edits]
            # It may have left a switch that no round edits, as both its paths pass that.
            passed = [*edited, *schedule.starting_actions(name)]
            self._wanted.stage_flow(schedule.changes[name].flow, placement, passed)
            run.deferred.update(switch for switch in edited if switch in self._observed.unreachable)
        self._ledger.reserve(run.reserve, -1)
        self._ledger.reserve(release.reserve)
        run.reserve = release.reserve
        self.placements.take_back(run, placements)
        run.drop(placements)
        self._records.update(run.id, now, released={**job.released, **release.ends}, note=why)
        if not schedule.changes:
            self._end(run, set(), now)
            return
        self._agenda.wake(run)
        if release.spoils and not run.abort:
            self._turn_back(run, why, now)

    def _end(self, run: Run, ends: set[End], now: float) -> None:
        """`ends` says where the flows that it kept to the last have arrived."""
        job = self._records.live[run.id]
        state = run.outcome(ends | set(job.released.values()))
        why_not = self._why_not_done(run, now) if state == "done" and job.released else None
        state = "superseded" if why_not else state
        reason = "; ".join(dict.fromkeys(filter(None, (job.abort, job.note, why_not))))
        deferred = tuple(sorted(s for s in run.deferred if not self._observed.is_in_sync(s)))
        more = {"deferred": deferred} if deferred != job.deferred else {}
        if deferred and (job.request.kind, state) == ("delete", "done"):
            reason = (
                f"{listing(deferred)} may still hold its rules. They are removed as soon as that "
                "can be done, and until then its tags or match go to nobody else"
            )
        timings = self._timings(run, now)
        job = self._records.update(run.id, now, state=state, reason=reason, timings=timings, **more)
        self._ledger.reserve(run.reserve, -1)
        del self.runs[run.id]
        self.stalled.pop(run, None)
        for waiting in self.at_gate.values():
            waiting.pop(run, None)
        self._with_unsent_round.pop(run, None)
        self._agenda.remove(run)
        run.close()
        self._settle_drains(job, now)
        self.changed.announce([run.id])

    def _settle_drains(self, job: Job, now: float) -> None:
        ledger, request = self._ledger, job.request
        if request.kind == "drain":
            ledger.exclusions.drain_ended(job)
        elif request.lifts in ledger.exclusions.drains and job.state in ("done", "superseded"):
            drain = ledger.exclusions.drains[request.lifts]
            lift = of_lift(drain, request.origin, ledger.flows, ledger.network)
            self._records.history.note(lift, now)
            ledger.exclusions.lift(request.lifts)


def _first(reasons: faults.Reasons) -> str:
    return next(iter(reasons.values()))
