"""Links on real Open vSwitch that pass every plain probe, and still harm the flows' packets."""

import socket
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from hitless.formats.values import ip_text
from hitless.lab import private
from hitless.lab.emulation import Emulation
from hitless.lab.traffic import enter_host
from hitless.model.network import Arc

FILTERS = {
    "IP": ["u32 0 0"],
    "port": ["ip dport 5001 0xffff", "ip dport 5002 0xffff"],
    "DSCP": ["ip tos 0xb8 0xfc"],
}
"""What `tc` sorts into the flows' queue."""


def give_flows_a_queue(lab: Emulation, sorted_by: str) -> None:
    """On every link. All other frames, plain probes among them, never wait."""
    lines = []
    for arc in lab.scenario.network.link:
        device, rate = lab.interface(arc), round(lab.scenario.network.capacity[arc] * lab.scale)
        lines += [
            f"qdisc del dev {device} root",
            f"qdisc add dev {device} root handle 1: htb default 20",
            f"class add dev {device} parent 1: classid 1:10 htb rate {rate}bit burst 16000",
            f"class add dev {device} parent 1: classid 1:20 htb rate 1gbit quantum 60000",
            f"qdisc add dev {device} parent 1:10 bfifo limit 200000",
        ]
        for test in FILTERS[sorted_by]:
            lines.append(
                f"filter add dev {device} parent 1: protocol ip u32 match {test} flowid 1:10"
            )
    _tc(lines)


def number_packets(lab: Emulation) -> None:
    """Have the numbers that end the test packets end on a whole word, where `tc` can read them."""
    lab.largest_frame = 998


def lose_one_in_128(lab: Emulation, arc: Arc) -> None:
    """Of the largest test packets. Call `number_packets` before they are sent.

    They enter a queue that is all but never served, where each pushes out the one before. A queue
    that refused them would lose more, as Open vSwitch then drops the rest of its batch too.
    """
    device, last_byte = lab.interface(arc), lab.largest_frame - 14 - 1
    _tc(
        [
            f"qdisc del dev {device} root",
            f"qdisc add dev {device} root handle 1: htb default 20",
            f"class add dev {device} parent 1: classid 1:10 htb rate 8bit quantum 60000",
            f"class add dev {device} parent 1: classid 1:20 htb rate 1gbit quantum 60000",
            f"qdisc add dev {device} parent 1:10 pfifo_head_drop limit 1",
            f"filter add dev {device} parent 1: protocol ip u32 "
            f"match u8 0 0x7f at {last_byte} flowid 1:10",
        ]
    )


def slow_down(lab: Emulation, arc: Arc, rate: str) -> None:
    shaping = f"tbf rate {rate} burst 16000 limit 16000"
    device = lab.interface(arc)
    _tc([f"qdisc del dev {device} root", f"qdisc add dev {device} root handle 1: {shaping}"])


def set_mtu(lab: Emulation, link: Arc, mtu: int) -> None:
    for arc in lab.scenario.network.link[link].arcs:
        private.run("ip", "link", "set", lab.interface(arc), "mtu", str(mtu))


def _tc(lines: Iterable[str]) -> None:
    private.run("tc", "-batch", "-", text="\n".join(lines) + "\n")


def tcp_rate(lab: Emulation, source: str, target: str, seconds: float) -> float:
    """The bit/s of payload that one connection carries, after its first second."""

    def open_in(host: str) -> socket.socket:
        enter_host(lab.inside(host)[0])
        return socket.socket()

    with ThreadPoolExecutor(1) as elsewhere:
        sender, server = elsewhere.map(open_in, (source, target))
    with sender, server:
        server.bind((ip_text(lab.scenario.network.hosts[target].ip), 0))
        server.listen()
        sender.connect(server.getsockname())
        with server.accept()[0] as receiver:
            return _transfer(sender, receiver, seconds)


def _transfer(sender: socket.socket, receiver: socket.socket, seconds: float) -> float:
    began, received = time.monotonic() + 1, 0
    receiver.settimeout(0.01)
    while (now := time.monotonic()) < began + seconds:
        with suppress(BlockingIOError):
            sender.send(bytes(2**16), socket.MSG_DONTWAIT)
        with suppress(TimeoutError):
            received += len(receiver.recv(2**20)) * (now >= began)
    return 8 * received / seconds
