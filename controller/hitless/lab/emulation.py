"""A scenario as a Mininet network of Open vSwitch bridges. Use it only inside `run_privately`."""

import json
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

from hitless.formats.address import parse_address
from hitless.formats.values import ip_text, mac_text
from hitless.lab import private, traffic, wire
from hitless.lab.careless import Edit
from hitless.lab.relay import Relay
from hitless.model.circuit import End
from hitless.model.errors import ScenarioError, Unavailable
from hitless.model.flow import Flow, hosts_in_use
from hitless.model.network import LOCAL, Arc, Host
from hitless.model.packets import frame_for, with_tag
from hitless.model.scenario import Scenario
from hitless.rollout.rules.entries import COOKIE

_MOST_HOPS_A_SECOND = 12_000  # packets times links; one thread forwards for all the switches
_LARGEST_PORT = 65_279
_CUSTOMER_IPS, _CUSTOMER_MACS = 0x0AFE0000, 0x02FE00000000


class Loss(NamedTuple):
    sent: int
    lost: int
    outage: float
    """The longest run of lost packets, in seconds."""
    strayed: int = 0
    """Packets that came out at a wrong port, or with the wrong tags."""
    gaps: Sequence[tuple[float, float]] = ()
    """For each run of lost packets, the times of day at which its first and last were sent."""


def _hosts(scenario: Scenario) -> list[Host]:
    """The hosts in use, and one for each port that a circuit ends at with none."""
    hosts = hosts_in_use(scenario.network, scenario.flows.values())
    used = {(host.switch, host.port) for host in hosts}
    ends = dict.fromkeys(flow.leg.ingress[:2] for flow in scenario.flows.values() if flow.leg)
    for number, (switch, port) in enumerate((end for end in ends if end not in used), 1):
        name = f"{switch}:{port}"
        hosts.append(Host(name, switch, port, _CUSTOMER_IPS + number, _CUSTOMER_MACS + number))
    return hosts


def check_fit(scenario: Scenario) -> None:
    """Refuse what Open vSwitch cannot be made to do."""
    network = scenario.network
    ports = {*network.port.values(), *(host.port for host in _hosts(scenario))}
    if max(ports - {LOCAL}, default=0) > _LARGEST_PORT:
        raise ScenarioError(f"Open vSwitch has no ports above {_LARGEST_PORT}. Use lower ones")
    for name, switch in network.switches.items():
        if not switch.dpid:
            problem = "is 0, for which Open vSwitch substitutes its own. Give 1 or more"
            raise ScenarioError(problem, ("switches", name, "dpid"))


