"""The network at one moment, as a heal sees it: which flows are hurt, and which ways are open."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.path_rules import NO_RULES
from hitless.model.problem import Traffic
from hitless.planning.paths.shortest import path_for, why_no_path
from hitless.rollout.ledger import Stance
from hitless.rollout.moves.whereabouts import whereabouts
from hitless.rollout.seen.rules import rule_of
from hitless.rollout.settings import RETRY
from hitless.rollout.wanted.launch import Launcher

Load = Mapping[Arc, int]
"""What the other flows have on an arc."""


class Outlook:
    def __init__(self, launcher: Launcher, now: float) -> None:
        self._ledger, self._sight, self._runner = launcher.ledger, launcher.sight, launcher.runner
        self._network, self.now = launcher.ledger.network, now
        self.given_up = self._sight.given_up(now)
        self.doubts_switch = cache(lambda switch: self._sight.probes.doubts_switch(switch, now))

    def doubts(self, arc: Arc) -> bool:
        return self._sight.probes.doubts(arc, self.now)

    @property
    def broken_arcs(self) -> set[Arc]:
        return self._network.arcs_of(self._sight.wiring.faults, self.given_up)

    def suspects(self) -> set[str]:
        """The flows that are near something wrong."""
        sight, arcs = self._sight, self._network.arcs_of(self._sight.wiring.faults, ())
        refusing = {switch for found in sight.refusals.values() for switch in found}
        switches = self.given_up | sight.crowded | refusing
        found = self._ledger.crossing(arcs, switches)
        for run in self._runner.runs.values():
            course = run.course
            if any(course.arcs[arc] for arc in arcs) or not switches.isdisjoint(course.rules):
                found.update(course.changes)
        return found

    def stance(self, name: str) -> Stance | None:
        stance, run = self._ledger.stance(name), self._runner.holder.get(name)
        if stance is None or run is None:
            return stance
        here = whereabouts(run, name, self._sight)
        if not here.path:
            return Stance(run.course.changes[name].flow, installed=False)
        loose = () if here.certain else tuple(here.arcs.difference(pairwise(here.path)))
        return Stance(stance.flow.on(here.path), True, loose)

    def hurt(self, name: str) -> str | None:
        """Why the flow needs another path."""
        if (stance := self.stance(name)) is None:
            return None
        flow, blocked = stance.flow, self._sight.wiring.blocked
        if why := self.spoils(flow, flow.path):
            return why
        if not stance.installed:
            if (run := self._runner.holder.get(name)) and self._runner.is_stalled(run):
                return "the request that would install it is stalled"
            refusing = (
                f"switch {s} refuses its rule" for s in self._refusing(flow) if s in flow.path
            )
            return self._ledger.drained(flow.path) or next(refusing, None)
        for switch in self._network.switches_on(flow.path):
            if self._has_lost(switch, flow):
                return f"switch {switch} has lost its rule"
        # It may be on the other way of a switch that has not said.
        unsure = (a for a in stance.loose if a[0] in self._sight.away and a[0] in flow.path)
        return next((blocked[arc] for arc in stance.loose if arc in blocked and any(unsure)), None)

    def spoils(self, flow: Flow, path: Path) -> str | None:
        gone = (self._sight.away[switch].why for switch in path[1:-1] if switch in self.given_up)
        return self._sight.obstacle(flow, path) or next(gone, None)

    def _has_lost(self, switch: str, flow: Flow) -> bool:
        table, rule = self._sight.tables.of[switch], rule_of(flow, switch)
        return rule in table.refused and table.held(rule) is None

    def _refusing(self, flow: Flow) -> set[str]:
        """The switches that have refused the flow too recently to be asked again."""
        since = self.now - max(self._sight.settings.hold_down, RETRY)
        return {s for s, r in self._sight.refusals_of(flow).items() if r.at > since}

    @cached_property
    def _closed(self) -> set[Arc]:
        links, switches = self._ledger.drained_elements()
        links.update(self._sight.wiring.faults)
        return self._network.arcs_of(links, switches | self._lifeless)

    def _held_down(self, stances: Iterable[Stance]) -> set[Arc]:
        """The links that may be flapping. Any of them is better than leaving a flow dark."""
        if any(map(self._is_dark, stances)):
            return set()
        return self._shunned

    @cached_property
    def _shunned(self) -> set[Arc]:
        return self._sight.shunned_links(self.now)

    def _is_dark(self, stance: Stance) -> bool:
        flow, switches = stance.flow, self._network.switches_on(stance.flow.path)
        if not stance.installed or self._sight.blockage(flow, flow.path):
            return True
        return any(s in self._lifeless or self._has_lost(s, flow) for s in switches)

    @cached_property
    def _lifeless(self) -> Set[str]:
        return self._sight.lifeless(self.now).keys()

    @cached_property
    def _doubted(self) -> tuple[set[Arc], set[str]]:
        network = self._network
        return set(filter(self.doubts, network.link)), set(
            filter(self.doubts_switch, network.switches)
        )

    def closed_to(self, names: list[str]) -> set[Arc]:
        """The arcs to keep out of a plan that moves any of these flows."""
        flows = [self._ledger.flows[name] for name in self._ledger.together(names)]
        shunned = set(self._sight.away).union(*map(self._refusing, flows))
        closed = self._closed | self._held_down(s for n in names for s in self._stances(n))
        return closed | self._network.arcs_of((), shunned) | self._sight.capturing_arcs(flows)

    def load(self, name: str, freed: Mapping[Arc, int] | None = None) -> Load:
        """With the worst case of every job under way. There is always room where the flow is."""
        ledger, load = self._ledger, dict(self._ledger.load)
        for arc, rate in (freed or {}).items():
            load[arc] -= rate
        for stance in filter(None, map(ledger.stance, ledger.together([name]))):
            for arc in stance.arcs:
                load[arc] = min(load[arc], self._network.capacity[arc]) - stance.flow.demand
        return load

    def path_for(self, name: str, load: Load | None, beyond_doubt: bool = False) -> Path:
        """A short working way with room, or (). One that nothing is held against comes first.

        Without a `load`, capacity is left out of account.
        """
        stances = self._stances(name)
        flow, sight = stances[0].flow, self._sight
        if any(self._is_barred_at_the_end(stance) for stance in stances):
            return ()
        if flow.leg and not all(stance.installed for stance in stances) and sight.guard_refusal():
            return ()
        if not stances[0].installed and self._ledger.leftovers.obstacle(flow):
            return ()
        sought = flow if load is not None else replace(flow, demand=0)
        traffic = self._traffic(stances, load or {})
        sound = traffic._replace(closed=set(traffic.closed).union(*map(self._unsound, stances)))
        steady = sound._replace(closed=self._shunned.union(sound.closed))
        path = path_for(steady, sought, flow.ends)
        if not path and self._shunned - traffic.closed:
            path = path_for(sound, sought, flow.ends)
        if not (path or beyond_doubt):
            path = path_for(traffic, sought, flow.ends)
        if not (path or beyond_doubt) and self.may_start_afresh(name):
            path = path_for(traffic, sought.on(()), flow.ends)
        ways = list(zip(stances, flow.with_twin(path).values(), strict=False))
        useless = all(way == s.flow.path and s.installed and not s.loose for s, way in ways)
        if not path or useless or self._ledger.drained(path):
            return ()
        if any(sight.obstacle(s.flow, way) for s, way in ways):
            return ()
        return path

    def may_start_afresh(self, name: str) -> bool:
        """Whether it has waypoints, and nothing to lose by being taken off the switches first."""
        stances, blockage = self._stances(name), self._sight.blockage
        flow = stances[0].flow
        if not flow.path_rules.via or (flow.leg and self._sight.guard_refusal()):
            return False
        if any(not self._frozen(stance)[0].isdisjoint(flow.ends) for stance in stances):
            return False
        return any(not s.installed or blockage(s.flow, s.flow.path) for s in stances)

    def rule_in_the_way(self, name: str) -> str:
        """Which of its path rules leaves the flow with no working way, if one does."""
        stances = self._stances(name)
        flow, traffic = replace(stances[0].flow, demand=0), self._traffic(stances, {})
        if not flow.path_rules or path_for(traffic, flow, flow.ends):
            return ""
        free = replace(flow, path_rules=NO_RULES)
        return why_no_path(traffic, flow, flow.ends) if path_for(traffic, free, flow.ends) else ""

    def _stances(self, name: str) -> list[Stance]:
        return list(filter(None, map(self.stance, self._ledger.together([name]))))

    def _traffic(self, stances: list[Stance], load: Load) -> Traffic:
        closed = self._closed.union(self._held_down(stances), *map(self._unusable, stances))
        return self._ledger.traffic({}, closed, load)

    def _frozen(self, stance: Stance) -> tuple[set[str], set[str]]:
        """The switches that take no rule for it now, and those whose present rule would serve."""
        flow, switches = stance.flow, self._network.switches_on(stance.flow.path)
        lost = {switch for switch in switches if self._has_lost(switch, flow)}
        kept = set(switches).difference(lost, (a for a, _ in stance.loose))
        return self._sight.away.keys() | self._refusing(
            flow
        ) | lost, kept if stance.installed else set()

    def _is_barred_at_the_end(self, stance: Stance) -> bool:
        frozen, kept = self._frozen(stance)
        return stance.flow.path[-1] in frozen - kept

    def _unusable(self, stance: Stance) -> set[Arc]:
        flow, (frozen, kept) = stance.flow, self._frozen(stance)
        arcs = {arc for switch in frozen for arc in self._network.arc_from[switch].values()}
        arcs.difference_update(arc for arc in pairwise(flow.path) if arc[0] in kept)
        shunned = () if self._sight.blockage(flow, flow.path) else self.given_up
        return arcs | self._into(shunned, flow) | self._sight.capturing_arcs([flow])

    def _unsound(self, stance: Stance) -> set[Arc]:
        arcs, switches = self._doubted
        refusing = self._sight.refusals_of(stance.flow).keys()
        return arcs | self._into(switches | self._frozen(stance)[0] | refusing, stance.flow)

    def _into(self, switches: Iterable[str], flow: Flow) -> set[Arc]:
        """The arcs that lead to these switches, unless the flow ends there."""
        network, passed = self._network, (s for s in switches if s != flow.path[-1])
        return {network.back[arc] for s in passed for arc in network.arc_from[s].values()}
