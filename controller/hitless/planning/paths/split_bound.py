"""How low the fullest link could be if flows could be split: a bound for every choice of paths.

Put any price on each arc. The flows must pay at least for their cheapest paths, and the network
can take in no more than its priced capacity times the fullest link's share. The ratio of the two
is the bound, and is worked out in whole numbers. The linear program only suggests prices, so its
rounding proves nothing and spoils nothing. A cut is the case of prices that are 0 or 1.
Path constraints are left out, and a circuit's directions go their own ways.
Both only lower the bound.
"""

from collections.abc import Iterable, Sequence, Set
from fractions import Fraction
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from ortools.linear_solver import pywraplp

from hitless.planning.budget import Budget
from hitless.planning.paths.routing import Routing

_DEAREST = 2**50
_TIES = 2**16  # the most that is added to a price, to steer equal paths away from full arcs
_GAP = 1e-5
_MOST_STEPS = 300

_Loads = NDArray[np.float64]


class Bound(NamedTuple):
    share: Fraction
    arcs: tuple[int, ...] = ()
    """One of these is at least that full."""


def split_bound(
    routing: Routing,
    flows: Iterable[int],
    budget: Budget,
    capacity: Sequence[int],
    gone: Set[int] = frozenset(),
    versus: float | None = None,
) -> Bound:
    """The best bound found in time, where `flows` may take any path and the rest stay.

    Closed arcs that flows may stay on count as open, unless they are `gone`. Given `versus`, it
    stops once it knows on which side of that the best bound lies.
    """
    demands = _Demands(routing, flows, capacity, gone)
    program = _Program(demands)
    loads = np.array(routing.load, float)
    prices = np.zeros(len(loads))
    if not demands.counted.any():
        return Bound(Fraction(0))
    prices[np.argmax(loads * demands.scale)] = 1
    best = Bound(Fraction(0))
    for _ in range(_MOST_STEPS):
        shares = loads * demands.scale
        ties = _TIES * (shares / (shares.max() or 1)) ** 8
        bound, trees = demands.priced(prices / prices.max() * _DEAREST + ties + _TIES / 100)
        if bound > best.share:
            best = Bound(bound, tuple(np.flatnonzero(prices > 1e-6 * prices.max()).tolist()))
        if versus is not None and best.share > versus:
            break
        if not (answer := program.solve(trees, budget)):
            break
        loads, prices = answer
        if (loads * demands.scale).max() <= max(best.share * (1 + _GAP), versus or 0):
            break
        if not prices.any():
            break
    return best


class _Demands:
    """The flows that may move, summed by their two ends, and the load of those that may not."""

    def __init__(
        self, routing: Routing, flows: Iterable[int], capacity: Sequence[int], gone: Set[int]
    ) -> None:
        self.tail, self.capacity = routing.tail, capacity
        self.fixed = list(routing.load)
        self.wanted: dict[int, dict[int, int]] = {}
        usable = {arc for exits in routing.exits for arc, _ in exits if capacity[arc]}
        for flow in flows:
            source, target = routing.source[flow], routing.target[flow]
            self._want(source, target, routing.demand[flow])
            if reverse := routing.reverse.get(flow):
                self._want(target, source, reverse.demand)
            usable.update(routing.original[flow])
            for arc, demand in routing.rates(flow, routing.route[flow]):
                self.fixed[arc] -= demand
        self.exits: list[list[tuple[int, int]]] = [[] for _ in routing.exits]
        for arc in sorted(usable - gone):
            self.exits[self.tail[arc]].append((arc, routing.head[arc]))
        self.counted = np.array([c > 0 and a not in gone for a, c in enumerate(capacity)], bool)
        self.scale = self.counted / np.maximum(np.array(capacity, float), 1)

    def _want(self, source: int, target: int, demand: int) -> None:
        targets = self.wanted.setdefault(source, {})
        targets[target] = targets.get(target, 0) + demand

    def priced(self, suggested: _Loads) -> tuple[Fraction, list[_Loads]]:
        """The bound that these prices prove, and each source's loads on its cheapest paths."""
        prices = (suggested * self.counted).astype(np.int64).tolist()
        paid = sum(price * load for price, load in zip(prices, self.fixed, strict=True))
        trees = []
        for source, targets in self.wanted.items():
            came: dict[int, int] = {}
            heap = [(0, source, -1)]
            while heap:
                so_far, switch, arc = heappop(heap)
                if switch not in came:
                    came[switch] = arc
                    paid += so_far * targets.get(switch, 0)
                    for onward, hop in self.exits[switch]:
                        if hop not in came:
                            heappush(heap, (so_far + prices[onward], hop, onward))
            beyond, tree = dict(targets), np.zeros(len(prices))
            for switch, arc in reversed(came.items()):
                if switch != source and (rate := beyond.get(switch, 0)):
                    tree[arc] = rate
                    beyond[self.tail[arc]] = beyond.get(self.tail[arc], 0) + rate
            trees.append(tree)
        room = sum(price * rate for price, rate in zip(prices, self.capacity, strict=True))
        return Fraction(paid, room), trees


