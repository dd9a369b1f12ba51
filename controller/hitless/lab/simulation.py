"""A scenario's simulated switches, cabled together and running on a thread of their own."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import Self, TypeVar

from hitless.formats.address import Address, allow_many_sockets
from hitless.lab.dataplane import DataPlane
from hitless.lab.switch import SimulatedSwitch
from hitless.model.match import PROBE
from hitless.model.network import Arc
from hitless.model.scenario import Scenario

_Result = TypeVar("_Result")
_Port = tuple[str, int]


class SimulatedNetwork:
    def __init__(
        self,
        scenario: Scenario,
        controller: Address,
        delay: float = 0.0,
        check: bool = True,
        lag: float = 0.0,
        queue: float = 0.0,
        standbys: Sequence[Address] = (),
    ) -> None:
        """`delay` and `lag` are each switch's. `queue` is how long packets wait on each link."""
        network, rng = scenario.network, Random(0)
        self.controller, self._standbys = controller, standbys
        self.plane = DataPlane(network, scenario.flows.values(), watching=check)
        self.switches = {
            n: SimulatedSwitch(n, self.plane, self.emit, rng) for n in network.switches
        }
        for switch in self.switches.values():
            switch.delay, switch.lag = delay, lag
        self.queue = dict.fromkeys(network.link, queue)
        self.plane.queued = self._queued if queue else None
        ports = {arc: (arc[0], port) for arc, port in network.port.items()}
        self.cables: dict[_Port, _Port] = {ports[a]: ports[b] for a, b in network.back.items()}
        self.to_host: Callable[[_Port, bytes], None] = lambda port, frame: None
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[self._run()], daemon=True
        )

    def __enter__(self) -> Self:
        allow_many_sockets()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(10)
        self._loop.close()

    def do(self, action: Callable[[], _Result]) -> _Result:
        """Run a function on the switches' thread, between two of their messages."""

        async def call() -> _Result:
            return action()

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(30)

    def set_link(self, either: Arc, up: bool) -> None:
        """Cut or repair the link with this arc. Call it through `do`."""
        for arc in self.plane.network.link[either].arcs:
            self.switches[arc[0]].set_port(self.plane.network.port[arc], up)

    async def _run(self) -> None:
        targets: list[Callable[[], Address]] = [lambda: self.controller]
        targets += (partial(Address, *address) for address in self._standbys)
        tasks = [asyncio.create_task(s.run(t)) for s in self.switches.values() for t in targets]
        await self._stop.wait()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _queued(self, arc: Arc) -> None:
        self._loop.call_later(self.queue[arc], self.plane.deliver, arc)

    def emit(self, switch: str, port: int, frame: bytes) -> None:
        if far := self.cables.get((switch, port)):
            arc = self.plane.network.arc_from[switch][port]
            arrive = partial(self.switches[far[0]].receive_frame, far[1], frame)
            if self.plane.passes(arc, len(frame) - (18 if frame[12:14] == b"\x81\0" else 14)):
                self.plane.send(arc, arrive, is_plain_probe=frame[12:14] == PROBE.to_bytes(2))
        else:
            self.to_host((switch, port), frame)
