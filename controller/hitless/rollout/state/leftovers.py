"""Flows and circuits that are gone, while some switch may still hold a rule for them.

Such a switch goes on tagging or delivering the old customer's frames. So the tag stays reserved
and guarded, and the match is given to no other destination, until that switch has shown that the
rule is gone. A switch is known here by its dpid, so that no change to the file frees a tag.
"""

import secrets
from collections.abc import Collection, Iterable
from typing import NamedTuple

from hitless.formats.circuit import matches_tag
from hitless.model.errors import listing, quote
from hitless.model.flow import Flow
from hitless.model.match import clashes
from hitless.model.network import Network
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import Rule
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.guards import Guards


class Leftover(NamedTuple):
    flow: Flow
    """A flow, or one direction of a circuit, as it last was."""
    dpids: tuple[int, ...]
    """The switches that may still hold its rule."""
    first_dpid: int
    """Where it entered the network."""

    def rule_on(self, dpid: int) -> Rule:
        flow = self.flow
        if dpid == self.first_dpid:
            return rule_of(flow, flow.ends[0])
        return Rule(flow.priority, flow.match)


class Leftovers:
    def __init__(self, network: Network, guards: Guards) -> None:
        self._network, self._guards = network, guards
        self._names = {switch.dpid: name for name, switch in network.switches.items()}
        self._kept: dict[str, Leftover] = {}
        self._by_dpid: dict[int, dict[str, None]] = {}
        self.unsaved: dict[str, Leftover | None] = {}

    @property
    def flows(self) -> list[Flow]:
        return [leftover.flow for leftover in self._kept.values()]

    def on(self, switch: str) -> list[str]:
        """The names of the deleted flows and circuits that the switch may hold a rule for."""
        keys = self._by_dpid.get(self._network.switches[switch].dpid, ())
        return list(dict.fromkeys(self._kept[key].flow.service for key in keys))

    def obstacle(self, flow: Flow) -> str | None:
        """Why this flow cannot be installed yet. A circuit simply gets other tags."""
        for leftover in () if flow.leg else self._kept.values():
            old, owner = leftover.flow, quote(leftover.flow.service)
            switches = [self._names[dpid] for dpid in leftover.dpids if dpid in self._names]
            if old.leg and matches_tag(flow, old.leg.tag):
                where = listing(switches) or "a switch that has left the file"
                what = f"VLAN {old.leg.tag} was the tag of the circuit {owner}"
                return f"{what}, and {where} may still hold a rule for it"
            is_diverted = not old.leg and old.target != flow.target
            if is_diverted and switches and clashes(old.match, flow.match):
                what = f"its packets were those of the flow {owner}"
                return f"{what}, and {listing(switches)} may still hold a rule for them"
        return None

    def predecessors(self, flow: Flow) -> list[Flow]:
        """The deleted flows whose rule for this one's packets its first switch may still hold."""
        first = flow.ends[0]
        dpid, rule = self._network.switches[first].dpid, rule_of(flow, first)
        kept = map(self._kept.__getitem__, () if flow.leg else self._by_dpid.get(dpid, ()))
        return [leftover.flow for leftover in kept if leftover.rule_on(dpid) == rule]

    def may_divert(self, flow: Flow) -> bool:
        """Whether a deleted flow's rule may send this one's packets along another path."""
        return any(old.path != flow.path for old in self.predecessors(flow))

    def may_deliver(self, flow: Flow) -> bool:
        """Whether a deleted flow's rules may be carrying this one's packets, on its own path."""
        return bool(self.predecessors(flow)) and not self.may_divert(flow)

    def put(self, key: str, leftover: Leftover | None) -> None:
        self.unsaved[key] = leftover
        if old := self._kept.pop(key, None):
            for dpid in old.dpids:
                del self._by_dpid[dpid][key]
                if not self._by_dpid[dpid]:
                    del self._by_dpid[dpid]
        if leftover:
            self._kept[key] = leftover
            for dpid in leftover.dpids:
                self._by_dpid.setdefault(dpid, {})[key] = None
        if not (old and leftover) and (either := old or leftover) and either.flow.leg:
            self._guards.count_tag(either.flow.leg.tag, 1 if leftover else -1)

    def retire(self, flow: Flow, used: Collection[str], observed: ObservedNetwork) -> list[str]:
        """Keep a flow that is gone, if need be. Returns the switches that may hold its rule.

        A table that has not been read since the start may hold any tag. For an ordinary flow it
        counts only if it is among the switches `used`.
        """
        switches = []
        for switch, table in observed.tables.of.items():
            rule = rule_of(flow, switch)
            is_suspect = table.known or flow.leg or switch in used
            if is_suspect and (rule in table.wanted or observed.may_hold_stray(switch, rule)):
                switches.append(switch)
        if switches:
            dpids = tuple(self._network.switches[switch].dpid for switch in switches)
            first = self._network.switches.get(flow.ends[0])
            self.put(secrets.token_hex(6), Leftover(flow, dpids, first.dpid if first else -1))
        return switches

    def review(self, observed: ObservedNetwork) -> None:
        """Release what the switches have shown to be gone. Call it once removals are wanted."""
        for dpid, keys in list(self._by_dpid.items()):
            switch = self._names.get(dpid)
            if switch and observed.tables.of[switch].current:
                rules = ((key, self._kept[key].rule_on(dpid)) for key in keys)
                gone = [key for key, rule in rules if not observed.may_hold_stray(switch, rule)]
                self._release(dpid, gone)

    def switch_emptied(self, dpid: int) -> None:
        self._release(dpid, list(self._by_dpid.get(dpid, ())))

    def _release(self, dpid: int, keys: Iterable[str]) -> None:
        for key in keys:
            leftover = self._kept[key]
            rest = tuple(other for other in leftover.dpids if other != dpid)
            self.put(key, leftover._replace(dpids=rest) if rest else None)
