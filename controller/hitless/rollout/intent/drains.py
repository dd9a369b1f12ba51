"""A drain's links and switches, which it keeps when the file renames them."""

from collections.abc import Iterable, Mapping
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

    def passed_by(self, arcs: Iterable[Arc], ends: Arc, network: Network) -> bool:
        """Whether a flow between these ends, on these arcs, is on something that it keeps empty."""
        arcs = set(arcs)
        switches = set(self.switches).intersection(chain(ends, *arcs))
        if self.transit:
            switches -= set(ends)
        return bool(switches) or not arcs.isdisjoint(network.arcs_of(self.links, ()))

    def with_moved(self, moved: Mapping[str, tuple[Path, Path]]) -> "Drain":
        """A flow that is moved once more keeps the path that it had at first."""
        both = {n: (self.moved.get(n, paths)[0], paths[1]) for n, paths in moved.items()}
        return self._replace(moved={**self.moved, **both})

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
