"""`hitless discover`."""

from typing import Annotated

from hitless.cli import options as o
from hitless.cli.output import note, print_scenario
from hitless.formats.values import parse_duration, parse_rate


def command(
    openflow: o.OpenFlow = o.OPENFLOW,
    as_json: o.Json = False,
    capacity: o.Capacity = "1G",
    quiet: Annotated[
        str, o.option("--quiet-for", "Stop when nothing new has appeared for this long.", "TIME")
    ] = "10s",
    longest: Annotated[
        str, o.option("--at-most", "Stop after this long in any case.", "TIME")
    ] = "120s",
    all_pairs: Annotated[
        bool, o.option("--all-pairs", "Add a flow each way between every two hosts.")
    ] = False,
    virtual: Annotated[
        str | None,
        o.option("--virtual-capacity", "The capacity of virtual links, as in Mininet.", "RATE"),
    ] = None,
) -> None:
    """Print the scenario file for the switches that connect, using LLDP."""
    from hitless.cli import logs
    from hitless.formats.address import parse_address
    from hitless.openflow.discovered import Wishes
    from hitless.openflow.discovery import discover

    logs.set_up(as_json=False)
    wishes = Wishes(
        o.read("--capacity", parse_rate, capacity),
        o.read("--virtual-capacity", parse_rate, virtual) if virtual else None,
        all_pairs,
    )
    found, comments = discover(
        o.read("--openflow", parse_address, openflow),
        o.read("--quiet-for", parse_duration, quiet),
        o.read("--at-most", parse_duration, longest),
        wishes,
        note,
    )
    print_scenario(found, as_json, comments)
