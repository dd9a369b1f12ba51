"""The jobs under way: starting each, taking its steps, and ending it."""

from collections.abc import Iterable, Set

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.rollout.changes import News, Topic
from hitless.rollout.counters.rates import Rates
from hitless.rollout.execute import rulings
from hitless.rollout.execute.agenda import Agenda
from hitless.rollout.execute.placements import Placements
from hitless.rollout.execute.release import Release, plan_release
from hitless.rollout.execute.reordering import reordered
from hitless.rollout.execute.run import Run, Step
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.execute.stages import GATES, Stage
from hitless.rollout.history import of_lift
from hitless.rollout.intent.jobs import HALTED, End, Job, Position, RoundTiming
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.rules.entries import action_in
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement
from hitless.rollout.state.wanted import WantedEntries

_STEPS_AT_ONCE = 96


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
        if not job.position.has_begun and self._may_change_bypasses(job, schedule):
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

    def _may_change_bypasses(self, job: Job, schedule: CompiledSchedule) -> bool:
        if not schedule.changes and job.request.kind != "drain":
            return False
        by_default = self._observed.settings.protect
        flows = (after for _, after in schedule.changes.values() if after)
        return bool(self._ledger.bypasses) or any(f.terms.is_protected(by_default) for f in flows)

    def _depend_on_missing_rules(self, schedule: CompiledSchedule) -> None:
        """A flow is not on its new path while a rule that it keeps is missing."""
        tables = self._observed.tables.of
        passed = set().union(*{after.path for _, after in schedule.changes.values() if after})
        known = (tables[switch] for switch in tables.keys() & passed if tables[switch].known)
        behind = {table.switch for table in known if table.differing or table.unread}
        for name, (before, after) in schedule.changes.items():
            if before and after and not behind.isdisjoint(after.path):
                for switch in behind.intersection(after.path):
                    table, rule = tables[switch], rule_of(after, switch)
                    if table.lacks(rule) or table.is_not_back_yet(rule):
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
            if steps >= _STEPS_AT_ONCE:
                self._agenda.wake(run)
                continue
            work = f"the {run.request.kind} {run.id}"
            if run.id in self.runs and now >= self.errors.retry_at(work):
                try:
                    steps += self._advance(run, now)
                except Exception as error:
                    self._give_up(run, work, error, now)
            if run.id in self.runs:
                self._agenda.wake_later(run, max(run.wake_at, self.errors.retry_at(work)))
            if run in self.stalled and now < (missed_at := self._observed.awaits_switches_until()):
                self._agenda.wake_later(run, missed_at)

    def _give_up(self, run: Run, work: str, error: Exception, now: float) -> None:
        self.errors.note(work, error, now)
        if run.id in self.runs:
            with self.errors.contained(work, now):
                why = f"of an internal error: {error!r}"
                self.release_flows(run, run.schedule.changes, why, now)

    def _advance(self, run: Run, now: float) -> bool:
        """True if it has taken a step."""
        refusal = run.observe(self._agenda.take_stirred(run))
        job = self._records.live[run.id]
        if job.abort and not run.abort:
            run.turn_back(job.abort)
        has_released = self._obey(run, rulings.judge(run, job, refusal, self._ledger, now), now)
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

    def _obey(self, run: Run, ruling: rulings.Ruling, now: float) -> bool:
        """True if any flow was released."""
        if ruling.turn_back:
            self.turn_back(run, ruling.turn_back, now)
        if ruling.leaving:
            self.release_flows(run, ruling.leaving, ruling.why, now)
        return bool(ruling.leaving)

    def turn_back(self, run: Run, why: str, now: float) -> None:
        self._records.update(run.id, now, abort=why)
        run.turn_back(why)
        self._agenda.wake(run)

    def _retract(self, run: Run) -> None:
        """A switch-over that has not been made is not sent while the way back is being checked."""
        parts = run.schedule.rounds[run.position.number].values()
        for switch, rule, before, after in (e for p in parts if p.switches_over for e in p.edits):
            table = self._observed.tables.of[switch]
            if table.held_action(rule) == before != after == action_in(table.wanted.get(rule)):
                self._wanted.stage(switch, rule, before)

    def _take(self, run: Run, step: Step, now: float) -> None:
        if isinstance(step, Position):
            if self._reorder(run, now):
                return
            if self._obey(run, rulings.before_entering(run, step, self._ledger, now), now):
                return
            self._records.update(run.id, now, position=step, timings=self._timings(run, now))
            run.enter(step, now)
            self._stage_round(run, step)
            self._with_unsent_round[run] = None
            if run.abort:
                self.placements.changed.announce(run.schedule.changes)
            return
        if step == "forward" and (why := self._why_not_done(run, now)):
            self.turn_back(run, why, now)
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

    def _reorder(self, run: Run, now: float) -> bool:
        """True if the job has been given other rounds to come."""
        plan = self._records.live[run.id].plan
        if not (found := plan and reordered(run, plan, self._ledger, now)):
            return False
        schedule = CompiledSchedule(self._ledger, run.schedule.changes, found.plan.rounds)
        self._depend_on_missing_rules(schedule)
        self._records.update(run.id, now, plan=found.plan)
        self._reserve_anew(run, found.reserve)
        run.follow(schedule)
        return True

    def _reserve_anew(self, run: Run, reserve: dict[Arc, int]) -> None:
        self._ledger.reserve(run.reserve, -1)
        self._ledger.reserve(reserve)
        run.reserve = reserve

    def _why_not_done(self, run: Run, now: float) -> str | None:
        """While the job was under way, a failure may have sent flows onto bypasses."""
        if run.request.kind == "drain":
            return self.placements.footprints(now).why_not_clear(self._records.live[run.id].drain)
        return rulings.no_room_for_more(run, self._ledger)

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
        """Links may have failed, or come back, while jobs were waiting for the journal."""
        for run in list(self.runs.values()):
            if run in self._with_unsent_round or not run.position.has_begun:
                self._obey(run, rulings.before_sending(run, self._ledger, now), now)

    # Releasing flows, and ending

    def consider(self, run: Run, names: Iterable[str], draft: Ledger, now: float) -> Release:
        deliveries = Deliveries(self._ledger, self._observed, now)
        return plan_release(run, self._records.live[run.id], names, draft, deliveries)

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
        self._reserve_anew(run, release.reserve)
        self.placements.take_back(run, placements)
        run.drop(placements)
        self._records.update(run.id, now, released={**job.released, **release.ends}, note=why)
        if not schedule.changes:
            self._end(run, set(), now)
            return
        self._agenda.wake(run)
        if release.spoils and not run.abort:
            self.turn_back(run, why, now)

    def _end(self, run: Run, ends: set[End], now: float) -> None:
        """`ends` says where the flows that it kept to the last have arrived."""
        job = self._records.live[run.id]
        state = run.outcome(ends | set(job.released.values()))
        why_not = None
        if state == "done" and job.released:
            footprints = self.placements.footprints(now)
            why_not = self._why_not_done(run, now) or rulings.moved_since(job, footprints)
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
