"""The largest packet that each link has been found to pass, and what follows for a flow.

An MTU here is what may follow a frame's Ethernet header and its VLAN tags.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Network, Path
from hitless.rollout.changes import Topic

log = logging.getLogger("hitless")

TAG_BYTES, USUAL_MTU = 4, 1500
_LARGEST_FOR_TAGS = 1600


class Mtu(NamedTuple):
    plain: int
    tagged: int
    """With one tag. Most ports allow for that one, and no port for a second."""

    def with_tags(self, tags: int) -> int:
        return self.tagged - TAG_BYTES * (tags - 1) if tags else self.plain


def _tags(flow: Flow) -> int:
    """How many its frames bear between switches. Those of a range keep their own."""
    if flow.leg:
        return 2 if flow.leg.ingress.last_vlan else 1
    return int(any(name == "vlan_vid" and value for name, value, _ in flow.match))


class Shortfall(NamedTuple):
    link: Link
    mtu: int
    needed: int

    def __str__(self) -> str:
        return f"the link {self.link} has an MTU of {self.mtu}, and needs {self.needed}"


class Mtus:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.of: dict[Arc, Mtu] = {}
        self.changed = Topic[Arc]()
        """It names each arc whose measurement may open or close it to some flow."""
        self._values = Counter[Mtu]()
        self._lowered: set[Arc] = set()
        """The arcs whose MTU was last seen to fall."""
        self._below: dict[tuple[int, int], frozenset[Arc]] = {}

    def inherit(self, earlier: "Mtus", arcs: Mapping[Arc, Arc]) -> None:
        self.of = {new: earlier.of[old] for old, new in arcs.items() if old in earlier.of}
        self._values = Counter(self.of.values())

    def measured(self, arc: Arc, mtu: Mtu) -> None:
        if (old := self.of.get(arc)) == mtu:
            return
        if old or self._values.keys() != {mtu}:
            self.changed.announce([arc])
        self._values[mtu] += 1
        self.of[arc], self._below = mtu, {}
        if old:
            self._values -= Counter([old])
        if old and old.plain != mtu.plain:
            (self._lowered.add if mtu.plain < old.plain else self._lowered.discard)(arc)
            log.warning(
                "the MTU of %s is %d, and was %d", self._network.arc_text(arc), mtu.plain, old.plain
            )

    @property
    def widest(self) -> int:
        return max((mtu.plain for mtu in self._values), default=0)

    @property
    def differ(self) -> bool:
        return len(self._values) > 1

    def of_link(self, link: Link) -> int | None:
        """The smaller of its two directions', once both are known."""
        known = [self.of[arc].plain for arc in link.arcs if arc in self.of]
        return min(known) if len(known) == len(link.arcs) else None

    def needed(self, flow: Flow, present: Path) -> int:
        """Its `mtu`, or else what the path that it is on passes. 0 if that is not known."""
        return flow.terms.mtu or self._narrowest(self._arcs(flow, present), flow)

    def _narrowest(self, arcs: Iterable[Arc], flow: Flow) -> int:
        known = (self.of[arc] for arc in arcs if arc in self.of)
        return min((mtu.with_tags(_tags(flow)) for mtu in known), default=0)

    def too_narrow(self, flow: Flow, present: Path) -> frozenset[Arc]:
        """The arcs that it may not enter. It may stay on those that it is on."""
        if not (self.differ or flow.terms.mtu):
            return frozenset()
        narrow = self._narrower_than(self.needed(flow, present), _tags(flow))
        if narrow and flow.leg:
            narrow |= {self._network.back[arc] for arc in narrow}
        own = set(self._arcs(flow, present))
        return narrow if narrow.isdisjoint(own) else narrow - own

    @property
    def has_gaps(self) -> bool:
        """Whether some arcs are not measured."""
        return len(self.of) < len(self._network.link)

    def is_guessed(self, flow: Flow) -> bool:
        """Whether the flow's size depends on an arc of its path that is not measured."""
        if flow.terms.mtu or not self.has_gaps:
            return False
        arcs = self._arcs(flow, flow.path)
        return any(arc in self._network.link and arc not in self.of for arc in arcs)

    def too_narrow_for_a_bypass(self, flow: Flow) -> frozenset[Arc]:
        """A bypass adds a tag. That alone bars a link only if the flow states its `mtu`.

        A direction that cannot be measured is taken to be like the other.
        """
        if not (flow.terms.mtu or self.differ):
            return frozenset()
        back, arcs = self._network.back, self._arcs(flow, flow.path)
        measured = (arc if arc in self.of else back.get(arc, arc) for arc in arcs)
        size = flow.terms.mtu or self._narrowest(measured, flow) - TAG_BYTES
        narrow = self._narrower_than(size, _tags(flow) + 1)
        if not self.has_gaps:
            return narrow
        return narrow.union(set(map(back.__getitem__, narrow)) - self.of.keys())

    def narrowing(self, flow: Flow, present: Path, path: Path, is_return: bool) -> str | None:
        """In words, a link by which this path would pass less than the flow needs.

        A flow may return from a wider path to one that has served it, unless that has narrowed.
        """
        narrow = self.too_narrow(flow, present)
        if narrow and is_return and not flow.terms.mtu:
            narrow &= self._lowered
        if not narrow:
            return None
        for arc in filter(narrow.__contains__, pairwise(path)):
            link, needed = self._network.link[arc], self.needed(flow, present)
            ways = [way for way in (link.arcs if flow.leg else [arc]) if way in self.of]
            mtu = min((self.of[way] for way in ways), key=lambda own: own.with_tags(_tags(flow)))
            basis = "its 'mtu' is" if flow.terms.mtu else "its present path passes"
            text = f"the link {link} has an MTU of {mtu.plain}, and {basis} {needed}"
            if for_tags := mtu.plain - mtu.with_tags(_tags(flow)):
                text += f", which with its tags needs {needed + for_tags}"
            return text
        return None

    def too_small_for(self, flow: Flow) -> str | None:
        """In words, a link of its own path that does not pass the `mtu` that it states."""
        return self.narrowing(flow, (), flow.path, is_return=False) if flow.terms.mtu else None

    def shortfalls_on_a_bypass(self, flow: Flow, bypass: Path) -> Iterator[Shortfall]:
        """Where the largest packets that its path passes would be dropped."""
        arcs = self._network.arcs_on(bypass)
        tags = dict.fromkeys(arcs[:-1], _tags(flow) + 1) | {arcs[-1]: _tags(flow)}
        return self._shortfalls(tags, self._full_size(flow))

    def shortfalls_on_its_path(self, flow: Flow) -> Iterator[Shortfall]:
        """Where a customer's frame of full size would be dropped, with any tag that it may keep."""
        is_whole_port = flow.leg is not None and flow.leg.ingress.vlan is None
        tags = dict.fromkeys(self._network.arcs_on(flow.path), _tags(flow) + is_whole_port)
        return self._shortfalls(tags, flow.terms.mtu or USUAL_MTU)

    def _full_size(self, flow: Flow) -> int:
        """A path that has been widened to make room for tags carries no larger packets for that."""
        passed = self.needed(flow, flow.path)
        is_widened = not flow.terms.mtu and USUAL_MTU < passed <= _LARGEST_FOR_TAGS
        return USUAL_MTU if is_widened else passed

    def _shortfalls(self, tags: Mapping[Arc, int], size: int) -> Iterator[Shortfall]:
        for arc, number in tags.items():
            if (mtu := self.of.get(arc)) and (missing := size - mtu.with_tags(number)) > 0:
                yield Shortfall(self._network.link[arc], mtu.plain, mtu.plain + missing)

    def _arcs(self, flow: Flow, path: Path) -> list[Arc]:
        """A circuit's two directions move together, so both count."""
        return [*pairwise(path), *pairwise(path[::-1])] if flow.leg else list(pairwise(path))

    def _narrower_than(self, size: int, tags: int) -> frozenset[Arc]:
        if (size, tags) not in self._below:
            arcs = (arc for arc, mtu in self.of.items() if mtu.with_tags(tags) < size)
            self._below[size, tags] = frozenset(arcs)
        return self._below[size, tags]
