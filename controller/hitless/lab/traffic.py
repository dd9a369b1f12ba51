"""The process that sends and counts numbered packets for every flow.

Its argument is a bridge's management socket. It reads its streams as one line of JSON, prints
"ready", and runs until its input ends. Then it prints, for each stream, the packets sent and lost
and the longest run of losses.
"""

import ctypes
import json
import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress
from typing import Any

_TAG = struct.Struct("!4sIQ")
_NEW_NETWORK, _FORCE_RECEIVE_BUFFER, _ALL_PROTOCOLS = 0x40000000, 33, 3
_LONGEST_BURST = 0.005
_LAST_PACKETS = 0.5
_HELLO, _ECHO_REQUEST = (struct.pack("!BBHI", 4, kind, 8, 0) for kind in (0, 2))
_PULSE_SECONDS = 0.01


class _Stream:
    def __init__(
        self, spec: dict[str, Any], sender: socket.socket, start: float, turn: float
    ) -> None:
        self.frame = bytes.fromhex(spec["frame"])[: -_TAG.size]
        self.gap, self.burst, self.sender = 1 / spec["rate"], spec["burst"], sender
        # The streams take turns, so that their bursts do not all come at once.
        self.due = start + turn * self.gap * self.burst
        self.arrived = bytearray()

    def report(self) -> dict[str, float]:
        outage = max(map(len, self.arrived.split(b"\1"))) * self.gap
        return {"sent": len(self.arrived), "lost": self.arrived.count(0), "outage": outage}


class _Pulse:
    """Tells whether the one thread that forwards for every switch is running.

    While it is off the processor, packets pile up and are dropped through no fault of any rule.
    """

    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(path)
        self._socket.sendall(_HELLO)
        self._socket.recv(4096)
        self._socket.sendall(_ECHO_REQUEST)
        self._asked = time.monotonic()

    def beats(self, now: float) -> bool:
        if now - self._asked > _PULSE_SECONDS:
            try:
                self._socket.recv(4096, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return False
            self._socket.sendall(_ECHO_REQUEST)
            self._asked = now
        return True


def _open(pid: int, interface: str) -> socket.socket:
    """A raw socket inside a host's network namespace."""
    with open(f"/proc/{pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _NEW_NETWORK):
            raise OSError(ctypes.get_errno(), "cannot enter a host")
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 2**24)
    raw.bind((interface, _ALL_PROTOCOLS))
    return raw


def main() -> None:
    specs = json.loads(sys.stdin.readline())
    hosts = {tuple(spec[end]) for spec in specs for end in ("source", "target")}
    sockets = {host: _open(*host) for host in hosts}
    targets = [sockets[tuple(spec["target"])] for spec in specs]
    start, mark = time.monotonic(), os.urandom(4)
    streams = [
        _Stream(s, sockets[tuple(s["source"])], start, i / len(specs)) for i, s in enumerate(specs)
    ]
    watched: list[Any] = [sys.stdin, *sockets.values()]
    pulse = _Pulse(sys.argv[1])
    print("ready", flush=True)
    end = None
    while (now := time.monotonic()) < (end or now + 1):
        for index, stream in enumerate(streams if not end and pulse.beats(now) else ()):
            # After a pause, carry on at the flow's rate: a burst would not be the flow's demand.
            stream.due = max(stream.due, now - _LONGEST_BURST)
            while stream.due <= now:
                for _ in range(stream.burst):
                    stream.sender.send(stream.frame + _TAG.pack(mark, index, len(stream.arrived)))
                    stream.arrived.append(0)
                stream.due += stream.gap * stream.burst
        for ready in select.select(watched, [], [], 0.001)[0]:
            if ready is sys.stdin:
                # A burst may wait in the queues for as long as it took to save up.
                end = now + _LAST_PACKETS + max((s.gap * (s.burst - 1) for s in streams), default=0)
                watched.remove(ready)
                continue
            with suppress(BlockingIOError):
                while frame := ready.recv(2048, socket.MSG_DONTWAIT):
                    found, index, number = _TAG.unpack(frame[-_TAG.size :].rjust(_TAG.size))
                    if found == mark and targets[index] is ready:
                        streams[index].arrived[number] = 1
    print(json.dumps([stream.report() for stream in streams]))


if __name__ == "__main__":
    main()