class _Program:
    """The linear program, by column generation: each source mixes the trees found so far.

    An arc gets its row only once it has been among the fullest.
    """

    def __init__(self, demands: _Demands) -> None:
        self.scale, self.fixed = demands.scale, np.array(demands.fixed, float)
        self.solver = pywraplp.Solver.CreateSolver("GLOP")
        self.solver.SetSolverSpecificParametersAsString("use_preprocessing: false")
        self.peak = self.solver.NumVar(0, self.solver.infinity(), "")
        self.solver.Minimize(self.peak)
        self.mixes = [self.solver.Constraint(1, 1) for _ in demands.wanted]
        self.rows: dict[int, Any] = {}
        self.columns: list[tuple[Any, _Loads]] = []
        self.known: set[tuple[int, bytes]] = set()
        self.unit = 0.0

    def solve(self, trees: list[_Loads], budget: Budget) -> tuple[_Loads, _Loads] | None:
        """The best mix's loads and the arcs' prices, or None if the time is up."""
        if not self.unit:  # Keeps the program's numbers near 1, however light the load.
            self.unit = float((sum(trees, self.fixed) * self.scale).max()) or 1.0
        for source, tree in enumerate(trees):
            if (key := (source, tree.tobytes())) not in self.known:
                self.known.add(key)
                self._add_column(source, tree)
        while budget.left():
            self.solver.SetTimeLimit(int(budget.left() * 1000) + 1)
            if self.solver.Solve() != pywraplp.Solver.OPTIMAL:
                break
            mixed = (part * t for v, t in self.columns if (part := v.solution_value()))
            loads = sum(mixed, self.fixed)
            shares = loads * self.scale / self.unit
            shares[list(self.rows)] = 0
            over = np.flatnonzero(shares > self.peak.solution_value() * (1 + _GAP / 10))
            if not len(over):
                prices = np.zeros(len(loads))
                for arc, row in self.rows.items():
                    prices[arc] = abs(row.dual_value()) * self.scale[arc]
                return loads, prices
            for arc in sorted(over.tolist(), key=lambda arc: -shares[arc])[:8]:
                self._add_row(arc)
        return None

    def _add_column(self, source: int, tree: _Loads) -> None:
        variable = self.solver.NumVar(0, self.solver.infinity(), "")
        self.mixes[source].SetCoefficient(variable, 1)
        shares = (tree * self.scale / self.unit).tolist()
        for arc, row in self.rows.items():
            if shares[arc]:
                row.SetCoefficient(variable, shares[arc])
        self.columns.append((variable, tree))

    def _add_row(self, arc: int) -> None:
        scale = self.scale[arc] / self.unit
        row = self.solver.Constraint(-self.solver.infinity(), -self.fixed[arc] * scale)
        row.SetCoefficient(self.peak, -1)
        for variable, tree in self.columns:
            if tree[arc]:
                row.SetCoefficient(variable, tree[arc] * scale)
        self.rows[arc] = row
