"""When a heal takes flows, or capacity, from a job that is under way."""

from itertools import pairwise

from hitless.model.network import Path
from hitless.rollout.control.healing.affected import Affected
from hitless.rollout.control.healing.alternatives import Alternatives, Load
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.probing.lines import DOUBT
from hitless.rollout.state.ledger import Ledger


class Preemption:
    """It remembers its searches, so it holds for one step only."""

    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        runner: Runner,
        affected: Affected,
        alternatives: Alternatives,
        now: float,
    ) -> None:
        self._ledger, self._observed, self._runner = ledger, observed, runner
        self._affected, self._alternatives, self._now = affected, alternatives, now
        self._found: dict[object, Path] = {}
        self.searches = 0

    def is_better_taken(self, run: Run, name: str, attempts: int) -> bool:
        """Whether the job that holds an affected flow will not deliver it soon, and a heal can."""
        before, after = run.schedule.changes[name]
        goal = (before or after) if run.abort else after
        is_being_added = before is None and run.request.kind == "put"
        if goal is None or (is_being_added and (run.abort or run not in self._runner.stalled)):
            return False
        reachable = run.edited - self._observed.unreachable.keys()
        if not all(self._observed.tables.of[switch].known for switch in reachable):
            return False  # After a restart, their tables will soon show where the flow is.
        if run in self._runner.stalled or self._affected.why_broken(goal, goal.path):
            return bool(self._way(run, name, is_stuck=True))
        # Patience doubles, so that a way through switches that are merely slow wins in the end.
        patience = DOUBT * 2 ** (max(attempts - 1, 0) / 2)
        if self._now < run.waiting_since + patience:
            return False
        probes, now = self._observed.probes, self._now
        has_late_switch = any(probes.doubts_switch(switch, now) for switch in run.awaited)
        if not (has_late_switch or any(probes.doubts(arc, now) for arc in run.awaited_arcs)):
            return False
        return self._way(run, name, is_stuck=False) not in ((), goal.path)

    def is_better_undone(self, run: Run, name: str) -> bool:
        """Whether a circuit is down on its way to a new end, and no heal can take it there."""
        ledger, observed = self._ledger, self._observed
        if name not in ledger.new_ends or run.abort or self._now < observed.awaits_switches_until():
            return False
        is_held_up = not run.held_up_by <= set(ledger.flows[name].ends)
        return is_held_up and not self._way(run, name, is_stuck=True)

    def _way(self, run: Run, name: str, is_stuck: bool) -> Path:
        alternatives, placements = (
            self._alternatives,
            self._runner.placements.footprints(self._now).of_service(name),
        )
        key = run.id, is_stuck, alternatives.likeness(placements), placements[0].flow.demand
        if key not in self._found:
            self.searches += 1
            load = alternatives.load(name, {arc: -rate for arc, rate in run.reserve.items()})
            # A user's job may be holding the room for other flows, which a heal can take back.
            is_hopeful = is_stuck and not (run.request.is_own or name in self._ledger.new_ends)
            self._found[key] = alternatives.path_for(
                name, None if is_hopeful else load, not is_stuck
            )
        return self._found[key]

    def held_up_by_others(self, run: Run) -> list[str]:
        """The flows of a slow heal that have nothing to do with what it is waiting for."""
        if run.request.kind != "heal" or self._now < run.waiting_since + DOUBT:
            return []
        schedule = run.schedule
        slow = {name for switch in run.awaited for name in schedule.rules.get(switch, {}).values()}
        for parts in schedule.rounds:
            for name, part in parts.items():
                if not run.awaited_arcs.isdisjoint(part.during - (part.before & part.after)):
                    slow.add(name)
        others = schedule.changes.keys() - self._ledger.together(slow) if slow else ()
        return sorted(name for name in others if self._affected.why(name))

    def take_room_for(self, name: str, added: Load) -> bool:
        """Take back what a stalled job has set aside and is not using, if that makes a way.

        `added` is load that the ledger does not count yet.
        """
        runner, alternatives, ledger = self._runner, self._alternatives, self._ledger
        for run in list(runner.stalled):
            self.searches += 1
            freed = self._freed_by(run)
            more = {arc: added.get(arc, 0) - rate for arc, rate in freed.items()}
            if not (path := alternatives.path_for(name, alternatives.load(name, more))):
                continue
            flow, load = ledger.flows[name], alternatives.load(name, added)
            paths = ledger.services[name].paths(path, name).values()
            arcs = (arc for own in paths for arc in pairwise(own))
            full = {arc for arc in arcs if load[arc] + flow.demand > ledger.network.capacity[arc]}
            parts = (item for parts in run.schedule.rounds for item in parts.items())
            names = {held for held, part in parts if not full.isdisjoint(part.during)}
            why = f"a heal of {flow.service} needs the capacity"
            runner.supersede(run, names or run.schedule.changes, why, self._now)
            return True
        return False

    def _freed_by(self, run: Run) -> Load:
        """What releasing all its flows would take off each arc."""
        draft = self._ledger.draft()
        release = self._runner.consider(run, run.schedule.changes, draft, self._now)
        for name, placement in release.placements.items():
            # A flow's other ways are cleared once it is released, if its switches can show that.
            if placement and self._observed.unreachable.keys().isdisjoint(placement.flow.path):
                draft.put(name, placement._replace(unconfirmed=()))
                if draft.bypasses.in_use.isdisjoint(pairwise(placement.flow.path)):
                    # It has left the failed link, and so its bypass too.
                    arcs = draft.bypassing.get(name, ())
                    draft.reserve(dict.fromkeys(arcs, placement.flow.demand), -1)
        return {arc: rate - draft.load[arc] for arc, rate in self._ledger.load.items()}
