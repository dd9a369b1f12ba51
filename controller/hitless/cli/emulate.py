"""`hitless emulate`."""

import os
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hitless.cli import options as o
from hitless.cli.output import note, print_json, print_table
from hitless.formats.text import reading
from hitless.formats.values import parse_duration
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule, listing
from hitless.model.schedule import Rounds, rounds_to_json
from hitless.rollout.settings import TIMER

if TYPE_CHECKING:
    from hitless.cli.client import Client
    from hitless.lab.emulation import Emulation, Loss


def command(
    file: o.File,
    repeat: Annotated[
        int | None,
        o.option(
            "--repeat", "Go there and back this many times. [default: there, once]", "N", min=1
        ),
    ] = None,
    compare: Annotated[
        bool,
        o.option("--compare", "Then do the same with barriers and a timer, and all at once."),
    ] = False,
    burst: Annotated[
        int, o.option("--burst", "Send this many packets at a time.", "N", min=1, max=60)
    ] = 1,
    lag: Annotated[
        str, o.option("--lag", "Every second switch applies its rules this late.", "TIME")
    ] = "0",
    datapath: Annotated[
        Literal["kernel", "user"],
        o.option(
            "--datapath", "Open vSwitch's datapath. 'kernel' needs its module.", "kernel|user"
        ),
    ] = "user",
    cut: o.Cut = None,
    prompt: Annotated[bool, o.option("--cli", "Stay in Mininet's prompt afterwards.")] = False,
    confirm: o.Confirm = "probes",
    settle: o.Settle = None,
    detours: o.Detours = False,
    schedule: o.Schedule = None,
    unsafe: o.Unsafe = False,
    as_json: o.Json = False,
) -> None:
    """The whole job in Mininet, with traffic, reporting loss. Needs root.

    Exits with 1 if Hitless loses a packet, or one strays.
    """
    from hitless.cli import cutting
    from hitless.cli.own_schedule import own_schedule
    from hitless.lab import private
    from hitless.lab.emulation import Emulation, check_fit
    from hitless.library import load_scenario, plan

    options, late = o.confirming(confirm, settle), o.read("--lag", parse_duration, lag)
    scenario = load_scenario(file)
    link = None if cut is None else cutting.link_called(cut, scenario)
    own = own_schedule(scenario, schedule, unsafe)
    if own and own.fault and (repeat or compare or prompt or late):
        raise ScenarioError("an unsafe schedule runs once, and alone. Leave out the other options")
    if not private.inside():
        with reading(file):
            check_fit(scenario)
        if not (link or own) and not (result := plan(scenario, detours=detours)).has_schedule:
            raise Refused(result.why_not)
        raise typer.Exit(
            private.run_privately([sys.executable, "-P", "-m", "hitless", *sys.argv[1:]])
        )
    note("Starting Open vSwitch and Mininet, in namespaces of their own.")
    lab = Emulation(scenario, burst, datapath)
    if link:
        cutting.in_mininet(file, lab, link, options, as_json)
        return
    if own and own.fault:
        raise typer.Exit(_run_unsafe(lab, own.rounds, own.fault, as_json))
    trial = _Trial(lab, 2 * repeat if repeat else 1, late, detours, own and own.rounds)
    if not _emulate(file, trial, options, compare, prompt, as_json):
        raise typer.Exit(1)


@dataclass(frozen=True)
class _Trial:
    """The same reroutes under the same traffic, for each method to do."""

    lab: "Emulation"
    reroutes: int
    lag: float
    detours: bool
    rounds: Rounds | None = None
    """The user's own, for the way there. The way back is planned."""

    @property
    def ends(self) -> list[Mapping[str, Any]]:
        scenario = self.lab.scenario
        return [scenario.reroute, {name: scenario.flows[name].path for name in scenario.reroute}]

    def through(self, client: "Client", first: int = 0) -> tuple[dict[str, Any], bool]:
        """The report, and whether every reroute was done. `first` is 1 to begin by going back."""
        client.wait_until_ready(300)
        records, times = [], []
        with self.lab.traffic() as losses:
            for paths in islice(cycle(self.ends), first, first + self.reroutes):
                is_given = self.rounds is not None and paths is self.lab.scenario.reroute
                given = {"rounds": rounds_to_json(self.rounds or ())} if is_given else {}
                began = time.monotonic()
                records.append(record := client.reroute(paths, detours=self.detours, **given))
                times.append(time.monotonic() - began)
                note(
                    f"reroute {len(records)} of {self.reroutes}: {record['state']} after "
                    f"{len(record['rounds'])} rounds"
                )
        rounds = sorted({len(record["rounds"]) for record in records})
        report = _totals(losses, self.reroutes) | {"rounds": rounds, "seconds": median(times)}
        return report, all(record["state"] == "done" for record in records)

    def all_at_once(self) -> dict[str, Any]:
        """It begins and ends with the flows on their first paths."""
        from hitless.lab.careless import edits

        steps = [edits(self.lab.scenario, *pair).values() for pair in (self.ends[::-1], self.ends)]
        with self.lab.traffic() as losses:
            for changes in islice(cycle(steps), self.reroutes):
                self.lab.push(changes)
                time.sleep(0.1)
        if self.reroutes % 2:
            self.lab.push(steps[1])
        return _totals(losses, self.reroutes) | {"rounds": [1]}


