"""The jobs under way: giving each its flows, taking its steps, and taking the flows back."""

from collections.abc import Iterable, Mapping, Set
from math import inf

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, arc_text
from hitless.rollout.drains import Drain
from hitless.rollout.jobs import Job, Position, State, new_paths
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.course import Course
from hitless.rollout.moves.handover import Handover, hand_over
from hitless.rollout.moves.rounds import Run, Step
from hitless.rollout.moves.whereabouts import undo_would_darken, whereabouts
from hitless.rollout.records import Records
from hitless.rollout.seen.rules import Action, Rule, actions_of, rule_of, rules_of
from hitless.rollout.seen.sight import Sight
from hitless.rollout.setbacks import Setbacks

_STEPS_AT_ONCE = 48


class Runner:
    """It is the only one to change which rules are wanted, and where a flow stands."""

    def __init__(self, ledger: Ledger, sight: Sight, records: Records, setbacks: Setbacks) -> None:
        self._ledger, self._sight, self._records = ledger, sight, records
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

    def is_held(self, name: str) -> bool:
        """Whether a job is changing the flow, or the other direction of its circuit."""
        flow = self._ledger.flows.get(name)
        return name in self.holder or (flow is not None and flow.twin in self.holder)

    def is_stalled(self, run: Run) -> bool:
        return self._records.live[run.id].state == "stalled"

    # Rules

    def restore(self, name: str, stance: Stance) -> None:
        """Take up a flow that is stored, or new in the file."""
        self._ledger.put(name, stance)
        if stance.installed:
            self._want(stance, stance.flow, ())
        else:
            for rule in rules_of(stance.flow):
                self._sight.tables.spare(rule)

    def relocate(self, flow: Flow) -> None:
        """Book a flow that no job holds on the path where the switches were found to carry it."""
        old = self._ledger.stance(flow.name)
        assert old is not None
        self._want(Stance(flow), flow, actions_of(old.flow, self._ledger.network, old.loose))
        self._landed += rules_of(flow)
        self._ledger.put(flow.name, Stance(flow))
        self.version += 1

    def _want(self, stance: Stance | None, flow: Flow, others: Iterable[str]) -> None:
        """Want its rule where the flow stands, and on none of the `others`."""
        actions = dict[str, Action | None].fromkeys(others)
        if stance and stance.installed:
            actions |= actions_of(stance.flow, self._ledger.network, stance.loose)
        self._wants += ((s, rule_of(flow, s), action) for s, action in actions.items())

    def _want_round(self, run: Run, number: int, undoing: bool) -> None:
        for part in run.course.rounds[number].values():
            self._wants += ((s, rule, old if undoing else new) for s, rule, old, new in part.edits)

    def send(self) -> None:
        """Let the tables have the rules of the steps taken, now that those are saved."""
        wants, landed, self._wants, self._landed = self._wants, self._landed, [], []
        self._unsent.clear()
        for want in (*self._ledger.neighbours.take_changes(), *wants):
            self._sight.want(*want)
        for rule in landed:
            # Rules that an earlier controller left for this flow are strays from here on.
            self._sight.tables.unspare(rule)
        self._ledger.leftovers.review(self._sight)

    def reconsider(self, now: float) -> None:
        """Links may have failed while rounds were waiting to be saved."""
        for run in [run for name, run in self.runs.items() if name in self._unsent]:
            harmed, sight = {}, self._sight
            for name, part in run.course.rounds[run.position.number].items():
                for arc in part.entered(run.position.undoing):
                    if arc in sight.wiring.blocked or sight.probes.doubts(arc, now):
                        harmed[name] = f"no probe has lately crossed {arc_text(arc)}"
            if harmed:
                self.let_go(run, harmed, next(iter(harmed.values())), now)

    # Starting

    def begin(self, job: Job, course: Course, reserve: dict[Arc, int], now: float) -> Run:
        """Start or resume a job, with the capacity that the verifier has found it to need."""
        ledger, changes = self._ledger, course.changes
        for name, (before, after) in changes.items():
            # The flow is not on its new path while a rule that it keeps is missing.
            for switch in ledger.network.switches_on(after.path) if before and after else ():
                table = self._sight.tables.of[switch]
                if table.off and table.known and rule_of(changes[name].flow, switch) in table.off:
                    course.depend_on(switch, name)
        run = Run(job, course, self._sight, now)
        if job.position.number < 0:
            run.deferred |= course.rules.keys() & self._sight.away.keys()
        ledger.reserve(reserve)
        self.runs[job.id], self.reserves[job.id], self._stirred[job.id] = run, reserve, set()
        self.holder.update(dict.fromkeys(changes, run))
        if job.request.kind == "drain":
            ledger.draining[job.id] = job.request
        for number in range(job.position.number + (not job.position.undoing)):
            self._want_round(run, number, undoing=False)
        return run

    def add_flow(self, stance: Stance) -> None:
        """List a flow that a job is about to install, and set its path aside."""
        self._ledger.put(stance.flow.name, stance)

    def withdraw(self, name: str, has_rules: bool = True) -> list[str]:
        """Forget a flow that is not installed. Returns the switches that may keep a rule of it."""
        self._landed += rules_of(self._ledger.flows[name])
        switches = self._retire(name) if has_rules else []
        self._ledger.put(name, None)
        self.version += 1
        return switches

    def _retire(self, name: str) -> list[str]:
        """Note where a flow that goes may leave rules. Returns the switches that are in trouble."""
        stance, sight = self._ledger.stance(name), self._sight
        assert stance is not None
        used = actions_of(stance.flow, sight.network, stance.loose) if stance.installed else {}
        switches = self._ledger.leftovers.retire(stance.flow, used, sight)
        return [switch for switch in switches if sight.fault_of(switch)]

    # Going on

    @property
    def wake_at(self) -> float:
        return min((run.wake_at for run in self.runs.values()), default=inf)

    def notice(self, stirred: Set[str]) -> None:
        for name, run in self.runs.items() if stirred else ():
            self._stirred[name] |= run.course.rules.keys() & stirred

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
                self.let_go(run, run.course.changes, f"of an internal error: {error!r}", now)
            raise

    def _advance(self, run: Run, now: float) -> bool:
        stirred, self._stirred[run.id] = self._stirred[run.id], set()
        refusal = run.observe(stirred)
        has_let_go = self._judge(run, refusal, now)
        if run.is_turning_back and run.position.number >= 0:
            self._retract(run)
        if has_let_go:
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

        True if any flow was let go.
        """
        job, sight, changes = self._records.live[run.id], self._sight, run.course.changes
        if job.abort and not run.abort:
            run.turn_back(job.abort)
            self._judged.pop(run.id, None)
        changed = self._judged.get(run.id) != sight.changes
        self._judged[run.id] = sight.changes
        troubles = dict.fromkeys(run.refused_flows(), refusal) if refusal else {}
        if run.position.number < 0 and (new := run.adds_circuits) and (no := sight.guard_refusal()):
            troubles |= dict.fromkeys(new, no)
        if changed and not run.abort and (sight.wiring.faults or sight.crowded):
            found = (
                (n, sight.obstacle(changes[n].flow, path))
                for n, path in new_paths(changes, job.plan)
            )
            troubles |= {name: why for name, why in found if why}
        if job.request.is_own:
            for switch in run.troubled & sight.away.keys():
                flows = run.course.rules.get(switch, {}).values()
                troubles |= dict.fromkeys(flows, sight.away[switch].why)
            troubles |= dict.fromkeys(changes if run.abort else (), run.abort)
            if troubles:
                self.let_go(run, troubles, next(iter(troubles.values())), now)
            return bool(troubles)
        if troubles and not run.abort:
            self._turn_back(run, next(iter(troubles.values())), now)
        elif not (run.abort and changed):
            return False
        staying = self._better_off_staying(run, job) if run.position.number >= 0 else {}
        if staying:
            stay = "stays where it is" if len(staying) == 1 else "stay where they are"
            why = f"{listing(staying)} {stay}, as {next(iter(staying.values()))}"
            self.let_go(run, staying, why, now)
        return bool(staying)

    def _retract(self, run: Run) -> None:
        """A turn that has not been made is not sent while the way back is being checked."""
        for part in run.course.rounds[run.position.number].values():
            for switch, rule, before, after in part.edits if part.turns else ():
                table = self._sight.tables.of[switch]
                if table.held(rule) == before != after == table.wanted.get(rule):
                    self._wants.append((switch, rule, before))

    def _turn_back(self, run: Run, why: str, now: float) -> None:
        self._records.update(run.id, now, abort=why)
        run.turn_back(why)

    def _better_off_staying(self, run: Run, job: Job) -> dict[str, str]:
        changes, sight = run.course.changes, self._sight
        found = {name: why for name in changes if (why := undo_would_darken(run, name, sight))}
        new = [name for name, (before, _) in changes.items() if not (before or job.adds_flow)]
        if any(whereabouts(run, name, sight).heading for name in new):
            found |= dict.fromkeys(new, "there was no way before")
        return found

    def _take(self, run: Run, step: Step, now: float) -> None:
        if isinstance(step, Position):
            self._records.update(run.id, now, position=step, timings=self._timings(run, now))
            run.enter(step, now)
            self._want_round(run, *step)
            self._unsent.add(run.id)
            return
        changes, job = dict(run.course.changes), self._records.live[run.id]
        if step == "forward":
            self._give_back({n: Stance(a) if a else None for n, (_, a) in changes.items()})
        elif job.adds_flow:
            self._give_back(dict.fromkeys(changes))
        else:
            self._give_back({name: self._ledger.stance(name) for name in changes})
        self._end(run, {"after" if step == "forward" else "before"} if changes else set(), now)

    def _timings(self, run: Run, now: float) -> object:
        timings = self._records.live[run.id].timings
        if run.position.number < 0:
            return timings
        return (*timings, run.timing(now, self._records.epoch))

    # Giving flows back

    def consider(self, run: Run, names: Iterable[str], draft: Ledger) -> Handover:
        job = self._records.live[run.id]
        return hand_over(run, job, self.reserves[run.id], names, draft, self._sight)

    def let_go(self, run: Run, names: Iterable[str], why: str, now: float) -> None:
        self.carry_out(self.consider(run, names, self._ledger.draft()), why, now)

    def carry_out(self, handover: Handover, why: str, now: float) -> None:
        run, stances = handover.run, handover.stances
        job, course = self._records.live[run.id], run.course
        for name, stance in stances.items():
            edited = [edit.switch for part in course.parts(name) for edit in part.edits]
            self._want(stance, course.changes[name].flow, edited)
            run.deferred.update(switch for switch in edited if switch in self._sight.away)
            course.drop(name)
        self._ledger.reserve(self.reserves[run.id], -1)
        self._ledger.reserve(handover.reserve)
        self.reserves[run.id] = handover.reserve
        self._give_back(stances)
        self._records.update(run.id, now, let_go={**job.let_go, **handover.ends}, note=why)
        if not course.changes:
            self._end(run, set(), now)
            return
        run.flows_left()
        if handover.spoils and not run.abort:
            self._turn_back(run, why, now)
            self._judged.pop(run.id, None)

    def _give_back(self, stances: Mapping[str, Stance | None]) -> None:
        ledger = self._ledger
        for name, stance in stances.items():
            if stance is None and self.holder[name].request.kind == "heal":
                stance = Stance(ledger.flows[name], installed=False)  # It is to start afresh.
            if name in ledger.pending and (stance is None or stance.installed):
                self._landed += rules_of(ledger.flows[name])
            if stance is None:
                self.holder[name].deferred.update(self._retire(name))
            twin = ledger.flows[name].twin
            ledger.put(name, stance)
            run = self.holder.pop(name)
            if stance is None and twin and twin in ledger.pending and twin not in stances:
                run.deferred.update(self.withdraw(twin))
        self.version += 1

    def _end(self, run: Run, ends: set[str], now: float) -> None:
        """`ends` says where the flows that it kept to the last have arrived."""
        job, ledger = self._records.live[run.id], self._ledger
        ends = ends | set(job.let_go.values())
        state: State = "superseded"
        if ends <= {"after"} and (ends or not run.abort):
            state = "done"
        elif ends <= {"before"}:
            state = "rolled_back" if run.position.number >= 0 else "failed"
        reason = "; ".join(dict.fromkeys(filter(None, (job.abort, job.note))))
        tables = self._sight.tables.of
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
