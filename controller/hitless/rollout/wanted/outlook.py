"""The network at one moment, as a heal sees it: which flows are hurt, and which ways are open."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property, partial
from itertools import pairwise

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic
from hitless.planning.paths.shortest import Neighbours, best_path, open_links
from hitless.rollout.ledger import Stance
from hitless.rollout.moves.whereabouts import whereabouts
from hitless.rollout.seen.rules import rule_of
from hitless.rollout.settings import RETRY
from hitless.rollout.wanted.launch import Launcher

Load = Callable[[Arc], int]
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
        for switch in flow.path:
            if self._has_lost(switch, flow):
                return f"switch {switch} has lost its rule"
        # It may be on the other way of a switch that has not said.
        unsure = (a for a in stance.loose if a[0] in self._sight.away and a[0] in flow.path)
        return next((blocked[arc] for arc in stance.loose if arc in blocked and any(unsure)), None)

    def spoils(self, flow: Flow, path: Path) -> str | None:
        gone = (self._sight.away[switch].why for switch in path[1:-1] if switch in self.given_up)
        return self._sight.obstacle(flow, path) or next(gone, None)

    def _has_lost(self, switch: str, flow: Flow) -> bool:
        table, rule = self._sight.tables.of[switch], rule_of(flow)
        return rule in table.refused and table.held(rule) is None

    def _refusing(self, flow: Flow) -> set[str]:
        """The switches that have refused the flow too recently to be asked again."""
        since = self.now - max(self._sight.settings.hold_down, RETRY)
        return {s for s, r in self._sight.refusals.get(rule_of(flow), {}).items() if r.at > since}

    @cached_property
    def _closed(self) -> set[Arc]:
        links, switches = self._ledger.drained_elements()
        arcs = self._network.arcs_of(links, switches | self._sight.lifeless(self.now).keys())
        return arcs | self._sight.shunned_links(self.now)

    @cached_property
    def _links(self) -> Neighbours:
        return open_links(Traffic({}, self._network.capacity, {}, self._closed))

    def closed_to(self, names: Iterable[str]) -> set[Arc]:
        """The arcs to keep out of a plan that moves any of these flows."""
        flows = [self._ledger.flows[name] for name in names]
        shunned = set(self._sight.away).union(*map(self._refusing, flows))
        inward = self._network.arcs_of((), self._sight.crowded)
        taken = {arc for arc in inward if any(self._sight.captures_at(f, arc) for f in flows)}
        return self._closed | self._network.arcs_of((), shunned) | taken

    def load(self, name: str, freed: Mapping[Arc, int] | None = None) -> Load:
        """With the worst case of every job under way. There is always room where the flow is."""
        stance, load, capacity = (
            self._ledger.stance(name),
            self._ledger.load,
            self._network.capacity,
        )
        assert stance is not None
        own, demand, less = set(stance.arcs), stance.flow.demand, freed or {}

        def others(arc: Arc) -> int:
            rate = load[arc] - less.get(arc, 0)
            return min(rate, capacity[arc]) - demand if arc in own else rate

        return others

    def path_for(self, name: str, load: Load | None, beyond_doubt: bool = False) -> Path:
        """A short working way with room, or (). One that nothing is held against comes first.

        Without a `load`, capacity is left out of account.
        """
        stance, sight = self.stance(name), self._sight
        assert stance is not None
        flow, target = stance.flow, stance.flow.path[-1]
        # A switch that takes no rule now may still serve with the one that it has.
        frozen = sight.away.keys() | self._refusing(flow)
        frozen |= (lost := {switch for switch in flow.path if self._has_lost(switch, flow)})
        unsure = lost | {a for a, _ in stance.loose}
        hops = pairwise((*flow.path, "")) if stance.installed else ()
        kept = {arc for arc in hops if arc[0] not in unsure}
        shunned = set() if sight.blockage(flow, flow.path) else self.given_up
        suspect = frozen | sight.refusals.get(rule_of(flow), {}).keys()

        def works(arc: Arc) -> bool:
            if (arc[0] in frozen and arc not in kept) or (arc[1] in shunned and arc[1] != target):
                return False
            return not sight.captures_at(flow, arc)

        def is_sound(arc: Arc) -> bool:
            passes = arc[1] == target or not (arc[1] in suspect or self.doubts_switch(arc[1]))
            return passes and not self.doubts(arc) and works(arc)

        if target in frozen and (target, "") not in kept:
            return ()
        demand = flow.demand if load else 0
        search = partial(
            best_path, self._links, flow.path, demand, load or _empty, self._network.capacity
        )
        path = search(is_sound) or (() if beyond_doubt else search(works))
        useless = path == flow.path and stance.installed and not stance.loose
        return () if not path or useless or sight.obstacle(flow, path) else path


def _empty(_: Arc) -> int:
    return 0
