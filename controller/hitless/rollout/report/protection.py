"""How well each flow is protected, by what the switches have confirmed."""

from collections.abc import Mapping
from itertools import islice
from typing import Literal, NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Path
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.delivery import CANNOT_U_TURN, NOT_IN_PLACE, Deliveries
from hitless.rollout.state.ledger import Ledger

Level = Literal["full", "partial", "none"]


class Protection(NamedTuple):
    links: list[Link]
    """Those that its packets cross."""
    exposed: dict[Link, str]
    """Those whose failure it would not ride out, each with the cause."""
    bypasses: dict[Arc, Path]
    """For each of the others, the way that it would take round."""
    too_narrow: str | None = None
    """Why one of those would drop its largest packets."""
    has_stated_mtu: bool = False

    @property
    def reason(self) -> str | None:
        return "; ".join(filter(None, (*islice(self.exposed.values(), 1), self.too_narrow))) or None

    @property
    def level(self) -> Level:
        if not self.exposed:
            return "partial" if self.too_narrow and self.has_stated_mtu else "full"
        return "none" if self.exposed.keys() >= set(self.links) else "partial"

    def with_other(self, other: "Protection") -> "Protection":
        """For a circuit, from its two directions."""
        links, exposed = self.links + other.links, other.exposed | self.exposed
        too_narrow = self.too_narrow or other.too_narrow
        return self._replace(links=links, exposed=exposed, too_narrow=too_narrow)


class Protections:
    """For one moment."""

    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        protector: Protector,
        deliveries: Deliveries,
    ) -> None:
        self._network, self._book, self._observed = ledger.network, ledger.bypasses, observed
        self._protector, self._deliveries = protector, deliveries

    def of(self, flow: Flow, is_installed: bool) -> Protection | None:
        """None if it has not asked for any. `flow` is on the path where it is."""
        if not self._protector.is_protected(flow):
            return None
        network, links, exposed = self._network, [], dict[Link, str]()
        bypasses: dict[Arc, Path] = {}
        for arc in network.arcs_on(flow.path):
            why = self._why_exposed(flow, arc) if is_installed else "it is not installed"
            crossed = [arc]
            if not why and (bypass := self._deliveries.bypass_taken(flow, arc)):
                crossed = network.arcs_on(bypass.path)
                why = f"it is on a bypass already, round the link {network.link[arc]}"
            links += [network.link[own] for own in crossed]
            if why:
                exposed |= {network.link[own]: why for own in crossed}
            else:
                bypasses[arc] = self._book.of_flow[flow.name][arc].path
        too_narrow = self._why_too_narrow(flow, bypasses)
        return Protection(links, exposed, bypasses, too_narrow, bool(flow.terms.mtu))

    def _why_too_narrow(self, flow: Flow, bypasses: Mapping[Arc, Path]) -> str | None:
        for arc, path in bypasses.items():
            for shortfall in self._observed.mtus.shortfalls_on_a_bypass(flow, path):
                link = self._network.link[arc]
                return f"its bypass round {link} would drop its largest packets, as {shortfall}"
        stated = bypasses.values() if flow.terms.mtu and self._observed.settings.probes else ()
        for arc in (arc for path in stated for arc in self._network.arcs_on(path)):
            if arc not in self._observed.mtus.of:
                return f"its bypass passes {self._network.arc_text(arc)}, whose MTU is not measured"
        return None

    def _why_exposed(self, flow: Flow, arc: Arc) -> str | None:
        bypass = self._book.of_flow.get(flow.name, {}).get(arc)
        assigned = self._protector.labels.assigned(flow.name, arc)
        is_in_use = self._deliveries.bypass_taken(flow, arc)
        if not is_in_use and not (assigned and assigned.path):
            return self._why_none(flow, arc)
        if bypass is None or not (is_in_use or bypass == assigned):
            return NOT_IN_PLACE
        why = self._deliveries.why_not_round(flow, bypass)
        if why == CANNOT_U_TURN:
            return self._protector.switch_errors.why_unfit(bypass.path[-1]) or NOT_IN_PLACE
        return why

    def _why_none(self, flow: Flow, arc: Arc) -> str:
        protector, link = self._protector, self._network.link[arc]
        switch_errors, plan = protector.switch_errors, protector.plan
        ends = link.ends if flow.leg else arc[:1]
        if why := next(filter(None, map(switch_errors.why_unfit, ends)), None):
            return why
        if plan is None or link.key in plan.stale or flow.name not in plan.protected[arc]:
            return NOT_IN_PLACE
        if link.key in protector.short_of_ids:
            return protector.short_of_ids[link.key]
        if link.key in switch_errors.dropping:
            return switch_errors.dropping[link.key][0].why
        needs = "room and the MTU" if self._observed.mtus.too_narrow_for_a_bypass(flow) else "room"
        no_way = f"no way round the link {link} has {needs} for it"
        return switch_errors.why_unguardable() or no_way
