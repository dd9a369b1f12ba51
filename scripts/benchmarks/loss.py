"""Benchmarks in Mininet, under traffic."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path

import hitless
from hitless.lab.careless import edits
from hitless.lab.controller import ControllerProcess
from hitless.lab.emulation import Emulation
from scripts.benchmarks.timing import duration, say, timed
from scripts.benchmarks.workloads import FIVE
from scripts.plots import line_plot

_SETTLES = (0, 1, 2, 5, 10, 25, 50)


@contextmanager
def _controlled(lab: Emulation, file: Path, *options: str) -> Iterator[ControllerProcess]:
    with ControllerProcess(file, lab.folder / "state.db", *options) as controller:
        lab.connect(f"tcp:{controller.openflow}")
        controller.client.wait_until_ready()
        yield controller


def _measure(lab: Emulation, what: str, reroutes: int, move: Callable[[int], object]) -> int:
    """`move(0)` goes there and `move(1)` back. The pause keeps one reroute's loss from the next."""
    times = []
    with lab.traffic() as losses:
        for turn in range(reroutes):
            times.append(timed(move, turn % 2)[0])
            time.sleep(0.01)
    sent, lost = (sum(loss[i] for loss in losses.values()) for i in (0, 1))
    say(
        f"{what}: {lost:,} of {sent:,} packets lost in {reroutes:,} reroutes of "
        f"{duration(statistics.median(times))}"
    )
    return int(lost)


def _through_hitless(lab: Emulation, settle: int, reroutes: int) -> int:
    scenario = lab.scenario
    ends = scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}
    with _controlled(lab, FIVE, f"--settle={settle}ms") as controller:

        def move(way: int) -> None:
            assert controller.client.reroute(ends[way])["state"] == "done"

        return _measure(lab, f"settle {settle} ms", reroutes, move)


def by_method(_: Path) -> None:
    lab = Emulation(scenario := hitless.load_scenario(FIVE))
    for settle in (50, 0):
        _through_hitless(lab, settle, 1000)
    old = {name: flow.path for name, flow in scenario.flows.items()}
    changes = edits(scenario, old, scenario.reroute), edits(scenario, scenario.reroute, old)
    order = [update[:2] for updates in hitless.plan(scenario).rounds for update in updates]

    def one_by_one(way: int) -> None:
        for key in order[:: 1 - 2 * way]:
            lab.push([changes[way][key]])

    _measure(lab, "all at once", 1000, lambda way: lab.push(changes[way].values()))
    _measure(lab, "one update at a time, barriers only", 1000, one_by_one)


def by_settle_time(out: Path) -> None:
    lab, lines = Emulation(hitless.load_scenario(FIVE)), {}
    for name, spinners in (("idle", 0), ("busy processors", 2 * (os.cpu_count() or 1))):
        say(name)
        with ExitStack() as stack:
            for _ in range(spinners):
                spinner = stack.enter_context(
                    subprocess.Popen([sys.executable, "-c", "while 1: pass"])
                )
                stack.callback(spinner.kill)
            lines[name] = {settle: _through_hitless(lab, settle, 100) for settle in _SETTLES}
    line_plot(out / "loss.svg", lines, "Settle time (ms)", "Packets lost in 100 reroutes")
    say(f"wrote {out / 'loss.svg'}")


def healing(_: Path) -> None:
    """Cut each link of Abilene in turn. The outage is the longest gap in any flow's packets."""
    file = FIVE.with_name("abilene.yaml")
    lab, outages, spared = Emulation(scenario := hitless.load_scenario(file)), [], 0
    with _controlled(lab, file, "--heal", "--hold-down=500ms") as controller:
        api = controller.client
        for link in scenario.network.links:
            hurt = {n for n, f in scenario.flows.items() if set(link.arcs) & set(pairwise(f.path))}
            with lab.traffic() as losses:
                lab.set_link(link.ends, False)
                time.sleep(1.5)
            stuck = {
                f["name"] for f in api.get("/v1/flows") if set(link.arcs) & set(pairwise(f["path"]))
            }
            outages += [max(losses[name].outage for name in hurt - stuck)] if hurt - stuck else []
            spared += sum(loss.lost for name, loss in losses.items() if name not in hurt)
            lab.set_link(link.ends, True)
            time.sleep(0.7)
            api.reroute({name: flow.path for name, flow in scenario.flows.items()})
    say(
        f"{len(outages)} cuts: median outage "
        f"{duration(statistics.median(outages))}, longest {duration(max(outages))}"
    )
    say(f"flows that were not on the cut link lost {spared} packets")
