"""A floor for rounds and heals: FlowMods written to simulated switches over bare sockets."""

import multiprocessing
import selectors
import socket
import time
from collections.abc import Iterable
from typing import Any

from hitless.formats.address import Address, allow_many_sockets
from hitless.lab import wire
from hitless.lab.careless import Edit
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.scenario import Scenario
from hitless.rollout.rules.entries import COOKIE

Turn = dict[int, bytes]
"""What is written to each dpid at once."""

_HEADER = 8  # bytes, which is all of a hello or a barrier reply
_FEATURES_REPLY = 32


def flow_mods(scenario: Scenario, edits: Iterable[Edit]) -> Turn:
    found: Turn = {}
    for switch, key, entry in edits:
        mod = wire.FlowMod(wire.DELETE_STRICT, *key, None, COOKIE)
        if entry:
            mod = mod._replace(command=wire.ADD, port=entry.port)
        dpid = scenario.network.switches[switch].dpid
        found[dpid] = found.get(dpid, b"") + wire.flow_mod(1, mod)
    return found


def write(scenario: Scenario, turns: list[Turn]) -> list[float]:
    """For each turn, the time until every switch has answered a barrier behind it."""
    ours, theirs = multiprocessing.Pipe()
    arguments = theirs, len(scenario.network.switches), turns
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments)
    process.start()
    with SimulatedNetwork(scenario, Address(*ours.recv()), check=False):
        times: list[float] = ours.recv()
    process.join()
    return times


def _serve(pipe: Any, switches: int, turns: list[Turn]) -> None:
    allow_many_sockets()
    server = socket.create_server(("127.0.0.1", 0), backlog=1024)
    pipe.send(server.getsockname())
    selector, connections, times = selectors.DefaultSelector(), {}, []
    for connection in [server.accept()[0] for _ in range(switches)]:
        connections[_dpid_of(connection)] = connection
        selector.register(connection, selectors.EVENT_READ, connection)
    barrier = wire.message(wire.BARRIER_REQUEST, 2)
    for turn in turns:
        start, owed = time.perf_counter(), _HEADER * len(turn)
        for dpid, data in turn.items():
            connections[dpid].sendall(data + barrier)
        while owed:
            owed -= sum(len(key.data.recv(_HEADER)) for key, _ in selector.select())
        times.append(time.perf_counter() - start)
    pipe.send(times)


def _dpid_of(connection: socket.socket) -> int:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.recv(_HEADER, socket.MSG_WAITALL)
    connection.sendall(wire.message(wire.FEATURES_REQUEST, 1))
    return int.from_bytes(connection.recv(_FEATURES_REPLY, socket.MSG_WAITALL)[8:16])
