"""Options that several commands share, and the rule that each has an environment variable."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from hitless.formats.text import reading
from hitless.formats.values import parse_duration, parse_share, parse_time_limit
from hitless.model import problem
from hitless.model.errors import ScenarioError
from hitless.model.problem import Method, Options

_Value = TypeVar("_Value")


def option(flag: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    variable = "HITLESS_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(
        flag, help=text, envvar=variable, show_envvar=False, metavar=metavar, **more
    )


def read(flag: str, parse: Callable[[str], _Value], text: str) -> _Value:
    """Parse an option's text. An error names the option."""
    with reading(flag):
        return parse(text)


File = Annotated[Path, typer.Argument(help="A scenario file, YAML or JSON.", metavar="FILE")]
Json = Annotated[bool, option("--json", "Print JSON.")]
TimeLimit = Annotated[str, option("--time-limit", "Seconds that planning may take.", "SECONDS")]
Overload = Annotated[
    str, option("--overload", "Transient overload to allow, such as 10%.", "SHARE")
]
Detours = Annotated[bool, option("--detours", "Allow temporary paths, to end a deadlock.")]
Planner = Annotated[
    Method, option("--method", "auto, two-flow, exact, or the paper's baseline or mip.", "NAME")
]
Settle = Annotated[
    str | None,
    option(
        "--settle", "The least wait after each round. [default: none; 50ms without probes]", "TIME"
    ),
]
Confirm = Annotated[
    Literal["probes", "barriers"],
    option(
        "--confirm",
        "End a round on proof from the data plane, or on barriers and a timer.",
        "probes|barriers",
    ),
]
OpenFlow = Annotated[str, option("--openflow", "The OpenFlow address.", "HOST:PORT")]
Capacity = Annotated[
    str, option("--capacity", "The capacity of a link with no known speed.", "RATE")
]
Rates = Annotated[
    problem.Rates,
    option(
        "--rates",
        "With 'measured', plan with each flow's recent peak where that is larger.",
        "stated|measured",
    ),
]
Cut = Annotated[
    str | None,
    option(
        "--cut",
        "In place of the reroute, cut this link with and without protection, and print the outage.",
        "A,B|NAME",
    ),
]
DryRun = Annotated[bool, option("--dry-run", "Show the plan, and move nothing.")]
Url = Annotated[
    list[str],
    option(
        "--url", "The controller's REST address. Repeat it, or use commas, for standbys.", "URL"
    ),
]
Token = Annotated[str | None, option("--token", "The REST API's bearer token.", "TEXT")]
Authority = Annotated[
    Path | None, option("--ca-cert", "The authority of the controller's certificate.", "PEM")
]

URL = ["http://127.0.0.1:8080"]
OPENFLOW = "127.0.0.1:6653"


def settle(text: str | None) -> float | None:
    return None if text is None else read("--settle", parse_duration, text)


def confirming(confirm: str, wait: str | None) -> list[str]:
    """These options as a controller in a child process takes them."""
    settle(wait)
    return [f"--confirm={confirm}", *([] if wait is None else [f"--settle={wait}"])]


def check_offline(file: Path | None, rates: problem.Rates) -> None:
    if file and rates == "measured":
        raise ScenarioError(
            "only a running controller measures. Leave out the file", source="--rates"
        )


def planning(
    time_limit: str, method: Method, overload: str, detours: bool, rates: problem.Rates = "stated"
) -> Options:
    seconds = read("--time-limit", parse_time_limit, time_limit)
    return Options(seconds, method, read("--overload", parse_share, overload), detours, rates)
