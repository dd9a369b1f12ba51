"""`hitless next`."""

from typing import Annotated
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.remote import follow, next_round
from hitless.model.errors import Refused, listing


def command(
    client: Remote,
    reroute: Annotated[
        str | None, typer.Argument(help="Left out, the one that is paused.", metavar="ID")
    ] = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Send the next round of a reroute that `reroute --step` has paused."""
    if reroute is None:
        records = client.get("/v1/reroutes?ended=false&plans=false&limit=200")
        paused = [record["id"] for record in records if record["state"] == "paused"]
        if not paused:
            raise Refused("no reroute is paused. Start one with `hitless reroute --step`")
        if paused[1:]:
            raise Refused(f"{listing(paused)} are all paused. Name one")
        reroute = paused[0]
    record = client.call("POST", f"/v1/reroutes/{quote(reroute, safe='')}/next?dry_run=true")
    if dry_run:
        follow(client, record, as_json)
    else:
        next_round(client, record, as_json)
