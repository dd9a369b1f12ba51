"""The least that a small tangle must pay, over all its safe schedules, at given prices."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

from hitless.model.network import Path
from hitless.planning.blocks import Tangle

_MOST_CHANGES = 6

_Shape = tuple[tuple[int, int, bool], ...]


def least_cost(forks: Tangle, rounds: int, prices: Callable[[Path], Sequence[int]]) -> int:
    """`prices(branch)` gives what a branch costs in each round. A large tangle counts as free."""
    changing = [i for i, fork in enumerate(forks) if fork.old != fork.new]
    if len(changing) > _MOST_CHANGES:
        return 0
    index = {fork.old[0]: i for i, fork in enumerate(forks)}
    shape = tuple(
        (index.get(f.old[-1], -1), index.get(f.new[-1], -1), f.old == f.new) for f in forks
    )
    table = [prices(branch) for fork in forks for branch in (fork.old, fork.new)]
    best = {0: 0}
    for number in range(1, rounds + 1):
        early = sum(1 << i for i in changing if number < forks[i].earliest)
        due = sum(1 << i for i in changing if number >= rounds - forks[i].cleanup)
        reached: dict[int, int] = {}
        for before, after, branches in _safe_rounds(shape):
            if before in best and not after & early and after & due == due:
                cost = best[before] + sum(table[branch][number - 1] for branch in branches)
                reached[after] = min(cost, reached.get(after, cost))
        best = reached
    return min(best.values(), default=0)


@lru_cache(maxsize=1024)
def _safe_rounds(shape: _Shape) -> list[tuple[int, int, list[int]]]:
    """Each loop-free round: the forks changed before and after it, and the branches it uses."""
    found = []
    # A fork follows its old branch (0), its new one (1), or either while it changes.
    for sides in product(*([(0,)] if same else [(0,), (0, 1), (1,)] for _, _, same in shape)):
        reached, inbound = [0], dict.fromkeys([0], 0)
        for i in reached:
            for j in (shape[i][side] for side in sides[i] if shape[i][side] >= 0):
                if j not in inbound:
                    reached.append(j)
                inbound[j] = inbound.get(j, 0) + 1
        order = [0]
        for i in order:
            for j in (shape[i][side] for side in sides[i] if shape[i][side] >= 0):
                inbound[j] -= 1
                if not inbound[j]:
                    order.append(j)
        if len(order) == len(reached):
            before, after = (sum(s[end] << i for i, s in enumerate(sides)) for end in (0, -1))
            found.append((before, after, [2 * i + side for i in reached for side in sides[i]]))
    return found
