"""Benchmarks in Mininet, under traffic."""

import json
import os
import signal
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.careless import edits
from hitless.lab.emulation import Emulation, Loss
from scripts.benchmarks.conditions import crowded_cache
from scripts.benchmarks.failures import Failures
from scripts.benchmarks.timing import compare, duration, say, timed, totals
from scripts.benchmarks.workloads import FIVE

_ABILENE = FIVE.with_name("abilene.yaml")


@contextmanager
def _controlled(
    lab: Emulation, file: Path, *options: str, lags: Mapping[str, float] | None = None
) -> Iterator[ControllerProcess]:
    with ControllerProcess(file, lab.folder / "state.db", *options) as controller:
        lab.connect(f"tcp:{controller.openflow}", lags)
        controller.client.wait_until_ready()
        yield controller


def _measure(lab: Emulation, what: str, reroutes: int, move: Callable[[int], object]) -> float:
    """`move(0)` goes there and `move(1)` back. The pause keeps one reroute's loss from the next."""
    times = []
    with lab.traffic() as losses:
        for turn in range(reroutes):
            times.append(timed(move, turn % 2)[0])
            time.sleep(0.01)
    sent, lost, _ = totals(losses)
    say(
        f"{what}: {lost:,} of {sent:,} packets lost in {reroutes:,} reroutes of "
        f"{duration(statistics.median(times))}"
    )
    return statistics.median(times)


def _both_ways(lab: Emulation, reroutes: int, lags: Mapping[str, float] | None = None) -> None:
    scenario, times = lab.scenario, []
    ends = scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}
    for confirm in ("probes", "barriers"):
        with _controlled(lab, FIVE, f"--confirm={confirm}", lags=lags) as controller:

            def move(way: int, api: Client = controller.client) -> None:
                assert api.reroute(ends[way])["state"] == "done"

            times.append(_measure(lab, confirm, reroutes, move))
    say(f"probes take {times[0] / times[1]:.2f} of the timer's time")


def read_back() -> None:
    """A healthy reroute, beside one that waits for barriers and a timer."""
    lab = Emulation(scenario := hitless.load_scenario(FIVE))
    ends = scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}
    for others, moving in ((0, 0), (2000, 0), (2000, 200)):
        data = yaml.safe_load(FIVE.read_text())
        paths = [*ends[0].values(), *ends[1].values()]
        data["flows"] |= {f"f{n}": {"demand": 0, "path": paths[n % 4]} for n in range(others)}
        # Those that move swap red's old path for its new one.
        movers = [f"f{4 * n + 2}" for n in range(moving)]
        moves = [end | dict.fromkeys(movers, end["red"]) for end in map(dict, ends)]
        (file := lab.folder / "net.json").write_text(json.dumps(data))
        times: dict[str, list[float]] = {"probes": [], "barriers": []}
        for name in [*times] * 2:
            state = lab.folder / f"{name}-{others}-{moving}.db"
            controller = ControllerProcess(file, state, f"--confirm={name}")
            with controller, lab.traffic():
                lab.connect(f"tcp:{controller.openflow}")
                controller.client.wait_until_ready()
                times[name] += (
                    timed(controller.client.reroute, moves[n % 2])[0] for n in range(20)
                )
        ours, timer = map(statistics.median, times.values())
        compare(f"{moving + 2} of {others + 2:,} flows", ours, "barriers and a timer", timer)


def bursts() -> None:
    _both_ways(Emulation(hitless.load_scenario(FIVE), burst=55), 100)


def lag() -> None:
    _both_ways(Emulation(hitless.load_scenario(FIVE)), 100, {"u": 0.3, "w": 0.3})


def full_cache() -> None:
    lab = Emulation(hitless.load_scenario(FIVE))
    with crowded_cache():
        _both_ways(lab, 100)


def healthy() -> None:
    lab = Emulation(scenario := hitless.load_scenario(FIVE))
    _both_ways(lab, 1000)
    old = {name: flow.path for name, flow in scenario.flows.items()}
    changes = edits(scenario, old, scenario.reroute), edits(scenario, scenario.reroute, old)
    order = [update[:2] for updates in hitless.plan(scenario).rounds for update in updates]

    def one_by_one(way: int) -> None:
        for key in order[:: 1 - 2 * way]:
            lab.push([changes[way][key]])

    _measure(lab, "all at once", 1000, lambda way: lab.push(changes[way].values()))
    _measure(lab, "one update at a time, barriers only", 1000, one_by_one)


