"""Cutting a flow's two paths into the stretches where they differ."""

from collections.abc import Iterable
from typing import NamedTuple

from hitless.model.network import Path
from hitless.model.problem import Move
from hitless.model.schedule import Rounds, Update


class Fork(NamedTuple):
    """A switch on both paths, with each path from there to the next switch on both.

    Where the two branches end at the same switch, this is the paper's block.
    """

    flow: str
    demand: int
    old: Path
    new: Path

    @property
    def earliest(self) -> int:
        """The first round in which it can change: the new branch's rules go in before."""
        return 2 if len(self.new) > 2 else 1

    @property
    def cleanup(self) -> int:
        """The rounds needed after it changes, to clear the old branch."""
        return 1 if len(self.old) > 2 else 0


Tangle = list[Fork]
"""A stretch whose common switches the two paths visit in different orders.

Its forks stand in the order of the old path, and include those whose next hop stays the same.
"""


def split(move: Move) -> tuple[list[Fork], list[Tangle]]:
    """The blocks and tangles of a move, in linear time. An acyclic pair has no tangles."""
    flow, demand, old, new = move
    on_new = dict(zip(new, range(len(new)), strict=True))
    blocks: list[Fork] = []
    previous = furthest = 0
    for i, switch in enumerate(old):
        j = on_new.get(switch)
        if j is None:
            continue
        if j < furthest:
            return _split_cyclic(move, on_new)
        if i - previous > 1 or j - furthest > 1:
            blocks.append(Fork(flow, demand, old[previous : i + 1], new[furthest : j + 1]))
        previous, furthest = i, j
    return blocks, []


def _split_cyclic(move: Move, on_new: dict[str, int]) -> tuple[list[Fork], list[Tangle]]:
    flow, demand, old, new = move
    on_old = dict(zip(old, range(len(old)), strict=True))
    by_new = [switch for switch in new if switch in on_old]
    rank = dict(zip(by_new, range(len(by_new)), strict=True))
    by_old = [switch for switch in old if switch in on_new]
    blocks, tangles = [], []
    stretch: list[Fork] = []
    highest = 0
    for index in range(1, len(by_old)):
        switch, following = by_old[index - 1], by_old[index]
        old_branch = old[on_old[switch] : on_old[following] + 1]
        new_branch = new[on_new[switch] : on_new[by_new[rank[switch] + 1]] + 1]
        stretch.append(Fork(flow, demand, old_branch, new_branch))
        highest = max(highest, rank[following])
        # Both paths have passed the same switches and stand at the same one: no rule crosses here.
        if highest == index == rank[following]:
            if len(stretch) > 1:
                tangles.append(stretch)
            elif old_branch != new_branch:
                blocks += stretch
            stretch = []
    return blocks, tangles


def to_rounds(timed: Iterable[tuple[Fork, int]]) -> Rounds:
    """The schedule in which each fork changes in its given round.

    New branches are all prepared in round 1, so a switch that refuses a rule does so before
    traffic moves onto it. An old branch is cleared in the round after its fork changes.
    """
    rounds: list[list[Update]] = []
    for (flow, _, old, new), number in timed:
        while len(rounds) <= number:
            rounds.append([])
        for i in range(1, len(new) - 1):
            rounds[0].append(Update(new[i], flow, "add", new[i + 1]))
        rounds[number - 1].append(Update(new[0], flow, "change", new[1]))
        for switch in old[1:-1]:
            rounds[number].append(Update(switch, flow, "remove", None))
    return [updates for updates in rounds if updates]
