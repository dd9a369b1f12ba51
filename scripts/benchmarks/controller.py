"""Benchmarks of the running controller, against simulated switches in this process."""

import json
import multiprocessing
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.formats.address import parse_address
from hitless.lab.flow_table import Entry
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.match import FLOW_PRIORITY
from hitless.model.scenario import Scenario
from scripts.benchmarks import bare, floor
from scripts.benchmarks.timing import compare, duration, say, timed
from scripts.benchmarks.workloads import peak_megabytes, processor_share, ring

_ROUNDS = 40
_IDLING = 15
_BARRIERS_ONLY = "--confirm=barriers", "--settle=0"


@contextmanager
def running(
    data: dict[str, Any], *options: str
) -> Iterator[tuple[ControllerProcess, SimulatedNetwork, Scenario, float]]:
    """Also yields the time from starting the controller to its being ready."""
    with tempfile.TemporaryDirectory() as folder:
        file, scenario = Path(folder, "net.json"), hitless.load_scenario(data)
        file.write_text(json.dumps(data))
        controller = ControllerProcess(file, Path(folder, "state.db"), *options)
        start = time.perf_counter()
        with (
            controller,
            SimulatedNetwork(scenario, controller.openflow, check=False) as network,
        ):
            controller.client.wait_until_ready(300)
            yield controller, network, scenario, time.perf_counter() - start


def _both_ways(scenario: Scenario) -> list[Any]:
    return [scenario.reroute, {name: scenario.flows[name].path for name in scenario.reroute}]


def one_round() -> None:
    for switches in (5, 200, 500):
        with running(ring(switches, switches, switches, (2,), (1, 1)), *_BARRIERS_ONLY) as (
            controller,
            _,
            scenario,
            _,
        ):
            ends = _both_ways(scenario)
            # A reroute's first round would include the verifier's time, so the second is taken.
            times = [
                controller.client.reroute(ends[i % 2])["rounds"][1]["seconds"]
                for i in range(_ROUNDS)
            ]
        compare(f"{switches} switches", statistics.median(times), "bare sockets", _bare(scenario))


