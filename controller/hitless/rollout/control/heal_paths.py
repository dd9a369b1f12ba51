"""The network at one moment, as a heal sees it: which flows are affected, and their ways out."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.path_rules import NO_RULES
from hitless.model.problem import Traffic
from hitless.planning.paths.shortest import CUT_OFF, FULL, path_for, why_no_path
from hitless.rollout.control.constraints import Cause, Constraints
from hitless.rollout.control.launch import Launcher
from hitless.rollout.rules.entries import rule_of
from hitless.rollout.state.ledger import Placement

Load = Mapping[Arc, int]
"""What the other flows have on an arc."""


class HealPaths:
    def __init__(self, launcher: Launcher, now: float) -> None:
        self._ledger, self._runner = launcher.ledger, launcher.runner
        self._observed, self._network = launcher.observed, launcher.ledger.network
        self._constraints = Constraints(self._ledger, self._observed, now)
        self.now = now
        self.given_up = self._observed.given_up(now)
        self.doubts_switch = cache(lambda switch: self._observed.probes.doubts_switch(switch, now))
        self._reasons: dict[tuple[Path, bool], str | None] = {}

    def doubts(self, arc: Arc) -> bool:
        return self._observed.probes.doubts(arc, self.now)

    @property
    def broken_arcs(self) -> set[Arc]:
        return self._network.arcs_of(self._observed.links.faults, self.given_up)

    # Which flows are affected

    def suspects(self) -> set[str]:
        """The flows that are near something wrong."""
        observed, arcs = self._observed, self._constraints.closed(Cause.FAULT)
        refusing = {switch for found in observed.refusals.values() for switch in found}
        switches = self.given_up | observed.crowded | refusing
        found = self._ledger.crossing(arcs, switches)
        for run in self._runner.runs.values():
            schedule = run.schedule
            if any(schedule.arcs[arc] for arc in arcs) or not switches.isdisjoint(schedule.rules):
                found.update(schedule.changes)
        return found

    def why_affected(self, name: str) -> str | None:
        """Why the flow needs another path."""
        if (placement := self._runner.placement(name)) is None:
            return None
        flow = placement.flow
        if why := self.spoils(flow, flow.path):
            return why
        if not placement.installed:
            return self._why_not_installable(flow)
        for switch in self._lost_at(flow):
            return f"switch {switch} has lost its rule"
        # A switch has not confirmed its update, so the flow may be on either branch.
        unreachable, blocked = self._observed.unreachable, self._observed.links.blocked
        if any(a in unreachable and a in flow.path for a, _ in placement.unconfirmed):
            return next((blocked[arc] for arc in placement.unconfirmed if arc in blocked), None)
        return None

    def _why_not_installable(self, flow: Flow) -> str | None:
        run = self._runner.holder.get(flow.name)
        if run and self._runner.is_stalled(run):
            return "the request that would install it is stalled"
        if why := self._ledger.drained(flow.path):
            return why
        for switch in sorted(self._refusing(flow).intersection(flow.path)):
            return f"switch {switch} refuses its rule"
        return None

    def spoils(self, flow: Flow, path: Path) -> str | None:
        """Why the flow should not be on this path."""
        if not self._observed.crowded.isdisjoint(path):
            return self._spoils(flow, path)
        key = path, bool(flow.leg)  # With no foreign rule on the path, all its flows fare alike.
        if key not in self._reasons:
            self._reasons[key] = self._spoils(flow, path)
        return self._reasons[key]

    def _spoils(self, flow: Flow, path: Path) -> str | None:
        gone = (self._observed.unreachable[s].why for s in path[1:-1] if s in self.given_up)
        return self._observed.obstacle(flow, path) or next(gone, None)

    def _lost_at(self, flow: Flow) -> list[str]:
        """The switches on its path that lack its rule, and refuse to take it back."""
        tables, found = self._observed.tables.of, []
        for switch in self._network.switches_on(flow.path):
            table = tables[switch]
            if table.refused and (rule := rule_of(flow, switch)) in table.refused:
                found += [switch] if table.held(rule) is None else []
        return found

    def _refusing(self, flow: Flow) -> set[str]:
        return set(self._observed.refusing(flow, self.now))

    def placements(self, name: str) -> list[Placement]:
        """The flow's, and then for a circuit that of its reverse direction."""
        first = self._runner.placement(name)
        assert first is not None
        reverse = self._runner.placement(first.flow.twin) if first.flow.twin else None
        return [first, reverse] if reverse else [first]

    def likeness(self, placements: list[Placement]) -> object:
        """The same for flows that have the same ways open to them, given room."""
        found: list[object] = []
        for flow, installed, unconfirmed in placements:
            is_singled_out = (
                self._observed.refusals_of(flow)
                or self._lost_at(flow)
                or self._ledger.is_exposed(flow, whole_life=not installed)
                or (not installed and self._constraints.obstacle_to_installing(flow))
                or (self._observed.crowded and self._is_captured_anywhere(flow))
            )
            if is_singled_out:
                return flow.name
            found += flow.path, installed, unconfirmed, flow.path_rules
        return tuple(found)

    def _is_captured_anywhere(self, flow: Flow) -> bool:
        return bool(self._constraints.captured([flow]) or self._observed.captured(flow, flow.path))

    # Where they can go

    def load(self, name: str, more: Load | None = None) -> Load:
        """With the worst case of every job under way. There is always room where the flow is."""
        ledger, load = self._ledger, dict(self._ledger.load)
        for arc, rate in (more or {}).items():
            load[arc] += rate
        for placement in filter(None, map(ledger.placement, ledger.together([name]))):
            for arc in placement.arcs:
                load[arc] = min(load[arc], self._network.capacity[arc]) - placement.flow.demand
        return load

    def path_for(self, name: str, load: Load | None, beyond_doubt: bool = False) -> Path:
        """A short working way with room, or (). One that nothing is held against comes first.

        Without a `load`, capacity is left out of account.
        """
        placements = self.placements(name)
        flow = placements[0].flow
        if any(map(self._is_barred_at_the_end, placements)):
            return ()
        is_installed = all(placement.installed for placement in placements)
        if not is_installed and self._constraints.obstacle_to_installing(flow):
            return ()
        sought = flow if load is not None else replace(flow, demand=0)
        usable = self._traffic(placements, load or {})
        sound = set(usable.closed).union(*map(self._unsound, placements))
        choices = [sound | self._constraints.closed(Cause.HOLD_DOWN), sound]
        if not beyond_doubt:
            choices.append(set(usable.closed))
        path: Path = ()
        for number, closed in enumerate(choices):
            if not path and closed not in choices[:number]:
                path = path_for(usable._replace(closed=closed), sought, flow.ends)
        if not (path or beyond_doubt) and self.may_start_afresh(name):
            path = path_for(usable, sought.on(()), flow.ends)
        return path if path and self._is_a_way_out(placements, path) else ()

    def _is_a_way_out(self, placements: list[Placement], path: Path) -> bool:
        ways = list(zip(placements, (path, path[::-1]), strict=False))
        if any(self._constraints.obstacle(placement.flow, way) for placement, way in ways):
            return False
        return any(placement != Placement(placement.flow.on(way)) for placement, way in ways)

    def why_no_path(self, name: str) -> str:
        if self.path_for(name, None):
            return FULL
        placements = self.placements(name)
        flow, traffic = replace(placements[0].flow, demand=0), self._traffic(placements, {})
        if not flow.path_rules or path_for(traffic, flow, flow.ends):
            return CUT_OFF
        if path_for(traffic, replace(flow, path_rules=NO_RULES), flow.ends):
            return why_no_path(traffic, flow, flow.ends)
        return CUT_OFF

    def may_start_afresh(self, name: str) -> bool:
        """Whether it has waypoints, and nothing to lose by being taken off the switches first."""
        placements = self.placements(name)
        flow = placements[0].flow
        if not flow.path_rules.via or self._constraints.obstacle_to_installing(flow):
            return False
        if any(not self._frozen(placement)[0].isdisjoint(flow.ends) for placement in placements):
            return False
        return any(map(self._is_blocked, placements))

    def closed_to(self, names: list[str]) -> set[Arc]:
        """The arcs to keep out of a plan that moves any of these flows."""
        placements = [placement for name in names for placement in self.placements(name)]
        flows = [placement.flow for placement in placements]
        refusing = set[str]().union(*map(self._refusing, flows))
        closed = self._closed(placements) | self._constraints.closed(Cause.UNREACHABLE)
        return self._network.arcs_of((), refusing) | self._constraints.captured(flows) | closed

    def _closed(self, placements: list[Placement]) -> Set[Arc]:
        """A link that may be flapping is better than none, for a flow that is not delivered."""
        causes = Cause.DRAIN, Cause.FAULT, Cause.LIFELESS
        if any(map(self._is_undelivered, placements)):
            return self._constraints.closed(*causes)
        return self._constraints.closed(*causes, Cause.HOLD_DOWN)

    def _is_blocked(self, placement: Placement) -> bool:
        flow = placement.flow
        return not placement.installed or bool(self._observed.blockage(flow, flow.path))

    def _is_undelivered(self, placement: Placement) -> bool:
        if self._is_blocked(placement) or self._lost_at(placement.flow):
            return True
        return not self._constraints.closed(Cause.LIFELESS).isdisjoint(placement.arcs)

    def _traffic(self, placements: list[Placement], load: Load) -> Traffic:
        closed = set(self._closed(placements)).union(*map(self._unusable, placements))
        return self._ledger.traffic({}, closed, load)

    def _frozen(self, placement: Placement) -> tuple[set[str], set[str]]:
        """The switches that take no rule for it now, and those whose present rule would serve."""
        flow, lost = placement.flow, self._lost_at(placement.flow)
        frozen = self._refusing(flow).union(self._observed.unreachable, lost)
        if not placement.installed:
            return frozen, set()
        in_doubt = (switch for switch, _ in placement.unconfirmed)
        return frozen, set(self._network.switches_on(flow.path)).difference(lost, in_doubt)

    def _is_barred_at_the_end(self, placement: Placement) -> bool:
        frozen, kept = self._frozen(placement)
        return placement.flow.path[-1] in frozen - kept

    def _unusable(self, placement: Placement) -> set[Arc]:
        """The arcs that this flow in particular cannot be given."""
        flow, (frozen, kept) = placement.flow, self._frozen(placement)
        arcs = {arc for switch in frozen for arc in self._network.arc_from[switch].values()}
        arcs.difference_update(arc for arc in pairwise(flow.path) if arc[0] in kept)
        if not self._observed.blockage(flow, flow.path):
            arcs |= self._into(self.given_up, flow)
        return arcs | self._constraints.captured([flow])

    def _unsound(self, placement: Placement) -> set[Arc]:
        """The arcs that it had better not be given, as answers are late or were refusals."""
        arcs, switches = self._doubted
        refusing = self._observed.refusals_of(placement.flow).keys()
        return arcs | self._into(switches | self._frozen(placement)[0] | refusing, placement.flow)

    @cached_property
    def _doubted(self) -> tuple[set[Arc], set[str]]:
        arcs = set(filter(self.doubts, self._network.link))
        return arcs, set(filter(self.doubts_switch, self._network.switches))

    def _into(self, switches: Iterable[str], flow: Flow) -> set[Arc]:
        """The arcs that lead to these switches, unless the flow ends there."""
        network, passed = self._network, (s for s in switches if s != flow.path[-1])
        return {network.back[arc] for s in passed for arc in network.arc_from[s].values()}
