"""The Python interface."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Literal, get_args

from hitless.formats.scenario import read_scenario
from hitless.formats.schedule import parse_rounds
from hitless.formats.schema import unknown, within
from hitless.formats.text import FilePath, reading
from hitless.formats.values import parse_rate, parse_share, parse_time_limit
from hitless.model.errors import ScenarioError, quote
from hitless.model.problem import Method, Options
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan, Update
from hitless.planning.budget import Budget, Progress
from hitless.planning.paths.first_paths import with_paths
from hitless.planning.planner import plan_reroute, problem_for
from hitless.planning.verifier import check

_METHODS = get_args(Method)
_MOST_FLOWS = 20_000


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
    scenario: Scenario,
    plan: Plan | Mapping[str, Any] | Sequence[Sequence[Update | Mapping[str, Any]]],
    *,
    overload: float | str = 0,
) -> None:
    """Raise UnsafeSchedule unless the plan does the reroute safely.

    It may also be a plan's JSON form, or a list of rounds, each of which is a list of updates.
    Only the plan's rounds are read: an overload must be allowed here, whatever the plan says.
    """
    _check_loaded(scenario)
    rounds = plan.rounds if isinstance(plan, Plan) else parse_rounds(plan)
    check(problem_for(scenario.traffic, scenario.reroute, rounds, _share(overload)), rounds)


def import_topology(
    *sources: FilePath, capacity: float | str = "1G", report: Progress | None = None
) -> dict[str, Any]:
    """Another tool's topology, or one of topohub's by name, in the shape of a scenario file.

    `capacity` is for the links that have no known speed. `report` is told of every change made.

    >>> import hitless
    >>> len(hitless.import_topology("topozoo/Abilene")["links"])
    14
    """
    from hitless.formats.conversion import to_scenario
    from hitless.formats.graph_files import read_topologies

    if not sources or not all(isinstance(source, str | os.PathLike) for source in sources):
        raise ScenarioError(f"{quote(sources)} names no file. Give a path, or a topohub name")
    with within("capacity"):
        default = parse_rate(capacity)
    names = [os.fspath(source) for source in sources]
    topology = read_topologies(names)
    with reading(", ".join(names)):
        return to_scenario(topology, default, report or (lambda _: None))


def generate(
    topology: FilePath | Mapping[str, Any] | Scenario,
    flows: int = 2,
    spare: float | str = "5%",
    seed: int = 0,
    count: int = 1,
    *,
    paths: Literal["short", "any"] = "short",
    same_ends: bool = False,
    demand: float | str | None = None,
) -> Iterator[dict[str, Any]]:
    """Seeded cases, each a `name` and a `scenario` for `load_scenario`.

    The topology is whatever `import_topology` or `load_scenario` reads or returns. Each direction
    of a link holds its load before or after the reroute, whichever is more, and `spare` on top.

    >>> import hitless
    >>> (case,) = hitless.generate("topozoo/Abilene", flows=20, spare="10%", seed=1)
    >>> case["name"], len(hitless.load_scenario(case["scenario"]).reroute)
    ('Abilene-1-1', 20)
    """
    from hitless.formats.graph_files import IS_A_SCENARIO
    from hitless.planning.random_cases import RandomCases, Recipe

    for key, number, least, most in (
        ("flows", flows, 1, _MOST_FLOWS),
        ("count", count, 0, 10**9),
        ("seed", seed, -(2**64), 2**64),
    ):
        if not (isinstance(number, int) and least <= number <= most):
            problem = f"{quote(number)} is not allowed. Give a whole number from {least} to {most}"
            raise ScenarioError(problem, (key,))
    if paths not in ("short", "any"):
        raise ScenarioError(unknown("kind of paths", paths, ("short", "any")), ("paths",))
    with within("demand"):
        rate = None if demand is None else parse_rate(demand)
        if rate == 0:
            raise ScenarioError("is 0, so no link could be full. Give more, or leave it out")
    recipe = Recipe(flows, _share(spare, "spare"), paths, same_ends, rate)
    if isinstance(topology, Scenario | Mapping):
        scenario = topology if isinstance(topology, Scenario) else read_scenario(topology)
        return RandomCases(scenario.network, recipe).cases("case", seed, count)
    try:
        network = read_scenario(import_topology(topology)).network
    except ScenarioError as error:
        if error.problem != IS_A_SCENARIO:
            raise
        network = read_scenario(topology).network
    with reading(topology):
        return RandomCases(network, recipe).cases(PurePath(topology).stem, seed, count)


def _check_loaded(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        problem = f"{quote(scenario)} is not a Scenario. Pass it through load_scenario first"
        raise ScenarioError(problem, ("scenario",))


def _share(share: float | str, key: str = "overload") -> float:
    if share == 0:
        return 0.0
    with within(key):
        return parse_share(share)
