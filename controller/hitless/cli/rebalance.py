"""`hitless rebalance`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hitless.cli import options as o
from hitless.cli.output import print_outcome, progress
from hitless.model.problem import Options
from hitless.planning.budget import Budget


def command(
    file: Annotated[
        Path | None,
        typer.Argument(help="Plan offline, from this scenario file: a dry run.", metavar="FILE"),
    ] = None,
    max_moves: Annotated[
        int | None, o.option("--max-moves", "Move at most this many flows.", "N", min=0)
    ] = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
    time_limit: o.TimeLimit = "10",
    overload: o.Overload = "0",
    detours: o.Detours = False,
    rates: o.Rates = "stated",
    url: o.Url = o.URL,
    token: o.Token = None,
    authority: o.Authority = None,
) -> None:
    """Lower the fullest link's load, moving few flows."""
    from hitless.cli import remote
    from hitless.cli.client import Client

    settings = o.planning(time_limit, "auto", overload, detours, rates)
    o.check_offline(file, rates)
    if file:
        remote.show_preview(_offline(file, settings, max_moves), as_json, detours)
        return
    client = Client(url, token, authority)
    body = {**asdict(settings), "max_moves": max_moves}
    if dry_run:
        preview = client.call("POST", "/v1/rebalances?dry_run=true", body)
        remote.show_preview(preview, as_json, detours, client)
    else:
        record = remote.start(client, "POST", "/v1/rebalances", body, as_json)
        if not as_json:
            print_outcome(record, remote.spelling(client))


def _offline(file: Path, settings: Options, max_moves: int | None) -> dict[str, Any]:
    from hitless.library import load_overloaded
    from hitless.planning.paths.rebalance import plan_rebalance

    traffic = load_overloaded(file).traffic
    with progress() as report:
        budget = Budget(settings.time_limit, time.monotonic, report)
        paths, plan, _ = plan_rebalance(traffic, settings, budget, max_moves)
    return {**plan.to_dict(), "paths": paths}
