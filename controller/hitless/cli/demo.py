"""`hitless demo`."""

import tempfile
from pathlib import Path
from subprocess import TimeoutExpired
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hitless.cli import options as o
from hitless.cli.output import end_on_sigterm, print_plan, print_table
from hitless.model.errors import listing
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan, Rounds, rounds_to_json
from hitless.model.units import count, rate_text
from hitless.waiting import heeding_signals

if TYPE_CHECKING:
    from hitless.cli.client import Client
    from hitless.lab.simulation import SimulatedNetwork

_EXAMPLE = Path(__file__).parent.parent / "lab" / "five-switches.yaml"


def command(
    file: Annotated[
        Path | None,
        typer.Argument(help="A scenario file. [default: the paper's example]", metavar="FILE"),
    ] = None,
    web: Annotated[
        bool, o.option("--web", "Step through the reroute in a browser, on the live page.")
    ] = False,
    settle: Annotated[
        str | None,
        o.option(
            "--settle", "The least wait after each round. [default: none; 700ms with --web]", "TIME"
        ),
    ] = None,
    confirm: o.Confirm = "probes",
    detours: o.Detours = False,
    schedule: o.Schedule = None,
    unsafe: o.Unsafe = False,
    cut: o.Cut = None,
) -> None:
    """The whole job on simulated switches. Needs no root."""
    from hitless.cli import cutting
    from hitless.cli.controller_process import ControllerProcess
    from hitless.cli.own_schedule import own_schedule
    from hitless.lab.simulation import SimulatedNetwork
    from hitless.library import load_scenario

    file, options = file or _EXAMPLE, o.confirming(confirm, settle or ("700ms" if web else None))
    scenario = load_scenario(file)
    own = own_schedule(scenario, schedule, unsafe)
    if own and own.fault:
        print(f"Unsafe in {own.fault}.\nIt runs on simulated tables, with no controller.\n")
        raise typer.Exit(_show_damage("Your rounds:", scenario, own.rounds))
    asked = {"detours": detours} | ({"rounds": rounds_to_json(own.rounds)} if own else {})
    options += ["--heal", "--hold-down=1s"] if web else []
    end_on_sigterm()
    if cut is not None:
        cutting.in_simulation(file, scenario, cutting.link_called(cut, scenario), options)
        return
    with (
        tempfile.TemporaryDirectory(prefix="hitless-") as folder,
        ControllerProcess(file, Path(folder, "state.db"), *options) as controller,
        SimulatedNetwork(
            scenario, controller.openflow, delay=0.02, lag=0.02, queue=0.005
        ) as network,
    ):
        controller.client.wait_until_ready(300)
        print(
            f"{count(len(network.switches), 'simulated switch')}, on the "
            "real controller over OpenFlow 1.3.\n"
        )
        if web:
            from hitless.cli.lesson_server import serving

            with serving(scenario, controller.client, network, asked) as url:
                start = ', and press "Next round"' if scenario.reroute else ""
                print(f"Open {url}/ in a browser{start}. Ctrl-C stops.", flush=True)
                raise typer.Exit(heeding_signals(controller.process.wait, TimeoutExpired))
        if not _show(scenario, controller.client, network, asked):
            raise typer.Exit(1)


def _show(
    scenario: Scenario, client: "Client", network: "SimulatedNetwork", asked: dict[str, Any]
) -> bool:
    from hitless.cli.remote import follow
    from hitless.lab.careless import all_at_once

    if not scenario.reroute:
        print(
            "The file has no 'reroute', so there is nothing to move. Try --web, to click one out."
        )
        return True
    moves = ((scenario.flows[name], path) for name, path in scenario.reroute.items())
    rows = (
        (f.name, rate_text(f.demand), " → ".join(f.path), " → ".join(path)) for f, path in moves
    )
    print_table(["Flow", "Demand", "Old path", "New path"], rows)
    body = {"paths": scenario.reroute, **asked}
    print("\nPOST /v1/plans")
    print_plan(plan := Plan.from_dict(client.call("POST", "/v1/plans", body)), asked["detours"])
    if not plan.has_schedule:
        return False
    print("\nPOST /v1/reroutes")
    plane, before = network.plane, network.plane.changes
    record = follow(client, client.call("POST", "/v1/reroutes", body))
    arrived = all(plane.paths[name] == path for name, path in scenario.reroute.items())
    outcome = listing(dict.fromkeys(plane.violations), 4) or "0 drops, loops or overloads"
    print(
        f"\nHitless:     {outcome} in the switches and their queues, over "
        f"{plane.changes - before} FlowMods."
    )
    _show_damage("All at once:", scenario, all_at_once(scenario))
    return record["state"] == "done" and arrived and not plane.violations


def _show_damage(title: str, scenario: Scenario, rounds: Rounds) -> bool:
    """Whether there is any."""
    from hitless.lab.careless import Rehearsal

    orders = 200 if len(scenario.reroute) <= 10 else 10
    broken, faults = Rehearsal(scenario, rounds).damage(orders)
    print(f"{title} {broken} of {orders} random orders break something.")
    for fault in faults[:4]:
        print(f"             {fault}")
    return broken > 0
