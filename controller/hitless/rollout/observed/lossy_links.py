"""The links on which counters have shown packets to go missing."""

import logging
from collections.abc import Mapping
from math import inf
from typing import Literal, NamedTuple

from hitless.model.network import Arc, Link, Network
from hitless.model.units import percent
from hitless.rollout.changes import Topic

log = logging.getLogger("hitless")

LossCause = Literal["overload", "link"]
"""More is sent than the link's capacity, or the link loses packets below that."""

_OVERLOAD_LASTS = 10.0
_FIRST_HOLD, _LONGEST_HOLD = 300.0, 86_400.0
"""A lossy link that flows have left gives no more evidence, so it is avoided for this long."""


class LinkLoss(NamedTuple):
    share: float
    cause: LossCause
    found_at: float
    until: float


class LossyLinks:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.of: dict[Arc, LinkLoss] = {}
        self.changed = Topic[Arc]()
        """It names each arc that comes to be avoided, or no longer is."""
        self._holds: dict[Arc, float] = {}

    def inherit(self, earlier: "LossyLinks", arcs: Mapping[Arc, Arc]) -> None:
        self.of = {new: earlier.of[old] for old, new in arcs.items() if old in earlier.of}
        holds = earlier._holds
        self._holds = {new: holds[old] for old, new in arcs.items() if old in holds}

    @property
    def avoided(self) -> list[Arc]:
        """The arcs that lose packets below their capacity."""
        return [arc for arc, loss in self.of.items() if loss.cause == "link"]

    def worst(self, link: Link) -> Arc | None:
        arcs = [arc for arc in link.arcs if arc in self.of]
        return max(arcs, key=lambda arc: self.of[arc].share, default=None)

    def text(self, arc: Arc) -> str:
        """To follow the link's name."""
        share, cause, *_ = self.of[arc]
        lost = f"loses {percent(share)} of its packets ({self._network.arc_text(arc)})"
        return f"is overloaded, and {lost}" if cause == "overload" else f"{lost} below its capacity"

    def found(self, arc: Arc, share: float, cause: LossCause, now: float) -> None:
        old = self.of.get(arc)
        is_news = old is None or old.cause != cause
        if is_news and cause == "link":
            # The hold doubles each time, so that flows do not go back and forth.
            self._holds[arc] = min(2 * self._holds.get(arc, _FIRST_HOLD / 2), _LONGEST_HOLD)
        lasts = self._holds[arc] if cause == "link" else _OVERLOAD_LASTS
        self.of[arc] = LinkLoss(share, cause, now, now + lasts)
        if is_news:
            self.changed.announce([arc])
            log.warning("link %s %s", self._network.link[arc], self.text(arc))

    def clear(self, arc: Arc) -> None:
        if self.of.pop(arc, None):
            self.changed.announce([arc])
            log.warning("link %s is no longer taken to lose packets", self._network.link[arc])

    @property
    def wake_at(self) -> float:
        return min((loss.until for loss in self.of.values()), default=inf)

    def expire(self, now: float) -> None:
        for arc in [arc for arc, loss in self.of.items() if now >= loss.until]:
            self.clear(arc)
