"""`hitless copy-state`."""

from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import note
from hitless.model.units import count


def command(
    source: Annotated[
        str, typer.Argument(help="A state file, or a postgresql:// URL.", metavar="FROM")
    ],
    target: Annotated[str, typer.Argument(help="The same.", metavar="TO")],
    overwrite: Annotated[bool, o.option("--overwrite", "Replace the state that TO holds.")] = False,
) -> None:
    """Copy a controller's state between files and databases.

    Flows, drains, unfinished requests and the history are copied whole. FROM is not changed.
    """
    from hitless.store.location import parse_location
    from hitless.store.transfer import read_state, write_state

    places = o.read("FROM", parse_location, source), o.read("TO", parse_location, target)
    dump, in_use = read_state(places[0])
    write_state(places[1], dump, overwrite)
    flows, drains, jobs = (len(dump[table]) for table in ("flows", "drains", "jobs"))
    print(
        f"Copied {count(flows, 'flow')}, {count(drains, 'drain')} "
        f"and {count(jobs, 'record')} to {places[1]}."
    )
    if in_use:
        note(f"A controller is using {places[0]}. What it does from now on is not in the copy.")
