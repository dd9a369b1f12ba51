"""Drains in force, which stay with their switches and links when the file renames those."""

from collections.abc import Mapping
from itertools import chain, pairwise
from typing import NamedTuple

from hitless.model.landmarks import Landmarks
from hitless.model.network import Arc, Network, Path


class Drain(NamedTuple):
    """Elements kept out of use, and the path each moved flow had before and after."""

    id: str
    links: tuple[Arc, ...]
    """By their labels."""
    switches: tuple[str, ...]
    moved: Mapping[str, tuple[Path, Path]]
    landmarks: Landmarks = Landmarks()
    transit: bool = False
    """Whether the flows that start or end at its switches may stay."""

    def anchored(self, network: Network) -> "Drain":
        """With a note of what its names mean in this network."""
        paths = set(chain.from_iterable(self.moved.values()))
        switches = {*self.switches, *chain(*self.links), *chain(*paths)}
        arcs = {*self.links, *(arc for path in paths for arc in pairwise(path))}
        steps_off_links = {arc for arc in arcs if arc[0] in network.parallel}
        found = Landmarks.of(network, sorted(switches), sorted(arcs - steps_off_links))
        # What has left the file may come back under another name.
        dpids = {name: dpid for name, dpid in self.landmarks.dpids.items() if name in switches}
        cables = {arc: cable for arc, cable in self.landmarks.cables.items() if arc in arcs}
        return self._replace(
            landmarks=Landmarks({**dpids, **found.dpids}, {**cables, **found.cables})
        )

    def renamed(self, network: Network) -> "Drain":
        """By the names that this network gives its elements.

        Where a dpid or a pair of ports is no longer there, the name counts: that is a switch
        which has been replaced, or a link which has been plugged in elsewhere.
        """
        renaming = self.landmarks.find_in(network)

        def switch(name: str) -> str:
            return renaming.switches.get(name, name)

        def link(label: Arc) -> Arc:
            if label in renaming.arcs:
                return network.link[renaming.arcs[label]].label
            return switch(label[0]), switch(label[1])

        moved = {
            name: (renaming.path(before, network), renaming.path(after, network))
            for name, (before, after) in self.moved.items()
        }
        links, switches = tuple(map(link, self.links)), tuple(map(switch, self.switches))
        return self._replace(links=links, switches=switches, moved=moved).anchored(network)


class Drains:
    """The drains in force, and those that are being carried out. Both keep flows out."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.in_force: dict[str, Drain] = {}
        self._under_way: dict[str, Drain] = {}
        self.unsaved: dict[str, Drain | None] = {}
        self.version = 0

    def __bool__(self) -> bool:
        return bool(self.in_force or self._under_way)

    def begin(self, drain: Drain) -> None:
        self._under_way[drain.id] = drain
        self.version += 1

    def abandon(self, name: str) -> None:
        del self._under_way[name]
        self.version += 1

    def put_in_force(self, drain: Drain) -> None:
        self._under_way.pop(drain.id, None)
        self.in_force[drain.id] = self.unsaved[drain.id] = drain
        self.version += 1

    def lift(self, name: str) -> None:
        self.in_force.pop(name, None)
        self.unsaved[name] = None
        self.version += 1

    def elements(self, lifting: str = "") -> tuple[set[Arc], set[str]]:
        """The drained links and switches, without those of the drain `lifting`."""
        drains = self._all_but(lifting)
        links = {self._network.key_of(label) for drain in drains for label in drain.links}
        return links, {switch for drain in drains if not drain.transit for switch in drain.switches}

    def closed_to_transit(self, lifting: str = "") -> set[str]:
        drains = self._all_but(lifting)
        return {switch for drain in drains if drain.transit for switch in drain.switches}

    def _all_but(self, name: str) -> list[Drain]:
        return [drain for drain in (self.in_force | self._under_way).values() if drain.id != name]

    def met_by(self, path: Path, lifting: str = "") -> str | None:
        """In words, a drained element that the path passes."""
        if not self:
            return None
        links, switches = self.elements(lifting)
        for switch in switches.intersection(path):
            return f"the switch {switch} is drained"
        for switch in self.closed_to_transit(lifting).intersection(path[1:-1]):
            return f"the switch {switch} is drained of transit traffic"
        for arc in self._network.arcs_on(path):
            if (link := self._network.link[arc]).key in links:
                return f"the link {link} is drained"
        return None
