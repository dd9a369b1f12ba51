"""`hitless reroute`."""

import os
from dataclasses import asdict
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli import remote
from hitless.cli.option_groups import Planning, Remote
from hitless.model.errors import ScenarioError, quote
from hitless.model.schedule import rounds_to_json


def command(
    client: Remote,
    settings: Planning,
    moves: Annotated[
        list[str],
        typer.Argument(
            help="New paths, as red=s,w,t; or a scenario file, for its reroute.",
            metavar="FILE|FLOW=PATH",
        ),
    ],
    schedule: o.Schedule = None,
    step: Annotated[
        bool, o.option("--step", "Pause after each round, until Enter or `hitless next`.")
    ] = False,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Have the controller move flows, and follow the rounds."""
    from hitless.formats.schedule import read_rounds
    from hitless.library import load_scenario

    paths = {}
    for move in moves:
        if "=" not in move and not os.path.exists(move):
            raise ScenarioError(
                f"{quote(move)} is neither a file nor a new path. Write a path as red=s,w,t"
            )
        if "=" not in move or os.path.isfile(move):
            found = {name: list(path) for name, path in load_scenario(move).reroute.items()}
            if not found:
                raise ScenarioError("has no 'reroute'. Add one, or write FLOW=A,B,C", source=move)
        else:
            name, _, hops = move.partition("=")
            found = {name: o.read(move, remote.names, hops)}
        for name, path in found.items():
            if name in paths:
                raise ScenarioError(f"{quote(name)} is given two paths. Remove one")
            paths[name] = path
    body = {"paths": paths, **asdict(settings)}
    body |= {"rounds": rounds_to_json(read_rounds(schedule))} if schedule else {}
    body |= {"step": True} if step else {}
    if dry_run:
        preview = client.call("POST", "/v1/plans", body)
        remote.show_preview(preview, as_json, settings.detours, client)
        return
    record = remote.start(client, "POST", "/v1/reroutes", body, as_json)
    while record["state"] == "paused" and not as_json and _says_to_go_on():
        record = remote.next_round(client, record, as_json)


def _says_to_go_on() -> bool:
    try:
        return not input("Press Enter to send it, or q and Enter to leave it paused: ").strip()
    except EOFError:
        print()
        return False
