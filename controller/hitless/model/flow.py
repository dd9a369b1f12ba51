"""Flows and the load they put on links."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from hitless.model.circuit import Leg
from hitless.model.match import FLOW_PRIORITY, Match
from hitless.model.network import Arc, Host, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules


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

    @property
    def twin(self) -> str | None:
        """The flow that moves with it, and ends on the same links the other way round."""
        return self.leg.twin if self.leg else None

    @property
    def ends(self) -> tuple[str, str]:
        """Its first and last switch. A circuit knows them even before it has a path."""
        leg = self.leg
        return (leg.ingress.switch, leg.egress.switch) if leg else (self.path[0], self.path[-1])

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
        )

    def same_traffic(self, other: "Flow") -> bool:
        ends = self.source, self.target, self.leg
        return self.match == other.match and ends == (other.source, other.target, other.leg)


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
