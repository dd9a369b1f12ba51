"""`hitless revert`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import print_outcome

if TYPE_CHECKING:
    from hitless.cli.client import Client


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Flows or circuits. With none, all that can go.", metavar="NAME"),
    ] = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
    time_limit: o.TimeLimit = "10",
    overload: o.Overload = "0",
    detours: o.Detours = False,
    url: o.Url = o.URL,
    token: o.Token = None,
    authority: o.Authority = None,
) -> None:
    """Take flows back to the paths that they were last given on purpose."""
    from hitless.cli import remote
    from hitless.cli.client import Client

    client = Client(url, token, authority)
    body = {"flows": names or [], **asdict(o.planning(time_limit, "auto", overload, detours))}
    if dry_run:
        preview = client.call("POST", "/v1/reverts?dry_run=true", body)
        remote.show_preview(preview, as_json, detours, client)
        return
    if not (names or as_json or _is_any_away(client)):
        print("Every flow and circuit is at home.")
        return
    record = remote.start(client, "POST", "/v1/reverts", body, as_json)
    if not as_json:
        print_outcome(record, remote.spelling(client))


def _is_any_away(client: "Client") -> bool:
    services = client.get("/v1/flows") + client.get("/v1/circuits")
    return any(own["home"] not in (None, own["path"]) for own in services)
