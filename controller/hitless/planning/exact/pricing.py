"""Settling a round count for many flows by pricing each arc in each round.

With hundreds of flows a link, traffic behaves almost like a fluid, and a clause-learning solver
is the wrong tool. Each segment here leans towards its cheaper schedules, and prices rise where the
expected load is too high. Either the load settles within capacity, which suggests a schedule for
every segment, or the prices become a proof: if even the cheapest choice of every segment costs more
than all capacity is worth, nothing fits. That proof is checked in whole numbers.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, chain

import numpy as np
from numpy.typing import NDArray

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.timetables import Timetable, least_cost

_Floats = NDArray[np.float64]
_STRIDE = (
    11.0  # shared among the rounds: a segment feels the price of each, and more would oscillate
)
_MOMENTUM = 0.85
_MARGIN = 0.005  # of a link's capacity, aimed for so that loads come to rest below it
_ROUNDING_ROOM = 0.7  # of a mean demand, kept free for the error of choosing
_STEPS_A_BATCH = 5


class Prices:
    """Prices and loads are indexed [round, arc]. Each branch of a segment has a cell a round."""

    def __init__(
        self, contention: Contention, rounds: int, timetables: Sequence[Timetable]
    ) -> None:
        self._segments, self._rounds = contention.segments, rounds
        self._demands = np.array(
            [segment.demand for segment in contention.segments], dtype=np.float64
        )
        self._capacity = [contention.room(arc) for arc in contention.spare]
        members: dict[int, list[int]] = {}
        for i, timetable in enumerate(timetables):
            members.setdefault(id(timetable.options), []).append(i)
        self._groups = [_Group(own, timetables, rounds) for own in members.values()]
        self._ends = list(accumulate(group.cells for group in self._groups))
        column = np.zeros(len(contention.arcs), dtype=np.intp)
        column[list(contention.spare)] = range(len(contention.spare))
        numbers, cells, prices = np.arange(rounds)[:, None], [], []
        for group, end in zip(self._groups, self._ends, strict=True):
            cells.append(end - group.cells + numbers * (group.cells // rounds) + group.branch_of)
            prices.append(numbers * len(contention.spare) + column[group.arcs])
        # Side by side, these say which prices each cell pays, and so which loads it adds to.
        self._cell, self._price = np.hstack(cells).ravel(), np.hstack(prices).ravel()
        self._room = np.maximum(np.array(self._capacity, dtype=np.float64), 1)
        self._prices = self._velocity = np.zeros((rounds, len(contention.spare)))

    def refutes(self, steps: int, budget: Budget) -> bool:
        """Let prices settle. True if they prove that no schedule exists."""
        for step in range(steps):
            if self._step(0) or not budget.left():
                break
            # Prices that rise without end are a proof, and their trend shows it long before.
            if step % 10 == 9 and self._proves(np.maximum(self._velocity, 0) * 100, budget):
                return True
        return False

    def choose(self, batches: int, budget: Budget) -> list[int]:
        """An option for each segment. Together they need not be safe yet. Void if time runs out.

        Large demands choose first. Prices settle again between the `batches`, so that the smaller
        make up for their errors.
        """
        size, room = len(self._demands), _ROUNDING_ROOM * float(self._demands.mean())
        # Golden-ratio points are spread more evenly than random ones, so loads round more closely.
        points, chosen = np.arange(size) * 0.6180339887 % 1, np.zeros(size, dtype=np.intp)
        batch = np.argsort(np.argsort(-self._demands, kind="stable")) * batches // size
        for number in range(batches):
            for _ in range(_STEPS_A_BATCH if number else batches - 1):
                if budget.left():
                    self._step(room * (1 - number / batches))
            if not budget.left():
                break
            for group, paid in self._paid(self._prices):
                due = np.flatnonzero(batch[group.members] == number)
                segments, shares = group.members[due], _shares(group.costs(paid)[:, due]).cumsum(0)
                chosen[segments] = (shares <= points[segments] * shares[-1]).sum(axis=0)
                group.barred[:, due] = np.inf
                group.barred[chosen[segments], due] = 0
        for group in self._groups:
            group.barred[:] = group.never
        return list(chosen.tolist())

    def _step(self, kept_free: float) -> bool:
        """Move prices towards the expected excess. True if there is none."""
        carried = np.concatenate(
            [
                group.carried(_shares(group.costs(paid)) * self._demands[group.members])
                for group, paid in self._paid(self._prices)
            ]
        )
        load = np.bincount(self._price, carried.take(self._cell), self._prices.size)
        excess = (load.reshape(self._prices.shape) + kept_free) / self._room - 1
        if excess.max() <= 0:
            return True
        push = _STRIDE / self._rounds * np.clip(excess + _MARGIN, -0.5, 0.5)
        self._velocity = np.maximum(_MOMENTUM * self._velocity + push, -self._prices)
        self._prices = self._prices + self._velocity
        return False

    def _paid(self, prices: _Floats) -> Iterator[tuple["_Group", _Floats]]:
        """Each group, and what a unit pays in each of its cells."""
        paid = np.bincount(self._cell, prices.take(self._price), self._ends[-1])
        for group, end in zip(self._groups, self._ends, strict=True):
            yield group, np.asarray(paid[end - group.cells : end], dtype=np.float64)

    def _proves(self, prices: _Floats, budget: Budget) -> bool:
        whole = np.rint(prices * 1024)  # Sums of these stay exact in floating point.
        worth = sum(c * int(w) for c, w in zip(self._capacity, whole.sum(axis=0), strict=True))
        cheapest, groups = np.zeros(len(self._segments)), list(self._paid(whole))
        for group, paid in groups:
            cheapest[group.members] = group.costs(paid).min(axis=0)
        if (cheapest * self._demands).sum() <= worth:
            return False
        costs = list(map(int, cheapest.tolist()))
        # A large tangle has more schedules than its timetable shows. A proof must allow for all.
        for group, paid in groups:
            if not group.complete:
                (i,), table = group.members, paid.astype(int).reshape(self._rounds, -1).tolist()
                costs[i] = least_cost(self._segments[i], table) if budget.left() else 0
        return sum(p.demand * cost for p, cost in zip(self._segments, costs, strict=True)) > worth


def _shares(costs: _Floats) -> _Floats:
    weights: _Floats = np.exp(costs.min(axis=0) - costs)
    weights /= weights.sum(axis=0)
    return weights


class _Group:
    """Segments with the same options.

    Costs and shares are indexed [option, segment]. Cells are ordered by round, branch and segment.
    """

    def __init__(self, members: list[int], timetables: Sequence[Timetable], rounds: int) -> None:
        own = [timetables[i] for i in members]
        self.members, self.complete = np.array(members), own[0].complete
        branches = [timetable.branches[b] for b in range(len(own[0].branches)) for timetable in own]
        self.cells = rounds * len(branches)
        self.branch_of, self.arcs = _flatten(branches)
        masks = [option.uses for option in own[0].options]
        uses = [[m >> r & 1 for r in range(1, rounds + 1) for m in row] for row in masks]
        self._uses = np.array(uses, dtype=np.float64)
        self.never = np.full((len(masks), len(own)), np.inf)
        self.never[_flatten([timetable.allowed for timetable in own])[::-1]] = 0
        self.barred = self.never.copy()

    # einsum, unlike a matrix product, starts no threads.

    def costs(self, paid: _Floats) -> _Floats:
        found: _Floats = np.einsum("oc,cp->op", self._uses, paid.reshape(-1, len(self.members)))
        found += self.barred
        return found

    def carried(self, rates: _Floats) -> _Floats:
        found: _Floats = np.einsum("oc,op->cp", self._uses, rates)
        return found.ravel()


def _flatten(lists: Sequence[Sequence[int]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each item of each list, the list's index and the item."""
    owners = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    return owners, np.fromiter(chain.from_iterable(lists), np.intp, len(owners))
