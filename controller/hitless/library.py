"""The Python interface."""

import time
from collections.abc import Mapping
from typing import Any, get_args

from hitless.formats.scenario import read_scenario
from hitless.formats.schedule import parse_rounds
from hitless.formats.schema import unknown, within
from hitless.formats.text import FilePath
from hitless.formats.values import parse_share, parse_time_limit
from hitless.model.errors import ScenarioError, quote
from hitless.model.problem import Method, Options
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan
from hitless.planning.budget import Budget, Progress
from hitless.planning.paths.first_paths import with_paths
from hitless.planning.planner import plan_reroute, problem_for
from hitless.planning.verifier import check

_METHODS = get_args(Method)


def load_scenario(path_or_mapping: FilePath | Mapping[str, Any]) -> Scenario:
    """Read a scenario from a YAML or JSON file, or from a mapping of the same shape.

    Raises ScenarioError, naming the place, the value and the cure.
    """
    return with_paths(read_scenario(path_or_mapping))


def load_overloaded(path_or_mapping: FilePath | Mapping[str, Any]) -> Scenario:
    """As `load_scenario`, but links may start over capacity."""
    return with_paths(read_scenario(path_or_mapping, must_fit=False), must_fit=False)


def plan(
    scenario: Scenario,
    time_limit: float | str = 10,
    *,
    method: Method = "auto",
    overload: float | str = 0,
    detours: bool = False,
    progress: Progress | None = None,
) -> Plan:
    """The shortest safe schedule for the scenario's reroute, already verified.

    `time_limit` is in seconds. `overload` lets a link exceed its capacity by that share (0.1 or
    "10%") while rounds land. `detours` lets flows wait on temporary paths to end a deadlock.
    `progress` is called with a line of text as a long search goes on.

    >>> import hitless
    >>> links = [{"ends": ends, "capacity": 10} for ends in (["a", "b"], ["a", "c"], ["c", "b"])]
    >>> flows = {"f": {"demand": 8, "path": ["a", "b"]}}
    >>> data = {"links": links, "flows": flows, "reroute": {"f": ["a", "c", "b"]}}
    >>> [[str(u) for u in step] for step in hitless.plan(hitless.load_scenario(data)).rounds]
    [['add f at c → b'], ['change f at a → c']]
    """
    _check_loaded(scenario)
    if isinstance(time_limit, str):
        with within("time_limit"):
            time_limit = parse_time_limit(time_limit)
    if not isinstance(time_limit, int | float) or not time_limit >= 0:
        raise ScenarioError(f"{quote(time_limit)} is not a time. Give seconds", ("time_limit",))
    if method not in _METHODS:
        raise ScenarioError(unknown("method", method, _METHODS), ("method",))
    options = Options(min(time_limit, 1e9), method, _share(overload), detours)
    budget = Budget(options.time_limit, time.monotonic, progress)
    return plan_reroute(scenario.traffic, scenario.reroute, options, budget)


def verify(
    scenario: Scenario, plan: Plan | Mapping[str, Any], *, overload: float | str = 0
) -> None:
    """Raise UnsafeSchedule unless the plan, or its JSON form, does the reroute safely.

    Only the plan's rounds are read: an overload must be allowed here, whatever the plan says.
    """
    _check_loaded(scenario)
    rounds = plan.rounds if isinstance(plan, Plan) else parse_rounds(plan)
    check(problem_for(scenario.traffic, scenario.reroute, rounds, _share(overload)), rounds)


def _check_loaded(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        problem = f"{quote(scenario)} is not a Scenario. Pass it through load_scenario first"
        raise ScenarioError(problem, ("scenario",))


def _share(overload: float | str) -> float:
    if overload == 0:
        return 0.0
    with within("overload"):
        return parse_share(overload)
