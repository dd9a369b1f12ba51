"""`hitless cancel`."""

from typing import Annotated
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json
from hitless.cli.remote import follow


def command(
    client: Remote,
    reroute: Annotated[str, typer.Argument(help="The reroute's id.", metavar="ID")],
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Undo a reroute that has not ended, safely."""
    path = f"/v1/reroutes/{quote(reroute, safe='')}/cancel"
    if not dry_run:
        follow(client, client.call("POST", path), as_json)
        return
    record = client.call("POST", f"{path}?dry_run=true")
    if as_json:
        print_json(record)
    else:
        outcome = "has ended already" if record["ended"] else "would be cancelled"
        print(f"{record['kind']} {record['id']} is {record['state']}, and {outcome}")
