"""Options that several commands share, and the rule that each has an environment variable."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from hitless.formats.text import reading
from hitless.formats.values import parse_duration
from hitless.model.errors import ScenarioError
from hitless.model.problem import Options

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
OfflineFile = Annotated[
    Path | None,
    typer.Argument(help="Plan offline, from this scenario file: a dry run.", metavar="FILE"),
]
Json = Annotated[bool, option("--json", "Print JSON.")]
Overload = Annotated[
    str, option("--overload", "Transient overload to allow, such as 10%.", "SHARE")
]
Detours = Annotated[bool, option("--detours", "Allow temporary paths, to end a deadlock.")]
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
Cut = Annotated[
    str | None,
    option(
        "--cut",
        "In place of the reroute, cut this link with and without protection, and print the outage.",
        "A,B|NAME",
    ),
]
Schedule = Annotated[
    Path | None, option("--schedule", "Run these rounds of your own, once verified.", "PLAN.json")
]
Unsafe = Annotated[
    bool, option("--unsafe", "Run --schedule even if it is unsafe, and count the damage.")
]
DryRun = Annotated[bool, option("--dry-run", "Show the plan, and move nothing.")]
Token = Annotated[str | None, option("--token", "The REST API's bearer token.", "TEXT")]

OPENFLOW = "127.0.0.1:6653"


def settle(text: str | None) -> float | None:
    return None if text is None else read("--settle", parse_duration, text)


def confirming(confirm: str, wait: str | None) -> list[str]:
    """These options as a controller in a child process takes them."""
    settle(wait)
    return [f"--confirm={confirm}", *([] if wait is None else [f"--settle={wait}"])]


def check_offline(file: Path | None, settings: Options) -> None:
    if file and settings.rates == "measured":
        raise ScenarioError(
            "only a running controller measures. Leave out the file", source="--rates"
        )
