"""What planners and the verifier are asked about."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, pairwise
from types import MappingProxyType
from typing import Literal, NamedTuple

from hitless.model.apart import Partners, closed_by
from hitless.model.flow import Flow
from hitless.model.network import NO_NETWORK, UNLIMITED, Arc, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.schedule import LinkLoad

Method = Literal["auto", "two-flow", "exact", "baseline", "mip", "sequential", "greedy"]
Rates = Literal["stated", "measured"]


@dataclass(frozen=True, slots=True)
class Options:
    time_limit: float = 10.0
    method: Method = "auto"
    overload: float = 0.0
    """The share of its capacity by which a link may be overloaded while rounds land."""
    detours: bool = False
    rates: Rates = "stated"
    """`measured` has a controller plan with each flow's recent peak, where that is the larger."""


class Move(NamedTuple):
    """One flow's two paths. `old` is empty for a new flow, `new` for one that is deleted."""

    flow: str
    demand: int
    old: Path
    new: Path


class Problem(NamedTuple):
    """Moves on a network, where `load` is what each arc carries before any of them."""

    moves: tuple[Move, ...]
    capacity: Mapping[Arc, int]
    load: Mapping[Arc, int]
    overload: float = 0.0
    network: Network = NO_NETWORK
    """Needed only where there are parallel links or path constraints."""
    path_rules: Mapping[str, PathRules] = MappingProxyType({})
    """Of the moving flows that have any."""

    def limit(self, arc: Arc) -> int:
        """The most an arc may carry while rounds land, if a flow enters it.

        Flows may always stay or leave. An allowed overload never adds to one that is there already.
        """
        capacity = self.capacity[arc]
        if not self.overload:
            return capacity
        most, start = capacity + int(capacity * Fraction(str(self.overload))), self.load.get(arc, 0)
        return start if capacity < start < most else most


class Traffic(NamedTuple):
    """A network as path choice sees it.

    `flows` are free to move. `load` counts them and everything else. No new path may use a
    `closed` arc.
    """

    flows: Mapping[str, Flow]
    capacity: Mapping[Arc, int]
    load: Mapping[Arc, int]
    closed: Set[Arc] = frozenset()
    network: Network = NO_NETWORK
    too_narrow: Mapping[str, Set[Arc]] = {}
    """By flow, the arcs whose MTU is too small for it. A circuit's has both of each link's."""
    no_transit: Set[str] = frozenset()
    """Switches that a flow may start or end at, and may not pass."""
    partners: Mapping[str, Partners] = {}
    """By the name of each flow or circuit that has any."""
    given: Mapping[str, Path] = {}
    """The flows and circuits whose new path has been chosen already, with that path."""

    def barred(self, flow: Flow, ends: Arc | None = None) -> Set[Arc]:
        """The arcs that are closed to this flow in particular."""
        network, found = self.network, self.too_narrow.get(flow.name, frozenset())
        if path := self.given.get(flow.service):
            return self.capacity.keys() - network.arcs_of(network.arcs_on(path), ()) | found
        if self.no_transit:
            found = found | network.arcs_of((), self.no_transit - set(ends or flow.ends))
        for other in chain(*self.partners.get(flow.service, {}).values()):
            found = found | closed_by(other, ends or flow.ends, network)
        return found

    def problem(self, paths: Mapping[str, Path], overload: float = 0.0) -> Problem:
        flows = self.flows
        moves = [Move(name, flows[name].demand, flows[name].path, paths[name]) for name in paths]
        rules = {name: own for name in paths if (own := flows[name].path_rules) is not NO_RULES}
        return Problem(tuple(moves), self.capacity, self.load, overload, self.network, rules)

    def fullest(self) -> LinkLoad | None:
        """None if no link has any capacity."""
        arcs = (
            LinkLoad(a, self.load.get(a, 0), c)
            for a, c in self.capacity.items()
            if 0 < c < UNLIMITED
        )
        return max(arcs, key=lambda arc: arc.share, default=None)

    def after(self, paths: Mapping[str, Path]) -> "Traffic":
        flows, load = dict(self.flows), dict(self.load)
        for name, path in paths.items():
            flow = flows[name]
            for arc in pairwise(flow.path):
                load[arc] -= flow.demand
            for arc in pairwise(path):
                load[arc] = load.get(arc, 0) + flow.demand
            flows[name] = flow.on(path)
        return self._replace(flows=flows, load=load)
