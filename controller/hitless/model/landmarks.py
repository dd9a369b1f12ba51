"""Knowing a switch or link again after the file has given it another name.

A name lives only in the file. On the network a switch is its dpid, and a link is its two ports.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc, Network, Path

Cable = tuple[int, int, int, int]
"""The dpid and port that an arc leaves by, and then those that it arrives at."""


class Landmarks(NamedTuple):
    """What some names meant when they were noted."""

    dpids: Mapping[str, int] = {}
    cables: Mapping[Arc, Cable] = {}
    """By arc, or by a link's label."""

    @classmethod
    def of(cls, network: Network, switches: Iterable[str], arcs: Iterable[Arc]) -> "Landmarks":
        """Names that the network lacks are left out."""
        dpids = {name: network.switches[name].dpid for name in switches if name in network.switches}
        cables = {}
        for given in arcs:
            arc = given if given in network.link else network.key_of(given)
            if arc in network.link:
                cables[given] = _cable(arc, network)
        return cls(dpids, cables)

    def find_in(self, network: Network) -> "Renaming":
        names = {switch.dpid: name for name, switch in network.switches.items()}
        arcs = {_cable(arc, network): arc for arc in network.link}
        return Renaming(
            {old: names[dpid] for old, dpid in self.dpids.items() if dpid in names},
            {old: arcs[cable] for old, cable in self.cables.items() if cable in arcs},
        )


class Renaming(NamedTuple):
    """From old names to today's, for the switches and arcs that are still there."""

    switches: Mapping[str, str]
    arcs: Mapping[Arc, Arc]

    @classmethod
    def between(cls, old: Network, new: Network) -> "Renaming":
        return Landmarks.of(old, old.switches, old.link).find_in(new)

    def path(self, old: Path, network: Network) -> Path:
        """The same path by today's names. If a part of it is gone, only switches are renamed."""
        renamed = tuple(self.switches.get(hop, hop) for hop in old)
        found = [renamed[0]]
        for arc in (self.arcs[step] for step in pairwise(old) if step in self.arcs):
            if arc[0] != found[-1]:
                return renamed
            found += network.hops(arc)
        return tuple(found) if found[-1] == renamed[-1] else renamed


def _cable(arc: Arc, network: Network) -> Cable:
    back, switches = network.back[arc], network.switches
    return switches[arc[0]].dpid, network.port[arc], switches[back[0]].dpid, network.port[back]
