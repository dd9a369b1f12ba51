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
        return Drain(self.id, links, switches, moved, self.landmarks).anchored(network)
