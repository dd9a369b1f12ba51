"""What a flow's path must and must not do."""

from dataclasses import dataclass
from itertools import pairwise

from hitless.model.errors import quote
from hitless.model.network import Arc, Network, Path, link_text

Waypoint = tuple[str, ...]
"""Any one of these switches."""


def waypoint_text(waypoint: Waypoint) -> str:
    return " or ".join(waypoint)


@dataclass(frozen=True, slots=True)
class PathRules:
    via: tuple[Waypoint, ...] = ()
    """Passed in this order. One switch may serve several waypoints in a row."""
    avoid: tuple[str | Arc, ...] = ()
    """Switches, links by name, and pairs of switches, which mean every link between the two."""
    max_delay: float | None = None
    pinned: bool = False

    def __bool__(self) -> bool:
        return bool(self.via or self.avoid or self.pinned or self.max_delay is not None)

    def reversed(self) -> "PathRules":
        return PathRules(self.via[::-1], self.avoid, self.max_delay, self.pinned)

    def barred(self, network: Network) -> set[Arc]:
        """The arcs that `avoid` rules out."""
        switches = [item for item in self.avoid if isinstance(item, str)]
        links = (link.arcs[0] for item in self.avoid for link in network.links_called(item))
        return network.arcs_of(links, switches)

    def broken_by(self, path: Path, network: Network) -> str:
        """How a path breaks a rule, to follow the words 'the path'. Empty if it keeps them all."""
        passed = 0
        for hop in path:
            while passed < len(self.via) and hop in self.via[passed]:
                passed += 1
        if passed < len(self.via):
            after = f" after {waypoint_text(self.via[passed - 1])}" if passed else ""
            return f"does not pass {waypoint_text(self.via[passed])}{after}, as 'via' requires"
        for item in self.avoid:
            arcs = {arc for link in network.links_called(item) for arc in link.arcs}
            if item in path or not arcs.isdisjoint(pairwise(path)):
                what = quote(item) if isinstance(item, str) else f"the link {link_text(item)}"
                return f"uses {what}, which 'avoid' rules out"
        if not self.allows_delay(delay := network.delay_of(path)):
            most = (self.max_delay or 0) * 1000
            return f"has a delay of {delay * 1000:g} ms, and 'max_delay' is {most:g} ms"
        return ""

    def allows_delay(self, delay: float) -> bool:
        """To within a nanosecond, so that rounding in a sum breaks no bound that is just met."""
        return self.max_delay is None or delay <= self.max_delay + 1e-9


NO_RULES = PathRules()