class Emulation:
    def __init__(
        self, scenario: Scenario, burst: int = 1, datapath: private.Datapath = "user"
    ) -> None:
        """With a `burst`, each flow keeps its mean rate but sends that many packets at a time."""
        self.scenario, self.burst, self.notes = scenario, burst, list[str]()
        self.datapath, self.largest_frame = datapath, 1000
        self.relays: dict[str, Relay] = {}
        self._queue_bytes = 14_000 + 2000 * burst
        network = scenario.network
        self._hosts = {host.name: host for host in _hosts(scenario)}
        check_fit(scenario)
        # Mininet puts names into shell commands, so only plain ones are kept.
        taken: set[str] = set()
        self.bridges = _node_names(network.switches, "s", taken)
        self.hosts = _node_names(self._hosts, "h", taken)
        self.scale = self._scale()
        self.folder = private.start_open_vswitch(datapath)
        self.net = self._build()
        self._shape()
        self._managers: dict[str, socket.socket] = {}

    def _streams(self, scale: float) -> Iterator[tuple[Flow, int, float]]:
        """Each flow with its frame size and frames a second. A slow flow gets small frames."""
        for flow in self.scenario.flows.values():
            first, last = flow.terminals(self.scenario.network)
            if flow.demand and first[:3] != last[:3]:
                size = int(min(self.largest_frame, max(128, flow.demand * scale / 8 / 100)))
                yield flow, size, flow.demand * scale / 8 / size

    def _scale(self) -> float:
        reroute = self.scenario.reroute
        for step in count():
            scale: float = (1, 0.5, 0.2)[step % 3] / 10 ** (step // 3)
            hops = (
                rate * max(len(f.path), len(reroute.get(f.name, ())))
                for f, _, rate in self._streams(scale)
            )
            # At full speed a burst would be gone at once, and wait in no queue.
            if sum(hops) <= _MOST_HOPS_A_SECOND / (10 if self.burst > 1 else 1):
                break
        if scale < 1:
            self.notes.append(
                f"Demands and capacities are scaled by {scale:g}, to suit software switches."
            )
        return scale

    def _build(self) -> Any:
        from mininet.log import setLogLevel
        from mininet.net import Mininet
        from mininet.node import OVSSwitch

        setLogLevel("error")
        Mininet.inited = True  # Or it would raise kernel limits for the whole machine.
        network, net = self.scenario.network, Mininet(controller=None, switch=OVSSwitch)
        options = {
            "datapath": self.datapath,
            "protocols": "OpenFlow13",
            "failMode": "secure",
            "batch": True,
        }
        for name, switch in network.switches.items():
            net.addSwitch(self.bridges[name], dpid=f"{switch.dpid:016x}", **options)
        for link in network.links:
            net.addLink(*(self.bridges[end] for end in link.ends), *link.ports)
        sharing: dict[tuple[str, int], list[str]] = {}
        for name, node in self.hosts.items():
            host = self._hosts[name]
            net.addHost(node, ip=f"{ip_text(host.ip)}/8", mac=mac_text(host.mac))
            sharing.setdefault((self.bridges[host.switch], host.port), []).append(node)
        hubs = {}
        for number, ((bridge, port), nodes) in enumerate(sharing.items()):
            if len(nodes) == 1 and port != LOCAL:
                net.addLink(nodes[0], bridge, 0, port)
                continue
            # A plain Linux bridge joins the hosts to their port.
            hub = net.addHost(f"hub{number}", ip=None, inNamespace=False)
            for node in nodes:
                net.addLink(node, hub, 0)
            if port != LOCAL:
                net.addLink(hub, bridge, port2=port)
            hubs[hub.name] = hub.intfNames() + [bridge] * (port == LOCAL)
        net.start()
        for name, members in hubs.items():
            lines = [f"link add {name} type bridge", f"link set {name} up"]
            lines += [f"link set dev {member} master {name} up" for member in members]
            private.run("ip", "-batch", "-", text="\n".join(lines) + "\n")
        for node in map(net.get, self.hosts.values()):
            node.cmd(f"ip route add default dev {node.defaultIntf()}")
            if self.datapath == "user":  # It does not fill in checksums that are left to hardware.
                node.cmd(f"ethtool -K {node.defaultIntf()} tx off")
        return net

    def interface(self, arc: Arc) -> str:
        return f"{self.bridges[arc[0]]}-eth{self.scenario.network.port[arc]}"

    def _shape(self) -> None:
        network, lines = self.scenario.network, []
        for arc in network.link:
            rate = max(8000, round(network.capacity[arc] * self.scale))
            burst = min(max(rate // 8 // 20, 16_000), 2**28)
            lines.append(
                f"qdisc replace dev {self.interface(arc)} root handle 1: tbf rate "
                f"{rate}bit burst {burst} limit {self._queue_bytes}"
            )
        private.run("tc", "-batch", "-", text="\n".join(lines) + "\n")
        delays = (
            f"qdisc add dev {self.interface(arc)} parent 1:1 netem delay {link.delay * 1e6:.0f}us\n"
            for arc, link in network.link.items()
            if link.delay
        )
        try:
            private.run("tc", "-batch", "-", text="".join(delays))
        except Unavailable:
            self.notes.append("Link delays are not emulated: this kernel has no netem.")

    def connect(
        self, controller: str, lags: Mapping[str, float] | None = None, standbys: Sequence[str] = ()
    ) -> None:
        """Point every bridge at a controller, such as tcp:127.0.0.1:6653.

        The switches in `lags` get there through `relays`, which hold back their FlowMods.
        """
        words, address = [], parse_address(controller.partition(":")[2])
        self.relays = {switch: Relay(address, lag) for switch, lag in (lags or {}).items()}
        for i, (switch, bridge) in enumerate(self.bridges.items()):
            target = f"tcp:{self.relays[switch].address}" if switch in self.relays else controller
            names = [f"@c{i}_{number}" for number in range(1 + len(standbys))]
            for name, one in zip(names, (target, *standbys), strict=True):
                words += ["--", f"--id={name}", "create", "controller", f'target="{one}"']
                words += ["max_backoff=1000", "connection_mode=out-of-band"]
            words += ["--", "set", "bridge", bridge, f"controller={','.join(names)}"]
        private.run("ovs-vsctl", *words)

    def silence(self, arc: Arc, silent: bool = True) -> None:
        """Make a link drop everything in one direction while its ports stay up, or mend it."""
        queue = ("parent", "1:1", "bfifo", "limit", "0" if silent else str(self._queue_bytes))
        private.run("tc", "qdisc", "replace", "dev", self.interface(arc), *queue)

    def set_link(self, arc: Arc, up: bool) -> None:
        private.run("ip", "link", "set", self.interface(arc), "up" if up else "down")

    def host_at(self, end: End) -> str:
        return end.host or next(n for n, h in self._hosts.items() if (h.switch, h.port) == end[:2])

    def inside(self, host: str) -> tuple[int, str]:
        """A process in the host's namespace, and its interface there."""
        node = self.net[self.hosts[host]]
        return node.pid, node.defaultIntf().name

    @contextmanager
    def traffic(self, customer_vlan: int | None = None) -> Iterator[Mapping[str, Loss]]:
        """Send every flow's packets for the length of the block. The counts appear after it.

        With a `customer_vlan`, circuits' frames have that tag of their own, inside any other.
        """
        network, streams = self.scenario.network, list(self._streams(self.scale))

        hosts = {
            name: (*self.inside(name), f"{h.switch} {h.port}") for name, h in self._hosts.items()
        }
        specs = []
        for flow, size, rate in streams:
            frame, ends = frame_for(flow, network, size), flow.terminals(network)
            frame = with_tag(frame, customer_vlan) if flow.leg else frame
            source, target = map(self.host_at, ends)
            sent, expected = (with_tag(frame, end.vlan).hex() for end in ends)
            specs.append(
                {"frame": sent, "expected": expected, "rate": rate, "burst": self.burst}
                | {
                    "source": source,
                    "target": target,
                    "ports": [hosts[source][2], hosts[target][2]],
                }
            )
        losses: dict[str, Loss] = {}
        pulse = self._greeted(next(iter(self.bridges)))
        pulse.settimeout(None)
        command = ["nice", "-n", "-10", sys.executable, "-I", traffic.__file__]
        command += [str(pulse.fileno()), wire.message(wire.ECHO_REQUEST, 0).hex()]
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=[pulse.fileno()],
        ) as child:
            assert child.stdin and child.stdout
            pulse.close()
            print(json.dumps([specs, hosts]), file=child.stdin, flush=True)
            child.stdout.readline()
            time.sleep(0.1)
            yield losses
            time.sleep(0.1)
            output = child.communicate()[0]
        if child.returncode:
            raise Unavailable("the traffic generator failed, so nothing was measured")
        losses.update(
            (s[0].name, Loss(**r)) for s, r in zip(streams, json.loads(output), strict=True)
        )

    def push(self, edits: Iterable[Edit]) -> None:
        """Send rule changes straight to the bridges, all at once, and wait for their barriers."""
        batches: dict[str, bytes] = {}
        for switch, key, entry in edits:
            mod = wire.FlowMod(wire.DELETE_STRICT, *key, None, COOKIE)
            if entry:
                mod = mod._replace(command=wire.ADD, port=entry.port, rewrites=entry.rewrites)
            batches[switch] = batches.get(switch, b"") + wire.flow_mod(1, mod)
        connections = {switch: self._manager(switch) for switch in batches}
        for switch, batch in batches.items():
            connections[switch].sendall(batch + wire.message(wire.BARRIER_REQUEST, 2))
        for switch, connection in connections.items():
            buffer, kinds = bytearray(), set[int]()
            while wire.BARRIER_REPLY not in kinds:
                data = connection.recv(4096)
                buffer += data
                kinds.update(kind for kind, _, _ in wire.take_messages(buffer))
                if wire.ERROR in kinds or not data:
                    raise Unavailable(f"the bridge for {switch} refused a rule")

    def _manager(self, switch: str) -> socket.socket:
        if switch not in self._managers:
            self._managers[switch] = self._greeted(switch)
        return self._managers[switch]

    def _greeted(self, switch: str) -> socket.socket:
        """A new connection to a bridge's management socket."""
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(10)
        connection.connect(f"{self.folder}/{self.bridges[switch]}.mgmt")
        connection.sendall(wire.message(wire.HELLO, 0))
        connection.recv(4096)
        return connection

    def prompt(self) -> None:
        from mininet.cli import CLI
        from mininet.log import setLogLevel

        setLogLevel("output")
        CLI(self.net)


def _node_names(names: Iterable[str], prefix: str, taken: set[str]) -> dict[str, str]:
    names = list(names)
    plain = {n for n in names if re.fullmatch(r"[a-z]\d{0,4}", n) and n not in taken and n != "x"}
    taken |= plain
    fresh = (name for number in count(1) if (name := f"{prefix}{number}") not in taken)
    found = {name: name if name in plain else next(fresh) for name in names}
    taken |= set(found.values())
    return found
