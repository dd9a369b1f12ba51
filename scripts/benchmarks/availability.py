"""The record of outages against counted packets, on real Open vSwitch."""

import json
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from datetime import datetime
from itertools import pairwise
from random import Random
from typing import NamedTuple

import yaml

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.emulation import Emulation
from scripts import postgres
from scripts.benchmarks.timing import say
from scripts.benchmarks.workloads import FIVE

TOLERANCE = 1.0
_SAME_OUTAGE = 0.2
"""Gaps in the packets that are closer together are one outage."""

_Interval = tuple[float, float]


class Agreement(NamedTuple):
    outages: int
    """Those of over a second, by the packets."""
    worst: float
    """The largest difference in the start or the end of any outage, counted or recorded."""


def measure(failures: int, restart_every: int) -> Agreement:
    data = yaml.safe_load(FIVE.with_name("abilene.yaml").read_text())
    for link in data["links"]:
        link["capacity"] = "1G"
    for flow in data["flows"].values():
        flow["demand"] = "50k"
    lab, rng = Emulation(hitless.load_scenario(data)), Random(0)
    (file := lab.folder / "net.json").write_text(json.dumps(data))
    with ExitStack() as stack:
        state = stack.enter_context(postgres.Server(durable=True)).new_database()
        options = "--heal", "--timeout=1s", "--hold-down=500ms"
        pair = [stack.enter_context(ControllerProcess(file, state, *options)) for _ in range(2)]
        lab.connect(f"tcp:{pair[0].openflow}", standbys=[f"tcp:{pair[1].openflow}"])
        api = Client([own.url for own in pair])
        api.wait_until_ready()
        with lab.traffic() as losses:
            for number in range(1, failures + 1):
                turn, rest = divmod(number, restart_every)
                _fail(lab, api, rng, [] if rest else _leader_first(pair, api)[: 2 - turn % 2])
        report = api.get("/v1/availability")
    counted = {name: _joined(loss.gaps) for name, loss in losses.items()}
    differences = [0.0]
    for row in report:
        recorded = _joined((_seconds(o["start"]), _seconds(o["end"])) for o in row["outages"])
        differences += (_difference(own, recorded) for own in counted[row["name"]])
        differences += (_difference(own, counted[row["name"]]) for own in recorded)
    long = sum(end - start > TOLERANCE for own in counted.values() for start, end in own)
    return Agreement(long, max(differences))


def _leader_first(pair: list[ControllerProcess], api: Client) -> list[ControllerProcess]:
    leader = api.get("/leader")["leader"]
    return sorted(pair, key=lambda own: own.url != leader)


def _fail(lab: Emulation, api: Client, rng: Random, killed: list[ControllerProcess]) -> None:
    """A link fails, or all those of a switch. Controllers are killed while that lasts."""
    network, path = lab.scenario.network, rng.choice(api.get("/v1/flows"))["path"]
    is_silent, arcs = rng.random() < 0.5, [rng.choice(list(pairwise(path)))]
    if killed or rng.random() < 0.5:
        arcs = list(network.arc_from[path[0]].values())
    for is_broken in (True, False):
        for arc in arcs:
            if is_silent:
                lab.silence(arc, is_broken)
            else:
                lab.set_link(arc, up=not is_broken)
        time.sleep(rng.uniform(1.8, 2.3) if is_broken else 1.2)
        for controller in reversed(killed) if is_broken else ():
            controller.stop(kill=True)
        for controller in killed if is_broken else ():
            controller.start()
        if killed and is_broken:
            api.wait_until_ready()


def _seconds(timestamp: str | None) -> float:
    return datetime.fromisoformat(timestamp).timestamp() if timestamp else time.time()


def _joined(intervals: Iterable[_Interval]) -> list[_Interval]:
    found: list[_Interval] = []
    for start, end in intervals:
        if found and start - found[-1][1] < _SAME_OUTAGE:
            start = found.pop()[0]
        found.append((start, end))
    return found


def _difference(own: _Interval, others: Sequence[_Interval]) -> float:
    """From the nearest of the others. One that has no match is wrong by its whole length."""
    matches = (max(abs(own[0] - start), abs(own[1] - end)) for start, end in others)
    return min([own[1] - own[0], *matches])


def against_packets() -> None:
    if not postgres.programs():
        say("skipped: PostgreSQL is not installed")
        return
    found = measure(failures=100, restart_every=10)
    say(f"100 failures, with 5 take-overs and 5 restarts: {found.outages} outages of over 1 s")
    say(f"the record differs from the packets by at most {found.worst:.2f} s")
