"""`hitless drain`."""

import time
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote as url_quote
from urllib.parse import urlencode

from hitless.cli import options as o
from hitless.cli import remote, windows
from hitless.cli.client import ApiError, Client
from hitless.cli.option_groups import ChoosingPaths, Remote
from hitless.cli.output import note, progress
from hitless.model.errors import ScenarioError, quote
from hitless.model.network import Arc
from hitless.model.problem import Options
from hitless.planning.budget import Budget


def command(
    client: Remote,
    settings: ChoosingPaths,
    file: o.OfflineFile = None,
    link: Annotated[
        list[str] | None,
        o.option(
            "--link",
            "A link to empty: its name, or its ends for all between them. Repeatable.",
            "A,B|NAME",
        ),
    ] = None,
    switch: Annotated[
        list[str] | None, o.option("--switch", "A switch to empty. Repeatable.", "NAME")
    ] = None,
    transit: Annotated[
        bool, o.option("--transit", "Let the flows stay that start or end at the switches.")
    ] = False,
    start: windows.Start = None,
    end: windows.End = None,
    text: windows.Note = None,
    lift: Annotated[
        bool, o.option("--lift", "End the drains of these links and switches instead.")
    ] = False,
    restore: Annotated[bool, o.option("--restore", "Put the flows back, and then lift.")] = False,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Move all flows off links or switches, now or in a maintenance window."""
    links, switches = [o.read("--link", remote.link_named, own) for own in link or ()], switch or []
    o.check_offline(file, settings)
    body = {"links": links, "switches": switches, "transit": transit, **asdict(settings)}
    if not links and not switches:
        raise ScenarioError("nothing is named. Add --link A,B or --switch NAME")
    if start or end or text:
        if file or lift or restore:
            raise ScenarioError("times and a note are for booking a window. Leave out the rest")
        body |= windows.times(start, end) | {"note": text}
        windows.send(client, "POST", "/v1/windows", body, dry_run, as_json)
    elif lift or restore:
        if file:
            raise ScenarioError("only a running controller has drains. Leave out the file")
        query = urlencode({"restore": restore, "dry_run": dry_run, **asdict(settings)})
        for drain in _drains_of(client, links, switches):
            path = f"/v1/drains/{url_quote(drain)}"
            if dry_run:
                preview = client.call("DELETE", f"{path}?{query}")
                remote.show_preview(preview, as_json, settings.detours, client)
                note(f"drain {drain} would be lifted")
            elif restore:
                _restore(client, f"{path}?{query}", as_json)
            else:
                client.call("DELETE", path)
                print(f"drain {drain} lifted")
    elif file:
        preview = _offline(file, links, switches, transit, settings)
        remote.show_preview(preview, as_json, settings.detours)
    else:
        remote.move(client, "/v1/drains", body, dry_run, as_json)


def _restore(client: Client, path: str, as_json: bool) -> None:
    try:
        remote.start(client, "DELETE", path, None, as_json)
    except ApiError as error:  # Not a lost connection, after which it may well have gone on.
        error.add_note("The drain stays in force. --lift ends it without moving flows.")
        raise


def _drains_of(client: Client, links: list[Arc | str], switches: list[str]) -> list[str]:
    """The drains to lift. One that holds more than was named is not lifted by accident."""
    meaning: dict[frozenset[str], set[frozenset[str]]] = {}
    for link in client.get("/v1/links"):
        own = _element(link.get("name") or link["ends"])
        meaning.setdefault(_element(link["ends"]), set()).add(own)

    def elements(items: list[Any]) -> set[frozenset[str]]:
        return {own for item in map(_element, items) for own in meaning.get(item, [item])}

    named = elements([*links, *switches])
    held = {d["id"]: elements(d["links"] + d["switches"]) for d in client.get("/v1/drains")}
    found = {name: own for name, own in held.items() if own & named}
    covered = set().union(*found.values())
    for element in named ^ covered:
        what = quote(",".join(sorted(element)))
        if element in named:
            raise ScenarioError(f"{what} is not drained. `hitless status` lists what is")
        raise ScenarioError(f"the same drain also holds {what}. Name that too")
    return list(reversed(found))


def _element(item: str | Iterable[str]) -> frozenset[str]:
    return frozenset([item] if isinstance(item, str) else item)


def _offline(
    file: Path, links: list[Arc | str], switches: list[str], transit: bool, settings: Options
) -> dict[str, Any]:
    from hitless.formats.path import check_elements
    from hitless.library import load_scenario
    from hitless.planning.paths.drains import plan_drain

    scenario = load_scenario(file)
    labels = check_elements(links, switches, scenario.network)
    emptied = set(() if transit else switches)
    arcs = scenario.network.arcs_of(labels, emptied)
    traffic = scenario.traffic._replace(no_transit=set(switches) - emptied)
    with progress() as report:
        budget = Budget(settings.time_limit, time.monotonic, report)
        paths, plan, _ = plan_drain(traffic, arcs, emptied, settings, budget)
    return {**plan.to_dict(), "paths": paths}
