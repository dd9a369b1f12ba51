"""Flows and the load they put on links."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise

from hitless.model.circuit import End, Leg
from hitless.model.match import FLOW_PRIORITY, Match
from hitless.model.network import Arc, Host, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.terms import NO_TERMS, Terms


@dataclass(frozen=True, slots=True)
class Flow:
    name: str
    demand: int
    path: Path
    source: str
    target: str
    """With `source`, the names of the hosts at the flow's two ends."""
    match: Match
    by_hosts: bool = True
    """False when the match was given alone and owes nothing to the hosts' addresses."""
    priority: int = field(default=FLOW_PRIORITY, compare=False)
    """Of its rules. It differs from the usual one only where matches are nested."""
    path_rules: PathRules = NO_RULES
    leg: Leg | None = None
    """Given for a direction of a circuit, whose `match` is its tag and which may have no hosts."""
    terms: Terms = NO_TERMS

    @property
    def reverse_name(self) -> str | None:
        """The flow that moves with it, and ends on the same links the other way round."""
        return self.leg.reverse_name if self.leg else None

    @property
    def ends(self) -> tuple[str, str]:
        """Its first and last switch. A circuit knows them even before it has a path."""
        leg = self.leg
        return (leg.ingress.switch, leg.egress.switch) if leg else (self.path[0], self.path[-1])

    @property
    def service(self) -> str:
        """The name by which users know it. For either direction of a circuit, the circuit's."""
        return self.leg.circuit if self.leg else self.name

    def terminals(self, network: Network) -> tuple[End, End]:
        """Where it enters the network, and where it leaves."""
        if self.leg:
            return self.leg.ingress, self.leg.egress
        a, b = network.hosts[self.source], network.hosts[self.target]
        return End(a.switch, a.port, None, a.name), End(b.switch, b.port, None, b.name)

    def other_way(self) -> "Flow":
        """A circuit's other direction, with no tag yet."""
        leg = self.leg
        assert leg is not None
        return replace(
            self,
            name=leg.reverse_name,
            path=self.path[::-1],
            source=self.target,
            target=self.source,
            match=(),
            path_rules=self.path_rules.reversed(),
            leg=Leg(leg.circuit, not leg.back, leg.egress, leg.ingress, 0),
        )

    def paths_both_ways(self, path: Path) -> dict[str, Path]:
        """The new paths of all that moves when it takes this one."""
        if self.leg is None:
            return {self.name: path}
        return {self.name: path, self.leg.reverse_name: path[::-1]}

    # Programs that read a loaded scenario may know these by their earlier names.
    twin, with_twin = reverse_name, paths_both_ways

    def on(self, path: Path) -> "Flow":
        return Flow(
            self.name,
            self.demand,
            path,
            self.source,
            self.target,
            self.match,
            self.by_hosts,
            self.priority,
            self.path_rules,
            self.leg,
            self.terms,
        )

    def same_traffic(self, other: "Flow") -> bool:
        if self.leg and other.leg:
            return self.leg == other.leg or self.leg._replace(tag=other.leg.tag) == other.leg
        return (self.source, self.target, self.match) == (other.source, other.target, other.match)


def load_of(flows: Iterable[Flow]) -> dict[Arc, int]:
    load: dict[Arc, int] = {}
    for flow in flows:
        for arc in pairwise(flow.path):
            load[arc] = load.get(arc, 0) + flow.demand
    return load


def hosts_in_use(network: Network, flows: Iterable[Flow]) -> list[Host]:
    """The file's hosts, and the implied ones at which a flow starts or ends."""
    ends = {name for flow in flows for name in (flow.source, flow.target)}
    return [host for host in network.hosts.values() if not host.implied or host.name in ends]


def untagged(flow: Flow) -> Flow:
    return replace(flow, match=(), leg=flow.leg._replace(tag=0)) if flow.leg else flow
