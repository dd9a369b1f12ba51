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
) -> None:
    """Print the scenario file for the switches that connect, using LLDP."""
    from hitless.cli import logs
    from hitless.formats.address import parse_address
    from hitless.openflow.discovery import discover

    logs.set_up(as_json=False)
    found = discover(
        o.read("--openflow", parse_address, openflow),
        o.read("--quiet-for", parse_duration, quiet),
        o.read("--at-most", parse_duration, longest),
        o.read("--capacity", parse_rate, capacity),
        note,
    )
    print_scenario(found, as_json)
