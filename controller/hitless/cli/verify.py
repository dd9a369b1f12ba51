"""`hitless verify`."""

from pathlib import Path
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.formats.values import parse_share
from hitless.model.errors import UnsafeSchedule
from hitless.model.units import count


def command(
    file: o.File,
    plan: Annotated[
        Path, typer.Argument(help="A plan, as `plan --json` prints it.", metavar="PLAN.json")
    ],
    overload: o.Overload = "0",
) -> None:
    """Check anyone's schedule for the file's reroute.

    Exits with 0 if it is safe in every order, 1 if it is not, and 2 for bad input.
    """
    from hitless.formats.document import open_document
    from hitless.library import load_scenario, verify

    share, scenario = o.read("--overload", parse_share, overload), load_scenario(file)
    try:
        with open_document(plan) as data:
            verify(scenario, data, overload=share)
    except UnsafeSchedule as error:
        print(f"Unsafe in {error}.")
        raise typer.Exit(1) from None
    print(
        f"Safe: {count(len(data['rounds']), 'round')}, in whatever order each one's updates land."
    )
