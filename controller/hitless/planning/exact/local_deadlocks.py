"""Proofs of a deadlock that need no solver. False always means "not shown"."""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import product

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention, Segment

_LARGEST = 12  # blocks whose every order is tried
_MOST_ARCS = 8  # of a contention whose largest blocks are tried


def has_frozen_block(contention: Contention) -> bool:
    """Whether some block never finds room, even if those that move took none on arrival.

    A safe schedule is safe backwards, so the same test is made from the end. That way
    round, an overfull arc may fill up to its first load.
    """
    segments = contention.segments
    at_end = {arc: max(0, room) for arc, room in contention.spare.items()}
    for segment in segments:
        for arc in segment.enters:
            at_end[arc] -= segment.demand
        for arc in segment.leaves:
            at_end[arc] += segment.demand
    for spare, forwards in ((dict(contention.spare), True), (at_end, False)):
        # Room only grows, so each block queues at most once at each arc, smallest first.
        queues: dict[int, list[tuple[int, int]]] = {arc: [] for arc in spare}
        for i in (todo := list(range(len(segments)))):
            _, demand, enters, leaves, keeps = segment = segments[i]
            ahead, behind = (enters, leaves) if forwards else (leaves, enters)
            if not segment.tangled and (full := [arc for arc in ahead if spare[arc] < demand]):
                heappush(queues[full[0]], (demand, i))
                continue
            for arc in behind + keeps:
                spare[arc] += demand
                while queues[arc] and queues[arc][0][0] <= spare[arc]:
                    todo.append(heappop(queues[arc])[1])
        if any(queues.values()):
            return True
    return False


def too_large(contention: Contention) -> tuple[Segment, int] | None:
    """A block that needs more than all the arcs ever have spare between them, and that total.

    While it changes it is on both its branches. Others that only swap arcs make no room for it.
    """

    def freed(segment: Segment) -> int:
        arcs = (
            len(segment.revisits) if segment.tangled else len(segment.leaves) - len(segment.enters)
        )
        return segment.demand * max(0, arcs)

    total = sum(max(0, room) for room in contention.spare.values())
    total += sum(map(freed, contention.segments))
    for segment in contention.segments:
        if not segment.tangled and segment.demand * len(segment.enters) > total - freed(segment):
            return segment, total - freed(segment)
    return None


def largest_blocks_deadlock(contention: Contention) -> bool:
    """Whether the largest blocks have no order, even if all else took up no capacity."""
    segments = contention.segments
    blocks = [i for i, segment in enumerate(segments) if not segment.tangled]
    few = contention.only(sorted(blocks, key=lambda i: -segments[i].demand)[:_LARGEST]).peel()[1]
    seen, stack = {0}, [(0, few.spare)]
    while stack:
        moved, spare = stack.pop()
        if moved.bit_count() == len(few.segments):
            return False
        for i, (_, demand, enters, leaves, _) in enumerate(few.segments):
            if (after := moved | 1 << i) not in seen and all(spare[a] >= demand for a in enters):
                seen.add(after)
                taken = {arc: spare[arc] - demand for arc in enters}
                stack.append((after, spare | taken | {arc: spare[arc] + demand for arc in leaves}))
    return True


def is_deadlocked(contention: Contention) -> bool:
    """Whether any of these proofs applies."""
    if has_frozen_block(contention) or too_large(contention):
        return True
    return len(contention.spare) <= _MOST_ARCS and largest_blocks_deadlock(contention)


def find_local_deadlock(core: Contention, budget: Budget) -> Contention | None:
    """A few arcs that are `is_deadlocked` even if all others had unlimited capacity."""
    for arcs in _arc_sets(core):
        if not budget.left():
            break
        if is_deadlocked(part := core.on(arcs).peel()[1]):
            return part
    return None


def _arc_sets(core: Contention) -> Iterator[tuple[int, ...]]:
    """Two arcs that segments swap both ways, and all the arcs into or out of one switch."""
    swaps = {pair for s in core.segments for pair in product(s.leaves, s.enters)}
    yield from sorted((a, b) for a, b in swaps if a < b and (b, a) in swaps)
    sides: dict[tuple[int, str], list[int]] = {}
    for arc in core.spare:
        for side in enumerate(core.arcs[arc]):
            sides.setdefault(side, []).append(arc)
    yield from (tuple(arcs) for arcs in sides.values() if len(arcs) > 2)
