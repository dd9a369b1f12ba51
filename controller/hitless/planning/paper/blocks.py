"""Cutting a flow's two paths into the stretches where they differ."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from hitless.model.network import NO_NETWORK, Network, Path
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
    parallel: frozenset[str] = frozenset()
    """The names in its flow's paths that are links, and so hold no rule."""

    @property
    def earliest(self) -> int:
        """The first round in which it can change: the new branch's rules go in before."""
        return 2 if len(self.new) > 2 + (self.new[1] in self.parallel) else 1

    @property
    def cleanup(self) -> int:
        """The rounds needed after it changes, to clear the old branch."""
        return 1 if len(self.old) > 2 + (self.old[1] in self.parallel) else 0


Tangle = list[Fork]
"""A stretch whose common switches the two paths visit in different orders.

Its forks stand in the order of the old path, and include those whose next hop stays the same.
"""


def split(move: Move, network: Network = NO_NETWORK) -> tuple[list[Fork], list[Tangle]]:
    """The blocks and tangles of a move, in linear time. An acyclic pair has no tangles."""
    flow, demand, old, new = move
    if network.parallel and not network.parallel.keys().isdisjoint(old + new):
        return sort_out(stretches(move, network))
    on_new = dict(zip(new, count()))
    blocks: list[Fork] = []
    previous = furthest = 0
    for i, switch in enumerate(old):
        j = on_new.get(switch)
        if j is None:
            continue
        if j < furthest:
            return sort_out(stretches(move, network))
        if i - previous > 1 or j - furthest > 1:
            blocks.append(Fork(flow, demand, old[previous : i + 1], new[furthest : j + 1]))
        previous, furthest = i, j
    return blocks, []


def stretches(move: Move, network: Network) -> Iterator[list[Fork]]:
    """All the forks of a move, in runs that end wherever every mix of its rules must pass."""
    flow, demand, old, new = move
    parallel = frozenset(hop for hop in old + new if hop in network.parallel)
    on_old = {switch: i for i, switch in enumerate(old) if switch not in parallel}
    on_new = {switch: i for i, switch in enumerate(new) if switch in on_old}
    by_new = list(on_new)
    rank = dict(zip(by_new, range(len(by_new)), strict=True))
    by_old = [switch for switch in old if switch in on_new]
    stretch: list[Fork] = []
    highest = 0
    for index in range(1, len(by_old)):
        switch, following = by_old[index - 1], by_old[index]
        old_branch = old[on_old[switch] : on_old[following] + 1]
        new_branch = new[on_new[switch] : on_new[by_new[rank[switch] + 1]] + 1]
        stretch.append(Fork(flow, demand, old_branch, new_branch, parallel))
        highest = max(highest, rank[following])
        # Both paths have passed the same switches and stand at the same one: no rule crosses here.
        if highest == index == rank[following]:
            yield stretch
            stretch = []


def sort_out(runs: Iterable[list[Fork]]) -> tuple[list[Fork], list[Tangle]]:
    blocks, tangles = [], []
    for stretch in runs:
        if len(stretch) > 1:
            tangles.append(stretch)
        elif stretch[0].old != stretch[0].new:
            blocks += stretch
    return blocks, tangles


def to_rounds(timed: Iterable[tuple[Fork, int]]) -> Rounds:
    """The schedule in which each fork changes in its given round.

    New branches are all prepared in round 1, so a switch that refuses a rule does so before
    traffic moves onto it. An old branch is cleared in the round after its fork changes.
    """
    rounds: list[list[Update]] = []
    for (flow, _, old, new, parallel), number in timed:
        while len(rounds) <= number:
            rounds.append([])
        for i in range(1, len(new) - 1):
            if new[i] not in parallel:
                rounds[0].append(Update(new[i], flow, "add", new[i + 1]))
        rounds[number - 1].append(Update(new[0], flow, "change", new[1]))
        for switch in old[1:-1]:
            if switch not in parallel:
                rounds[number].append(Update(switch, flow, "remove", None))
    return [updates for updates in rounds if updates]
