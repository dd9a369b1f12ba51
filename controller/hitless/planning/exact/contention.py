"""A problem reduced to what matters: segments of flows competing for tight links."""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import pairwise, repeat
from typing import NamedTuple

from hitless.model.network import Arc
from hitless.model.problem import Problem
from hitless.planning.exact.waypoint_tangles import Gains, WaypointTangle
from hitless.planning.paper.blocks import Fork, Tangle

Timing = list[tuple[Fork, int]]
"""The round in which each fork changes."""

Shape = tuple[tuple[int, int, bool, Gains], ...]
"""For each fork: the forks that its two branches lead to (-1 for out), whether it stays, and the
waypoints that they pass."""


def length(timing: Timing) -> int:
    return max((number + fork.cleanup for fork, number in timing), default=0)


class Segment(NamedTuple):
    """A block (one fork) or a tangle, with the arcs it touches, by number.

    A tangle `keeps` the arcs that are on both its paths; it may be off them in between.
    """

    forks: list[Fork]
    demand: int
    enters: list[int]
    leaves: list[int]
    keeps: list[int]

    @property
    def tangled(self) -> bool:
        return len(self.forks) > 1

    @property
    def revisits(self) -> Sequence[int]:
        """The arcs of its old path that it might leave and then come back to."""
        return self.leaves + self.keeps if len(self.forks) > 1 else ()

    @property
    def shape(self) -> Shape:
        index = {fork.old[0]: i for i, fork in enumerate(self.forks)}
        gains = self.forks.gains if isinstance(self.forks, WaypointTangle) else repeat(())
        return tuple(
            (index.get(f.old[-1], -1), index.get(f.new[-1], -1), f.old == f.new, gain)
            for f, gain in zip(self.forks, gains, strict=False)
        )


