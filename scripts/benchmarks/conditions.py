"""Hard but ordinary conditions for real switches, for benchmarks and tests."""

import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from hitless.lab import private

_A_SECOND = 4000


@contextmanager
def crowded_cache(flows: int = 20_000) -> Iterator[None]:
    """Keep this many other live flows in Open vSwitch's datapath cache, on another bridge."""
    private.run("ip", "link", "add", "crowd0", "type", "veth", "peer", "name", "crowd1")
    for end in ("crowd0", "crowd1"):
        private.run("ip", "link", "set", end, "up")
    settings = "datapath_type=netdev", "fail_mode=secure"
    private.run("ovs-vsctl", "add-br", "crowd", "--", "set", "bridge", "crowd", *settings)
    private.run("ovs-vsctl", "add-port", "crowd", "crowd0")
    # Reading the port makes the cache tell these packets apart.
    private.run("ovs-ofctl", "add-flow", "crowd", "udp,actions=move:udp_src->reg0[0..15]")
    with subprocess.Popen([sys.executable, "-m", __name__, str(flows)]) as sender:
        try:
            deadline = time.monotonic() + 60
            while cached_flows() < flows * 0.9:
                assert time.monotonic() < deadline, f"only {cached_flows()} flows are cached"
                time.sleep(0.5)
            yield
        finally:
            sender.kill()


def cached_flows() -> int:
    return int(private.run("ovs-appctl", "dpctl/show").partition("flows: ")[2].split()[0])


def _send(flows: int) -> None:
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.bind(("crowd1", 0))
    head = bytes.fromhex(
        "020000000002 020000000001 0800 4500002e 00000000 40110000 7f000001 7f000002"
    )
    for number in count():
        raw.send(head + struct.pack("!HHH20x", 1 + number % flows, 9, 26))
        if number % 8 == 0:
            time.sleep(8 / _A_SECOND)


if __name__ == "__main__":
    _send(int(sys.argv[1]))
