"""A problem reduced to what matters: pieces of flows competing for tight links."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc
from hitless.model.problem import Problem
from hitless.planning.blocks import Fork, Tangle

Timing = list[tuple[Fork, int]]
"""The round in which each fork changes."""

Shape = tuple[tuple[int, int, bool], ...]
"""For each fork, the forks that its two branches lead to (-1 for out), and whether it stays."""


def length(timing: Timing) -> int:
    return max((number + fork.cleanup for fork, number in timing), default=0)


class Piece(NamedTuple):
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
    def shape(self) -> Shape:
        index = {fork.old[0]: i for i, fork in enumerate(self.forks)}
        return tuple(
            (index.get(f.old[-1], -1), index.get(f.new[-1], -1), f.old == f.new) for f in self.forks
        )


class Contest:
    """Pieces and the tight arcs among them.

    `spare` is an arc's unused capacity at the start. An arc is tight if that is less than the
    demands that will enter it. Other arcs can carry all who ever touch them, and are dropped.
    """

    def __init__(self, pieces: Sequence[Piece], spare: dict[int, int], arcs: Sequence[Arc]) -> None:
        wanted = dict.fromkeys(spare, 0)
        for piece in pieces:
            for arc in piece.enters:
                if arc in wanted:
                    wanted[arc] += piece.demand
        self.arcs = arcs
        self.spare = {arc: room for arc, room in spare.items() if wanted[arc] > max(room, 0)}
        self.entering: dict[int, list[int]] = {arc: [] for arc in self.spare}
        self.holding: dict[int, list[int]] = {arc: [] for arc in self.spare}
        self.pieces: list[Piece] = []
        tight = self.spare
        for i, (forks, demand, enters, leaves, keeps) in enumerate(pieces):
            enters = [arc for arc in enters if arc in tight]
            leaves = [arc for arc in leaves if arc in tight]
            keeps = keeps and [arc for arc in keeps if arc in tight]
            self.pieces.append(Piece(forks, demand, enters, leaves, keeps))
            for arc in enters:
                self.entering[arc].append(i)
            for arc in leaves + keeps:
                self.holding[arc].append(i)

    @classmethod
    def of(cls, problem: Problem, blocks: Iterable[Fork], tangles: Iterable[Tangle]) -> "Contest":
        number: dict[Arc, int] = {}
        pieces = []
        for block in blocks:
            new = [number.setdefault(arc, len(number)) for arc in pairwise(block.new)]
            old = [number.setdefault(arc, len(number)) for arc in pairwise(block.old)]
            pieces.append(Piece([block], block.demand, new, old, []))
        for forks in tangles:
            new = [number.setdefault(a, len(number)) for f in forks for a in pairwise(f.new)]
            old = [number.setdefault(a, len(number)) for f in forks for a in pairwise(f.old)]
            both = set(old) & set(new)
            enters, leaves = ([arc for arc in side if arc not in both] for side in (new, old))
            pieces.append(Piece(forks, forks[0].demand, enters, leaves, sorted(both)))
        spare = {i: problem.limit(arc) - problem.load.get(arc, 0) for arc, i in number.items()}
        return cls(pieces, spare, list(number))

    def room(self, arc: int) -> int:
        """What the pieces may put on an arc between them."""
        return self.spare[arc] + sum(self.pieces[i].demand for i in self.holding[arc])

    def parts(self) -> Iterator["Contest"]:
        """Contests that share no arc and so can be solved apart. Each free piece is its own."""
        seen_pieces, seen_arcs = set(), set()
        for first in range(len(self.pieces)):
            if first in seen_pieces:
                continue
            seen_pieces.add(first)
            members, spare = [first], {}
            for i in members:
                piece = self.pieces[i]
                for arc in piece.enters + piece.leaves + piece.keeps:
                    if arc not in seen_arcs:
                        seen_arcs.add(arc)
                        spare[arc] = self.spare[arc]
                        others = {*self.entering[arc], *self.holding[arc]} - seen_pieces
                        seen_pieces |= others
                        members += others
            if len(members) == len(self.pieces):
                yield self
            else:
                yield Contest([self.pieces[i] for i in sorted(members)], spare, self.arcs)

    def only(self, kept: Iterable[int]) -> "Contest":
        """The easier contest in which all other pieces take up no capacity."""
        wanted = set(kept)
        spare = {
            arc: room + sum(self.pieces[i].demand for i in self.holding[arc] if i not in wanted)
            for arc, room in self.spare.items()
        }
        return Contest([self.pieces[i] for i in sorted(wanted)], spare, self.arcs)

    def peel(self) -> tuple[list[Piece], "Contest", list[Piece]]:
        """Pieces that can go first, the core that is left, and pieces that can go last.

        One that enters no tight arc harms nobody by going first, and one that holds none harms
        nobody by going last. So this contest has a schedule exactly when its core has one.
        """
        pieces, spare = self.pieces, dict(self.spare)
        wanted = {a: sum(pieces[i].demand for i in self.entering[a]) for a in spare}
        first: list[Piece] = []
        last: list[Piece] = []
        left = set(range(len(pieces)))
        todo = sorted(left)
        for i in todo:
            if i not in left:
                continue
            piece = pieces[i]
            goes_first = not any(arc in wanted for arc in piece.enters)
            if not goes_first and any(arc in wanted for arc in piece.leaves + piece.keeps):
                continue
            left.remove(i)
            (first if goes_first else last).append(piece)
            for arc in piece.leaves if goes_first else piece.enters:
                if arc in wanted:
                    spare[arc] += piece.demand if goes_first else 0
                    wanted[arc] -= 0 if goes_first else piece.demand
                    if wanted[arc] <= spare[arc]:
                        del wanted[arc]
                        todo += self.entering[arc] + self.holding[arc]
        core = Contest([pieces[i] for i in sorted(left)], {a: spare[a] for a in wanted}, self.arcs)
        return first, core, last[::-1]
