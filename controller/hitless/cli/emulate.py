"""`hitless emulate`."""

import os
import sys
import time
from collections.abc import Mapping
from itertools import cycle, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hitless.cli import options as o
from hitless.cli.output import note, print_json, print_table
from hitless.formats.scenario import load_scenario
from hitless.formats.values import parse_duration
from hitless.library import plan
from hitless.model.errors import Refused
from hitless.model.scenario import Scenario

if TYPE_CHECKING:
    from hitless.lab.emulation import Loss


def command(
    file: o.File,
    repeat: Annotated[
        int | None,
        o.option(
            "--repeat", "Go there and back this many times. [default: there, once]", "N", min=1
        ),
    ] = None,
    compare: Annotated[
        bool, o.option("--compare", "Then do the same with every update sent at once.")
    ] = False,
    prompt: Annotated[bool, o.option("--cli", "Stay in Mininet's prompt afterwards.")] = False,
    settle: o.Settle = o.SETTLE,
    detours: o.Detours = False,
    as_json: o.Json = False,
) -> None:
    """The whole job in Mininet, with traffic, reporting loss. Needs root.

    Exits with 1 if Hitless loses a packet.
    """
    from hitless.lab import private

    o.read("--settle", parse_duration, settle)
    scenario = load_scenario(file)
    if not private.inside():
        if not (result := plan(scenario, detours=detours)).has_schedule:
            raise Refused(result.why_not)
        raise typer.Exit(
            private.run_privately([sys.executable, "-P", "-m", "hitless", *sys.argv[1:]])
        )
    if not _emulate(
        file, scenario, 2 * repeat if repeat else 1, compare, prompt, settle, detours, as_json
    ):
        raise typer.Exit(1)


def _emulate(
    file: Path,
    scenario: Scenario,
    reroutes: int,
    compare: bool,
    prompt: bool,
    settle: str,
    detours: bool,
    as_json: bool,
) -> bool:
    from hitless.lab.careless import edits
    from hitless.lab.controller import ControllerProcess
    from hitless.lab.emulation import Emulation

    note("Starting Open vSwitch and Mininet, in namespaces of their own.")
    lab = Emulation(scenario)
    for line in lab.notes:
        note(line)
    ends = [scenario.reroute, {name: scenario.flows[name].path for name in scenario.reroute}]
    report: dict[str, Any] = {"scale": lab.scale}
    with ControllerProcess(file, lab.folder / "state.db", f"--settle={settle}") as controller:
        lab.connect(f"tcp:{controller.openflow}")
        controller.client.wait_until_ready(300)
        records = []
        with lab.traffic() as losses:
            for number, paths in enumerate(islice(cycle(ends), reroutes), 1):
                records.append(record := controller.client.reroute(paths, detours=detours))
                note(
                    f"reroute {number} of {reroutes}: {record['state']} after "
                    f"{len(record['rounds'])} rounds"
                )
        rounds = sorted({len(record["rounds"]) for record in records})
        report["hitless"] = _totals(losses, reroutes) | {"rounds": rounds}
        if compare:
            controller.stop()
            steps = [edits(scenario, *pair).values() for pair in (ends[::-1], ends)]
            steps = steps[::-1] if reroutes % 2 else steps
            with lab.traffic() as losses:
                for changes in islice(cycle(steps), reroutes):
                    lab.push(changes)
                    time.sleep(0.1)
            report["all_at_once"] = _totals(losses, reroutes) | {"rounds": [1]}
            if reroutes % 2:
                lab.push(steps[1])
            controller.start()
        _print(report, as_json)
        if prompt:
            controller.client.wait_until_ready()
            for name, node in (*lab.bridges.items(), *lab.hosts.items()):
                if name != node:
                    note(f"{name} is {node} in Mininet")
            note(f"The controller is at {controller.url}, inside the lab. Try: sh hitless status")
            os.environ["HITLESS_URL"] = controller.url
            os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
            lab.prompt()
    return not report["hitless"]["lost"] and all(record["state"] == "done" for record in records)


def _totals(losses: Mapping[str, "Loss"], reroutes: int) -> dict[str, Any]:
    flows = {name: {"sent": loss.sent, "lost": loss.lost} for name, loss in losses.items()}
    totals = {key: sum(flow[key] for flow in flows.values()) for key in ("sent", "lost")}
    return {"reroutes": reroutes, **totals, "flows": flows}


def _print(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
        return
    runs = (("Hitless", report["hitless"]), ("All at once", report.get("all_at_once")))
    rows = (
        (name, r["reroutes"], ", ".join(map(str, r["rounds"])), r["sent"], r["lost"])
        for name, r in runs
        if r
    )
    print_table(["Method", "Reroutes", "Rounds each", "Packets sent", "Packets lost"], rows)
