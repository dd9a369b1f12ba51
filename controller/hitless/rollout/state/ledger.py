"""The books: what was asked for, where each flow last stood, and the bandwidth set aside."""

from collections.abc import Iterable, Mapping, Sequence, Set
from copy import copy
from dataclasses import replace
from itertools import chain, pairwise

from hitless.model.apart import Partners
from hitless.model.flow import Flow
from hitless.model.match import FULL, MatchIndex
from hitless.model.network import Arc, Network, Path
from hitless.model.problem import Traffic
from hitless.rollout.changes import Topic
from hitless.rollout.intent.exclusions import Exclusions
from hitless.rollout.intent.services import Services
from hitless.rollout.rules.entries import Rule
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.borrowed_ids import BorrowedIds
from hitless.rollout.state.bypasses import Bypasses
from hitless.rollout.state.guards import Guards
from hitless.rollout.state.leftovers import Leftovers
from hitless.rollout.state.neighbours import Neighbours
from hitless.rollout.state.partners import PartnerIndex
from hitless.rollout.state.placement import Placement


class Ledger:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.services, self.exclusions = Services(), Exclusions(network)
        self.flows: dict[str, Flow] = {}
        """Each flow as it was when it last left a job."""
        self.new_ends: dict[str, Flow] = {}
        """The circuits that a job is giving other ends, as they will be."""
        self.pending: dict[str, None] = {}
        self.unconfirmed: dict[str, tuple[Arc, ...]] = {}
        self.split: dict[str, None] = {}
        """The circuits whose two directions were left on different links."""
        self.bypassing: dict[str, list[Arc]] = {}
        """For each flow that may be going round a failed link, the arcs that this adds."""
        self.heading: dict[str, Flow] = {}
        """Each flow that a job holds, as it will be when that job has ended."""
        self._detours: dict[str, Sequence[Path]] = {}
        """The temporary paths that they take on the way."""
        self.partner_index = PartnerIndex()
        self.load = dict.fromkeys(network.capacity, 0)
        """The flows' demands, plus the most that each job can add, and what bypasses carry."""
        self.matches = MatchIndex()
        self.neighbours = Neighbours(network)
        self.guards = Guards(network)
        self.leftovers = Leftovers(network, self.guards)
        self.bypasses = Bypasses(self.guards)
        self.borrowed_ids = BorrowedIds(network)
        self.through = {name: set[str]() for name in (*network.switches, *network.parallel)}
        """The flows that stand on each switch and parallel link."""
        self.starting: dict[str, dict[Rule, str]] = {name: {} for name in network.switches}
        """The flows that start at each switch, by their rules."""
        self.ending: dict[str, dict[Rule, str]] = {name: {} for name in network.switches}
        self._resized: set[str] = set()
        self.load_changed = Topic[str]()
        self._is_draft = False
        self._unsaved_flows: dict[str, None] = {}

    def draft(self) -> "Ledger":
        """A copy in which to try out other placements for flows. Its indexes are this ledger's."""
        other = copy(self)
        other.flows, other.pending = dict(self.flows), dict(self.pending)
        other.split, other.bypassing = dict(self.split), dict(self.bypassing)
        other.load_changed = Topic()
        other.unconfirmed, other.load = dict(self.unconfirmed), dict(self.load)
        other._is_draft = True
        return other

    def placement(self, name: str) -> Placement | None:
        flow = self.flows.get(name)
        if flow is None:
            return None
        return Placement(flow, name not in self.pending, self.unconfirmed.get(name, ()))

    @property
    def other_tag_holders(self) -> list[Flow]:
        """The flows that are not in force, and whose VLANs are not free either."""
        return [*self.leftovers.flows, *self.new_ends.values()]

    def put(self, name: str, placement: Placement | None) -> None:
        old = self.placement(name)
        if old == placement:
            return
        self.pending.pop(name, None)
        self.unconfirmed.pop(name, None)
        self.load_changed.announce()
        if old:
            self._book(old, -old.flow.demand)
        if placement:
            self._book(placement, placement.flow.demand)
            self.flows[name] = placement.flow
            if not placement.installed:
                self.pending[name] = None
            if placement.unconfirmed:
                self.unconfirmed[name] = placement.unconfirmed
        else:
            del self.flows[name]
            self.bypassing.pop(name, None)
        if (either := placement or old) and either.flow.leg:
            self._check_split(either.flow.leg.circuit)
        if not self._is_draft:
            self._index(name, old, placement)

    def _book(self, placement: Placement, rate: int) -> None:
        load = self.load
        for arc in self.booked_arcs(placement):
            load[arc] += rate

    def booked_arcs(self, placement: Placement) -> list[Arc]:
        """Where the flow's demand counts. An arc of both its path and its bypass counts twice."""
        round_failures = self.bypassing.get(placement.flow.name)
        return placement.arcs + round_failures if round_failures else placement.arcs

    def book_bypasses(self) -> None:
        """Count each flow on the bypasses that are in use, and on no others.

        A moving flow stays booked on one that it has left, where its job may count on that room.
        """
        bypassing = {n: arcs for n, arcs in self.bypasses.arcs_in_use().items() if n in self.flows}
        for name in filter(self.heading.__contains__, self.bypassing):
            own = bypassing.get(name, [])
            if kept := [arc for arc in self._counted_on(name) if arc not in own]:
                bypassing[name] = own + kept
        if bypassing == self.bypassing:
            return
        for sign, by_flow in ((-1, self.bypassing), (1, bypassing)):
            for name, arcs in by_flow.items():
                for arc in arcs:
                    self.load[arc] += sign * self.flows[name].demand
        self.bypassing = bypassing
        self.load_changed.announce()

    def _counted_on(self, name: str) -> list[Arc]:
        """The arcs of a moving flow's bypasses that it will enter, or all if its demand changes."""
        goal, arcs = self.heading[name], self.bypassing[name]
        if goal.demand != self.flows[name].demand:
            return arcs
        entered = {arc for path in (goal.path, *self._detours[name]) for arc in pairwise(path)}
        return [arc for arc in arcs if arc in entered]

    def _check_split(self, circuit: str) -> None:
        paths = [self.flows[n].path for n in self.services[circuit].directions if n in self.flows]
        if len(paths) == 2 and paths[0] != paths[1][::-1]:
            self.split[circuit] = None
        else:
            self.split.pop(circuit, None)

    def is_away(self, name: str) -> bool:
        """Whether this names a flow or circuit that is on the switches, and not at home."""
        service, flow = self.services.get(name), self.flows.get(name)
        if not (service and flow) or name != service.name or name in self.pending:
            return False
        return flow.path != service.home

    def together(self, names: Iterable[str]) -> list[str]:
        """These flows, and the other direction of each circuit among them."""
        return self.services.whole(names)

    def traffic(
        self,
        flows: Mapping[str, Flow],
        closed: Set[Arc] = frozenset(),
        load: Mapping[Arc, int] | None = None,
    ) -> Traffic:
        """For a planner that may move these flows. The load is this ledger's own unless given."""
        network, load = self.network, self.load if load is None else load
        traffic = Traffic(flows, network.capacity, load, closed, network)
        partners = self.partners_of(flows.values()) if self.partner_index else {}
        return traffic._replace(no_transit=self.exclusions.closed_to_transit(), partners=partners)

    def partners(self, flow: Flow) -> dict[str, list[Path]]:
        """Those that it must stay apart from, each with its paths from now to its job's end.

        Each link that a partner may or may not be on counts as one of its paths.
        """
        found = self.partner_index.of(flow, self.flows, self.heading)
        for name in found.keys() & self.heading.keys():
            found[name][1:1] = self._detours.get(name, ())
        for name, paths in found.items() if self.unconfirmed else ():
            in_doubt = (self.unconfirmed.get(own, ()) for own in self.together([name]))
            paths[:0] = [(arc[0], *self.network.hops(arc)) for arc in chain(*in_doubt)]
        return found

    def partners_of(self, flows: Iterable[Flow]) -> dict[str, Partners]:
        return {flow.service: own for flow in flows if (own := self.partners(flow))}

    def head_for(self, name: str, flow: Flow | None, detours: Sequence[Path] = ()) -> None:
        self._detours.pop(name, None)
        if old := self.heading.pop(name, None):
            self.partner_index.count(old, -1)
        if flow:
            self.heading[name], self._detours[name] = flow, detours
            self.partner_index.count(flow, 1)

    def _index(self, name: str, old: Placement | None, new: Placement | None) -> None:
        self._unsaved_flows[name] = None
        if old:
            self.partner_index.count(old.flow, -1)
            for switch in chain(old.flow.path, *old.unconfirmed):
                self.through[switch].discard(name)
        if new:
            self.partner_index.count(new.flow, 1)
            for switch in chain(new.flow.path, *new.unconfirmed):
                self.through[switch].add(name)
        if old and new and old.flow.demand != new.flow.demand:
            self._resized.add(name)
        if not (old and new and old.flow.same_traffic(new.flow)):
            if old:
                self._count(old.flow, -1)
            if new:
                self._count(new.flow, 1)

    def _count(self, flow: Flow, sign: int) -> None:
        self.guards.count(flow, sign)
        for switch, index in ((flow.path[0], self.starting), (flow.path[-1], self.ending)):
            if sign > 0:
                index[switch][rule_of(flow, switch)] = flow.name
            else:
                index[switch].pop(rule_of(flow, switch), None)
        if flow.leg:
            return  # Its frames are its own, those that look for neighbours too.
        self.neighbours.count(flow, sign)
        if sign > 0:
            self.matches.add(flow.name, flow.match, flow.priority)
        else:
            self.matches.remove(flow.name, flow.match)

    def ranked(self, flow: Flow) -> Flow:
        """The flow with the priority that it has here, or would get."""
        if flow.leg:
            return flow
        old = self.flows.get(flow.name)
        priority = old.priority if old else self.matches.priority_for(flow.match)
        return flow if priority == flow.priority else replace(flow, priority=priority)

    def is_exposed(self, flow: Flow, whole_life: bool) -> bool:
        """Whether a wider flow can bring this one's packets to it anywhere along its path.

        It can while this one is added or deleted (`whole_life`), and if it starts elsewhere.
        """
        if flow.leg or not self.matches.has_nesting:
            return False
        wider = [self.flows[name] for name in self.matches.wider(flow.match) if name in self.flows]
        source = self.network.hosts[flow.source]
        own = ("ipv4_src", source.ip, FULL["ipv4_src"]), ("eth_src", source.mac, FULL["eth_src"])
        elsewhere = set(own).isdisjoint(flow.match) and any(
            f.path[0] != source.switch for f in wider
        )
        return elsewhere or (whole_life and bool(wider))

    def reserve(self, rates: Mapping[Arc, int], sign: int = 1) -> None:
        self.load_changed.announce()
        for arc, rate in rates.items():
            self.load[arc] += sign * rate

    def take_resized(self) -> set[str]:
        """The flows whose demand has changed since the last call."""
        resized, self._resized = self._resized, set()
        return resized

    def overfull(self, arcs: Iterable[Arc]) -> set[Arc]:
        return {arc for arc in arcs if self.load[arc] > self.network.capacity[arc]}

    def crossing(self, arcs: Iterable[Arc], switches: Iterable[str]) -> set[str]:
        """The flows that stand on any of these, or that a bypass takes over one."""
        arcs, switches = set(arcs), set(switches)
        found = set[str]().union(*(self.through[switch] for switch in switches))
        for arc in arcs:
            near = (self.through[arc[0]] & self.through[arc[1]]) - found
            for name in near & self.flows.keys():
                if arc in pairwise(self.flows[name].path) or arc in self.unconfirmed.get(name, ()):
                    found.add(name)
        for name, own in self.bypassing.items():
            if not (arcs.isdisjoint(own) and switches.isdisjoint(chain(*own))):
                found.add(name)
        return found & self.flows.keys() if self._is_draft else found

    # Saving

    @property
    def has_unsaved(self) -> bool:
        exclusions = self.exclusions.unsaved_drains or self.exclusions.unsaved_windows
        others = exclusions or self.services.unsaved or self.leftovers.unsaved
        entries = self.bypasses.has_unsaved or self.borrowed_ids.unsaved
        return bool(self._unsaved_flows or others or entries)

    def unsaved_flows(self) -> dict[str, Placement | None]:
        return {name: self.placement(name) for name in self._unsaved_flows}

    def mark_saved(self) -> None:
        self._unsaved_flows = {}
        self.bypasses.mark_saved()
        self.services.unsaved, self.leftovers.unsaved, self.borrowed_ids.unsaved = {}, {}, {}
        self.exclusions.unsaved_drains, self.exclusions.unsaved_windows = {}, {}
