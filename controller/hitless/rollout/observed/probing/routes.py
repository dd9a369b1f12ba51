"""Which switches can take part in probing, and so by which routes an arc can be probed."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hitless.model.network import Arc, Network
from hitless.rollout.observed.links import Links
from hitless.rollout.observed.probing.lines import Line
from hitless.rollout.observed.tables.tables import Tables


class Route(NamedTuple):
    """How to probe an arc: the arc that the probe leaves by, and the switch that returns it."""

    out: Arc
    listener: str

    @property
    def bounces(self) -> bool:
        """Whether the far end's echo rule sends the probe back."""
        return self.out[0] == self.listener != self.out[1]

    @property
    def drivers(self) -> set[str]:
        """The switches that the controller must reach for it."""
        return {self.out[0], self.listener}


class Routes:
    def __init__(
        self,
        network: Network,
        tables: Tables,
        links: Links,
        lines: Mapping[Arc, Line],
        judging: bool,
    ) -> None:
        self._network, self._tables, self._links = network, tables, links
        self._lines, self._judging = lines, judging
        self.returning: set[str] = set()
        """Switches that have returned a probe on this connection."""
        self.looping: set[str] = set()
        """Those of them that have returned one of their own."""
        self.owing: set[str] = set()
        """Those of the others whose probes are overdue over a link that works."""
        self.mute: set[str] = set()
        """Switches that answer requests, and return no probes."""

    def forget(self, switch: str) -> None:
        for switches in (self.returning, self.looping, self.owing, self.mute):
            switches.discard(switch)

    def heard_from(self, switch: str, own_probe: bool) -> bool:
        """True if that is news."""
        is_news = switch not in self.returning
        self.returning.add(switch)
        self.owing.discard(switch)
        self.mute.discard(switch)
        if own_probe:
            self.looping.add(switch)
        return is_news

    def fell_mute(self, switch: str) -> None:
        self.returning.discard(switch)
        self.looping.discard(switch)
        self.mute.add(switch)

    def speaks(self, switch: str) -> bool:
        """Whether it can be made to send a probe."""
        session = self._tables.session[switch]
        return session.connected and not session.hung

    def hears(self, switch: str, hoping: bool = False) -> bool:
        """Whether it returns probes. If `hoping`, one that is still being tried out counts too."""
        table = self._tables.of[switch]
        if not self.speaks(switch) or table.canary.refusal:
            return False
        if not self._judging:
            return table.current
        return switch in self.returning or (hoping and switch not in self.mute)

    def over(self, arc: Arc, hoping: bool = False) -> Iterator[Route]:
        """The direct route comes first."""
        head = self._network.head
        if self.speaks(arc[0]) and self.hears(head(arc), hoping):
            yield Route(arc, head(arc))
        if self._judging and not self._lines[arc].drops_multicast:
            for out in (arc, self._network.back[arc]):
                table = self._tables.of[head(out)]
                if self.hears(out[0], hoping) and (table.canary.has_echo or not table.known):
                    yield Route(out, out[0])

    def is_certain(self, route: Route) -> bool:
        """Whether a probe would come back by this route if the link were sound."""
        return not route.bounces or self._tables.of[self._network.head(route.out)].canary.has_echo

    def can_cross(self, arc: Arc) -> bool:
        """Whether there is a way to probe the arc, so that a probe is worth waiting for."""
        return self._judging and any(map(self.is_certain, self.over(arc, hoping=True)))

    def catches_markers(self, arc: Arc) -> bool:
        """Whether a marker can be sent over the arc, and is sure to go no further."""
        far = self._network.head(arc)
        if arc in self._links.blocked or not (self.speaks(arc[0]) and self.hears(far)):
            return False
        return self._tables.of[far].current and self._tables.of[far].canary.catches_markers

    def may_catch_markers(self, arc: Arc) -> bool:
        """Whether it does, or soon will."""
        far = self._network.head(arc)
        table = self._tables.of[far]
        is_refused = table.current and table.canary.installed and not table.canary.marker_rules
        can_return = self.speaks(arc[0]) and self.hears(far, hoping=True)
        return self._judging and can_return and not is_refused

    def witnesses(self, switch: str, hoping: bool = False) -> Iterator[Arc]:
        """The arcs whose probes this switch returns."""
        if not self.hears(switch, hoping):
            return
        for out in self._network.arc_from[switch].values():
            arc = self._network.back[out]
            has_echo = self._tables.of[arc[0]].canary.has_echo
            echoes = has_echo and not self._lines[arc].drops_multicast
            if arc not in self._links.blocked and (echoes or self.speaks(arc[0])):
                yield arc

    def can_witness(self, switch: str) -> bool:
        """Whether some link can bring a probe to this switch's canary."""
        return any(self.witnesses(switch, hoping=True))
