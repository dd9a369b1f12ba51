"""The `hitless` command: its subcommands, and the one place that picks exit codes.

Commands import what is slow to load inside their functions, so that each starts quickly.
"""

import gc
import io
import sys
from typing import Annotated

import typer

from hitless import __version__
from hitless.cli import (
    availability,
    cancel,
    check,
    compare,
    copy_state,
    demo,
    discover,
    drain,
    emulate,
    events,
    export,
    failures,
    from_sat,
    generate,
    import_,
    next_,
    plan,
    rebalance,
    reroute,
    revert,
    serve,
    services,
    simulate,
    status,
    trace,
    verify,
    windows,
)
from hitless.cli.help import Command, Commands
from hitless.cli.option_groups import expanded
from hitless.cli.output import note
from hitless.model.errors import HitlessError, ScenarioError

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for job, modules in {
    "Try it": (demo, emulate, simulate),
    "Make a scenario file": (import_, discover, export, from_sat),
    "Plan offline": (plan, verify, failures),
    "Run an experiment": (generate, compare),
    "Run the controller": (serve, status, check, trace, events, availability, copy_state),
    "Move flows": (reroute, drain, rebalance, revert, next_, cancel),
}.items():
    for module in modules:
        name = module.__name__.rpartition(".")[2].strip("_").replace("_", "-")
        app.command(name, cls=Command, rich_help_panel=job)(expanded(module.command))
for name, text, commands in (
    ("circuit", "List, show, add, change and delete circuits.", services.commands("circuit")),
    ("flow", "The same for flows.", services.commands("flow")),
    ("window", "List, change and cancel maintenance windows.", windows.COMMANDS),
):
    group = typer.Typer(cls=Commands, no_args_is_help=True, help=text, rich_markup_mode=None)
    for verb, command in commands.items():
        group.command(verb, cls=Command, rich_help_panel="Commands")(expanded(command))
    app.add_typer(group, name=name, rich_help_panel="Manage the network")


def _print_version(asked: bool) -> None:
    if asked:
        from hitless.store.journal import FORMAT_VERSION

        print(f"hitless {__version__} (state format {FORMAT_VERSION})")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Move live flows to new paths without losing a packet, in the fewest rounds possible."""


def main() -> None:
    """Exit 0 on success, 1 when the job could not be done, 2 for bad input, 130 on Ctrl-C."""
    gc.freeze()  # Spares a short command the scan of every loaded module at exit.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hitless")
    except HitlessError as error:
        note("\n".join([f"hitless: {error}", *getattr(error, "__notes__", ())]))
        bad_request = getattr(error, "status", 0) in (400, 404, 422)
        sys.exit(2 if bad_request or isinstance(error, ScenarioError) else 1)
