"""`hitless events`."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import chain
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from hitless.cli import options as o
from hitless.cli.client import Client
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, printable
from hitless.model.errors import Unavailable

_PAGE = 200


def command(
    client: Remote,
    name: Annotated[
        str | None, typer.Argument(help="Only this flow's or circuit's.", metavar="NAME")
    ] = None,
    follow: Annotated[bool, o.option("--follow", "Go on printing them as they happen.")] = False,
    limit: Annotated[int, o.option("--limit", "How many past ones to print.", "N", min=0)] = 50,
    as_json: o.Json = False,
) -> None:
    """Show who changed what, and what has failed. The newest comes last."""
    only = {"flow": name} if name else {}
    newest = client.get("/v1/events?limit=1")
    last = newest[0]["id"] if newest else 0
    events = _past(client, only, last, limit)[::-1]
    if as_json and not follow:
        print_json(events)
        return
    if not (events or follow):
        print("There are no events" + f" of {printable(name or '')}" * bool(name) + ".")
    for event in chain(events, _coming(client, only, last) if follow else ()):
        print(json.dumps(event) if as_json else _line(event), flush=True)


def _past(client: Client, only: dict[str, str], last: int, limit: int) -> list[Any]:
    found: list[Any] = []
    while len(found) < limit:
        before, size = found[-1]["id"] if found else last + 1, min(limit - len(found), _PAGE)
        page = client.get(f"/v1/events?{urlencode({**only, 'limit': size, 'before': before})}")
        found += page
        if len(page) < size:
            break
    return found


def _coming(client: Client, only: dict[str, str], last: int) -> Iterator[Any]:
    """It goes on through restarts and take-overs, and misses nothing."""
    while True:
        with suppress(Unavailable):
            for event in client.stream(f"/v1/events?{urlencode(only)}", last):
                last = event["id"]
                yield event
        time.sleep(1)


def _line(event: Any) -> str:
    when = datetime.fromisoformat(event["time"]).astimezone()
    who = event["actor"] + f" from {event['address']}" * bool(event["address"])
    return printable(f"{when:%Y-%m-%d %H:%M:%S %Z}  {who}: {event['text']}")
