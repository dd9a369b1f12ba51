"""The paper's algorithms for one or two flows whose path pairs have no cycle.

Amiri, Dudycz, Parham, Schmid and Wiederrecht, "Short Schedules for Fast Flow Rerouting".
Everything here takes linear time and assumes that the new paths fit at the end.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from hitless.model.circuit import spoken
from hitless.model.errors import listing
from hitless.model.network import Arc, Network
from hitless.model.problem import Problem
from hitless.model.schedule import Conflict, Rounds
from hitless.planning.paper.blocks import Fork, to_rounds


class Wait(NamedTuple):
    """An edge of the dependency graph: `block` cannot enter `arc` until `other` has left it."""

    block: int
    other: int
    arc: Arc
    shortfall: int


def dependencies(problem: Problem, blocks: Sequence[Fork]) -> list[Wait]:
    leaving = {arc: i for i, block in enumerate(blocks) for arc in pairwise(block.old)}
    waits = []
    for i, block in enumerate(blocks):
        for arc in pairwise(block.new):
            if arc in leaving:
                shortfall = problem.load[arc] + block.demand - problem.limit(arc)
                if shortfall > 0:
                    waits.append(Wait(i, leaving[arc], arc, shortfall))
    return waits


def earliest_rounds(starts: Sequence[int], waits: Sequence[Wait]) -> list[int]:
    """For each block, the later of its start and one after every block it waits for.

    A block that is on a cycle, or waits for one, gets 0.
    """
    if not waits:
        return list(starts)
    rounds, blockers = list(starts), [0] * len(starts)
    waiters: list[list[int]] = [[] for _ in starts]
    for block, other, _, _ in waits:
        blockers[block] += 1
        waiters[other].append(block)
    free = [block for block, number in enumerate(blockers) if not number]
    for other in free:
        for block in waiters[other]:
            rounds[block] = max(rounds[block], rounds[other] + 1)
            blockers[block] -= 1
            if not blockers[block]:
                free.append(block)
    return [0 if blocked else number for number, blocked in zip(rounds, blockers, strict=True)]


def shortest(blocks: Sequence[Fork], waits: Sequence[Wait]) -> Rounds | None:
    """Algorithm 2, corrected: each block changes in its own earliest round. None on a cycle."""
    rounds = earliest_rounds([block.earliest for block in blocks], waits)
    return None if 0 in rounds else to_rounds(zip(blocks, rounds, strict=True))


def baseline(blocks: Sequence[Fork], waits: Sequence[Wait]) -> Rounds:
    """Algorithm 1, for a graph with no cycle: finish all free blocks, then take the next ones."""
    layers: dict[int, list[Fork]] = {}
    for block, layer in zip(blocks, earliest_rounds([1] * len(blocks), waits), strict=True):
        layers.setdefault(layer, []).append(block)
    return [step for n in sorted(layers) for step in to_rounds((b, 2) for b in layers[n])]


def deadlock(blocks: Sequence[Fork], waits: Sequence[Wait], network: Network) -> Conflict:
    """One cycle of the graph in words, with the cheapest way out if that ends every cycle."""
    starts = [1] * len(blocks)
    rounds = earliest_rounds(starts, waits)
    onward = {wait.block: wait for wait in reversed(waits) if not rounds[wait.other]}
    trail: dict[int, Wait] = {}
    block = rounds.index(0)
    while block not in trail:
        trail[block] = onward[block]
        block = onward[block].other
    cycle = list(trail.values())[list(trail).index(block) :]

    remedies: dict[tuple[int, int], dict[Arc, int]] = {wait[:2]: {} for wait in cycle}
    for wait in waits:
        if wait[:2] in remedies:
            remedies[wait[:2]][wait.arc] = wait.shortfall
    extra = min(remedies.values(), key=lambda remedy: sum(remedy.values()))
    enough = 0 not in earliest_rounds(starts, [wait for wait in waits if wait.arc not in extra])
    words = listing(
        f"{spoken(blocks[w.block].flow)} waits for {spoken(blocks[w.other].flow)} "
        f"to leave {network.arc_text(w.arc)}"
        for w in cycle
    )
    return Conflict(
        f"Deadlock: {words}.",
        tuple(dict.fromkeys(blocks[wait.block].flow for wait in cycle)),
        tuple(arc for remedy in remedies.values() for arc in remedy),
        extra if enough else {},
        least=enough,
    )
