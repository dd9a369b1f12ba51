"""`hitless revert`."""

from dataclasses import asdict
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli import remote
from hitless.cli.client import Client
from hitless.cli.option_groups import Remote, Returning


def command(
    client: Remote,
    settings: Returning,
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Flows or circuits. With none, all that can go.", metavar="NAME"),
    ] = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Take flows back to the paths that they were last given on purpose."""
    if names or dry_run or as_json or _is_any_away(client):
        body = {"flows": names or [], **asdict(settings)}
        remote.move(client, "/v1/reverts", body, dry_run, as_json)
    else:
        print("Every flow and circuit is at home.")


def _is_any_away(client: Client) -> bool:
    services = client.get("/v1/flows") + client.get("/v1/circuits")
    return any(own["home"] not in (None, own["path"]) for own in services)
