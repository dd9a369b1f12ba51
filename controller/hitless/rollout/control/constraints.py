"""The one answer to whether a flow may use a link, a switch or a path."""

from collections.abc import Collection, Iterable
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.ledger import Ledger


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
    """The link has only just been mended, and may be flapping."""


class Exclusion(NamedTuple):
    cause: Cause
    links: Collection[Arc] = ()
    switches: Collection[str] = ()


class Constraints:
    """As they are at one moment."""

    def __init__(self, ledger: Ledger, observed: ObservedNetwork, now: float) -> None:
        self._ledger, self._observed, self._now = ledger, observed, now
        self._closed: dict[tuple[Cause, ...], frozenset[Arc]] = {}

    @cached_property
    def exclusions(self) -> list[Exclusion]:
        observed = self._observed
        since = self._now - observed.settings.hold_down
        mended = [link for link, at in observed.links.mended_at.items() if at > since]
        return [
            Exclusion(Cause.DRAIN, *self._ledger.drained_elements()),
            Exclusion(Cause.FAULT, links=list(observed.links.faults)),
            Exclusion(Cause.LIFELESS, switches=list(observed.lifeless(self._now))),
            Exclusion(Cause.UNREACHABLE, switches=list(observed.unreachable)),
            Exclusion(Cause.HOLD_DOWN, links=mended if observed.settings.heal else ()),
        ]

    def closed(self, *causes: Cause) -> frozenset[Arc]:
        """The arcs that are excluded for these causes. With none named, that is for any cause."""
        if causes not in self._closed:
            found: set[Arc] = set()
            for cause, links, switches in self.exclusions:
                if cause in causes or not causes:
                    found |= self._ledger.network.arcs_of(links, switches)
            self._closed[causes] = frozenset(found)
        return self._closed[causes]

    def captured(self, flows: Iterable[Flow]) -> set[Arc]:
        """The arcs at whose end another application's rule would take one of these flows."""
        return self._observed.capturing_arcs(flows)

    def obstacle(self, flow: Flow, path: Path, lifting: str = "") -> str | None:
        """Why the flow may not be moved onto this path, even if a user asks for it.

        `lifting` names a drain that does not count.
        """
        return self._ledger.drained(path, lifting) or self._observed.obstacle(flow, path)

    def obstacle_to_installing(self, flow: Flow) -> str | None:
        """Why a flow that is not on the switches could not be kept apart from others' traffic."""
        if flow.leg:
            return self._observed.guard_refusal()
        return self._ledger.leftovers.obstacle(flow)

    def check(self, flow: Flow, path: Path, lifting: str = "") -> None:
        if why := self.obstacle(flow, path, lifting):
            raise Refused(f"{quote(flow.name)} cannot take that path: {why}. Choose another")
