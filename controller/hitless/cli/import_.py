"""`hitless import`."""

from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import note, print_scenario
from hitless.formats.text import reading
from hitless.formats.values import parse_rate, parse_scale
from hitless.model.errors import ScenarioError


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
    demands: Annotated[
        str | None,
        o.option(
            "--demands",
            "Add a traffic matrix as flows: REPETITA, SNDlib, a topohub name, or a CSV list or "
            "square.",
            "FILE",
        ),
    ] = None,
    scale: Annotated[
        str | None,
        o.option(
            "--scale",
            "Multiply the demands by a factor such as 0.5, or until the fullest link is at a "
            "share such as 95%.",
            "SCALE",
        ),
    ] = None,
) -> None:
    """Print a topology as a scenario file."""
    from hitless.formats.conversion import to_scenario
    from hitless.formats.demands import read_demands
    from hitless.formats.graph_files import read_topologies
    from hitless.lab.sample import with_demands, with_flows

    default = o.read("--capacity", parse_rate, capacity)
    scaling = o.read("--scale", parse_scale, "1" if scale is None else scale)
    if demands is None and scale is not None:
        raise ScenarioError("--scale has nothing to scale. Add --demands FILE")
    if demands is not None and flows:
        raise ScenarioError("--flows and --demands both add the flows. Leave one out")
    topology = read_topologies(sources)
    if demands in sources:
        topology.demands_left = ""
    with reading(", ".join(sources)):
        data = to_scenario(topology, default, note)
        data = with_flows(data, flows, seed, note) if flows else data
    if demands is not None:
        rates = read_demands(demands, topology, note)
        with reading(demands):
            data = with_demands(data, rates, scaling, note)
    print_scenario(data, as_json)
