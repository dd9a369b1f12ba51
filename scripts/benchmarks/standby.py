"""Take-overs and restarts, with a real PostgreSQL."""

import json
import signal
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from random import Random
from typing import NamedTuple

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab import wire
from hitless.lab.emulation import Emulation
from hitless.lab.flow_table import FlowTable
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.errors import Unavailable
from scripts import postgres
from scripts.benchmarks.timing import compare, duration, say, totals
from scripts.benchmarks.workloads import FIVE, processor_seconds, ring

FAULTS = ("kill -9", "SIGSTOP", "cut from the database", "database restarted", "SIGTERM")

_QUEUED = 12
_PATIENCE = 120.0


class TakeOver(NamedTuple):
    seconds: float
    """From the fault until a controller is ready in a new term."""
    in_mid_reroute: bool


class RealPair:
    """Two controllers for an emulation of the five switches."""

    def __init__(self, lab: Emulation, stack: ExitStack) -> None:
        self._server, self._rng = stack.enter_context(postgres.Server(durable=True)), Random(1)
        url, self._lines = self._server.new_database(), {}
        for _ in range(2):
            line = stack.enter_context(closing(postgres.Line(self._server)))
            self._lines[stack.enter_context(ControllerProcess(FIVE, line.through(url)))] = line
        first, second = self.controllers = list(self._lines)
        lab.connect(f"tcp:{first.openflow}", standbys=[f"tcp:{second.openflow}"])
        self.api = Client([first.url, second.url])
        self.api.wait_until_ready()
        self._ends = lab.scenario.reroute, {n: f.path for n, f in lab.scenario.flows.items()}
        self._switches, self._seen = len(lab.bridges), dict.fromkeys(self.controllers, 0)

    def suffer(self, fault: str) -> TakeOver:
        """Queue reroutes there and back, strike at a random moment, and see them all done."""
        _until(lambda: all(self._connections(c) >= self._switches for c in self.controllers))
        self.api.wait_until_ready()
        standing = self.api.get("/leader")
        leader, standby = sorted(self.controllers, key=lambda c: c.url != standing["leader"])
        bodies = ({"paths": self._ends[turn % 2]} for turn in range(_QUEUED))
        names = [self.api.call("POST", "/v1/reroutes", body)["id"] for body in bodies]
        time.sleep(self._rng.random() * 0.03)
        struck = time.time()
        with self._fault(fault, leader):
            heirs = self.controllers if fault == "database restarted" else [standby]
            _until(lambda: any(_is_ready(heir, standing["term"]) for heir in heirs))
            seconds = time.time() - struck
            # Half of the time, the old leader is back while the new one is still at work.
            if self._rng.random() < 0.5:
                self._finish(names)
        last_end = datetime.fromisoformat(self._finish(names)).timestamp()
        _until(lambda: len(self.api.get("/leader")["others"]) == 1)
        return TakeOver(seconds, last_end > struck + 0.1)

    def _connections(self, controller: ControllerProcess) -> int:
        lines = controller.messages[self._seen[controller] :]
        return sum(x.endswith(" connected") - x.endswith(" disconnected") for x in lines)

    def _finish(self, names: list[str]) -> str:
        """Returns when the last one ended."""
        records = [[*self.api.follow(self.api.get(f"/v1/reroutes/{n}"))][-1] for n in names]
        assert {record["state"] for record in records} == {"done"}, records
        return str(records[-1]["ended"])

    @contextmanager
    def _fault(self, fault: str, leader: ControllerProcess) -> Iterator[None]:
        if fault == "SIGSTOP":
            leader.process.send_signal(signal.SIGSTOP)
            yield
            leader.process.send_signal(signal.SIGCONT)
        elif fault == "cut from the database":
            self._lines[leader].cut()
            yield
            self._lines[leader].mend()
        elif fault == "database restarted":
            self._server.stop()
            self._server.start()
            yield
        else:
            leader.process.send_signal(signal.SIGKILL if fault == "kill -9" else signal.SIGTERM)
            yield
            leader.process.wait()
            self._seen[leader] = len(leader.log)
            leader.start()


