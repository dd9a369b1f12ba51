"""Running CP-SAT repeatably, within a budget, and so that Ctrl-C stops it."""

from collections.abc import Callable
from concurrent import futures
from typing import Any, Literal, NamedTuple, TypeVar

from ortools.sat.python import cp_model

from hitless.planning.budget import Budget
from hitless.waiting import heeding_signals

Model = cp_model.CpModel
Expr = cp_model.LinearExpr
NO_PRESOLVE = {"cp_model_presolve": False, "symmetry_level": 0, "cp_model_probing_level": 0}
_Result = TypeVar("_Result")


class Answer(NamedTuple):
    """`open` means that effort or time ran out: it proves nothing."""

    verdict: Literal["best", "found", "impossible", "open"]
    solver: cp_model.CpSolver

    @property
    def solved(self) -> bool:
        return self.verdict in ("best", "found")


def solve(model: Model, budget: Budget, effort: float, **parameters: Any) -> Answer:
    """Search with one thread for `effort` units of CP-SAT's deterministic time.

    So the answer depends on the model alone, unless the wall-clock budget ends first.
    """
    solver = cp_model.CpSolver()
    if not budget.left():
        return Answer("open", solver)
    solver.parameters.num_workers = 1
    solver.parameters.catch_sigint_signal = False
    solver.parameters.max_deterministic_time = effort
    solver.parameters.max_time_in_seconds = budget.left()
    for name, value in parameters.items():
        setattr(solver.parameters, name, value)
    status = interruptibly(lambda: solver.solve(model), solver.stop_search)
    if status == cp_model.OPTIMAL:
        return Answer("best", solver)
    if status == cp_model.FEASIBLE:
        return Answer("found", solver)
    return Answer("impossible" if status == cp_model.INFEASIBLE else "open", solver)


def interruptibly(search: Callable[[], _Result], stop: Callable[[], object]) -> _Result:
    """Python handles signals only in the main thread and between calls, so that thread waits."""
    with futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(search)
        try:
            heeding_signals(running.exception, futures.TimeoutError)
            return running.result()
        finally:
            while not running.done():
                stop()
