"""The rounds in which each block can still change, if the schedule has a given length.

This settles most round counts, and most blocks of the rest, before the solver is asked.
"""

from itertools import accumulate
from typing import NamedTuple

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention


class Windows(NamedTuple):
    low: list[int]
    high: list[int]
    contested: dict[int, int]
    """For each arc, a bit for each round in which it might still be overloaded."""


def narrow(contention: Contention, rounds: int, budget: Budget) -> Windows | None:
    """Windows that hold a schedule of `rounds` if there is any, or None if there is none."""
    segments = contention.segments
    low = [1 if segment.tangled else segment.forks[0].earliest for segment in segments]
    high = [rounds - (0 if segment.tangled else segment.forks[0].cleanup) for segment in segments]
    if any(a > b for a, b in zip(low, high, strict=True)):
        return None
    windows = Windows(low, high, {})
    demands = [segment.demand for segment in segments]
    movable = [not segment.tangled for segment in segments]
    stale = set(contention.spare)
    while stale:
        changed: list[int] = []
        for arc in sorted(stale):
            if not _press(contention, arc, rounds, windows, demands, movable, changed):
                return None
        changed += _relieve(contention, windows, movable)
        stale = {arc for i in changed for arc in segments[i].enters + segments[i].leaves}
        stale = {arc for arc in stale if windows.contested[arc]}
        if not budget.left():
            break  # Wider windows are still right.
    return windows


def _press(
    contention: Contention,
    arc: int,
    rounds: int,
    windows: Windows,
    demands: list[int],
    movable: list[bool],
    changed: list[int],
) -> bool:
    """Keep blocks off an arc in the rounds when its certain load leaves them no room."""
    low, high, contested = windows
    entering, holding = contention.entering[arc], contention.holding[arc]
    least, most = [0] * (rounds + 2), [0] * (rounds + 2)
    for i in entering:
        least[high[i]] += demands[i]
        most[low[i]] += demands[i]
    for i in holding:
        least[low[i] + 1] -= demands[i]
        most[high[i] + 1] -= demands[i]
    spare = contention.spare[arc]
    room = [spare - load for load in accumulate(least[:-1])]
    # An overfull arc's limit binds only once something has come onto it.
    may_bind = binds = 1
    if spare < 0:
        binds = min((high[i] for i in entering), default=rounds + 1)
        if all(movable[i] for i in holding):
            may_bind = min(low[i] for i in entering)
    if min(room[binds:], default=0) < 0:
        return False
    loads = enumerate(accumulate(most[:-1]))
    contested[arc] = sum(1 << r for r, load in loads if load > spare and r >= may_bind)
    tightest = min(room)
    for i in entering:
        if demands[i] > tightest and movable[i]:
            for r in range(high[i] - 1, low[i] - 1, -1):
                if demands[i] > room[r]:
                    low[i] = r + 1
                    changed.append(i)
                    break
    for i in holding:
        if demands[i] > tightest and movable[i]:
            for r in range(max(low[i] + 1, binds), high[i] + 1):
                if demands[i] > room[r]:
                    high[i] = r - 1
                    changed.append(i)
                    break
    return True


def _relieve(contention: Contention, windows: Windows, movable: list[bool]) -> list[int]:
    """Move blocks earlier, or later, wherever that burdens no contested round."""
    low, high, contested = windows
    changed = []
    for i, segment in enumerate(contention.segments):
        first, last = low[i], high[i]
        if first == last or not movable[i]:
            continue
        ahead = behind = 0
        for arc in segment.enters:
            ahead |= contested[arc]
        for arc in segment.leaves:
            behind |= contested[arc]
        while last > first and not ahead >> (last - 1) & 1:
            last -= 1
        while first < last and not behind >> (first + 1) & 1:
            first += 1
        if last - first != high[i] - low[i]:
            low[i], high[i] = first, last
            changed.append(i)
    return changed
