"""The question "is there a schedule of any length?", put to CP-SAT.

Every safe schedule stays safe with one update a round, so it is enough to search orders. Each
fork gets a time, and each arc is a resource that pieces hold over intervals of time.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import gcd
from typing import Any

from hitless.model.network import Arc
from hitless.planning.blocks import Fork
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest, Piece
from hitless.planning.solver import Answer, Expr, Model, solve
from hitless.planning.tangle_model import constrain_walk, progress_literals


def find_order(core: Contest, budget: Budget, effort: float) -> tuple[list[Fork] | None, bool]:
    """A safe order of the forks, if one is found, and whether the answer is certain."""
    orders = _Orders(core, stretch=False)
    answer = solve(orders.model, budget, effort)
    if not answer.solved:
        return None, answer.verdict == "impossible"
    return [fork for _, fork in sorted(orders.times(answer), key=lambda t: t[0])], True


def least_extra(core: Contest, budget: Budget, effort: float) -> tuple[dict[Arc, int], bool]:
    """Capacity to add so that an order exists, and whether its total is proved least."""
    orders = _Orders(core, stretch=True)
    orders.model.minimize(Expr.sum(list(orders.extra.values())))
    answer = solve(orders.model, budget, effort)
    if not answer.solved:
        return {}, False
    added = {core.arcs[a]: answer.solver.value(x) * orders.unit for a, x in orders.extra.items()}
    return {arc: rate for arc, rate in added.items() if rate}, answer.verdict == "best"


class _Orders:
    def __init__(self, core: Contest, stretch: bool) -> None:
        self.core, self.model = core, Model()
        self.end = sum(len(piece.forks) for piece in core.pieces) + 1
        self.unit = gcd(*(p.demand for p in core.pieces), *(core.spare.values() if stretch else ()))
        self.holds: dict[int, list[tuple[Any, int]]] = {arc: [] for arc in core.spare}
        self.starts: list[list[Any]] = []
        self.done: dict[int, list[list[Any]]] = {}
        self.extra: dict[int, Any] = {}
        for i, piece in enumerate(core.pieces):
            self.starts.append(self._tangle(i, piece) if piece.tangled else self._block(piece))
        for arc, holds in self.holds.items():
            capacity: Any = core.room(arc) // self.unit
            if stretch:
                most = sum(core.pieces[i].demand for i in core.entering[arc]) - core.spare[arc]
                self.extra[arc] = self.model.new_int_var(0, most // self.unit, "")
                capacity += self.extra[arc]
            demands = [demand // self.unit for _, demand in holds]
            self.model.add_cumulative([interval for interval, _ in holds], demands, capacity)

    def _block(self, piece: Piece) -> list[Any]:
        time = self.model.new_int_var(0, self.end - 1, "")
        until = self.model.new_interval_var(0, time + 1, time + 1, "")
        onward = self.model.new_interval_var(time, self.end - time, self.end, "")
        for arcs, interval in ((piece.leaves, until), (piece.enters, onward)):
            for arc in arcs:
                self.holds[arc].append((interval, piece.demand))
        return [time]

    def _tangle(self, i: int, piece: Piece) -> list[Any]:
        """Give a tangle rounds of its own, with a rest of any length before and after each."""
        model, steps = self.model, sum(fork.old != fork.new for fork in piece.forks)
        done = self.done[i] = progress_literals(model, piece.forks, steps)
        starts = [model.new_int_var(0, self.end - 1, "") for _ in range(steps)]
        marks: list[Any] = [0, *(mark for start in starts for mark in (start, start + 1)), self.end]
        for phase, (start, end) in enumerate(pairwise(marks)):
            size = model.new_int_var(0, self.end, "")
            model.add(start + size == end)
            touched = constrain_walk(model, piece.forks, done[phase // 2], done[(phase + 1) // 2])
            for arc in piece.enters + piece.leaves + piece.keeps:
                used = touched[self.core.arcs[arc]]
                interval = model.new_optional_interval_var(start, size, end, used, "")
                self.holds[arc].append((interval, piece.demand))
        return starts

    def times(self, answer: Answer) -> Iterator[tuple[int, Fork]]:
        value = answer.solver.value
        for i, piece in enumerate(self.core.pieces):
            for k, fork in enumerate(piece.forks):
                if fork.old != fork.new:
                    step = sum(not value(done[k]) for done in self.done.get(i, [])[1:])
                    yield value(self.starts[i][step]), fork
