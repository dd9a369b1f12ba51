"""`hitless verify`."""

from pathlib import Path
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import check_is_not_input, print_json, writing
from hitless.formats.values import parse_share
from hitless.model.errors import UnsafeSchedule
from hitless.model.units import count


def command(
    file: o.File,
    plan: Annotated[
        Path, typer.Argument(help="A plan, as `plan --json` prints it.", metavar="PLAN.json")
    ],
    overload: o.Overload = "0",
    as_json: o.Json = False,
    svg: Annotated[
        Path | None, o.option("--svg", "Draw its rounds, up to what goes wrong.", "OUT")
    ] = None,
) -> None:
    """Check anyone's schedule for the file's reroute.

    Exits with 0 if it is safe in every order, 1 if it is not, and 2 for bad input.
    """
    from hitless.formats.schedule import read_rounds
    from hitless.library import load_scenario, verify

    share, scenario = o.read("--overload", parse_share, overload), load_scenario(file)
    rounds, fault = read_rounds(plan), None
    check_is_not_input(svg, file, plan)
    try:
        verify(scenario, rounds, overload=share)
    except UnsafeSchedule as error:
        fault = error
    if as_json:
        print_json(fault.to_dict() if fault else {"safe": True, "rounds": len(rounds)})
    elif fault:
        print(f"Unsafe in {fault}.")
    else:
        print(f"Safe: {count(len(rounds), 'round')}, in whatever order each one's updates land.")
    if svg:
        from hitless.pictures.panels import of_schedule

        text = of_schedule(scenario.traffic, scenario.reroute, rounds, fault).svg()
        with writing(svg) as drawing:
            drawing.write(text)
    if fault:
        raise typer.Exit(1)
