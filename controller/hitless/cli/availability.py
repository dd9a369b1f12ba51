"""`hitless availability`."""

import sys
from datetime import UTC, datetime
from functools import partial
from math import floor
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import CsvWriter, print_json, print_table
from hitless.formats.times import parse_past_time
from hitless.model.errors import ScenarioError

_TOTALS = "name", "seconds", "down_seconds", "unknown_seconds", "availability"


def command(
    client: Remote,
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Only these flows or circuits, with each outage.", metavar="NAME…"),
    ] = None,
    since: Annotated[
        str | None,
        o.option("--since", "Such as 2027-01-01, 02:00 or 7d. [default: 30 days before]", "TIME"),
    ] = None,
    until: Annotated[str | None, o.option("--until", "The same. [default: now]", "TIME")] = None,
    as_csv: Annotated[bool, o.option("--csv", "Print CSV, with a row for each.")] = False,
    as_json: o.Json = False,
) -> None:
    """Report outages, downtime and availability, for any period of the last 400 days."""
    if as_csv and as_json:
        raise ScenarioError("--csv and --json are both given. Choose one")
    parse = partial(parse_past_time, now=datetime.now(UTC))
    given = {key: text for key, text in (("since", since), ("until", until)) if text is not None}
    period = {key: o.read(f"--{key}", parse, text).isoformat() for key, text in given.items()}
    queries = [period | {"flow": name} for name in dict.fromkeys(names or ())] or [period]
    report = [row for own in queries for row in client.get(f"/v1/availability?{urlencode(own)}")]
    if as_json:
        print_json(report)
    elif as_csv:
        rows = ([*map(row.get, _TOTALS), len(row["outages"])] for row in report)
        CsvWriter(sys.stdout, [*_TOTALS, "outages"]).add(rows)
    else:
        _print(report, with_outages=bool(names))


def _print(report: list[Any], with_outages: bool) -> None:
    print_table(["Name", "Availability", "Down", "Unknown", "Outages"], map(_totals, report))
    outages = [
        (row["name"], _local(own["start"]), _local(own["end"]), own["cause"])
        for row in report
        for own in row["outages"]
    ]
    if outages and with_outages:
        print()
        print_table(["Name", "From", "Until", "Cause"], outages)


def _totals(row: Any) -> tuple[object, ...]:
    """The share is rounded down, so that any outage shows."""
    share = row["availability"]
    percent = "" if share is None else f"{floor(share * 10**6) / 10**4:.4f}%"
    seconds = (f"{row[key]:,.2f} s" for key in ("down_seconds", "unknown_seconds"))
    return row["name"], percent, *seconds, len(row["outages"])


def _local(time: str | None) -> str:
    return f"{datetime.fromisoformat(time).astimezone():%Y-%m-%d %H:%M:%S %Z}" if time else "now"
