"""`hitless plan`."""

from pathlib import Path
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import OfflinePlanning
from hitless.cli.output import check_is_not_input, print_json, print_plan, progress, writing


def command(
    settings: OfflinePlanning,
    file: o.File,
    as_json: o.Json = False,
    html: Annotated[Path | None, o.option("--html", "Write a page to step through.", "OUT")] = None,
    svg: Annotated[
        Path | None, o.option("--svg", "Write a figure, a panel a round.", "OUT")
    ] = None,
) -> None:
    """Plan the file's reroute, offline.

    Exits with 0 if there is a schedule, 1 if there is none, and 2 for bad input.
    """
    from hitless.library import load_scenario, plan

    scenario = load_scenario(file)
    for out in (html, svg):
        check_is_not_input(out, file)
    with progress() as report:
        result = plan(
            scenario,
            settings.time_limit,
            method=settings.method,
            overload=settings.overload,
            detours=settings.detours,
            progress=report,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print_plan(result, settings.detours)
    if html or svg:
        from hitless.pictures.panels import of_plan

        figure = of_plan(scenario.network, scenario.traffic, scenario.reroute, result)
        if html:
            with writing(html) as page:
                page.write(figure.page(file.name))
        if svg:
            with writing(svg) as drawing:
                drawing.write(figure.svg())
    if not result.has_schedule:
        raise typer.Exit(1)
