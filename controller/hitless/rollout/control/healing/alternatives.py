"""Searching for a path that works, for a flow or circuit that needs one."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

from hitless.model.apart import Partners
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.path_rules import NO_RULES
from hitless.planning.paths.shortest import CUT_OFF, FULL, path_for, why_no_path
from hitless.rollout.execute.footprints import Footprints
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

Load = Mapping[Arc, int]
"""What the other flows have on an arc."""


class Alternatives:
    """For one moment, as its `Constraints` are."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, footprints: Footprints, now: float
    ) -> None:
        self._ledger, self._observed, self._footprints = ledger, observed, footprints
        self._constraints = Constraints(ledger, observed, now)
        self._deliveries = footprints.deliveries
        self.chosen: dict[str, Path] = {}
        """The new paths of the heals that are about to start."""

    def likeness(self, service: list[Placement]) -> object:
        """The same for services that have the same ways open to them, given room."""
        found: list[object] = []
        for placement in service:
            flow, installed, unconfirmed = placement
            if self._is_singled_out(placement):
                return flow.name
            found += flow.path, installed, unconfirmed, flow.path_rules
            found.append(flow.demand if flow.terms.prefer else None)
            found += map(frozenset, self._constraints.too_narrow([flow]).values())
            found.append(tuple(self._ledger.bypassing.get(flow.name, ())))
        return tuple(found)

    def _is_singled_out(self, placement: Placement) -> bool:
        flow, observed, constraints = placement.flow, self._observed, self._constraints
        if observed.refusals.of(flow) or self._deliveries.lost_at(flow):
            return True
        if self._ledger.partner_index and self._ledger.partners(flow):
            return True
        if self._ledger.is_exposed(flow, whole_life=not placement.installed):
            return True
        is_pending = not placement.installed
        if is_pending and (constraints.obstacle_to_installing(flow) or constraints.refusing(flow)):
            return True
        return bool(constraints.captured([flow]) or observed.captures.captured(flow, flow.path))

    def load(self, name: str, more: Load | None = None) -> dict[Arc, int]:
        """With the worst case of every job under way. There is always room on the flow's path.

        A bypass that overloads a link does so only until the repair, so there it may lack room.
        """
        ledger, load = self._ledger, dict(self._ledger.load)
        for arc, rate in (more or {}).items():
            load[arc] += rate
        for placement in filter(None, map(ledger.placement, ledger.together([name]))):
            for arc in placement.arcs:
                load[arc] = min(load[arc], ledger.network.capacity[arc])
            for arc in ledger.booked_arcs(placement):
                load[arc] -= placement.flow.demand
        return load

    def path_for(self, name: str, load: Load | None, beyond_doubt: bool = False) -> Path:
        """A short working way with room, or (). One that nothing is held against comes first.

        Without a `load`, capacity is left out of account.
        """
        service, constraints = self._footprints.of_service(name), self._constraints
        flow = service[0].flow
        if not all(map(constraints.can_end, service)):
            return ()
        is_installed = all(placement.installed for placement in service)
        if not is_installed and constraints.obstacle_to_installing(flow):
            return ()
        sought = flow if load is not None else replace(flow, demand=0)
        closed = constraints.closed_to_heal(service)
        traffic = self._ledger.traffic({}, closed, load or {})
        sound = closed | constraints.doubtful_to_heal(service)
        choices = [sound | constraints.closed(Cause.HOLD_DOWN), sound]
        if not beyond_doubt:
            choices.append(closed)
        path, narrow = Path(), constraints.too_narrow([flow])
        # For a flow that is not delivered, a narrower or a shared path is better than none.
        is_down = any(map(self._deliveries.is_down, service))
        mtus = (narrow, {}) if narrow and is_down else (narrow,)
        for too_narrow, partners in product(mtus, self._ways_apart(flow, is_down)):
            traffic = traffic._replace(too_narrow=too_narrow, partners={flow.service: partners})
            for number, choice in enumerate(choices):
                if not path and choice not in choices[:number]:
                    path = path_for(traffic._replace(closed=choice), sought, flow.ends)
        if not (path or beyond_doubt) and self.may_start_afresh(name):
            path = path_for(traffic, sought.on(()), flow.ends)
        return path if path and self._is_a_move(service, path) else ()

    def _ways_apart(self, flow: Flow, is_down: bool) -> list[Partners]:
        """From all that its partners may be on, from where they are going, and from nothing."""
        if not (partners := self._ledger.partners(flow)):
            return [{}]
        for name in partners.keys() & self.chosen.keys():
            partners[name].append(self.chosen[name])
        goals = {name: paths[-1:] for name, paths in partners.items()}
        return [partners, goals, {}] if is_down else [partners]

    def _is_a_move(self, service: list[Placement], path: Path) -> bool:
        name = service[0].flow.name
        paths = self._ledger.services[name].paths(path, name)
        moved = [placement.flow.on(paths[placement.flow.name]) for placement in service]
        if any(self._constraints.obstacle(flow, flow.path) for flow in moved):
            return False
        return service != [Placement(flow) for flow in moved]

    def why_no_path(self, name: str) -> str:
        if self.path_for(name, None):
            return FULL
        service = self._footprints.of_service(name)
        flow = replace(service[0].flow, demand=0)
        traffic = self._ledger.traffic({}, self._constraints.closed_to_heal(service), {})
        apart = traffic._replace(partners=self._ledger.partners_of([flow]))
        if apart.partners and not any(map(self._deliveries.is_down, service)):
            return why_no_path(apart, flow, flow.ends) or CUT_OFF
        if not flow.path_rules or path_for(traffic, flow, flow.ends):
            return CUT_OFF
        if path_for(traffic, replace(flow, path_rules=NO_RULES), flow.ends):
            return why_no_path(traffic, flow, flow.ends)
        return CUT_OFF

    def may_start_afresh(self, name: str) -> bool:
        """Whether it has nothing to lose by being taken off the switches first.

        That can help only if it has waypoints, or a bypass of its own takes the room that it needs.
        """
        service, constraints = self._footprints.of_service(name), self._constraints
        flow = service[0].flow
        is_bypassed = any(own.flow.name in self._ledger.bypassing for own in service)
        if not (flow.path_rules.via or is_bypassed) or constraints.obstacle_to_installing(flow):
            return False
        if any(not constraints.frozen(placement).isdisjoint(flow.ends) for placement in service):
            return False
        if any(map(constraints.is_catching_up, service)):
            return False  # A rule that is on its way may yet deliver it.
        cut_off = (self._deliveries.cut_off(own.flow, own.flow.path) for own in service)
        return any(cut_off) or not all(placement.installed for placement in service)
