"""The one answer to whether a flow may use a link, a switch or a path."""

from collections.abc import Collection, Iterable, Sequence, Set
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement


class Cause(Enum):
    """Why some links and switches are kept out of use."""

    DRAIN = auto()
    FAULT = auto()
    """The link is down, silent or miswired."""
    LIFELESS = auto()
    """The switch is unreachable, and nothing shows that it forwards."""
    UNREACHABLE = auto()
    """The switch takes no new rule. Those that it has may still serve."""
    HOLD_DOWN = auto()
    """The link has only just been repaired, and may be flapping."""
    LOSSY = auto()
    """The link loses packets below its capacity."""


class Exclusion(NamedTuple):
    cause: Cause
    links: Collection[Arc] = ()
    switches: Collection[str] = ()


class Constraints:
    """As they are at one moment."""

    def __init__(self, ledger: Ledger, observed: ObservedNetwork, now: float) -> None:
        self._ledger, self._observed, self._now = ledger, observed, now
        self._network = ledger.network
        self._deliveries = Deliveries(ledger, observed, now)
        self._closed: dict[tuple[Cause, ...], frozenset[Arc]] = {}
        self._link_faults: dict[Path, str | None] = {}

    # For every flow

    @cached_property
    def held_down(self) -> list[Arc]:
        return [
            link for link, until in self._observed.links.held_until.items() if until > self._now
        ]

    @cached_property
    def exclusions(self) -> list[Exclusion]:
        observed = self._observed
        return [
            Exclusion(Cause.DRAIN, *self._ledger.exclusions.elements()),
            Exclusion(Cause.FAULT, links=list(observed.links.faults)),
            Exclusion(Cause.LIFELESS, switches=list(self._deliveries.lifeless)),
            Exclusion(Cause.UNREACHABLE, switches=list(observed.unreachable)),
            Exclusion(Cause.HOLD_DOWN, links=self.held_down if observed.settings.heal else ()),
            Exclusion(Cause.LOSSY, links=observed.lossy.avoided),
        ]

    def closed(self, *causes: Cause) -> frozenset[Arc]:
        """The arcs that are excluded for these causes. With none named, that is for any cause."""
        if causes not in self._closed:
            found: set[Arc] = set()
            for cause, links, switches in self.exclusions:
                if cause in causes or not causes:
                    found |= self._network.arcs_of(links, switches)
            self._closed[causes] = frozenset(found)
        return self._closed[causes]

    @cached_property
    def given_up(self) -> set[str]:
        """The switches that have been unreachable for the hold-down. Heals move flows off them."""
        observed = self._observed
        return observed.switches.unreachable_since(self._now - observed.settings.hold_down)

    @cached_property
    def late_arcs(self) -> set[Arc]:
        """Those whose probes are overdue, although nothing is held against them yet."""
        return {arc for arc in self._network.link if self._observed.probes.doubts(arc, self._now)}

    @cached_property
    def late_switches(self) -> set[str]:
        probes = self._observed.probes
        return {s for s in self._network.switches if probes.doubts_switch(s, self._now)}

    # For one flow on a given path

    @property
    def has_faults(self) -> bool:
        """If not, `fault_on` finds nothing on any path."""
        return bool(self._observed.links.faults or self._observed.captures.switches)

    def fault_on(self, flow: Flow, path: Path) -> str | None:
        """What the network has shown to be wrong with this path."""
        if path not in self._link_faults:
            faults, links = self._observed.links.faults, self._network.link
            on_path = (links[arc] for arc in self._network.arcs_on(path)) if faults else ()
            found = (f"the link {own} {faults[own.key]}" for own in on_path if own.key in faults)
            self._link_faults[path] = next(found, None)
        captures = self._observed.captures
        if (why := self._link_faults[path]) or not captures.switches:
            return why
        return captures.displaced(flow, path) or captures.captured(flow, path)

    def obstacle(self, flow: Flow, path: Path, lifting: str = "") -> str | None:
        """Why the flow may not be moved onto this path, even if a user asks for it.

        `lifting` names a drain that does not count.
        """
        return self._ledger.exclusions.met_by(path, lifting) or self.fault_on(flow, path)

    def check(self, flow: Flow, path: Path, lifting: str = "") -> None:
        if why := self.obstacle(flow, path, lifting):
            raise Refused(f"{quote(flow.service)} cannot take that path: {why}. Choose another")

    def check_mtu(self, flow: Flow, path: Path, is_return: bool = False) -> None:
        if why := self.narrowing(flow, path, is_return):
            cure = "Choose another, or give it an 'mtu' that fits"
            raise Refused(f"{quote(flow.service)} cannot take that path: {why}. {cure}")

    def narrowing(self, flow: Flow, path: Path, is_return: bool = False) -> str | None:
        """Why this path would not pass the flow's largest packets."""
        return self._observed.mtus.narrowing(flow, self._present_path(flow), path, is_return)

    def _present_path(self, flow: Flow) -> Path:
        placement = self._ledger.placement(flow.name)
        return placement.flow.path if placement and placement.installed else ()

    def loss_on(self, path: Path) -> str | None:
        """In words, a link of the path that loses packets below its capacity."""
        lossy = self._observed.lossy
        for arc in filter(lossy.avoided.__contains__, pairwise(path)) if lossy.of else ():
            return f"the link {self._network.link[arc]} {lossy.text(arc)}"
        return None

    def unreachable_on(self, path: Path) -> str | None:
        """In words, a switch of the path that takes no new rule."""
        unreachable = self._observed.unreachable
        return next((unreachable[switch].why for switch in path if switch in unreachable), None)

    def obstacle_to_installing(self, flow: Flow) -> str | None:
        """Why a flow that is not on the switches could not be kept apart from others' traffic."""
        if flow.leg:
            return self._observed.guard_refusal()
        for tag in self._ledger.bypasses.tags_matched_by(flow):
            return f"VLAN {tag} is the tag of a bypass"
        return self._ledger.leftovers.obstacle(flow)

    # For a flow whose path is to be chosen

    def captured(self, flows: Iterable[Flow]) -> set[Arc]:
        """The arcs at whose end another application's rule would take one of these flows."""
        return self._observed.captures.arcs(flows)

    def too_narrow(self, flows: Iterable[Flow]) -> dict[str, Set[Arc]]:
        """For each of these flows that has any, the arcs whose MTU is too small for it."""
        mtus = self._observed.mtus
        wary = flows if mtus.differ else (flow for flow in flows if flow.terms.mtu)
        found = ((flow.name, mtus.too_narrow(flow, self._present_path(flow))) for flow in wary)
        return {name: arcs for name, arcs in found if arcs}

    def closed_to_heal(self, service: Sequence[Placement]) -> set[Arc]:
        """The arcs that a heal cannot give to these directions of one service."""
        closed = set(self._closed_to(service))
        for placement in service:
            flow, kept = placement.flow, self._serving(placement)
            frozen = self.frozen(placement)
            leaving = {arc for switch in frozen for arc in self._network.arc_from[switch].values()}
            closed |= leaving - {arc for arc in pairwise(flow.path) if arc[0] in kept}
            if not self._deliveries.cut_off(flow, flow.path):
                closed |= self._into(self.given_up, flow)
            closed |= self.captured([flow])
        return closed

    def doubtful_to_heal(self, service: Sequence[Placement]) -> set[Arc]:
        """The arcs that it had better not give them, as answers are late or were refusals."""
        found = self.late_arcs | self.closed(Cause.LOSSY)
        for placement in service:
            refusing = self._observed.refusals.of(placement.flow).keys()
            switches = self.late_switches | self.frozen(placement) | refusing
            found |= self._into(switches, placement.flow)
        return found

    def closed_to_all(self, placements: Sequence[Placement]) -> set[Arc]:
        """The arcs to keep out of a plan that may move any of these flows."""
        flows = [placement.flow for placement in placements]
        refusing = {switch for flow in flows for switch in self.refusing(flow)}
        closed = self._closed_to(placements) | self.closed(Cause.UNREACHABLE)
        return self._network.arcs_of((), refusing) | self.captured(flows) | closed

    def can_end(self, placement: Placement) -> bool:
        """Whether the flow's last switch has its rule, or can be given it."""
        last = placement.flow.path[-1]
        return last not in self.frozen(placement) or last in self._serving(placement)

    def refusing(self, flow: Flow) -> Set[str]:
        """The switches that have refused the flow too recently to be asked again.

        For a pending flow, a switch on its path also counts if it refuses to remove an old rule.
        """
        tables, found = self._observed.tables.of, self._observed.refusals.fresh(flow, self._now)
        path = self._network.switches_on(flow.path) if flow.name in self._ledger.pending else ()
        return found.keys() | {s for s in path if tables[s].refuses_to_remove(rule_of(flow, s))}

    def frozen(self, placement: Placement) -> set[str]:
        """The switches that take no rule for the flow now."""
        flow = placement.flow
        return {*self.refusing(flow), *self._observed.unreachable, *self._deliveries.lost_at(flow)}

    def is_catching_up(self, placement: Placement) -> bool:
        """Whether a switch that can be reached has yet to show a change to the flow's rule."""
        flow, switches = placement.flow, {arc[0] for arc in placement.arcs}
        switches &= self._network.switches.keys()
        return any(self._observed.is_catching_up(s, rule_of(flow, s), self._now) for s in switches)

    def _serving(self, placement: Placement) -> set[str]:
        """The switches whose present rule for the flow can be relied on."""
        if not placement.installed:
            return set()
        flow, in_doubt = placement.flow, [switch for switch, _ in placement.unconfirmed]
        lost = self._deliveries.lost_at(flow)
        return set(self._network.switches_on(flow.path)).difference(lost, in_doubt)

    def _closed_to(self, placements: Sequence[Placement]) -> Set[Arc]:
        """A link that flaps or loses packets is better than none, for a flow that is down."""
        causes = Cause.DRAIN, Cause.FAULT, Cause.LIFELESS
        if any(map(self._deliveries.is_down, placements)):
            return self.closed(*causes)
        return self.closed(*causes, Cause.HOLD_DOWN, Cause.LOSSY)

    def _into(self, switches: Iterable[str], flow: Flow) -> set[Arc]:
        """The arcs that lead to these switches, unless the flow ends there."""
        network, passed = self._network, (s for s in switches if s != flow.path[-1])
        return {network.back[arc] for s in passed for arc in network.arc_from[s].values()}
