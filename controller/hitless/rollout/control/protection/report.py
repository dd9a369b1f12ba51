"""How well each flow is protected, by what the switches have shown."""

from functools import cache
from itertools import pairwise
from typing import Literal, NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Path
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.rules.entries import label_in
from hitless.rollout.state.ledger import Ledger

Level = Literal["full", "partial", "none"]

_NOT_YET = "its bypass is not in place yet"


class Protection(NamedTuple):
    links: list[Link]
    """Those that its packets cross."""
    exposed: dict[Link, str]
    """Those whose failure it would not ride out, each with the cause."""

    @property
    def level(self) -> Level:
        if not self.exposed:
            return "full"
        return "none" if self.exposed.keys() >= set(self.links) else "partial"

    def with_other(self, other: "Protection") -> "Protection":
        """For a circuit, from its two directions."""
        return Protection(self.links + other.links, other.exposed | self.exposed)


class Report:
    """For one moment."""

    def __init__(self, protector: Protector, ledger: Ledger, observed: ObservedNetwork) -> None:
        self._protector, self._book = protector, ledger.bypasses
        self._network, self._observed = ledger.network, observed
        self._fault_of = cache(self._find_fault)

    def of(self, flow: Flow, is_installed: bool) -> Protection | None:
        """None if it has not asked for any. `flow` is on the path where it is."""
        if not self._protector.is_protected(flow):
            return None
        network, links, exposed = self._network, [], dict[Link, str]()
        for arc in network.arcs_on(flow.path):
            why = self._why_exposed(flow, arc) if is_installed else "it is not installed"
            crossed = [arc]
            if not why and arc in self._observed.links.blocked:
                crossed = network.arcs_on(self._book.of_flow[flow.name][arc].path)
                why = f"it is on a bypass already, round the link {network.link[arc]}"
            links += [network.link[own] for own in crossed]
            if why:
                exposed |= {network.link[own]: why for own in crossed}
        return Protection(links, exposed)

    def bypass_of(self, flow: Flow, arc: Arc) -> Path:
        """The way that it would take round the arc, or () if it would be dropped."""
        return () if self._why_exposed(flow, arc) else self._book.of_flow[flow.name][arc].path

    def is_dropped(self, flow: Flow) -> bool:
        """Whether a link on its path has failed, and the switches have not shown a way round."""
        blocked = self._observed.links.blocked
        return any(arc in blocked and self._why_exposed(flow, arc) for arc in pairwise(flow.path))

    def _why_exposed(self, flow: Flow, arc: Arc) -> str | None:
        bypass = self._book.of_flow.get(flow.name, {}).get(arc)
        assigned = self._protector.labels.assigned(flow.name, arc)
        is_in_use = bypass and bypass.path and arc in self._observed.links.blocked
        if not is_in_use and not (assigned and assigned.path):
            return self._why_none(flow, arc)
        if bypass is None or not (is_in_use or bypass == assigned):
            return _NOT_YET
        if not self._leads_to(flow, arc, is_changing=bool(is_in_use)):
            return _NOT_YET
        back = self._network.back[self._network.arcs_on(bypass.path)[-1]]
        if back in pairwise(flow.path) and not self._leads_to(flow, back, bool(is_in_use)):
            return self._protector.switch_errors.why_unfit(back[0]) or _NOT_YET
        if self._observed.captures.takes_on(flow, bypass.path):
            return "another application's rule would take its packets inside its bypass"
        return self._fault_of(bypass)

    def _leads_to(self, flow: Flow, arc: Arc, is_changing: bool) -> bool:
        """Whether the switch has shown the flow's rule with its label.

        While its link is down, a rule that `is_changing` from one label to another also counts.
        """
        if (bypass := self._book.of_flow.get(flow.name, {}).get(arc)) is None:
            return False
        rule, table = self._book.records[bypass].flows[flow.name], self._observed.tables.of[arc[0]]
        if not label_in(table.wanted.get(rule)):
            return False
        if is_changing and not table.lacks(rule):
            return table.known and table.was_labelled(rule)
        return table.known and rule not in table.differing and rule not in table.unread

    def _why_none(self, flow: Flow, arc: Arc) -> str:
        protector, link = self._protector, self._network.link[arc]
        switch_errors, plan = protector.switch_errors, protector.plan
        ends = link.ends if flow.leg else arc[:1]
        if why := next(filter(None, map(switch_errors.why_unfit, ends)), None):
            return why
        if plan is None or link.key in plan.stale or flow.name not in plan.protected[arc]:
            return _NOT_YET
        if link.key in protector.short_of_tags:
            return "no VLAN is left for a bypass. Widen 'transport_vlans'"
        if link.key in switch_errors.dropping:
            return switch_errors.dropping[link.key][0].why
        needs = "room and the MTU" if self._observed.mtus.too_narrow_for_a_bypass(flow) else "room"
        return self._observed.guard_refusal() or f"no way round the link {link} has {needs} for it"

    def _find_fault(self, bypass: Bypass) -> str | None:
        observed = self._observed
        for arc in pairwise(bypass.path):
            if arc in observed.links.blocked:
                return f"its bypass is cut, as {observed.links.blocked[arc]}"
        is_down = observed.links.is_down(bypass.arc)
        for switch, key, _ in self._protector.lifecycle.entries(bypass):
            table = observed.tables.of[switch]
            # A group fails over by itself while its port is down, whichever version it has.
            is_either_right = is_down and table.held(key) is not None
            if not table.known or (key in table.differing and not is_either_right):
                return f"switch {switch} has not shown an entry of its bypass"
        if observed.bypasses.late.get(bypass, 0) >= observed.settings.timeout:
            return "its bypass passes no probes"
        return None
