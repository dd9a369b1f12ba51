"""Switches, links and hosts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

Arc = tuple[str, str]
"""One direction of a link."""

Path = tuple[str, ...]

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

    @property
    def arcs(self) -> tuple[Arc, Arc]:
        return self.ends, (self.ends[1], self.ends[0])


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

    @cached_property
    def link(self) -> dict[Arc, Link]:
        return {arc: link for link in self.links for arc in link.arcs}

    @cached_property
    def capacity(self) -> dict[Arc, int]:
        return {a: c for link in self.links for a, c in zip(link.arcs, link.capacity, strict=True)}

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

    def arcs_of(self, links: Iterable[Arc], switches: Iterable[str]) -> set[Arc]:
        """Both directions of these links and of every link at these switches."""
        named = [*links, *(a for s in switches for a in self.arc_from.get(s, {}).values())]
        return {arc for a, b in named for arc in ((a, b), (b, a))}
