"""Options that come together, and reach a command as one argument."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from hitless.cli import options as o
from hitless.cli.client import Client
from hitless.formats.values import parse_share, parse_time_limit
from hitless.model.problem import Method, Options, Rates


class _Group(NamedTuple):
    build: Callable[..., object]
    """Its parameters are the options."""
    without: tuple[str, ...] = ()

    @property
    def options(self) -> list[Parameter]:
        found = signature(self.build).parameters.values()
        return [option for option in found if option.name not in self.without]


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer takes it, with each group's options in place of its argument."""
    groups: dict[str, _Group] = {}
    parameters = []
    for name, parameter in signature(command).parameters.items():
        notes = get_args(parameter.annotation)
        if notes and isinstance(notes[-1], _Group):
            groups[name] = notes[-1]
        else:
            parameters.append(parameter)

    @wraps(command, assigned=("__name__", "__doc__"))
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group.build(**{own.name: given.pop(own.name) for own in group.options})
        command(**given)

    parameters += (option for group in groups.values() for option in group.options)
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


_URL = "The controller's REST address. Repeat it, or use commas, for standbys."
_AUTHORITY = "The authority of the controller's certificate."
_LOCAL = ["http://127.0.0.1:8080"]


def _client(
    url: Annotated[list[str], o.option("--url", _URL, "URL")] = _LOCAL,
    token: o.Token = None,
    authority: Annotated[Path | None, o.option("--ca-cert", _AUTHORITY, "PEM")] = None,
) -> Client:
    return Client(url, token, authority)


_TIME_LIMIT = "Seconds that planning may take."
_METHOD = "auto, two-flow, exact; the paper's baseline or mip; or sequential or greedy."
_RATES = "With 'measured', plan with each flow's recent peak where that is larger."


def _planning(
    time_limit: Annotated[str, o.option("--time-limit", _TIME_LIMIT, "SECONDS")] = "10",
    method: Annotated[Method, o.option("--method", _METHOD, "NAME")] = "auto",
    overload: o.Overload = "0",
    detours: o.Detours = False,
    rates: Annotated[Rates, o.option("--rates", _RATES, "stated|measured")] = "stated",
) -> Options:
    seconds = o.read("--time-limit", parse_time_limit, time_limit)
    return Options(seconds, method, o.read("--overload", parse_share, overload), detours, rates)


Remote = Annotated[Client, _Group(_client)]
Planning = Annotated[Options, _Group(_planning)]
OfflinePlanning = Annotated[Options, _Group(_planning, without=("rates",))]
ChoosingPaths = Annotated[Options, _Group(_planning, without=("method",))]
Returning = Annotated[Options, _Group(_planning, without=("method", "rates"))]
Comparing = Returning
