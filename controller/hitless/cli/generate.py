"""`hitless generate`."""

from typing import Annotated, Literal

import typer

from hitless.cli import options as o
from hitless.cli.output import print_json
from hitless.formats.values import parse_rate, parse_share


def command(
    topology: Annotated[
        str,
        typer.Argument(
            help="Anything that `import` reads, such as topozoo/Abilene; or a scenario file.",
            metavar="TOPOLOGY",
        ),
    ],
    flows: Annotated[int, o.option("--flows", "In each case.", "N", min=1, max=20_000)] = 2,
    spare: Annotated[
        str, o.option("--spare", "What a link holds above its load before or after.", "SHARE")
    ] = "5%",
    seed: Annotated[int, o.option("--seed", "The same seed gives the same cases.", "S")] = 0,
    count: Annotated[int, o.option("--count", "How many cases.", "K", min=1)] = 1,
    paths: Annotated[
        Literal["short", "any"],
        o.option("--paths", "Shortest under random weights, or any without a loop.", "short|any"),
    ] = "short",
    same_ends: Annotated[
        bool, o.option("--same-ends", "All flows of a case join the same two switches.")
    ] = False,
    demand: Annotated[
        str | None, o.option("--demand", "Of every flow. [default: 1 to 100 Mbit/s]", "RATE")
    ] = None,
) -> None:
    """Print seeded reroutes on a topology, one JSON line each, for `compare`."""
    from hitless.library import generate

    o.read("--spare", parse_share, spare)
    if demand is not None:
        o.read("--demand", parse_rate, demand)
    for case in generate(
        topology, flows, spare, seed, count, paths=paths, same_ends=same_ends, demand=demand
    ):
        print_json(case)