class Contention:
    """Segments and the tight arcs among them.

    `spare` is an arc's unused capacity at the start. An arc is tight if that is less than the
    demands that will enter it. Other arcs can carry all who ever touch them, and are dropped.

    An arc is `overfull` if it starts above its limit. Flows may stay on it or leave it, but none
    may come onto it until all fit. That holds for a tangle that has left it and comes back, too.
    """

    def __init__(
        self, segments: Sequence[Segment], spare: dict[int, int], arcs: Sequence[Arc]
    ) -> None:
        wanted: dict[int, int] = {}
        for segment in segments:
            for arc in segment.enters:
                if arc in spare:
                    wanted[arc] = wanted.get(arc, 0) + segment.demand
            for arc in segment.revisits:
                wanted.setdefault(arc, 0)
        self.arcs = arcs
        self.spare = {a: room for a, room in spare.items() if a in wanted and wanted[a] > room}
        self.overfull = {arc for arc, room in self.spare.items() if room < 0}
        self.entering: dict[int, list[int]] = {arc: [] for arc in self.spare}
        self.holding: dict[int, list[int]] = {arc: [] for arc in self.spare}
        self.segments: list[Segment] = []
        tight = self.spare
        for i, (forks, demand, enters, leaves, keeps) in enumerate(segments):
            enters = [arc for arc in enters if arc in tight]
            leaves = [arc for arc in leaves if arc in tight]
            keeps = keeps and [arc for arc in keeps if arc in tight]
            self.segments.append(Segment(forks, demand, enters, leaves, keeps))
            for arc in enters:
                self.entering[arc].append(i)
            for arc in leaves + keeps:
                self.holding[arc].append(i)

    @classmethod
    def of(
        cls, problem: Problem, blocks: Iterable[Fork], tangles: Iterable[Tangle]
    ) -> "Contention":
        number: dict[Arc, int] = {}
        segments = []
        for block in blocks:
            new = [number.setdefault(arc, len(number)) for arc in pairwise(block.new)]
            old = [number.setdefault(arc, len(number)) for arc in pairwise(block.old)]
            segments.append(Segment([block], block.demand, new, old, []))
        for forks in tangles:
            new = [number.setdefault(a, len(number)) for f in forks for a in pairwise(f.new)]
            old = [number.setdefault(a, len(number)) for f in forks for a in pairwise(f.old)]
            both = set(old) & set(new)
            enters, leaves = ([arc for arc in side if arc not in both] for side in (new, old))
            segments.append(Segment(forks, forks[0].demand, enters, leaves, sorted(both)))
        spare = {i: problem.limit(arc) - problem.load.get(arc, 0) for arc, i in number.items()}
        return cls(segments, spare, list(number))

    def room(self, arc: int) -> int:
        """What the segments may put on an arc between them."""
        return self.spare[arc] + sum(self.segments[i].demand for i in self.holding[arc])

    def parts(self) -> Iterator["Contention"]:
        """Parts that share no arc and so can be solved apart. Each free segment is its own."""
        seen_segments, seen_arcs = set(), set()
        for first in range(len(self.segments)):
            if first in seen_segments:
                continue
            seen_segments.add(first)
            members, spare = [first], {}
            for i in members:
                segment = self.segments[i]
                for arc in segment.enters + segment.leaves + segment.keeps:
                    if arc not in seen_arcs:
                        seen_arcs.add(arc)
                        spare[arc] = self.spare[arc]
                        others = {*self.entering[arc], *self.holding[arc]} - seen_segments
                        seen_segments |= others
                        members += others
            if len(members) == len(self.segments):
                yield self
            else:
                yield Contention([self.segments[i] for i in sorted(members)], spare, self.arcs)

    def on(self, arcs: Iterable[int]) -> "Contention":
        """The easier contention in which all other arcs have unlimited capacity."""
        spare = {arc: self.spare[arc] for arc in arcs}
        users = {i for arc in spare for i in self.entering[arc] + self.holding[arc]}
        return Contention([self.segments[i] for i in sorted(users)], spare, self.arcs)

    def only(self, kept: Iterable[int]) -> "Contention":
        """The easier contention in which all other segments take up no capacity."""
        wanted = set(kept)
        spare = {
            arc: room + sum(self.segments[i].demand for i in self.holding[arc] if i not in wanted)
            for arc, room in self.spare.items()
        }
        return Contention([self.segments[i] for i in sorted(wanted)], spare, self.arcs)

    def in_one_piece(self, firsts: Container[Fork]) -> "Contention":
        """The harder contention in which the tangles that begin with these forks move as blocks."""
        segments = [
            own._replace(forks=own.forks[:1], keeps=[]) if own.forks[0] in firsts else own
            for own in self.segments
        ]
        return Contention(segments, self.spare, self.arcs)

    def peel(self) -> tuple[list[Segment], "Contention", list[Segment]]:
        """Segments that can go first, the core that is left, and segments that can go last.

        One that enters no tight arc harms nobody by going first, and one that holds none harms
        nobody by going last. So this contention has a schedule exactly when its core has one.
        """
        segments, spare = self.segments, dict(self.spare)
        wanted = {a: sum(segments[i].demand for i in self.entering[a]) for a in spare}
        first: list[Segment] = []
        last: list[Segment] = []
        left = set(range(len(segments)))
        todo = sorted(left)
        for i in todo:
            if i not in left:
                continue
            segment = segments[i]
            goes_first = not any(arc in wanted for arc in segment.enters) and not any(
                arc in wanted and spare[arc] < 0 for arc in segment.revisits
            )
            if not goes_first and any(arc in wanted for arc in segment.leaves + segment.keeps):
                continue
            left.remove(i)
            (first if goes_first else last).append(segment)
            for arc in segment.leaves if goes_first else segment.enters:
                if arc in wanted:
                    spare[arc] += segment.demand if goes_first else 0
                    wanted[arc] -= 0 if goes_first else segment.demand
                    if wanted[arc] <= spare[arc]:
                        del wanted[arc]
                        todo += self.entering[arc] + self.holding[arc]
        core = Contention(
            [segments[i] for i in sorted(left)], {a: spare[a] for a in wanted}, self.arcs
        )
        return first, core, last[::-1]