def _is_ready(controller: ControllerProcess, after_term: int) -> bool:
    with suppress(Unavailable):
        status, standing = controller.client.send("GET", "/leader")
        leads = status == 200 and standing["term"] > after_term
        return leads and controller.client.send("GET", "/readyz")[0] == 200
    return False


def _until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def _has_postgres() -> bool:
    if not postgres.programs():
        say("skipped: PostgreSQL is not installed. Run: apt-get install postgresql")
    return bool(postgres.programs())


def take_overs() -> None:
    if not _has_postgres():
        return
    lab = Emulation(hitless.load_scenario(FIVE))
    with ExitStack() as stack:
        pair = RealPair(lab, stack)
        for fault in FAULTS:
            with lab.traffic() as losses:
                found = [pair.suffer(fault) for _ in range(13)]
            sent, lost, _ = totals(losses)
            times = [one.seconds for one in found]
            say(
                f"{fault}: {lost:,} of {sent:,} packets lost in {len(found)} take-overs, "
                f"{sum(one.in_mid_reroute for one in found)} in mid-reroute; "
                f"{duration(statistics.median(times))}, at most {duration(max(times))}"
            )


def restart() -> None:
    """500 switches and 10,000 flows, beside their first start on empty switches."""
    if not _has_postgres():
        return
    data = ring(500, 10_000, 0)
    scenario, times = hitless.load_scenario(data), dict[str, list[tuple[float, float]]]()
    with tempfile.TemporaryDirectory() as name, postgres.Server(durable=True) as server:
        folder, url = Path(name), server.new_database()
        (file := folder / "net.json").write_text(json.dumps(data))
        today = ControllerProcess(file, folder / "today.db")
        leader, standby = (ControllerProcess(file, url) for _ in range(2))
        tables: dict[ControllerProcess, dict[str, FlowTable]] = {}

        def network(one: ControllerProcess, *standbys: ControllerProcess) -> SimulatedNetwork:
            """Switches with the rules that this controller left."""
            others = [other.openflow for other in standbys]
            found = SimulatedNetwork(scenario, one.openflow, check=False, standbys=others)
            found.plane.tables.update(tables.setdefault(one, found.plane.tables))
            return found

        for what, one in (("first start", today), ("first start on PostgreSQL", leader)):
            start = time.perf_counter()
            with one, network(one):
                one.client.wait_until_ready(600)
                times[what] = [(time.perf_counter() - start, processor_seconds(one.process.pid))]
                one.stop(kill=True)
        for _ in range(3):
            for what, one in (("restart", today), ("on PostgreSQL", leader)):
                with network(one):
                    times.setdefault(what, []).append(_restart(one))
        with leader, standby, network(leader, standby) as switches:
            for _ in range(3):
                times.setdefault("take-over", []).append(_take_over(leader, standby, switches))
                leader.start()
                leader, standby = standby, leader
    for column, clock in enumerate(("", ", in the controller's processor time")):
        medians = {what: statistics.median(t[column] for t in own) for what, own in times.items()}
        for what in ("restart", "on PostgreSQL", "take-over"):
            compare(what + clock, medians[what], "the first start", medians["first start"])


def _restart(controller: ControllerProcess) -> tuple[float, float]:
    start = time.perf_counter()
    with controller:
        controller.client.wait_until_ready(300)
        seconds = time.perf_counter() - start, processor_seconds(controller.process.pid)
        controller.stop(kill=True)
    return seconds


def _take_over(
    leader: ControllerProcess, heir: ControllerProcess, net: SimulatedNetwork
) -> tuple[float, float]:
    leader.client.wait_until_ready(300)
    roles = [switch.roles for switch in net.switches.values()]
    _until(lambda: net.do(lambda: all(wire.SLAVE in own.values() for own in roles)))
    start, used = time.perf_counter(), processor_seconds(heir.process.pid)
    leader.stop(kill=True)
    _until(lambda: _is_ready(heir, 0))
    return time.perf_counter() - start, processor_seconds(heir.process.pid) - used
