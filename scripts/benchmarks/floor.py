"""A floor for start-up and idling: an application that only exchanges the same messages.

It runs on the same framework. It reads no file, verifies and saves nothing, proves no round, and
throws every answer away. Its FlowMods are encoded before its clock starts.
"""

import multiprocessing
import time
from itertools import cycle, islice
from typing import Any, NamedTuple

from hitless.formats.address import Address
from hitless.lab.careless import edits
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.scenario import Scenario
from scripts.benchmarks import bare
from scripts.benchmarks.workloads import processor_share

_TICK = 0.5
_FILLED = 7  # the xid of the barrier that follows a table's FlowMods


class Chatter(NamedTuple):
    """What an idle controller asks of the switches in a second."""

    probes: float
    listings: float


def measure(scenario: Scenario, chatter: Chatter, seconds: float) -> tuple[float, float]:
    """The time to start and fill every table, and then the share of a core."""
    network, paths = scenario.network, {name: flow.path for name, flow in scenario.flows.items()}
    tables = bare.flow_mods(scenario, edits(scenario, dict.fromkeys(paths, ()), paths).values())
    ports = [(network.switches[arc[0]].dpid, port) for arc, port in network.port.items()]
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, tables, ports, chatter))
    began = time.perf_counter()
    process.start()
    with SimulatedNetwork(scenario, Address(*ours.recv()), check=False):
        ours.recv()
        start_up = time.perf_counter() - began
        assert process.pid is not None
        share = processor_share(process.pid, seconds)
    process.kill()
    return start_up, share


def _serve(
    pipe: Any, tables: dict[int, bytes], ports: list[tuple[int, int]], chatter: Chatter
) -> None:
    from hitless.openflow import framework, listener, rules
    from hitless.openflow.framework import handler, ofp_event, on
    from hitless.openflow.probe_frames import frame_of
    from hitless.rollout.observed.probing.pacing import Probe
    from hitless.rollout.rules.entries import CONTROLLER
    from hitless.rollout.rules.probes import CANARY

    switches: dict[int, Any] = {}
    filled: set[int] = set()
    listing = rules.list_table(1)

    class Bare(framework.App):  # type: ignore[misc]
        OFP_VERSIONS = (framework.ofproto.OFP_VERSION,)

        @on(ofp_event.EventOFPStateChange, handler.MAIN_DISPATCHER)
        def _connected(self, event: Any) -> None:
            switches[event.datapath.id] = event.datapath
            writing = tables[event.datapath.id] + rules.flow_mod(1, CANARY, CONTROLLER)
            event.datapath.send(listing + writing + listing + rules.barrier(_FILLED))

        @on(ofp_event.EventOFPBarrierReply, handler.MAIN_DISPATCHER)
        def _answered(self, event: Any) -> None:
            filled.add(event.msg.datapath.id)

    server = listener.listen(Address("127.0.0.1", 0), "")
    framework.start(Bare)
    framework.spawn(listener.serve_openflow, server, None)
    pipe.send(server.getsockname())
    while len(filled) < len(tables):
        framework.sleep(0.01)
    pipe.send(None)
    frame, probed, listed = frame_of(Probe("", 0, 1)), cycle(ports), cycle(tables)
    while True:
        messages = dict.fromkeys(islice(listed, round(chatter.listings * _TICK)), listing)
        for dpid, port in islice(probed, round(chatter.probes * _TICK)):
            messages[dpid] = messages.get(dpid, b"") + rules.packet_out(port, frame)
        for dpid, data in messages.items():
            switches[dpid].socket.send_now(data)
        framework.sleep(_TICK)
