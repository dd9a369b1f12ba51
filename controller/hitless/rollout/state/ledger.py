"""The flows in force, the capacity set aside for them, and what is drained."""

from collections.abc import Iterable, Mapping, Set
from copy import copy
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

from hitless.formats.scenario import overlap_text
from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.match import FULL, MatchIndex
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.problem import Traffic
from hitless.model.units import rate_text
from hitless.rollout.intent.drains import Drain
from hitless.rollout.jobs import Request
from hitless.rollout.rules.entries import Rule, rule_of
from hitless.rollout.rules.isolation import IsolationRules
from hitless.rollout.rules.neighbours import Neighbours
from hitless.rollout.state.leftovers import Leftovers


class Placement(NamedTuple):
    """Where a flow stands between jobs."""

    flow: Flow
    installed: bool = True
    """False while it is not on the switches. Its path is set aside for it all the same."""
    unconfirmed: tuple[Arc, ...] = ()
    """Arcs that its packets may or may not be on, as an update was never confirmed."""

    @property
    def arcs(self) -> list[Arc]:
        arcs = list(pairwise(self.flow.path))
        return list(dict.fromkeys([*arcs, *self.unconfirmed])) if self.unconfirmed else arcs


class Ledger:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.flows: dict[str, Flow] = {}
        """Each flow as it was when it last left a job."""
        self.pending: dict[str, None] = {}
        self.unconfirmed: dict[str, tuple[Arc, ...]] = {}
        self.split: dict[str, None] = {}
        """The circuits whose two directions were left on different links."""
        self.load = dict.fromkeys(network.capacity, 0)
        """The flows' demands, plus the most that each job under way can add."""
        self.matches = MatchIndex()
        self.neighbours = Neighbours(network)
        self.isolation = IsolationRules(network)
        self.leftovers = Leftovers(network, self.isolation)
        self.through = {name: set[str]() for name in (*network.switches, *network.parallel)}
        """The flows that stand on each switch and parallel link."""
        self.starting: dict[str, dict[Rule, str]] = {name: {} for name in network.switches}
        """The flows that start at each switch, by their rules."""
        self.drains: dict[str, Drain] = {}
        self.draining: dict[str, Request] = {}
        """The drains that are being carried out."""
        self.version = 0
        self._is_draft = False
        self._unsaved_flows: dict[str, None] = {}
        self._unsaved_drains: dict[str, None] = {}

    def draft(self) -> "Ledger":
        """A copy in which to try out other placements for flows. Its indexes are this ledger's."""
        other = copy(self)
        other.flows, other.pending = dict(self.flows), dict(self.pending)
        other.split = dict(self.split)
        other.unconfirmed, other.load, other._is_draft = (
            dict(self.unconfirmed),
            dict(self.load),
            True,
        )
        return other

    def placement(self, name: str) -> Placement | None:
        flow = self.flows.get(name)
        return (
            Placement(flow, name not in self.pending, self.unconfirmed.get(name, ()))
            if flow
            else None
        )

    def put(self, name: str, placement: Placement | None) -> None:
        old = self.placement(name)
        if old == placement:
            return
        self.pending.pop(name, None)
        self.unconfirmed.pop(name, None)
        if old:
            self.reserve(dict.fromkeys(old.arcs, old.flow.demand), -1)
        if placement:
            self.reserve(dict.fromkeys(placement.arcs, placement.flow.demand))
            self.flows[name] = placement.flow
            if not placement.installed:
                self.pending[name] = None
            if placement.unconfirmed:
                self.unconfirmed[name] = placement.unconfirmed
        else:
            del self.flows[name]
        if (either := placement or old) and (leg := either.flow.leg):
            twin = self.flows.get(leg.twin)
            self.split.pop(leg.circuit, None)
            if placement and twin and twin.path != placement.flow.path[::-1]:
                self.split[leg.circuit] = None
        if not self._is_draft:
            self._index(name, old, placement)

    def together(self, names: Iterable[str]) -> list[str]:
        """These flows, and the other direction of each circuit among them."""
        found = dict.fromkeys(names)
        twins = (flow.leg.twin for n in found if (flow := self.flows.get(n)) and flow.leg)
        return list(found | dict.fromkeys(twin for twin in twins if twin in self.flows))

    def traffic(
        self,
        flows: Mapping[str, Flow],
        closed: Set[Arc] = frozenset(),
        load: Mapping[Arc, int] | None = None,
    ) -> Traffic:
        """For a planner that may move these flows. The load is this ledger's own unless given."""
        network = self.network
        return Traffic(
            flows, network.capacity, self.load if load is None else load, closed, network
        )

    def _index(self, name: str, old: Placement | None, new: Placement | None) -> None:
        self._unsaved_flows[name] = None
        for placement, change in ((old, set.discard), (new, set.add)):
            for switch in (
                (*placement.flow.path, *chain(*placement.unconfirmed)) if placement else ()
            ):
                change(self.through[switch], name)
        if not (old and new and old.flow.same_traffic(new.flow)):
            if old:
                self._count(old.flow, -1)
            if new:
                self._count(new.flow, 1)

    def _count(self, flow: Flow, sign: int) -> None:
        first = flow.path[0]
        self.isolation.count(flow, sign)
        if sign > 0:
            self.starting[first][rule_of(flow, first)] = flow.name
        else:
            self.starting[first].pop(rule_of(flow, first), None)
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
        self.version += 1
        for arc, rate in rates.items():
            self.load[arc] += sign * rate

    def admit(self, flow: Flow) -> None:
        """Raise Refused unless the flow, in place of any of its name, fits and overlaps none."""
        old = self.placement(flow.name)
        other = None if old or flow.leg else self.matches.clashing(flow.match)
        if other not in (None, flow.name):
            raise Refused(f"{quote(flow.name)} is refused: {overlap_text(other or '')}")
        own = dict.fromkeys(old.arcs, old.flow.demand) if old else {}
        for arc in pairwise(flow.path):
            free = self.network.capacity[arc] - self.load[arc] + own.get(arc, 0)
            if flow.demand > max(free, own.get(arc, 0)):
                raise Refused(
                    f"{quote(flow.name)} does not fit: it needs {rate_text(flow.demand)} on "
                    f"{arc_text(arc)}, where {rate_text(max(free, 0))} is free. "
                    "Lower its demand, choose another path or raise the capacity"
                )

    def overfull(self, arcs: Iterable[Arc]) -> set[Arc]:
        return {arc for arc in arcs if self.load[arc] > self.network.capacity[arc]}

    def crossing(self, arcs: Iterable[Arc], switches: Iterable[str]) -> set[str]:
        """The flows that stand on any of these."""
        found = set[str]().union(*(self.through[switch] for switch in switches))
        for arc in arcs:
            near = (self.through[arc[0]] & self.through[arc[1]]) - found
            found.update(
                n for n in near if (placement := self.placement(n)) and arc in placement.arcs
            )
        return found & self.flows.keys() if self._is_draft else found

    # Drains

    def put_drain(self, name: str, drain: Drain | None) -> None:
        self.version += 1
        self._unsaved_drains[name] = None
        if drain:
            self.drains[name] = drain
        else:
            self.drains.pop(name, None)

    def drained_elements(self, lifting: str = "") -> tuple[set[Arc], set[str]]:
        """The links and switches of the drains in force but `lifting`, and of those under way."""
        drains: list[Drain | Request] = [d for d in self.drains.values() if d.id != lifting]
        drains += self.draining.values()
        links = {self.network.key_of(label) for drain in drains for label in drain.links}
        return links, {s for d in drains for s in d.switches}

    def drained(self, path: Path, lifting: str = "") -> str | None:
        if not (self.drains or self.draining):
            return None
        links, switches = self.drained_elements(lifting)
        for switch in switches.intersection(path):
            return f"the switch {switch} is drained"
        for arc in self.network.arcs_on(path):
            if (link := self.network.link[arc]).key in links:
                return f"the link {link} is drained"
        return None

    # Saving

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved_flows or self._unsaved_drains or self.leftovers.unsaved)

    def unsaved(self) -> tuple[dict[str, Placement | None], dict[str, Drain | None]]:
        flows = {name: self.placement(name) for name in self._unsaved_flows}
        return flows, {name: self.drains.get(name) for name in self._unsaved_drains}

    def mark_saved(self) -> None:
        self._unsaved_flows, self._unsaved_drains, self.leftovers.unsaved = {}, {}, {}
