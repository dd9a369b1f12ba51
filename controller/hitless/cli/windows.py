"""`hitless window`, and the booking that `hitless drain --start` does."""

from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.client import Client
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, print_table, printable
from hitless.formats.times import local_text, parse_typed_time
from hitless.model.errors import ScenarioError

Start = Annotated[
    str | None,
    o.option("--start", "When it must be empty, such as 02:00 or 'Sat 2am'. Local time.", "TIME"),
]
End = Annotated[
    str | None,
    o.option("--end", "When flows may return, such as 04:00, or +2h.", "TIME"),
]
Note = Annotated[str | None, o.option("--note", "What the work is.", "TEXT")]
_Id = Annotated[str, typer.Argument(help="As `hitless window list` shows it.", metavar="ID")]


def _time(
    flag: str, text: str, after: datetime | None = None, base: datetime | None = None
) -> datetime:
    now = datetime.now(UTC)
    moment = o.read(flag, partial(parse_typed_time, now=now, after=after, base=base), text)
    if moment < now:
        problem = f"{local_text(moment)} is past, as it is {local_text(now)}. Give a later time"
        raise ScenarioError(problem, source=flag)
    return moment


def times(start: str | None, end: str | None) -> dict[str, str]:
    """For a new window. One with no start begins now."""
    if end is None:
        raise ScenarioError("a window needs an end. Add --end, such as 04:00 or +2h")
    first = _time("--start", start or "now")
    return {"start": first.isoformat(), "end": _time("--end", end, first).isoformat()}


def send(client: Client, method: str, path: str, body: Any, dry_run: bool, as_json: bool) -> None:
    window = client.call(method, path + "?dry_run=true" * dry_run, body)
    if as_json:
        print_json(window)
        return
    start, end = _span(window)
    state = f"is {window['state']}"
    if dry_run:
        state = "would be " + {"POST": "booked", "PATCH": "changed", "DELETE": "cancelled"}[method]
    elif window["state"] in ("draining", "ready") and end <= datetime.now(UTC):
        state = "is over, and its flows are about to return"
    print(f"Window {window['id']} on {_elements(window)} {state}.")
    print(f"  start: {local_text(start)}")
    print(f"  end:   {local_text(end)}")
    print(f"  lasts: {timedelta(seconds=max(round((end - start).total_seconds()), 0))}")
    if window["note"]:
        print(f"  note:  {printable(window['note'])}")


def _span(window: Any) -> tuple[datetime, datetime]:
    return datetime.fromisoformat(window["start"]), datetime.fromisoformat(window["end"])


def _elements(window: Any) -> str:
    links = (link if isinstance(link, str) else " – ".join(link) for link in window["links"])
    switches = (name + " (transit only)" * window["transit"] for name in window["switches"])
    return ", ".join([*links, *switches])


def print_windows(windows: list[Any]) -> None:
    def row(window: Any) -> tuple[str, ...]:
        state = window["state"] + ": the work may begin" * window["may_begin"]
        state += f", but {window['warning']}" if window["warning"] else ""
        when = (f"{moment.astimezone():%a %Y-%m-%d %H:%M %Z}" for moment in _span(window))
        return window["id"], _elements(window), *when, state, window["note"]

    print_table(("Window", "On", "Start", "End", "State", "Note"), map(row, windows))


def list_(client: Remote, as_json: o.Json = False) -> None:
    """List the windows. `hitless drain --start` books one."""
    windows = client.get("/v1/windows")
    (print_json if as_json else print_windows)(windows)


def set_(
    client: Remote,
    window: _Id,
    start: Start = None,
    end: End = None,
    note: Note = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Move or extend a window.

    `--end +1h` extends it by an hour. With `--end now`, the work is done and the flows return.
    """
    path = f"/v1/windows/{quote(window, safe='')}"
    (first, last), body = _span(client.get(path)), {"note": note}
    if start:
        # A time with no day is the one nearest to the present start.
        after = max(first - timedelta(hours=12), datetime.now(UTC))
        first = last = _time("--start", start, after, base=first)
        body["start"] = first.isoformat()
    if end:
        body["end"] = _time("--end", end, first, base=last).isoformat()
    send(client, "PATCH", path, body, dry_run, as_json)


def cancel(
    client: Remote,
    window: _Id,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Cancel a window. Flows that it has moved return."""
    path = f"/v1/windows/{quote(window, safe='')}"
    send(client, "DELETE", path, None, dry_run, as_json)


COMMANDS: dict[str, Any] = {"list": list_, "set": set_, "cancel": cancel}
