"""Settling a round count for many flows by pricing each arc in each round.

With hundreds of flows a link, traffic behaves almost like a fluid, and a clause-learning solver
is the wrong tool. Each piece here leans towards its cheaper rounds, and prices rise where the
expected load is too high. Either the load settles within capacity, which suggests a round for
every piece, or the prices become a proof: if even the cheapest choice of every piece costs more
than all capacity is worth, nothing fits. That proof is checked in whole numbers.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hitless.model.network import Path
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest
from hitless.planning.tangle_costs import least_cost

_Floats = NDArray[np.float64]
_STEPS = 150
_STRIDE = 2.5
_MOMENTUM = 0.85


class Slot(NamedTuple):
    """A piece starts in a round from `low` to `high`, and has left its old arcs `span` later."""

    low: int
    high: int
    span: int


def price(contest: Contest, rounds: int, slots: Sequence[Slot], budget: Budget) -> list[int] | None:
    """A likely round for each piece, which need not be safe yet. None if no schedule exists."""
    market = _Market(contest, rounds, slots)
    prices = velocity = np.zeros((rounds, len(contest.spare)))
    for step in range(_STEPS):
        shares = market.shares(prices)
        excess = market.load(shares) / market.room - 1
        # Prices that rise without end are a proof, and their trend shows it long before they do.
        if step % 10 == 9 and market.proves_impossible(np.maximum(velocity, 0) * 100):
            return None
        if excess.max() <= 0 or not budget.left():
            break
        velocity = _MOMENTUM * velocity + _STRIDE * np.clip(excess + 0.005, -0.5, 0.5)
        velocity = np.maximum(velocity, -prices)
        prices = prices + velocity
    # Golden-ratio points are spread more evenly than random ones, so loads round more closely.
    points = np.arange(len(slots)) * 0.6180339887 % 1
    chosen = (shares.cumsum(axis=0) <= points).sum(axis=0) + 1
    return [min(max(int(t), slot.low), slot.high) for t, slot in zip(chosen, slots, strict=True)]


class _Market:
    """Arrays are indexed [round, piece] or [round, arc]."""

    def __init__(self, contest: Contest, rounds: int, slots: Sequence[Slot]) -> None:
        self.pieces, self.rounds = contest.pieces, rounds
        self.demand = np.array([piece.demand for piece in self.pieces], dtype=np.float64)
        self.capacity = [
            spare + sum(self.pieces[i].demand for i in contest.holding[arc])
            for arc, spare in contest.spare.items()
        ]
        column = {arc: k for k, arc in enumerate(contest.spare)}
        self.columns = {contest.arcs[arc]: k for arc, k in column.items()}
        self.enters, self.leaves, keeps = (
            (
                np.repeat(np.arange(len(lists)), [len(arcs) for arcs in lists]),
                np.array([column[arc] for arcs in lists for arc in arcs], dtype=np.intp),
            )
            for lists in zip(*((p.enters, p.leaves, p.keeps) for p in self.pieces), strict=True)
        )
        kept = np.bincount(keeps[1], self.demand[keeps[0]], len(column))
        self.room = np.maximum(np.array(self.capacity, dtype=np.float64) - kept, 1)
        low, high, self.span = np.array(slots).T
        numbers = np.arange(1, rounds + 1)[:, None]
        self.barred = np.where((low <= numbers) & (numbers <= high), 0, np.inf)
        self.slow = np.flatnonzero(self.span)

    def _spread(
        self, values: _Floats, by: NDArray[np.intp], to: NDArray[np.intp], size: int
    ) -> _Floats:
        return np.array([np.bincount(to, row.take(by), size) for row in values], dtype=np.float64)

    def _shifted(self, table: _Floats, sign: int) -> _Floats:
        """The table with the columns of slow pieces read `span` rounds later or earlier."""
        rows = np.arange(self.rounds)[:, None] + sign * self.span[self.slow]
        table[:, self.slow] = table[rows.clip(0, self.rounds - 1), self.slow]
        return table

    def costs(self, prices: _Floats) -> _Floats:
        """What a unit of each piece pays if it starts in each round."""
        size = len(self.pieces)
        onward = self._spread(prices[::-1].cumsum(axis=0)[::-1], *self.enters[::-1], size)
        until = self._spread(prices.cumsum(axis=0), *self.leaves[::-1], size)
        total: _Floats = onward + self._shifted(until, 1) + self.barred
        return total

    def shares(self, prices: _Floats) -> _Floats:
        costs = self.costs(prices)
        weights: _Floats = np.exp(costs.min(axis=0) - costs)
        weights /= weights.sum(axis=0)
        return weights

    def load(self, shares: _Floats) -> _Floats:
        started = shares.cumsum(axis=0) * self.demand
        staying = self._shifted(shares[::-1].cumsum(axis=0)[::-1] * self.demand, -1)
        size = len(self.capacity)
        return self._spread(started, *self.enters, size) + self._spread(staying, *self.leaves, size)

    def proves_impossible(self, prices: _Floats) -> bool:
        whole = np.rint(prices * 1024)  # Sums of these stay exact in floating point.
        cheapest = self.costs(whole).min(axis=0)
        worth = sum(c * int(w) for c, w in zip(self.capacity, whole.sum(axis=0), strict=True))
        if (cheapest * self.demand).sum() <= (whole * self.room).sum():
            return False
        costs = list(map(int, cheapest.tolist()))

        def of_branch(branch: Path) -> list[int]:
            columns = [self.columns[arc] for arc in pairwise(branch) if arc in self.columns]
            return list(map(int, whole[:, columns].sum(axis=1)))

        # A tangle has more schedules than its slot shows, and a proof must allow for them all.
        for i, piece in enumerate(self.pieces):
            if piece.tangled:
                costs[i] = least_cost(piece.forks, self.rounds, of_branch)
        return sum(p.demand * cost for p, cost in zip(self.pieces, costs, strict=True)) > worth