def _bare(scenario: Scenario) -> float:
    key = FLOW_PRIORITY, next(iter(scenario.flows.values())).match
    turns = [
        bare.flow_mods(scenario, ((switch, key, entry) for switch in scenario.network.switches))
        for entry in (Entry(1), None)
    ]
    return statistics.median(bare.write(scenario, turns * (_ROUNDS // 2)))


def latency() -> None:
    few, many = map(_to_first_flow_mod, (100, 10_000))
    compare("with 10,000 other flows", many, "with 100", few)


def _to_first_flow_mod(others: int) -> float:
    with running(ring(50, others + 2, 2)) as (controller, network, scenario, _):
        arrivals: list[float] = []

        def note(_: object) -> bool:
            arrivals.append(time.perf_counter())
            return False

        for switch in network.switches.values():
            switch.refuse = note
        ends, times = _both_ways(scenario), []
        for turn in range(200):
            body = json.dumps({"paths": ends[turn % 2]})
            head = (
                "POST /v1/reroutes?wait=true HTTP/1.0\r\nHost: "
                "localhost\r\nContent-Type: application/json"
            )
            with socket.create_connection(
                parse_address(controller.url.removeprefix("http://"))
            ) as connection:
                arrivals.clear()
                start = time.perf_counter()
                connection.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
                assert b'"done"' in connection.makefile("rb").read()
            times.append(arrivals[0] - start)
    return statistics.median(times)


def scale() -> None:
    small, large = map(_at_size, (100, 1000))
    for what in ("start-up", "reroute of a tenth", "restart"):
        compare(what, large[what], "a tenth of the size", small[what])
    say(f"memory: {large['memory'] / small['memory']:.1f} times as much")


def _at_size(switches: int) -> dict[str, float]:
    """With a hundred flows for each switch."""
    with running(ring(switches, 100 * switches, 10 * switches)) as (controller, _, scenario, up):
        reroute, record = timed(controller.client.reroute, scenario.reroute)
        assert record["state"] == "done"
        share = processor_share(controller.process.pid, _IDLING)
        memory = peak_megabytes(controller.process.pid)
        drops = sum("disconnected" in line for line in controller.messages)
        controller.stop()
        start = time.perf_counter()
        controller.start()
        controller.client.wait_until_ready(300)
        restart = time.perf_counter() - start
        memory = max(memory, peak_megabytes(controller.process.pid))
    say(
        f"{switches:,} switches, {100 * switches:,} flows: {memory} MB, "
        f"{share:.0%} of a core when idle, {drops} connections dropped"
    )
    return {"start-up": up, "reroute of a tenth": reroute, "restart": restart, "memory": memory}


def idle() -> None:
    """Starting on empty switches, and then doing nothing, beside a floor."""
    for size in (1, 10):
        data = ring(50 * size, 1000 * size, 0)
        start_up, share, chatter = _idling(data)
        least_start_up, least_share = floor.measure(hitless.load_scenario(data), chatter, _IDLING)
        compare(f"starting {50 * size} switches", start_up, "only filling them", least_start_up)
        say(
            f"idle: {share:.1%} of a core; only exchanging the same messages: {least_share:.1%}; "
            f"{share / least_share:.1f} times as much"
        )


def _idling(data: dict[str, Any]) -> tuple[float, float, floor.Chatter]:
    with running(data) as (controller, network, _, start_up):
        switches = network.switches.values()

        def asked() -> tuple[int, int]:
            return sum(s.packets_in.total() for s in switches), sum(s.listings for s in switches)

        time.sleep(6)
        before, share, after = asked(), processor_share(controller.process.pid, _IDLING), asked()
    rates = ((new - old) / _IDLING for old, new in zip(before, after, strict=True))
    return start_up, share, floor.Chatter(*rates)


def together() -> None:
    """200 independent requests posted at once, beside one request that does the same."""
    with (
        running(ring(20, 200, 200)) as (controller, _, scenario, _),
        ThreadPoolExecutor(200) as pool,
    ):
        api, (there, back) = controller.client, _both_ways(scenario)

        def at_once(send: Callable[[str], Any]) -> float:
            seconds, answers = timed(lambda: list(pool.map(send, there)))
            assert {answer["state"] for answer in answers} <= {"done", "installed"}
            return seconds

        api.reroute(there)
        one, many = [], []
        for _ in range(5):
            one.append(timed(api.reroute, back)[0])
            many.append(at_once(lambda name: api.reroute({name: there[name]})))
        baseline = statistics.median(one)
        compare("200 one-flow reroutes", statistics.median(many), "one of 200 flows", baseline)
        added = at_once(
            lambda n: api.call("PUT", f"/v1/flows/new-{n}", {"demand": 1, "path": there[n]})
        )
        compare("200 new flows", added, "one reroute of 200 flows", baseline)


def probing() -> None:
    """The same switches and links, with more and more flows on them."""
    for flows in (500, 1000, 4000):
        figures = []
        for confirm in ("probes", "barriers"):
            with running(ring(500, flows, flows), f"--confirm={confirm}") as (
                controller,
                network,
                scenario,
                _,
            ):
                there, back = _both_ways(scenario)
                controller.client.reroute(there)
                before = sum(switch.packets_in.total() for switch in network.switches.values())
                seconds, record = timed(controller.client.reroute, back)
                after = sum(switch.packets_in.total() for switch in network.switches.values())
                assert record["state"] == "done"
                stages = ("checking", "effect", "emptying")
                waited = sum(timing[stage] for timing in record["rounds"] for stage in stages)
                figures.append((seconds, waited, after - before))
        (seconds, waited, probes), (timer, _, _) = figures
        compare(f"{flows:,} flows on 500 switches", seconds, "with the timer", timer)
        say(f"  {probes:,} probes and markers, and {duration(waited)} of proof")


def pauses() -> None:
    """The longest that a health check waits while the controller does something large."""
    with (
        running(ring(50, 10_000, 1000)) as (controller, network, scenario, _),
        ThreadPoolExecutor(1) as pool,
    ):
        api, ends = controller.client, _both_ways(scenario)
        # Another process asks, as this one is busy being the switches.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        (watcher := context.Process(target=_watch, args=(controller.url, theirs))).start()

        def fill_table() -> None:
            table = network.plane.tables["s1"]
            for number in range(30_000):
                match = ("eth_type", 0x800, 0xFFFF), ("ipv4_dst", 0x0B000000 + number, 2**32 - 1)
                table.set((30_000, match), Entry(None, 7))

        work: dict[str, Callable[[], object]] = {
            "nothing": partial(time.sleep, 2),
            "50 reroutes of 1,000 flows": lambda: [api.reroute(ends[i % 2]) for i in range(50)],
            "listing them": partial(api.get, "/v1/reroutes"),
            "listing 10,000 flows": partial(api.get, "/v1/flows"),
            "the metrics": partial(api.get, "/metrics"),
            "reading 30,000 foreign rules": lambda: (network.do(fill_table), api.reroute(ends[0])),
        }
        longest: dict[str, float] = {}
        for what, action in work.items():
            ours.send(None)
            ours.recv()
            pool.submit(action).result()
            ours.send(None)
            longest[what] = ours.recv()
        watcher.kill()
    when_idle = longest.pop("nothing")
    for what, seconds in longest.items():
        compare(what, seconds, "nothing to do", when_idle)


def _watch(url: str, pipe: Any) -> None:
    api, longest = Client(url), 0.0
    while True:
        longest = max(longest, timed(api.get, "/healthz")[0])
        if pipe.poll(0.002):
            pipe.recv()
            pipe.send(longest)
            longest = 0.0


def reconnects() -> None:
    with running(ring(20, 100, 0)) as (controller, network, _, _):
        pid = controller.process.pid
        for total in (200, 2000, 6000):
            while (seen := sum(" connected" in line for line in controller.messages)) < total + 20:
                for switch in network.switches.values():
                    network.do(partial(switch.disconnect, stay_away=False))
                while sum(" connected" in line for line in controller.messages) < seen + 20:
                    time.sleep(0.01)
            sockets = len(list(Path(f"/proc/{pid}/fd").iterdir()))
            say(f"after {total:,} reconnects: {peak_megabytes(pid)} MB, {sockets} open files")
