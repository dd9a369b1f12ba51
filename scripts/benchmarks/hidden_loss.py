"""Loss that a plain probe does not show: other queues, lossy links, and flows that oversend."""

import json
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.emulation import Emulation
from scripts.benchmarks import impairments
from scripts.benchmarks.healing import two_ways, wait_for, with_demands
from scripts.benchmarks.timing import duration, say, timed, totals
from scripts.benchmarks.workloads import FIVE


@contextmanager
def _serving(lab: Emulation, data: dict[str, Any] | Path, *options: str) -> Iterator[Client]:
    file = data if isinstance(data, Path) else lab.folder / "net.json"
    if isinstance(data, dict):
        file.write_text(json.dumps(data))
    controller = ControllerProcess(file, lab.folder / f"{time.time()}.db", *options)
    with controller:
        lab.connect(f"tcp:{controller.openflow}")
        controller.client.wait_until_ready()
        yield controller.client


def queues() -> None:
    """Bursts wait in a queue of their own, which a timer knows nothing of."""
    lab = Emulation(scenario := hitless.load_scenario(FIVE), burst=55)
    ends = scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}
    impairments.give_flows_a_queue(lab, "port")
    for what, confirm in (("with markers", "probes"), ("barriers and a timer", "barriers")):
        with _serving(lab, FIVE, f"--confirm={confirm}") as api, lab.traffic() as losses:
            times = [timed(api.reroute, ends[turn % 2])[0] for turn in range(40)]
        sent, lost, _ = totals(losses)
        say(f"{what}: {lost:,} of {sent:,} lost; {duration(statistics.median(times))} a reroute")


def lossy_link() -> None:
    """From when a link begins to lose one packet in 128 until that is reported."""
    lab = Emulation(hitless.load_scenario(with_demands(two_ways(1), 2, 0)))
    impairments.number_packets(lab)
    for flows in (1, 2000):
        data, times = with_demands(two_ways(flows), 2, 0), []
        lab.scenario = hitless.load_scenario(data)
        for _ in range(3):
            with _serving(lab, data) as api, lab.traffic():
                time.sleep(10)
                assert not any(link["loss"] for link in api.get("/v1/links"))
                impairments.lose_one_in_128(lab, ("a", "b"))
                times.append(timed(wait_for, lambda: api.get("/v1/links")[1]["loss"])[0])
            impairments.slow_down(lab, ("a", "b"), "100mbit")
        say(f"under {flows:,} flows: {', '.join(map(duration, sorted(times)))}")


def policing() -> None:
    """Red states 2 Mbit/s and sends 12, beside blue's 8 on a link of 10. Then TCP is policed."""
    hosts = {"h1": {"switch": "s"}, "h2": {"switch": "t"}}
    data: dict[str, Any] = {"links": [{"ends": ["s", "t"], "capacity": 10}], "hosts": hosts}
    there = {"from": "h1", "to": "h2", "path": ["s", "t"]}
    data["flows"] = {
        name: there | {"demand": demand, "match": {"udp_dst": port}}
        for name, demand, port in (("red", 2, 5001), ("blue", 7.9, 5002))
    }
    lab = Emulation(scenario := hitless.load_scenario(data))
    red = replace(scenario.flows["red"], demand=12 * 10**6)
    lab.scenario = replace(scenario, flows={**scenario.flows, "red": red})
    for what, options in (("policed", ["--police"]), ("not policed", [])):
        with _serving(lab, data, *options), lab.traffic() as losses:
            time.sleep(10)
        say(f"{what}: blue loses {losses['blue'].lost:,} of {losses['blue'].sent:,}")
    impairments.slow_down(lab, ("s", "t"), "1gbit")
    back = {"from": "h2", "to": "h1", "path": ["t", "s"], "demand": 1, "police": False}
    for demand in (1, 10, 50):
        data["links"][0]["capacity"] = 1000
        data["flows"] = {"there": there | {"demand": demand}, "back": back}
        with _serving(lab, data, "--police"):
            share = impairments.tcp_rate(lab, "h1", "h2", 10) / 10**6 / demand
        say(f"TCP carries {share:.0%} of a demand of {demand} Mbit/s as payload")
