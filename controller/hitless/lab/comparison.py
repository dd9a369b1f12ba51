"""Planning many cases with several methods, on all cores, in memory that does not grow."""

import signal
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from importlib import import_module
from multiprocessing import get_context
from typing import NamedTuple

from hitless.formats.cases import Case
from hitless.library import load_scenario
from hitless.model.errors import HitlessError, ScenarioError
from hitless.model.problem import Method, Options
from hitless.model.scenario import Scenario
from hitless.planning.budget import Budget
from hitless.planning.planner import plan_reroute

_AHEAD = 32  # cases handed to each worker, so that one slow case leaves no other worker idle


class Row(NamedTuple):
    case: str
    method: Method
    status: str
    """A plan's, or `error`."""
    rounds: int | None = None
    lower_bound: int | None = None
    seconds: float | None = None


class Outcome(NamedTuple):
    rows: list[Row]
    errors: list[str]
    rules: int = 0
    """The most that the moving flows hold without tags: one on each switch of either path."""
    extra_rules: int = 0
    """What two-phase commit adds: a second rule where the paths meet, but for the first switch."""


def compare(
    cases: Iterable[Case], methods: Sequence[Method], options: Options, workers: int
) -> Iterator[Outcome]:
    """In the order of the cases."""
    pool = _Pool(methods, options, workers)
    try:
        for case in cases:
            pool.add(case)
            if len(pool.waiting) >= _AHEAD * workers:
                yield pool.take()
        while pool.waiting:
            yield pool.take()
    finally:
        pool.stop()


class _Pool:
    def __init__(self, methods: Sequence[Method], options: Options, workers: int) -> None:
        self._methods, self._options, self._workers = methods, options, workers
        self._executor = self._start()
        self.waiting = deque[tuple[Case, Future[Outcome] | None]]()

    def _start(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self._workers, get_context("spawn"), _prepare, (self._methods,))

    def _submit(self, case: Case) -> Future[Outcome] | None:
        try:
            return self._executor.submit(_plan, case, self._methods, self._options)
        except BrokenProcessPool:
            return None

    def add(self, case: Case) -> None:
        self.waiting.append((case, self._submit(case)))

    def take(self) -> Outcome:
        """A worker that dies takes all the waiting cases with it. So this one is retried alone."""
        case, future = self.waiting.popleft()
        if outcome := self._result(future):
            return outcome
        outcome = self._result(self._submit(case))
        self.waiting = deque((other, self._submit(other)) for other, _ in self.waiting)
        return outcome or _failed(case.place, self._methods, "its process died. Check the memory")

    def _result(self, future: Future[Outcome] | None) -> Outcome | None:
        if future and not isinstance(future.exception(), BrokenProcessPool):
            return future.result()
        self.stop()
        self._executor = self._start()
        return None

    def stop(self) -> None:
        for process in (self._executor._processes or {}).values():
            process.kill()  # It would otherwise plan on until its time limit.
        self._executor.shutdown(cancel_futures=True)


def _prepare(methods: Sequence[Method]) -> None:
    """The solver is loaded beforehand, so that this counts in no case's time."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if {"auto", "exact", "mip"}.intersection(methods):
        import_module("hitless.planning.exact.round_model")


def _failed(name: str, methods: Sequence[Method], why: str) -> Outcome:
    return Outcome([Row(name, method, "error") for method in methods], [f"{name}: {why}"])


def _plan(case: Case, methods: Sequence[Method], options: Options) -> Outcome:
    name = case.place
    try:
        name, data = case.read()
        if not isinstance(data, dict):
            raise ScenarioError(
                "its 'scenario' is not a mapping. Give it as a scenario file has it"
            )
        scenario = load_scenario(data)
        if not scenario.reroute:
            raise ScenarioError("it has no 'reroute'. Add one")
    except Exception as error:
        return _failed(name, methods, _in_words(error))
    outcome = Outcome([], [], *_rule_counts(scenario))
    for method in methods:
        began, own = time.perf_counter(), replace(options, method=method)
        try:
            budget = Budget(own.time_limit, time.monotonic, explains=own.detours)
            plan = plan_reroute(scenario.traffic, scenario.reroute, own, budget)
        except Exception as error:
            outcome.rows.append(Row(name, method, "error"))
            outcome.errors.append(f"{name}: {_in_words(error)}")
            continue
        rounds, seconds = len(plan.rounds), round(time.perf_counter() - began, 6)
        shown = rounds if plan.has_schedule else None
        outcome.rows.append(Row(name, method, plan.status, shown, plan.lower_bound, seconds))
    return outcome


def _in_words(error: Exception) -> str:
    return str(error) if isinstance(error, HitlessError) else f"internal error: {error!r}"


def _rule_counts(scenario: Scenario) -> tuple[int, int]:
    rules = extra = 0
    for name, path in scenario.reroute.items():
        if path != scenario.flows[name].path:
            old, new = (
                set(scenario.network.switches_on(p)) for p in (scenario.flows[name].path, path)
            )
            rules += len(old | new)
            extra += len(old & new) - 1
    return rules, extra


@dataclass
class MethodTotals:
    statuses: Counter[str] = field(default_factory=Counter)
    rounds: int = 0
    """Over the cases for which every method has a schedule, so that the means compare."""
    most_rounds: int = 0
    seconds: float = 0.0


class Summary:
    def __init__(self, methods: Iterable[Method]) -> None:
        self.of = {method: MethodTotals() for method in methods}
        self.cases = self.solved_by_all = self.rules = self.extra_rules = 0

    def add(self, outcome: Outcome) -> None:
        is_solved_by_all = all(row.rounds is not None for row in outcome.rows)
        self.cases += 1
        self.solved_by_all += is_solved_by_all
        self.rules += outcome.rules
        self.extra_rules += outcome.extra_rules
        for row in outcome.rows:
            totals = self.of[row.method]
            totals.statuses[row.status] += 1
            totals.rounds += (row.rounds or 0) * is_solved_by_all
            totals.most_rounds = max(totals.most_rounds, row.rounds or 0)
            totals.seconds += row.seconds or 0
