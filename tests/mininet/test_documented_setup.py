"""Plain Open vSwitch bridges, set up by the manual's commands alone, with no Mininet."""

import json
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest

from hitless.cli.client import Client
from hitless.lab import private
from hitless.model.errors import Unavailable
from tests.support import manual
from tests.support.rig import eventually

pytestmark = pytest.mark.mininet

CONTROLLER = "192.0.2.1"
DPIDS = {"s": 1, "a": 2, "t": 3}
# Open vSwitch would number the ports from 1, so these are right only if the commands ask for them.
LINKS = [(("s", 11), ("a", 12)), (("a", 11), ("t", 12)), (("t", 11), ("s", 12))]
CIRCUITS = {"acme": (("s", 21), ("t", 21)), "zeta": (("s", 22), ("t", 22))}
NETWORK = {
    "switches": {name: {"dpid": dpid} for name, dpid in DPIDS.items()},
    "links": [{"ends": [a, b], "ports": [m, n], "capacity": 100} for (a, m), (b, n) in LINKS],
    "circuits": {
        name: {"ends": [{"switch": s, "port": port} for s, port in ends], "demand": 1}
        for name, ends in CIRCUITS.items()
    },
}
ALL_PROTOCOLS = 3


def ip(*lines):
    private.run("ip", "-batch", "-", text="".join(f"{line}\n" for line in lines))


def interface(end):
    return f"{end[0]}-{end[1]}"


def cable(near, far):
    ip(f"link add {near} type veth peer name {far}", f"link set {near} up", f"link set {far} up")


def set_up_bridge(name, ends):
    """Run the manual's commands, and the one that names a port once for each port."""
    bridge = f"br-{name}"
    private.run(
        "ovs-vsctl", "add-br", bridge, "--", "set", "bridge", bridge, "datapath_type=netdev"
    )
    for line in manual.blocks("Point Open vSwitch at it", "sh")[0].splitlines():
        line = line.replace("br0", bridge).replace(f"{1:016x}", f"{DPIDS[name]:016x}")
        if "eth1" not in line:
            private.run("sh", "-c", line)
            continue
        for end in ends:
            own = line.replace("request=1", f"request={end[1]}").replace("eth1", interface(end))
            private.run("sh", "-c", own)


def start_host(stack, end, address):
    """A customer's host, in a network namespace of its own. Returns a prefix for commands."""
    waiting = ["unshare", "--net", "sh", "-c", "echo ready; exec cat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = stack.enter_context(subprocess.Popen(waiting, **pipes))
    process.stdout.readline()
    ip(f"link add {interface(end)} type veth peer name eth0 netns {process.pid}")
    ip(f"link set {interface(end)} up")
    there = ["nsenter", f"--net=/proc/{process.pid}/ns/net"]
    private.run(*there, "sh", "-ec", f"ip address add {address}/24 dev eth0; ip link set eth0 up")
    return there


def listen_at(stack, end):
    """A socket that gets each frame that passes a switch's port, in either direction."""
    listener = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    listener.bind((interface(end), ALL_PROTOCOLS))
    listener.setblocking(False)
    return listener


def requests_from_the_controllers_address(listener):
    found = 0
    with suppress(BlockingIOError):
        while found < 100:
            frame = listener.recv(2048)
            is_request = frame[12:14] == b"\x08\x06" and frame[20:22] == b"\0\1"
            found += is_request and frame[28:32] == socket.inet_aton(CONTROLLER)
    return found


def pings(host, address):
    done = subprocess.run([*host, "ping", "-c1", "-w10", address], capture_output=True)
    return done.returncode == 0


def answers(api):
    with suppress(Unavailable):
        return api.get("/healthz")


def hidden_rules(name):
    return private.run("ovs-appctl", "bridge/dump-flows", f"br-{name}")


def test_traffic_flows_and_a_customer_with_the_controllers_address_starts_no_storm(tmp_path):
    private.start_open_vswitch()
    cable("control", "control-peer")
    ip(f"address add {CONTROLLER}/24 dev control")
    (tmp_path / "network.yaml").write_text(json.dumps(NETWORK))
    with ExitStack() as stack:
        command, environment = manual.service(tmp_path, manual.blocks("A systemd unit", "ini")[1])
        controller = stack.enter_context(subprocess.Popen(command, env=environment))
        stack.callback(controller.terminate)
        for ends in LINKS:
            cable(*map(interface, ends))
        acme = start_host(stack, ("s", 21), CONTROLLER)
        start_host(stack, ("t", 21), "192.0.2.2")
        zeta = start_host(stack, ("s", 22), "10.0.0.1")
        start_host(stack, ("t", 22), "10.0.0.2")
        api = Client("127.0.0.1:8080")
        # A switch that is refused would wait before it tries again.
        eventually(lambda: answers(api))
        ports = [end for ends in (*LINKS, *CIRCUITS.values()) for end in ends]
        for name in DPIDS:
            set_up_bridge(name, [end for end in ports if end[0] == name])
        api.wait_until_ready()
        assert (tmp_path / "state.db").exists()

        far_end, *others = (listen_at(stack, end) for end in (("t", 21), *CIRCUITS["zeta"]))
        reached = pings(acme, "192.0.2.2"), pings(zeta, "10.0.0.2")
        assert list(map(requests_from_the_controllers_address, others)) == [0, 0]
        assert reached == (True, True)
        assert requests_from_the_controllers_address(far_end) >= 1

        # The same request does start a storm with in-band control, so this test can see one.
        for name in DPIDS:
            private.run(
                "ovs-vsctl", "remove", "bridge", f"br-{name}", "other-config", "disable-in-band"
            )
        eventually(lambda: all("NORMAL" in hidden_rules(name) for name in DPIDS))
        private.run("ovs-appctl", "revalidator/purge")
        private.run(*acme, "ip", "neighbour", "flush", "all")
        subprocess.run([*acme, "ping", "-c1", "-W0.01", "192.0.2.2"], capture_output=True)
        eventually(lambda: requests_from_the_controllers_address(others[1]) > 20)
