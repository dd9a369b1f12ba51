"""The jobs under way: giving each its flows, taking its steps, and taking the flows back."""

from collections.abc import Iterable, Mapping, Set
from itertools import pairwise
from math import inf

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, arc_text
from hitless.rollout.execute.progress import progress_of, undo_would_darken
from hitless.rollout.execute.release import Release, plan_release
from hitless.rollout.execute.run import Run, Step
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.intent.drains import Drain
from hitless.rollout.jobs import Job, Position, State, new_paths
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.rules.entries import Action, Rule, actions_of, rule_of, rules_of
from hitless.rollout.setbacks import Setbacks
from hitless.rollout.state.ledger import Ledger, Placement

_STEPS_AT_ONCE = 48


class Runner:
    """It is the only one to change which rules are wanted, and where a flow stands."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, records: Records, setbacks: Setbacks
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self.setbacks = setbacks
        self.runs: dict[str, Run] = {}
        self.holder: dict[str, Run] = {}
        """For each flow that a job is changing, that job."""
        self.reserves: dict[str, dict[Arc, int]] = {}
        self.version = 0
        """Grows whenever flows are given back, or a job stalls or goes on."""
        self._judged: dict[str, int] = {}
        self._stirred: dict[str, set[str]] = {}
        self._wants: list[tuple[str, Rule, Action | None]] = []
        self._landed: list[Rule] = []
        self._unsent: set[str] = set()
        self._released: dict[str, None] = {}

    def is_held(self, name: str) -> bool:
        """Whether a job is changing the flow, or the other direction of its circuit."""
        flow = self._ledger.flows.get(name)
        return name in self.holder or (flow is not None and flow.twin in self.holder)

    def is_stalled(self, run: Run) -> bool:
        return self._records.live[run.id].state == "stalled"

    def placement(self, name: str) -> Placement | None:
        """Where the flow is now, as far as the switches have shown, also in the middle of a job."""
        placement, run = self._ledger.placement(name), self.holder.get(name)
        if placement is None or run is None:
            return placement
        here = progress_of(run, name, self._observed)
        if not here.path:
            return Placement(run.schedule.changes[name].flow, installed=False)
        in_doubt = () if here.certain else sorted(here.arcs.difference(pairwise(here.path)))
        return Placement(placement.flow.on(here.path), True, tuple(in_doubt))

    def take_released(self) -> Iterable[str]:
        """The flows that have left a job, or were found elsewhere, since the last call."""
        released, self._released = self._released, {}
        return released

    # Rules

    @property
    def has_unsent(self) -> bool:
        return bool(self._wants or self._landed)

    def restore(self, name: str, placement: Placement) -> None:
        """Take up a flow that is stored, or new in the file."""
        self._ledger.put(name, placement)
        if placement.installed:
            self._want(placement, placement.flow, ())
        else:
            for rule in rules_of(placement.flow):
                self._observed.tables.spare(rule)

    def relocate(self, flow: Flow) -> None:
        """Book a flow that no job holds on the path where the switches were found to carry it."""
        old = self._ledger.placement(flow.name)
        assert old is not None
        self._want(
            Placement(flow), flow, actions_of(old.flow, self._ledger.network, old.unconfirmed)
        )
        self._landed += rules_of(flow)
        self._released[flow.name] = None
        self._ledger.put(flow.name, Placement(flow))
        self.version += 1

    def _want(self, placement: Placement | None, flow: Flow, others: Iterable[str]) -> None:
        """Want its rule where the flow stands, and on none of the `others`."""
        actions = dict[str, Action | None].fromkeys(others)
        if placement and placement.installed:
            actions |= actions_of(placement.flow, self._ledger.network, placement.unconfirmed)
        self._wants += ((s, rule_of(flow, s), action) for s, action in actions.items())

    def _want_round(self, run: Run, number: int, undoing: bool) -> None:
        for part in run.schedule.rounds[number].values():
            self._wants += ((s, rule, old if undoing else new) for s, rule, old, new in part.edits)

    def send(self) -> bool:
        """Let the tables have the rules of the steps taken, now that those are saved.

        True if there were any.
        """
        wants, landed, self._wants, self._landed = self._wants, self._landed, [], []
        self._unsent.clear()
        for want in (*self._ledger.neighbours.take_changes(), *wants):
            self._observed.want(*want)
        for rule in landed:
            # Rules that an earlier controller left for this flow are strays from here on.
            self._observed.tables.unspare(rule)
        self._ledger.leftovers.review(self._observed)
        return bool(wants)

    def release_endangered(self, now: float) -> None:
        """Links may have failed while rounds were waiting to be saved."""
        for run in [run for name, run in self.runs.items() if name in self._unsent]:
            harmed, observed = {}, self._observed
            for name, part in run.schedule.rounds[run.position.number].items():
                for arc in part.entered(run.position.undoing):
                    if arc in observed.links.blocked or observed.probes.doubts(arc, now):
                        harmed[name] = f"no probe has lately crossed {arc_text(arc)}"
            if harmed:
                self.release_flows(run, harmed, next(iter(harmed.values())), now)

    # Starting

    def begin(
        self, job: Job, schedule: CompiledSchedule, reserve: dict[Arc, int], now: float
    ) -> Run:
        """Start or resume a job, with the capacity that the verifier has found it to need."""
        ledger, changes = self._ledger, schedule.changes
        for name, (before, after) in changes.items():
            # The flow is not on its new path while a rule that it keeps is missing.
            for switch in ledger.network.switches_on(after.path) if before and after else ():
                table = self._observed.tables.of[switch]
                if table.off and table.known and rule_of(changes[name].flow, switch) in table.off:
                    schedule.depend_on(switch, name)
        run = Run(job, schedule, self._observed, now)
        if job.position.number < 0:
            run.deferred |= schedule.rules.keys() & self._observed.unreachable.keys()
        ledger.reserve(reserve)
        self.runs[job.id], self.reserves[job.id], self._stirred[job.id] = run, reserve, set()
        self.holder.update(dict.fromkeys(changes, run))
        if job.request.kind == "drain":
            ledger.draining[job.id] = job.request
        for number in range(job.position.number + (not job.position.undoing)):
            self._want_round(run, number, undoing=False)
        return run

    def add_flow(self, placement: Placement) -> None:
        """List a flow that a job is about to install, and set its path aside."""
        self._ledger.put(placement.flow.name, placement)

    def withdraw(self, name: str, has_rules: bool = True) -> list[str]:
        """Forget a flow that is not installed. Returns the switches that may keep a rule of it."""
        self._landed += rules_of(self._ledger.flows[name])
        switches = self._retire(name) if has_rules else []
        self._ledger.put(name, None)
        self.version += 1
        return switches

    def _retire(self, name: str) -> list[str]:
        """Note where a flow that goes may leave rules. Returns the switches that are in trouble."""
        placement, observed = self._ledger.placement(name), self._observed
        assert placement is not None
        used = (
            actions_of(placement.flow, observed.network, placement.unconfirmed)
            if placement.installed
            else {}
        )
        switches = self._ledger.leftovers.retire(placement.flow, used, observed)
        return [switch for switch in switches if observed.fault_of(switch)]

    # Going on

    @property
    def wake_at(self) -> float:
        return min((run.wake_at for run in self.runs.values()), default=inf)

    def notice(self, stirred: Set[str]) -> None:
        for name, run in self.runs.items() if stirred else ():
            self._stirred[name] |= run.schedule.rules.keys() & stirred

    def look(self, now: float) -> None:
        """Take one step of each job that is ready for it, heals first."""
        steps = 0
        for run in sorted(self.runs.values(), key=lambda run: run.request.kind != "heal"):
            if steps >= _STEPS_AT_ONCE:
                run.wake_at = now
                continue
            work = f"the {run.request.kind} {run.id}"
            run.wake_at = self.setbacks.retry_at(work)
            if now >= run.wake_at:
                with self.setbacks.contained(work, now):
                    steps += self._advance_or_end(run, now)

    def _advance_or_end(self, run: Run, now: float) -> bool:
        try:
            return self._advance(run, now)
        except Exception as error:
            if run.id in self.runs:
                self.release_flows(
                    run, run.schedule.changes, f"of an internal error: {error!r}", now
                )
            raise

    def _advance(self, run: Run, now: float) -> bool:
        stirred, self._stirred[run.id] = self._stirred[run.id], set()
        refusal = run.observe(stirred)
        has_released = self._judge(run, refusal, now)
        if run.is_turning_back and run.position.number >= 0:
            self._retract(run)
        if has_released:
            return True
        if step := run.next_step(now):
            self._take(run, step, now)
        job = self._records.live[run.id]
        if run.id in self.runs:
            state, reason = run.standing(now)
            if (state, reason) != (job.state, job.reason):
                self._records.update(run.id, now, state=state, reason=reason)
                self.version += 1
        return step is not None

    def _judge(self, run: Run, refusal: str | None, now: float) -> bool:
        """Turn the job back if it cannot go on, and spare the flows that an undo would harm.

        True if any flow was released.
        """
        job, observed, changes = self._records.live[run.id], self._observed, run.schedule.changes
        if job.abort and not run.abort:
            run.turn_back(job.abort)
            self._judged.pop(run.id, None)
        changed = self._judged.get(run.id) != observed.changes
        self._judged[run.id] = observed.changes
        troubles = dict.fromkeys(run.refused_flows(), refusal) if refusal else {}
        if (
            run.position.number < 0
            and (new := run.adds_circuits)
            and (no := observed.guard_refusal())
        ):
            troubles |= dict.fromkeys(new, no)
        if changed and not run.abort and (observed.links.faults or observed.crowded):
            found = (
                (n, observed.obstacle(changes[n].flow, path))
                for n, path in new_paths(changes, job.plan)
            )
            troubles |= {name: why for name, why in found if why}
        if job.request.is_own:
            for switch in run.troubled & observed.unreachable.keys():
                flows = run.schedule.rules.get(switch, {}).values()
                troubles |= dict.fromkeys(flows, observed.unreachable[switch].why)
            troubles |= dict.fromkeys(changes if run.abort else (), run.abort)
            if troubles:
                self.release_flows(run, troubles, next(iter(troubles.values())), now)
            return bool(troubles)
        if troubles and not run.abort:
            self._turn_back(run, next(iter(troubles.values())), now)
        elif not (run.abort and changed):
            return False
        staying = self._better_off_staying(run, job) if run.position.number >= 0 else {}
        if staying:
            stay = "stays where it is" if len(staying) == 1 else "stay where they are"
            why = f"{listing(staying)} {stay}, as {next(iter(staying.values()))}"
            self.release_flows(run, staying, why, now)
        return bool(staying)

    def _retract(self, run: Run) -> None:
        """A turn that has not been made is not sent while the way back is being checked."""
        for part in run.schedule.rounds[run.position.number].values():
            for switch, rule, before, after in part.edits if part.turns else ():
                table = self._observed.tables.of[switch]
                if table.held(rule) == before != after == table.wanted.get(rule):
                    self._wants.append((switch, rule, before))

    def _turn_back(self, run: Run, why: str, now: float) -> None:
        self._records.update(run.id, now, abort=why)
        run.turn_back(why)

    def _better_off_staying(self, run: Run, job: Job) -> dict[str, str]:
        changes, observed = run.schedule.changes, self._observed
        found = {name: why for name in changes if (why := undo_would_darken(run, name, observed))}
        new = [name for name, (before, _) in changes.items() if not (before or job.adds_flow)]
        if any(progress_of(run, name, observed).heading for name in new):
            found |= dict.fromkeys(new, "there was no way before")
        return found

    def _take(self, run: Run, step: Step, now: float) -> None:
        if isinstance(step, Position):
            self._records.update(run.id, now, position=step, timings=self._timings(run, now))
            run.enter(step, now)
            self._want_round(run, *step)
            self._unsent.add(run.id)
            return
        changes, job = dict(run.schedule.changes), self._records.live[run.id]
        if step == "forward":
            self._give_back({n: Placement(a) if a else None for n, (_, a) in changes.items()})
        elif job.adds_flow:
            self._give_back(dict.fromkeys(changes))
        else:
            self._give_back({name: self._ledger.placement(name) for name in changes})
        self._end(run, {"after" if step == "forward" else "before"} if changes else set(), now)

    def _timings(self, run: Run, now: float) -> object:
        timings = self._records.live[run.id].timings
        if run.position.number < 0:
            return timings
        return (*timings, run.timing(now, self._records.epoch))

    # Giving flows back

    def consider(self, run: Run, names: Iterable[str], draft: Ledger) -> Release:
        job = self._records.live[run.id]
        return plan_release(run, job, self.reserves[run.id], names, draft, self._observed)

    def release_flows(self, run: Run, names: Iterable[str], why: str, now: float) -> None:
        self.carry_out(self.consider(run, names, self._ledger.draft()), why, now)

    def carry_out(self, release: Release, why: str, now: float) -> None:
        run, placements = release.run, release.placements
        job, schedule = self._records.live[run.id], run.schedule
        for name, placement in placements.items():
            edited = [edit.switch for part in schedule.parts(name) for edit in part.edits]
            self._want(placement, schedule.changes[name].flow, edited)
            run.deferred.update(switch for switch in edited if switch in self._observed.unreachable)
            schedule.drop(name)
        self._ledger.reserve(self.reserves[run.id], -1)
        self._ledger.reserve(release.reserve)
        self.reserves[run.id] = release.reserve
        self._give_back(placements)
        self._records.update(run.id, now, released={**job.released, **release.ends}, note=why)
        if not schedule.changes:
            self._end(run, set(), now)
            return
        run.flows_left()
        if release.spoils and not run.abort:
            self._turn_back(run, why, now)
            self._judged.pop(run.id, None)

    def _give_back(self, placements: Mapping[str, Placement | None]) -> None:
        ledger = self._ledger
        for name, placement in placements.items():
            if placement is None and self.holder[name].request.kind == "heal":
                placement = Placement(ledger.flows[name], installed=False)  # It is to start afresh.
            if name in ledger.pending and (placement is None or placement.installed):
                self._landed += rules_of(ledger.flows[name])
            if placement is None:
                self.holder[name].deferred.update(self._retire(name))
            twin = ledger.flows[name].twin
            ledger.put(name, placement)
            run, self._released[name] = self.holder.pop(name), None
            if placement is None and twin and twin in ledger.pending and twin not in placements:
                run.deferred.update(self.withdraw(twin))
        self.version += 1

    def _end(self, run: Run, ends: set[str], now: float) -> None:
        """`ends` says where the flows that it kept to the last have arrived."""
        job, ledger = self._records.live[run.id], self._ledger
        ends = ends | set(job.released.values())
        state: State = "superseded"
        if ends <= {"after"} and (ends or not run.abort):
            state = "done"
        elif ends <= {"before"}:
            state = "rolled_back" if run.position.number >= 0 else "failed"
        reason = "; ".join(dict.fromkeys(filter(None, (job.abort, job.note))))
        tables = self._observed.tables.of
        deferred = tuple(sorted(switch for switch in run.deferred if not tables[switch].in_sync))
        more = {"deferred": deferred} if deferred != job.deferred else {}
        if deferred and (job.request.kind, state) == ("delete", "done"):
            reason = (
                f"{listing(deferred)} may still hold its rules. They are removed as soon as that "
                "can be done, and until then its tags or match go to nobody else"
            )
        timings = self._timings(run, now)
        self._records.update(run.id, now, state=state, reason=reason, timings=timings, **more)
        ledger.reserve(self.reserves.pop(run.id), -1)
        del self.runs[run.id], self._stirred[run.id]
        run.close()
        self._judged.pop(run.id, None)
        if ledger.draining.pop(run.id, None) and state == "done":
            changes = job.changes.items()
            moved = {name: (b.path, a.path) for name, (b, a) in changes if b and a and a != b}
            drain = Drain(job.id, job.request.links, job.request.switches, moved)
            ledger.put_drain(job.id, drain.anchored(ledger.network))
        if job.request.lifts and state in ("done", "superseded"):
            ledger.put_drain(job.request.lifts, None)
        self.version += 1
