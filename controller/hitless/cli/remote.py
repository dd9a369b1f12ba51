"""What the commands that talk to a controller have in common."""

import csv
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import typer

from hitless.cli.client import ApiError, Client
from hitless.cli.output import Spelling, note, print_json, print_outcome, print_paths, print_plan
from hitless.formats.values import parse_name
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import Arc, arc_text
from hitless.model.schedule import Plan, Update


def names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    return [
        parse_name(name)
        for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))
    ]


def link_named(text: str) -> Arc | str:
    if len(found := names(text)) not in (1, 2):
        raise ScenarioError(f"{quote(text)} is not a link. Write its two ends as A,B, or its name")
    return (found[0], found[1]) if found[1:] else found[0]


def spelling(client: Client | None) -> Spelling:
    """A path leaves out the first of several links between two switches. People get its name."""
    bundles: dict[frozenset[str], list[str]] = {}
    ends: dict[str, set[str]] = {}
    for link in client.get("/v1/links") if client else ():
        ends[link.get("name", "")] = set(link["ends"])
        bundles.setdefault(frozenset(link["ends"]), []).append(link.get("name", ""))

    def spell(path: Sequence[str]) -> str:
        hops = list(path[:1])
        for step in pairwise(path):
            bundle = bundles.get(frozenset(step), [])
            hops += filter(None, (bundle[0] if len(bundle) > 1 else "", step[1]))
        if len(path) > 1 and path[-1] in ends:  # One direction of a link ends at that link's name.
            hops += ends[path[-1]] - {path[-2]}
        return " → ".join(hops)

    return spell


def show_preview(
    preview: Mapping[str, Any], as_json: bool, detours: bool, client: Client | None = None
) -> None:
    """Print new paths and their plan. Exits with 1 if there is no schedule."""
    plan = Plan.from_dict(preview)
    if as_json:
        print_json(preview)
    else:
        spell = spelling(client)
        if preview["paths"]:
            print_paths(preview["paths"], spell=spell)
            print()
        print_plan(plan, detours, spell)
    if not plan.has_schedule:
        raise typer.Exit(1)


def move(client: Client, path: str, body: Mapping[str, Any], dry_run: bool, as_json: bool) -> None:
    """Have the controller choose new paths. Then show its plan, or follow it."""
    if dry_run:
        preview = client.call("POST", f"{path}?dry_run=true", body)
        show_preview(preview, as_json, body["detours"], client)
        return
    record = start(client, "POST", path, body, as_json)
    if not as_json:
        print_outcome(record, spelling(client))


def start(client: Client, method: str, path: str, body: Any, as_json: bool, shown: int = 0) -> Any:
    """Start a reroute and follow it. Exits with 1 unless it ends as done, or pauses."""
    try:
        record = client.call(method, path, body)
    except ApiError as error:
        if as_json:
            print_json(error.body)
        raise
    record = follow(client, record, as_json, shown)
    if record["state"] not in ("done", "paused"):
        raise typer.Exit(1)
    return record


def next_round(client: Client, record: Mapping[str, Any], as_json: bool) -> Any:
    path = f"/v1/reroutes/{record['id']}/next"
    return start(client, "POST", path, None, as_json, shown=len(record["rounds"]))


def _where_time_went(timing: Mapping[str, Any]) -> str:
    def ms(key: str) -> str:
        return f"{timing.get(key, 0) * 1000:.1f} ms"

    slowest = f" (slowest switch {timing['slowest_switch']})" * bool(timing["slowest_switch"])
    text = f"{ms('seconds')} barriers{slowest}, {ms('effect')} taking effect, "
    text += f"{ms('emptying')} emptying"
    unflushed = listing(arc_text(arc) for arc in timing.get("unflushed", ()))
    text += ", by timer" * timing.get("timer", False)
    return f"{text}; no marker crossed {unflushed}" if unflushed else text


def follow(client: Client, first: Any, as_json: bool = False, shown: int = 0) -> Any:
    """Print each round as it lands, after the `shown` ones, until the reroute ends or pauses."""
    say = note if as_json else lambda text: print(text, flush=True)
    standing, record = None, first
    try:
        for record in client.follow(first):
            for timing in record["rounds"][shown:]:
                total = len(record["plan"]["rounds"])
                what = f"{'undid ' * timing['undo']}round {timing['round']} of {total}"
                say(f"  {what}: {_where_time_went(timing)}")
            shown = len(record["rounds"])
            if standing != (standing := (record["state"], record["reason"])):
                why = f": {record['reason']}" if record["reason"] else ""
                say(f"{record['kind']} {record['id']} {record['state']}{why}")
                if record["state"] == "stalled":
                    say(
                        "  It goes on by itself when that is repaired. To undo it: "
                        f"hitless cancel {record['id']}"
                    )
    except KeyboardInterrupt:
        note(f"The reroute goes on in the controller. To undo it: hitless cancel {first['id']}")
        raise
    if record["state"] == "paused":
        coming = (Update(**update) for update in record["plan"]["rounds"][record["round"]])
        say(f"  Round {record['round'] + 1} is next: {listing(map(str, coming))}.")
        say(
            f"  To send it: hitless next {record['id']}. To undo all: hitless cancel {record['id']}"
        )
    for warning in (record["plan"] or {}).get("warnings", ()):
        if warning not in (record["reason"] or ""):
            say(f"Warning: {warning}.")
    if record["deferred"]:
        say(f"Old rules on {listing(record['deferred'])} are removed when it returns.")
    if as_json:
        print_json(record)
    return record
