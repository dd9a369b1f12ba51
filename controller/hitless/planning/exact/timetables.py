"""The schedules that one segment could follow on an empty network, in a given number of rounds."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

from hitless.planning.exact.contention import Contention, Segment, Shape, Timing, length
from hitless.planning.exact.windows import Windows

_MOST_OPTIONS = 2000
_MOST_CHANGES = 7
_OLD, _EITHER, _NEW = (0,), (0, 1), (1,)


class Option(NamedTuple):
    times: tuple[int, ...]
    """The round in which each fork changes, or 0 for one that stays."""
    uses: tuple[int, ...]
    """For each fork's old branch and then its new one, a bit for each round that it is in use."""


class Timetable(NamedTuple):
    """Segments of one shape share one `options`, and each has its own `allowed` among them."""

    options: tuple[Option, ...]
    allowed: Sequence[int]
    branches: list[list[int]]
    """The tight arcs of each branch."""
    complete: bool
    """False for a large tangle, whose options are one schedule, delayed by 0, 1, 2… rounds."""


def timetables_of(
    contention: Contention, rounds: int, windows: Windows, alone: Sequence[Timing]
) -> list[Timetable]:
    """`alone[i]` is a schedule for segment i of at most `rounds`."""
    number = {contention.arcs[arc]: arc for arc in contention.spare}
    of_block = _all_options(((-1, -1, False, ()),), rounds)
    found = []
    for segment, low, high, timing in zip(contention.segments, *windows[:2], alone, strict=True):
        if not segment.tangled:
            found.append(
                Timetable(of_block, range(low - 1, high), [segment.leaves, segment.enters], True)
            )
            continue
        paths = (branch for fork in segment.forks for branch in (fork.old, fork.new))
        branches = [[number[arc] for arc in pairwise(path) if arc in number] for path in paths]
        few = rounds ** sum(fork.old != fork.new for fork in segment.forks) <= _MOST_OPTIONS
        options = _all_options(segment.shape, rounds) if few else _delayed(segment, timing, rounds)
        allowed = [k for k, option in enumerate(options) if _fits(segment, option, rounds)]
        found.append(Timetable(options, allowed, branches, few))
    return found


def least_cost(segment: Segment, prices: Sequence[Sequence[int]]) -> int:
    """The least that any safe schedule pays, at `prices[round][branch]`. 0 for a huge tangle."""
    changing = [(1 << i, fork) for i, fork in enumerate(segment.forks) if fork.old != fork.new]
    if len(changing) > _MOST_CHANGES:
        return 0
    best, safe = {0: 0}, _safe_rounds(segment.shape)
    for number, price in enumerate(prices, 1):
        early = sum(bit for bit, fork in changing if number < fork.earliest)
        due = sum(bit for bit, fork in changing if number >= len(prices) - fork.cleanup)
        reached: dict[int, int] = {}
        for before, after, branches in safe:
            if before in best and not after & early and after & due == due:
                cost = best[before] + sum(price[branch] for branch in branches)
                reached[after] = min(cost, reached.get(after, cost))
        best = reached
    return min(best.values(), default=0)


def _fits(segment: Segment, option: Option, rounds: int) -> bool:
    timed = zip(segment.forks, option.times, strict=True)
    return all(fork.earliest <= at <= rounds - fork.cleanup for fork, at in timed if at)


@lru_cache(maxsize=256)
def _all_options(shape: Shape, rounds: int) -> tuple[Option, ...]:
    """Every safe schedule, earliest first."""
    every = product(*([0] if stays else range(1, rounds + 1) for _, _, stays, _ in shape))
    return tuple(filter(None, (_option(shape, times, rounds) for times in every)))


def _delayed(segment: Segment, timing: Timing, rounds: int) -> tuple[Option, ...]:
    shape, at, delays = segment.shape, dict(timing), range(rounds - length(timing) + 1)
    every = (tuple(at[f] + delay if f in at else 0 for f in segment.forks) for delay in delays)
    return tuple(filter(None, (_option(shape, times, rounds) for times in every)))


def _option(shape: Shape, times: tuple[int, ...], rounds: int) -> Option | None:
    uses = [0] * (2 * len(shape))
    for number in range(1, rounds + 1):
        sides = tuple(
            _NEW if 0 < at < number else _EITHER if at == number else _OLD for at in times
        )
        branches = _walk(shape, sides)
        if not branches:
            return None
        for branch in branches:
            uses[branch] |= 1 << number
    return Option(times, tuple(uses))


@lru_cache(maxsize=256)
def _safe_rounds(shape: Shape) -> list[tuple[int, int, list[int]]]:
    """Each safe round: the forks changed before and after it, and the branches it uses."""
    found = []
    for sides in product(*([_OLD] if stays else [_OLD, _EITHER, _NEW] for _, _, stays, _ in shape)):
        if branches := _walk(shape, sides):
            before, after = (sum(s[end] << i for i, s in enumerate(sides)) for end in (0, -1))
            found.append((before, after, branches))
    return found


@lru_cache(maxsize=4096)
def _walk(shape: Shape, sides: tuple[tuple[int, ...], ...]) -> list[int]:
    """The branches of a round's walk, given those each fork may follow. Empty if it is unsafe."""
    onward = [[j for side in own if (j := shape[i][:2][side]) >= 0] for i, own in enumerate(sides)]
    reached, inbound = [0], {0: 0}
    for i in reached:
        for j in onward[i]:
            if j not in inbound:
                reached.append(j)
            inbound[j] = inbound.get(j, 0) + 1
    order = [0]
    for i in order:
        for j in onward[i]:
            inbound[j] -= 1
            if not inbound[j]:
                order.append(j)
    if len(order) < len(reached) or (shape[0][3] and _skips(shape, sides, order)):
        return []
    return [2 * i + side for i in reached for side in sides[i]]


def _skips(shape: Shape, sides: tuple[tuple[int, ...], ...], order: list[int]) -> bool:
    """Whether some way through the forks, which are in topological `order`, misses a waypoint."""
    fewest = {0: 0}
    for i in order:
        for side in sides[i]:
            j, passed = shape[i][:2][side], shape[i][3][side][fewest[i]]
            fewest[j] = min(passed, fewest.get(j, passed))
    return fewest[-1] < shape[0][3][0][-1]