def circuits() -> None:
    file = FIVE.with_name("circuits.yaml")
    lab = Emulation(scenario := hitless.load_scenario(file))
    ends = scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}

    def tell(what: str, losses: Mapping[str, Loss]) -> None:
        sent, lost, strayed = totals(losses)
        say(f"{what}: of {sent:,} frames, {lost:,} lost and {strayed:,} mis-tagged or leaked")

    with _controlled(lab, file) as controller:
        with lab.traffic() as losses:
            for turn in range(100):
                assert controller.client.reroute(ends[turn % 2])["state"] == "done"
        tell("100 reroutes", losses)
        with lab.traffic() as losses:
            record = controller.client.call("POST", "/v1/drains?wait=true", {"links": ["south"]})
            assert record["state"] == "done"
            lab.set_link(("fw", "south"), False)
            time.sleep(1)
        tell("a parallel link drained and then cut", losses)
    lab.set_link(("fw", "south"), True)
    changes = edits(scenario, ends[0], ends[1]), edits(scenario, ends[1], ends[0])
    drained = {name: tuple(path) for name, path in record["paths"].items()}
    lab.push(edits(scenario, drained, {name: ends[1][name] for name in drained}).values())
    _measure(lab, "all at once", 100, lambda way: lab.push(changes[1 - way].values()))


def new_ends() -> None:
    """Each time runs from the first request until the switches have shown the new end."""

    def ending_at(switch: str, vlan: int) -> dict[str, Any]:
        ends = [{"switch": "s", "port": 9, "vlan": 5}, {"switch": switch, "port": 9, "vlan": vlan}]
        return {"ends": ends, "demand": 1}

    links = [{"ends": list(ends), "capacity": 10} for ends in ("sa", "at", "ab")]
    data = {"links": links, "circuits": {"acme": ending_at("t", 5)}}
    lab = Emulation(hitless.load_scenario(data))
    (file := lab.folder / "net.json").write_text(json.dumps(data))
    with _controlled(lab, file) as controller:

        def change(body: dict[str, Any], deletes_first: bool) -> None:
            if deletes_first:
                controller.client.call("DELETE", "/v1/circuits/acme")
            controller.client.call("PUT", "/v1/circuits/acme", body)

        for what, other, deletes_first in (
            ("another VLAN", ending_at("t", 6), False),
            ("another switch", ending_at("b", 5), False),
            ("another switch, by deleting and adding", ending_at("b", 5), True),
        ):
            bodies = [other, ending_at("t", 5)] * 10
            times = [timed(change, body, deletes_first)[0] for body in bodies]
            say(f"{what}: {duration(statistics.median(times))}")


def healing() -> None:
    """Cut each link of Abilene in turn. The outage is the longest gap in any flow's packets."""
    data = yaml.safe_load(_ABILENE.read_text())
    # The other work is on an island, so that it has nothing in common with the heals.
    data["links"] += [{"ends": list(ends), "capacity": 1} for ends in ("pq", "qr", "pr")]
    data["flows"] |= {name: {"demand": 0, "path": ["p", "r"]} for name in "xyz"}
    lab = Emulation(hitless.load_scenario(data))
    (file := lab.folder / "net.json").write_text(json.dumps(data))
    with _controlled(lab, file, "--heal", "--hold-down=300ms") as controller:
        for what, meanwhile in (
            ("idle", lambda _: nullcontext()),
            ("200 reroutes queued", _queue_of_reroutes),
            ("a long planning job", _long_planning),
        ):
            _cut_every_link(lab, controller, what, meanwhile)


_ISLAND = ["p", "q", "r"], ["p", "r"]


@contextmanager
def _queue_of_reroutes(controller: ControllerProcess) -> Iterator[None]:
    """They move one flow to and fro, so each waits for the one before."""
    api, names = controller.client, list[str]()
    while (queued := _queued(api)) < 210:
        for turn in range(216 - queued):
            names.append(
                api.call("POST", "/v1/reroutes", {"paths": {"x": _ISLAND[turn % 2]}})["id"]
            )
    yield
    for name in reversed(names):
        api.send("POST", f"/v1/reroutes/{name}/cancel")