def _emulate(
    file: Path, trial: _Trial, options: list[str], compare: bool, prompt: bool, as_json: bool
) -> bool:
    from hitless.cli.controller_process import ControllerProcess

    lab = trial.lab
    for line in lab.notes:
        note(line)
    lagging = list(lab.bridges)[1::2] if trial.lag else []
    if lagging:
        note(f"{listing(lagging)} answer barriers at once, and apply rules {trial.lag:g} s late.")
    report: dict[str, Any] = {"scale": lab.scale}
    with ControllerProcess(file, lab.folder / "state.db", *options) as controller:
        lab.connect(f"tcp:{controller.openflow}", dict.fromkeys(lagging, trial.lag))
        report["hitless"], all_done = trial.through(controller.client)
        if compare:
            controller.stop()
            controller.start("--confirm=barriers")
            report["timer"] = trial.through(controller.client, first=trial.reroutes % 2)[0]
            controller.stop()
            time.sleep(trial.lag)
            report["all_at_once"] = trial.all_at_once()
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
    return not (report["hitless"]["lost"] or report["hitless"]["strayed"]) and all_done


def _run_unsafe(lab: "Emulation", rounds: Rounds, fault: UnsafeSchedule, as_json: bool) -> bool:
    """Whether it did any damage. The updates that go wrong land first, and the others late."""
    from hitless.lab.careless import edits, edits_for

    scenario, lateness = lab.scenario, 0.3
    note(f"Unsafe in {fault}.")
    note(f"It is written straight to the bridges. The rest of that round lands {lateness} s late.")
    lab.push(edits(scenario, {}, {n: flow.path for n, flow in scenario.flows.items()}).values())
    time.sleep(lateness)
    with lab.traffic() as losses:
        for number, updates in enumerate(rounds, 1):
            first = fault.updates if number == fault.round else ()
            for part, pause in ((first, lateness), ([u for u in updates if u not in first], TIMER)):
                lab.push(edit for update in part for edit in edits_for(scenario, update))
                time.sleep(pause if part else 0)
    totals = _totals(losses, 1) | {"rounds": [len(rounds)]}
    _print({"scale": lab.scale, "unsafe": totals}, as_json)
    return bool(totals["lost"] or totals["strayed"])


def _totals(losses: Mapping[str, "Loss"], reroutes: int) -> dict[str, Any]:
    flows = {name: {"sent": loss.sent, "lost": loss.lost} for name, loss in losses.items()}
    totals = {key: sum(flow[key] for flow in flows.values()) for key in ("sent", "lost")}
    strayed = sum(loss.strayed for loss in losses.values())
    return {"reroutes": reroutes, **totals, "strayed": strayed, "flows": flows}


def _print(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
        return
    names = {
        "hitless": "Hitless",
        "timer": "Barriers and a timer",
        "all_at_once": "All at once",
        "unsafe": "Your unsafe rounds",
    }
    rows = (
        (name, r["reroutes"], ", ".join(map(str, r["rounds"])), r["sent"], r["lost"])
        for key, name in names.items()
        if (r := report.get(key))
    )
    print_table(["Method", "Reroutes", "Rounds each", "Packets sent", "Packets lost"], rows)
    if strayed := (report.get("hitless") or report["unsafe"])["strayed"]:
        print(f"\n{strayed} packets came out at a wrong port, or with the wrong tags.")
    if "timer" in report:
        ours, timer = (report[key]["seconds"] * 1000 for key in ("hitless", "timer"))
        print(f"\nA reroute took {ours:.0f} ms, and {timer:.0f} ms with barriers and a timer.")
