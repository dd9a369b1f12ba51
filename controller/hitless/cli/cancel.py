"""`hitless cancel`."""

from typing import Annotated
from urllib.parse import quote

import typer

from hitless.cli import options as o


def command(
    reroute: Annotated[str, typer.Argument(help="The reroute's id.", metavar="ID")],
    as_json: o.Json = False,
    url: o.Url = o.URL,
    token: o.Token = None,
    authority: o.Authority = None,
) -> None:
    """Undo a reroute that has not ended, safely."""
    from hitless.cli.client import Client
    from hitless.cli.remote import follow

    client = Client(url, token, authority)
    follow(client, client.call("POST", f"/v1/reroutes/{quote(reroute, safe='')}/cancel"), as_json)
