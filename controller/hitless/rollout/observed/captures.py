"""Where other applications' rules would take a flow's packets, or the place of its rule."""

from collections.abc import Iterable
from itertools import pairwise, product
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.match import FLOW_PRIORITY
from hitless.model.network import Arc, Network, Path
from hitless.rollout.observed.tables.foreign import ForeignRules, foreign_text
from hitless.rollout.observed.tables.tables import Tables
from hitless.rollout.rules.entries import UNKNOWN, Action, Rule, label_for
from hitless.rollout.rules.flows import action_of, rule_of

_ALL_BUT_THE_TAG = 2**64 - 2**12


class _Hop(NamedTuple):
    """Our rule on a switch that has foreign rules, and the port that the flow comes in at."""

    switch: str
    foreign: ForeignRules
    rule: Rule
    in_port: int
    action: Action


class Captures:
    def __init__(self, network: Network, tables: Tables) -> None:
        self._network, self._tables = network, tables
        self.switches: set[str] = set()
        """Those on which other applications' rules might outrank ours."""
        self.in_second_table: set[str] = set()
        """Those on which they might outrank our next-hop rules."""

    def table_read(self, switch: str) -> None:
        for found, rules in (
            (self.switches, self._tables.of[switch].foreign),
            (self.in_second_table, self._tables.session[switch].second_table),
        ):
            if rules:
                found.add(switch)
            else:
                found.discard(switch)

    def rival_of_next_hop(self, flow: Flow, arc: Arc, wholly: bool) -> str | None:
        """In words, a rule in table 1 that would take some or all of a protected flow's packets."""
        switch, network = arc[0], self._network
        foreign, label = self._tables.session[switch].second_table, label_for(network.port[arc], 0)
        rule = Rule(FLOW_PRIORITY, (*flow.match, ("metadata", label, _ALL_BUT_THE_TAG)))
        arriving = [
            network.back[own] for own in network.arcs_on(flow.path) if network.head(own) == switch
        ]
        in_port = network.port[arriving[0]] if arriving else flow.terminals(network)[0].port
        other = (foreign.capturing if wholly else foreign.overlapping)(rule, in_port, UNKNOWN)
        return foreign_text(switch, other, table=1) if other else None

    def displaced(self, flow: Flow, path: Path) -> str | None:
        """Why one of the flow's rules could not be put on this path."""
        for hop in self._hops(flow, path):
            if other := hop.foreign.at(hop.rule):
                return f"{foreign_text(hop.switch, other)} stands in the place of its own"
        return None

    def captured(self, flow: Flow, path: Path) -> str | None:
        """Why none of the flow's packets would get along this path."""
        for hop in self._hops(flow, path):
            if other := hop.foreign.capturing(hop.rule, hop.in_port, hop.action):
                return f"{foreign_text(hop.switch, other)} takes its packets"
        return None

    def warnings(self, flow: Flow, path: Path) -> list[str]:
        return [
            f"{foreign_text(hop.switch, other)} may take some of the packets of {flow.service}"
            for hop in self._hops(flow, path)
            if (other := hop.foreign.overlapping(hop.rule, hop.in_port, hop.action))
        ]

    def takes_on(self, flow: Flow, path: Path) -> bool:
        """Whether another application's rule would take the flow's packets along this path."""
        return bool(self.switches) and not self.arcs([flow]).isdisjoint(pairwise(path))

    def arcs(self, flows: Iterable[Flow]) -> set[Arc]:
        """The arcs at whose end another application's rule awaits one of these flows."""
        if not self.switches:
            return set()
        network, found = self._network, set()
        for flow, switch in product(flows, self.switches):
            is_last = switch == flow.terminals(network)[1].switch
            action = action_of(flow, switch, None, network) if is_last else UNKNOWN
            foreign, rule = self._tables.of[switch].foreign, rule_of(flow, switch)
            for port, arc in network.arc_from[switch].items():
                if foreign.at(rule) or foreign.capturing(rule, port, action):
                    found.add(network.back[arc])
        return found

    def _hops(self, flow: Flow, path: Path) -> list[_Hop]:
        if self.switches.isdisjoint(path):
            return []
        network, found = self._network, []
        in_port = flow.terminals(network)[0].port
        for switch, hop in (*network.arcs_on(path), (path[-1], None)):
            if switch in self.switches:
                foreign, action = (
                    self._tables.of[switch].foreign,
                    action_of(flow, switch, hop, network),
                )
                found.append(_Hop(switch, foreign, rule_of(flow, switch), in_port, action))
            if hop:
                in_port = network.port[network.back[switch, hop]]
        return found
