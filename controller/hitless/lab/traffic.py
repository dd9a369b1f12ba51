"""The process that sends and counts numbered packets for every flow.

Its arguments are an open connection to a bridge, and an echo request to send on it. It reads its
streams and the hosts to listen at as one line of JSON, prints "ready", and runs until its input
ends. Then it prints, for each stream, the packets sent and lost, the runs of losses, and the
packets that came out at a wrong port or altered.
"""

import ctypes
import json
import os
import re
import select
import socket
import struct
import sys
import time
from array import array
from contextlib import suppress
from typing import Any

_TAG = struct.Struct("!4sIQ")
_NEW_NETWORK, _FORCE_RECEIVE_BUFFER, _ALL_PROTOCOLS = 0x40000000, 33, 3
_LONGEST_BURST = 0.005
_LAST_PACKETS = 0.5
_SOL_PACKET, _AUXDATA, _HAS_VLAN, _AUX = 263, 8, 0x10, struct.Struct("=I12xHH")
_PULSE_SECONDS = 0.01


class _Stream:
    def __init__(
        self, spec: dict[str, Any], sender: socket.socket, start: float, turn: float
    ) -> None:
        self.frame = bytes.fromhex(spec["frame"])[: -_TAG.size]
        self.expected = bytes.fromhex(spec["expected"])[: -_TAG.size]
        self.ports, self.strayed = spec["ports"], 0
        self.gap, self.burst, self.sender = 1 / spec["rate"], spec["burst"], sender
        # The streams take turns, so that their bursts do not all come at once.
        self.due = start + turn * self.gap * self.burst
        self.arrived, self.sent_at = bytearray(), array("d")

    def report(self) -> dict[str, Any]:
        outage = max(map(len, self.arrived.split(b"\1"))) * self.gap
        counts = {"sent": len(self.arrived), "lost": self.arrived.count(0), "strayed": self.strayed}
        runs = (own.span() for own in re.finditer(b"\0+", self.arrived))
        gaps = [(self.sent_at[first], self.sent_at[after - 1]) for first, after in runs]
        return {**counts, "outage": outage, "gaps": gaps}


class _Pulse:
    """Tells whether the one thread that forwards for every switch is running.

    While it is off the processor, packets pile up and are dropped through no fault of any rule.
    """

    def __init__(self, descriptor: int, echo: bytes) -> None:
        self._socket, self._echo = socket.socket(fileno=descriptor), echo
        self._socket.sendall(echo)
        self._asked = time.monotonic()

    def beats(self, now: float) -> bool:
        if now - self._asked > _PULSE_SECONDS:
            try:
                self._socket.recv(4096, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return False
            self._socket.sendall(self._echo)
            self._asked = now
        return True


def enter_host(pid: int) -> None:
    """Move this thread into a host's network namespace."""
    with open(f"/proc/{pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _NEW_NETWORK):
            raise OSError(ctypes.get_errno(), "cannot enter a host")


def open_at(pid: int, interface: str) -> socket.socket:
    """A raw socket inside a host's network namespace, where this thread then stays."""
    enter_host(pid)
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 2**24)
    raw.setsockopt(_SOL_PACKET, _AUXDATA, 1)
    raw.bind((interface, _ALL_PROTOCOLS))
    return raw


def receive(raw: socket.socket) -> bytes:
    """The next frame as it was on the wire. The kernel hands over its outer tag separately."""
    frame, notes, _, _ = raw.recvmsg(2048, socket.CMSG_SPACE(_AUX.size), socket.MSG_DONTWAIT)
    status, tag, kind = _AUX.unpack(notes[0][2])
    return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:] if status & _HAS_VLAN else frame


def main() -> None:
    specs, hosts = json.loads(sys.stdin.readline())
    sockets = {name: open_at(pid, interface) for name, (pid, interface, _) in hosts.items()}
    port_of = {sockets[name]: port for name, (_, _, port) in hosts.items()}
    targets = [sockets[spec["target"]] for spec in specs]
    start, mark = time.monotonic(), os.urandom(4)
    streams = [_Stream(s, sockets[s["source"]], start, i / len(specs)) for i, s in enumerate(specs)]
    watched: list[Any] = [sys.stdin, *sockets.values()]
    pulse = _Pulse(int(sys.argv[1]), bytes.fromhex(sys.argv[2]))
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
                    stream.sent_at.append(time.time())
                stream.due += stream.gap * stream.burst
        for ready in select.select(watched, [], [], 0.001)[0]:
            if ready is sys.stdin:
                # A burst may wait in the queues for as long as it took to save up.
                end = now + _LAST_PACKETS + max((s.gap * (s.burst - 1) for s in streams), default=0)
                watched.remove(ready)
                continue
            with suppress(BlockingIOError):
                while frame := receive(ready):
                    found, index, number = _TAG.unpack(frame[-_TAG.size :].rjust(_TAG.size))
                    if found != mark:
                        continue
                    stream = streams[index]
                    if targets[index] is ready and frame[: -_TAG.size] == stream.expected:
                        stream.arrived[number] = 1
                    elif targets[index] is ready or port_of[ready] not in stream.ports:
                        stream.strayed += 1
    print(json.dumps([stream.report() for stream in streams]))


if __name__ == "__main__":
    main()