def _queued(api: Client) -> int:
    return int(float(api.get("/metrics").partition("\nhitless_requests_queued ")[2].split()[0]))


@contextmanager
def _long_planning(controller: ControllerProcess) -> Iterator[None]:
    """Its worker is held still for as long as it is needed."""
    api, pid = controller.client, controller.process.pid
    for path in _ISLAND:
        api.reroute(dict.fromkeys("xyz", path))
    workers = [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    with ThreadPoolExecutor(1) as pool:
        os.kill(workers[-1], signal.SIGSTOP)
        job = pool.submit(api.reroute, dict.fromkeys("xyz", _ISLAND[0]))
        try:
            yield
            assert not job.done()
        finally:
            with suppress(ProcessLookupError):
                os.kill(workers[-1], signal.SIGCONT)


def _cut_every_link(
    lab: Emulation,
    controller: ControllerProcess,
    what: str,
    meanwhile: Callable[[ControllerProcess], AbstractContextManager[Any]],
) -> None:
    api, scenario, outages, spared = controller.client, hitless.load_scenario(_ABILENE), [], 0
    for link in scenario.network.links:
        hurt = {n for n, f in scenario.flows.items() if set(link.arcs) & set(pairwise(f.path))}
        with meanwhile(controller), lab.traffic() as losses:
            lab.set_link(link.ends, False)
            time.sleep(0.5)
        stuck = {flow["name"] for flow in api.get("/v1/flows") if flow["state"] == "down"}
        outages += [max(losses[name].outage for name in hurt - stuck)] if hurt - stuck else []
        spared += sum(loss.lost for name, loss in losses.items() if name not in hurt)
        lab.set_link(link.ends, True)
        while (
            api.send(
                "POST",
                "/v1/reroutes?wait=true",
                {"paths": {n: f.path for n, f in scenario.flows.items()}},
            )[0]
            != 200
        ):
            time.sleep(0.1)
        time.sleep(0.4)
    say(
        f"{what}, {len(outages)} cuts: median outage {duration(statistics.median(outages))}, "
        f"longest {duration(max(outages))}; flows off the cut link lost {spared} packets"
    )


def random_failures() -> None:
    data = yaml.safe_load(_ABILENE.read_text())
    for link in data["links"]:
        link["capacity"] = "1T"
    lab = Emulation(hitless.load_scenario(data))
    (file := lab.folder / "net.json").write_text(json.dumps(data))
    options = "--heal", "--timeout=1s", "--hold-down=500ms"
    with _controlled(lab, file, *options, lags=dict.fromkeys(lab.bridges, 0)) as controller:
        healed = Failures(lab, controller.client, seed=0).run(100)
    say(f"100 failures hit a flow that had another way {healed} times; none stayed dark")


def rebalance_by_measured_rates() -> tuple[Mapping[str, Loss], Mapping[str, Loss]]:
    """`heavy` sends 6 Mbit/s where 1 is stated. The losses up to the rebalance's end, and after."""
    middles, demands = (
        {"heavy": "a", "light": "a", "other": "b"},
        {"heavy": 1, "light": 6, "other": 3},
    )
    links = [{"ends": ends, "capacity": 10} for m in "abc" for ends in (["s", m], [m, "t"])]
    flows = {n: {"demand": demands[n], "path": ["s", m, "t"]} for n, m in middles.items()}
    stated = hitless.load_scenario(data := {"links": links, "flows": flows})
    real = {**stated.flows, "heavy": replace(stated.flows["heavy"], demand=6_000_000)}
    lab = Emulation(replace(stated, flows=real))
    (file := lab.folder / "net.json").write_text(json.dumps(data))
    with _controlled(lab, file) as controller:
        api, deadline = controller.client, time.monotonic() + 60
        with lab.traffic() as before:
            while (api.get("/v1/flows/heavy")["measured"] or 0) < 5:
                assert time.monotonic() < deadline
                time.sleep(0.2)
            record = api.call("POST", "/v1/rebalances?wait=true", {"rates": "measured"})
        assert record["state"] == "done" and record["paths"], record
        with lab.traffic() as after:
            time.sleep(3)
    for what, losses in (("until the rebalance had ended", before), ("after it", after)):
        say(
            f"{what}: " + ", ".join(f"{n} lost {x.lost:,} of {x.sent:,}" for n, x in losses.items())
        )
    return before, after
