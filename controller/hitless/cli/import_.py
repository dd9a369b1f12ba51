"""`hitless import`."""

from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import note, print_scenario
from hitless.formats.text import reading
from hitless.formats.values import parse_rate


def command(
    sources: Annotated[
        list[str],
        typer.Argument(
            help="A GML, GraphML, node-link JSON, DOT, SNDlib, REPETITA, Ryu, ONOS, Kytos-ng, "
            "OpenKilda, CSV or edge list file, or a topohub name such as topozoo/Abilene. "
            "A controller's switches, links and hosts may be in several files.",
            metavar="SOURCE",
        ),
    ],
    as_json: o.Json = False,
    capacity: o.Capacity = "1G",
    flows: Annotated[
        int, o.option("--flows", "Add this many flows, and a reroute.", "N", min=0, max=20_000)
    ] = 0,
    seed: Annotated[int, o.option("--seed", "The seed for --flows.", "N")] = 0,
) -> None:
    """Print a topology as a scenario file."""
    from hitless.formats.conversion import to_scenario
    from hitless.formats.graph_files import read_topologies
    from hitless.lab.sample import with_flows

    default = o.read("--capacity", parse_rate, capacity)
    topology = read_topologies(sources)
    with reading(", ".join(sources)):
        data = to_scenario(topology, default, note)
        print_scenario(with_flows(data, flows, seed, note) if flows else data, as_json)
