"""Switches, links and hosts.

The first link between two switches is known by its ends. Each further one is a parallel link,
which stands in a path by its name, between its ends. To a graph algorithm it is therefore one
more node. The arc onto that node is the link's real direction, with its port, capacity and
delay; the arc off it is UNLIMITED and costs nothing.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

Arc = tuple[str, str]
"""One direction of a link: a switch, and the next switch or a parallel link's name."""

Path = tuple[str, ...]
"""Switches, and the names of the parallel links between them."""

UNLIMITED = 1 << 60
TRANSPORT_VLANS = 2, 4094

LOCAL = 0xFFFFFFFE
"""The port that leads to a switch's own network stack."""


def arc_text(arc: Arc) -> str:
    return f"{arc[0]} → {arc[1]}"


def link_text(ends: Arc) -> str:
    return f"{ends[0]} – {ends[1]}"


@dataclass(frozen=True, slots=True)
class Switch:
    name: str
    dpid: int
    settle: float | None = None
    position: tuple[float, float] | None = None
    certificate: str | None = None
    """The name or fingerprint of the TLS certificate that it must show."""


@dataclass(frozen=True, slots=True)
class Link:
    """A full-duplex link. Each pair gives the value at, or leaving, the matching end."""

    ends: Arc
    capacity: tuple[int, int]
    ports: tuple[int, int]
    delay: float = 0.0
    name: str = ""
    parallel: bool = False
    """Whether an earlier link joins the same switches. It then has a name."""

    @property
    def arcs(self) -> tuple[Arc, Arc]:
        a, b = self.ends
        return ((a, self.name), (b, self.name)) if self.parallel else (self.ends, (b, a))

    @property
    def key(self) -> Arc:
        """What tells it from every other link: its first arc."""
        return self.arcs[0]

    @property
    def label(self) -> Arc:
        """As `key`, but with its name if it has one, so that it outlasts a change of order."""
        return (self.ends[0], self.name) if self.name else self.ends

    def __str__(self) -> str:
        return f"{self.name} ({link_text(self.ends)})" if self.name else link_text(self.ends)


@dataclass(frozen=True, slots=True)
class Host:
    name: str
    switch: str
    port: int
    ip: int
    mac: int
    implied: bool = False
    """True for the host that every switch is given for flows that name none."""
    port_given: bool = False
    ip_given: bool = False
    mac_given: bool = False
    """Whether the file gives each. One that was assigned may not be the real host's."""


@dataclass(frozen=True)
class Network:
    switches: Mapping[str, Switch]
    links: tuple[Link, ...]
    hosts: Mapping[str, Host]
    transport_vlans: tuple[int, int] = TRANSPORT_VLANS
    """The lowest and highest VLAN that may be a circuit's transport tag."""

    @cached_property
    def link(self) -> dict[Arc, Link]:
        return {arc: link for link in self.links for arc in link.arcs}

    @cached_property
    def parallel(self) -> dict[str, Link]:
        """The links that stand in paths by name."""
        return {link.name: link for link in self.links if link.parallel}

    @cached_property
    def capacity(self) -> dict[Arc, int]:
        """Of every pair that may follow each other in a path."""
        real = {a: c for link in self.links for a, c in zip(link.arcs, link.capacity, strict=True)}
        return real | {
            (n, end): UNLIMITED for n, link in self.parallel.items() for end in link.ends
        }

    @cached_property
    def delay(self) -> dict[Arc, float]:
        return {arc: link.delay for arc, link in self.link.items()}

    @cached_property
    def back(self) -> dict[Arc, Arc]:
        """The other direction of each link's arc."""
        return {a: b for link in self.links for a, b in (link.arcs, link.arcs[::-1])}

    @cached_property
    def _called(self) -> dict[str | Arc, list[Link]]:
        found: dict[str | Arc, list[Link]] = {}
        for link in self.links:
            keys: list[str | Arc] = [link.ends, link.ends[::-1], link.name]
            for key in filter(None, keys):
                found.setdefault(key, []).append(link)
        return found

    def links_called(self, name_or_ends: str | Arc) -> list[Link]:
        """The link of that name, or all between those two switches."""
        return self._called.get(name_or_ends, [])

    def key_of(self, label: Arc) -> Arc:
        """From a link's label or either arc. That of a link which is gone stays as it is."""
        link = next(iter(self.links_called(label[1])), self.link.get(label))
        return link.key if link else label

    def head(self, arc: Arc) -> str:
        """The switch that an arc leads to."""
        return self.back[arc][0] if arc[1] in self.parallel else arc[1]

    def arc_text(self, arc: Arc) -> str:
        """In words. One of several links between two switches has its name in the middle."""
        link = self.link.get(arc)
        if link and link.name and len(self.links_called(link.ends)) > 1:
            return f"{arc[0]} → {link.name} → {self.head(arc)}"
        return arc_text(arc)

    def hops(self, arc: Arc) -> Path:
        """What an arc adds to a path that has come to its switch."""
        return (arc[1], self.head(arc)) if arc[1] in self.parallel else arc[1:]

    def switches_on(self, path: Path) -> Path:
        return tuple(hop for hop in path if hop not in self.parallel) if self.parallel else path

    def arcs_on(self, path: Path) -> list[Arc]:
        """The directions of links that a path takes, one for each switch but the last."""
        return [arc for arc in pairwise(path) if arc[0] not in self.parallel]

    def reaches(self, switch: str, hop: str) -> str:
        """The switch that a next hop leads to."""
        return self.back[switch, hop][0] if hop in self.parallel else hop

    def reachable(
        self, hops: Mapping[str, Iterable[str]], entries: Iterable[str]
    ) -> tuple[set[Arc], set[str]]:
        """The arcs and switches that a packet can get to, if each switch may use these hops."""
        arcs, switches = set[Arc](), set(ahead := list(entries))
        for switch in ahead:
            for hop in hops.get(switch, ()):
                arcs.add((switch, hop))
                if (far := self.reaches(switch, hop)) not in switches:
                    switches.add(far)
                    ahead.append(far)
        return arcs, switches

    def delay_of(self, path: Path) -> float:
        return sum(self.delay.get(arc, 0.0) for arc in pairwise(path))

    @cached_property
    def port(self) -> dict[Arc, int]:
        """The port by which each arc leaves its first switch."""
        return {a: p for link in self.links for a, p in zip(link.arcs, link.ports, strict=True)}

    @cached_property
    def arc_from(self) -> dict[str, dict[int, Arc]]:
        """For each switch, the arc that leaves by each port."""
        found: dict[str, dict[int, Arc]] = {name: {} for name in self.switches}
        for arc, port in self.port.items():
            found[arc[0]][port] = arc
        return found

    @cached_property
    def hosts_on(self) -> dict[str, list[Host]]:
        """Each switch's hosts, the implied one last."""
        found: dict[str, list[Host]] = {}
        for host in self.hosts.values():
            found.setdefault(host.switch, []).append(host)
        return found

    @cached_property
    def has_delays(self) -> bool:
        return any(link.delay for link in self.links)

    @cached_property
    def has_names(self) -> bool:
        return any(link.name for link in self.links)

    def arcs_of(self, links: Iterable[Arc], switches: Iterable[str]) -> set[Arc]:
        """Every arc of these links, given as for `key_of`, and of these switches' links."""
        named = [
            *map(self.key_of, links),
            *(a for s in switches for a in self.arc_from.get(s, {}).values()),
        ]
        named += [self.back[arc] for arc in named if arc in self.back]
        return {arc for a, b in named for arc in ((a, b), (b, a))}


NO_NETWORK = Network({}, (), {})
