"""`hitless rebalance`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from hitless.cli import options as o
from hitless.cli import remote
from hitless.cli.option_groups import ChoosingPaths, Remote
from hitless.cli.output import progress
from hitless.model.problem import Options
from hitless.planning.budget import Budget


def command(
    client: Remote,
    settings: ChoosingPaths,
    file: o.OfflineFile = None,
    max_moves: Annotated[
        int | None, o.option("--max-moves", "Move at most this many flows.", "N", min=0)
    ] = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Lower the fullest link's load, moving few flows."""
    o.check_offline(file, settings)
    if file:
        remote.show_preview(_offline(file, settings, max_moves), as_json, settings.detours)
    else:
        body = {**asdict(settings), "max_moves": max_moves}
        remote.move(client, "/v1/rebalances", body, dry_run, as_json)


def _offline(file: Path, settings: Options, max_moves: int | None) -> dict[str, Any]:
    from hitless.library import load_overloaded
    from hitless.planning.paths.rebalance import plan_rebalance

    traffic = load_overloaded(file).traffic
    with progress() as report:
        budget = Budget(settings.time_limit, time.monotonic, report)
        paths, plan, _ = plan_rebalance(traffic, settings, budget, max_moves)
    return {**plan.to_dict(), "paths": paths}
