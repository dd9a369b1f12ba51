"""The question "is there a schedule of any length?", put to CP-SAT.

Every safe schedule stays safe with one update a round, so it is enough to search orders. Each
fork gets a time, and each arc is a resource that segments hold over intervals of time.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import gcd
from typing import Any

from hitless.model.network import Arc
from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention, Segment
from hitless.planning.exact.tangle_model import constrain_walk, progress_literals
from hitless.planning.paper.blocks import Fork
from hitless.planning.solver import Answer, Expr, Model, solve


def find_order(core: Contention, budget: Budget, effort: float) -> tuple[list[Fork] | None, bool]:
    """A safe order of the forks, if one is found, and whether the answer is certain."""
    orders = _Orders(core, budget, stretch=False)
    answer = solve(orders.model, budget, effort)
    if not answer.solved:
        return None, answer.verdict == "impossible"
    return [fork for _, fork in sorted(orders.times(answer), key=lambda t: t[0])], True


def least_extra(core: Contention, budget: Budget, effort: float) -> tuple[dict[Arc, int], bool]:
    """Capacity to add so that an order exists, and whether its total is proved least."""
    orders = _Orders(core, budget, stretch=True)
    orders.model.minimize(Expr.sum(list(orders.extra.values())))
    answer = solve(orders.model, budget, effort)
    if not answer.solved:
        return {}, False
    added = {core.arcs[a]: answer.solver.value(x) * orders.unit for a, x in orders.extra.items()}
    return {arc: rate for arc, rate in added.items() if rate}, answer.verdict == "best"


class _Orders:
    """The model is left unfinished if time runs out, as nothing is solved then."""

    def __init__(self, core: Contention, budget: Budget, stretch: bool) -> None:
        self.core, self.model = core, Model()
        self.end = sum(len(segment.forks) for segment in core.segments) + 1
        spare = core.spare.values() if stretch else ()
        self.unit = gcd(*(segment.demand for segment in core.segments), *spare) or 1
        self.binds = {arc: self.model.new_int_var(0, self.end, "") for arc in sorted(core.overfull)}
        """The time from which each overfull arc keeps to its limit. `end` is never."""
        self.holds: dict[int, list[tuple[Any, int]]] = {arc: [] for arc in core.spare}
        self.starts: list[list[Any]] = []
        self.done: dict[int, list[list[Any]]] = {}
        self.extra: dict[int, Any] = {}
        for i, segment in enumerate(core.segments):
            if not budget.left():
                return
            self.starts.append(
                self._tangle(i, segment) if segment.tangled else self._block(segment)
            )
        for arc, holds in self.holds.items():
            if not budget.left():
                return
            capacity: Any = core.room(arc) // self.unit
            if arc in self.binds:
                # It has room for its first load, until a filler takes the excess away.
                excess, start = -(core.spare[arc] // self.unit), self.binds[arc]
                present = self.model.new_bool_var("")
                self.model.add(start == self.end).only_enforce_if(~present)
                size = self.end - start
                filler = self.model.new_optional_interval_var(start, size, self.end, present, "")
                holds.append((filler, excess * self.unit))
                capacity += excess
            if stretch:
                most = sum(core.segments[i].demand for i in core.entering[arc]) - core.spare[arc]
                self.extra[arc] = self.model.new_int_var(0, most // self.unit, "")
                capacity += self.extra[arc]
            demands = [demand // self.unit for _, demand in holds]
            self.model.add_cumulative([interval for interval, _ in holds], demands, capacity)

    def _block(self, segment: Segment) -> list[Any]:
        time = self.model.new_int_var(0, self.end - 1, "")
        until = self.model.new_interval_var(0, time + 1, time + 1, "")
        onward = self.model.new_interval_var(time, self.end - time, self.end, "")
        for arcs, interval in ((segment.leaves, until), (segment.enters, onward)):
            for arc in arcs:
                self.holds[arc].append((interval, segment.demand))
        for arc in self.binds.keys() & segment.enters:
            self.model.add(self.binds[arc] <= time)
        return [time]

    def _tangle(self, i: int, segment: Segment) -> list[Any]:
        """Give a tangle rounds of its own, with a rest of any length before and after each."""
        model, steps = self.model, sum(fork.old != fork.new for fork in segment.forks)
        done = self.done[i] = progress_literals(model, segment.forks, steps)
        starts = [model.new_int_var(0, self.end - 1, "") for _ in range(steps)]
        marks: list[Any] = [0, *(mark for start in starts for mark in (start, start + 1)), self.end]
        arcs = segment.enters + segment.leaves + segment.keeps
        overfull = [arc for arc in arcs if arc in self.binds]
        rest: dict[Arc, Any] = {}
        for phase, (start, end) in enumerate(pairwise(marks)):
            size = model.new_int_var(0, self.end, "")
            model.add(start + size == end)
            before, after = done[phase // 2], done[(phase + 1) // 2]
            touched = constrain_walk(model, segment.forks, before, after, bool(overfull))
            is_changing = phase % 2 == 1
            if is_changing:
                for arc in overfull:
                    arrives = [touched[self.core.arcs[arc]], ~rest[self.core.arcs[arc]]]
                    model.add(self.binds[arc] <= start).only_enforce_if(arrives)
            rest = touched
            for arc in arcs:
                used = touched[self.core.arcs[arc]]
                interval = model.new_optional_interval_var(start, size, end, used, "")
                self.holds[arc].append((interval, segment.demand))
        return starts

    def times(self, answer: Answer) -> Iterator[tuple[int, Fork]]:
        value = answer.solver.value
        for i, segment in enumerate(self.core.segments):
            for k, fork in enumerate(segment.forks):
                if fork.old != fork.new:
                    step = sum(not value(done[k]) for done in self.done.get(i, [])[1:])
                    yield value(self.starts[i][step]), fork
