"""`hitless reroute`."""

import os
from dataclasses import asdict
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.model.errors import ScenarioError, quote


def command(
    moves: Annotated[
        list[str],
        typer.Argument(
            help="New paths, as red=s,w,t; or a scenario file, for its reroute.",
            metavar="FILE|FLOW=PATH",
        ),
    ],
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
    time_limit: o.TimeLimit = "10",
    method: o.Planner = "auto",
    overload: o.Overload = "0",
    detours: o.Detours = False,
    rates: o.Rates = "stated",
    url: o.Url = o.URL,
    token: o.Token = None,
    authority: o.Authority = None,
) -> None:
    """Have the controller move flows, and follow the rounds."""
    from hitless.cli import remote
    from hitless.cli.client import Client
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
    client = Client(url, token, authority)
    body = {"paths": paths, **asdict(o.planning(time_limit, method, overload, detours, rates))}
    if dry_run:
        remote.show_preview(client.call("POST", "/v1/plans", body), as_json, detours, client)
    else:
        remote.start(client, "POST", "/v1/reroutes", body, as_json)
