"""A Ryu application that maps whatever switches connect, with LLDP."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from hitless.formats.address import Address
from hitless.formats.cables import to_links
from hitless.formats.topology import Edge, Topology, name_for_dpid
from hitless.model.errors import Unavailable
from hitless.model.match import ARP
from hitless.model.units import count
from hitless.openflow import framework, listener, rules
from hitless.openflow.frames import PROBE_TYPES, Probes, parse_arp
from hitless.openflow.framework import handler, ofp_event, ofproto, on
from hitless.openflow.listing import packet_in
from hitless.rollout.rules.entries import CONTROLLER, COOKIE, Rule

_Port = tuple[int, int]
_COOKIE = COOKIE + 1
_RULES = [Rule(8, (("eth_type", kind, 0xFFFF),)) for kind in (ARP, *PROBE_TYPES)]
# What switches call the LOCAL port when they name it for what it is, and not after themselves.
_STOCK_NAMES = ("local", "ofpp_local", "internal", "cpu")


class DiscoveryApp(framework.App):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        self.links: set[tuple[_Port, _Port]] = set()
        self.addresses: dict[_Port, dict[str, str]] = {}
        self.news_at = time.monotonic()
        self.cleared: set[int] = set()
        self._probes = Probes()

    @on(ofp_event.EventOFPStateChange, handler.MAIN_DISPATCHER)
    def _connected(self, event: Any) -> None:
        self.switches[event.datapath.id], self.news_at = event.datapath, time.monotonic()
        self.set_rules(event.datapath, CONTROLLER)

    @on(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def _packet_received(self, event: Any) -> None:
        port, frame = packet_in(event.msg.buf)
        here = event.msg.datapath.id, port
        if sender := self._probes.sender(frame):
            link = min(sender, here), max(sender, here)
            if link not in self.links:
                self.links.add(link)
                self.news_at = time.monotonic()
        elif (seen := parse_arp(frame)) and seen.src_ip != "0.0.0.0":
            if here not in self.addresses:
                self.news_at = time.monotonic()
            self.addresses[here] = {"ip": seen.src_ip, "mac": seen.src_mac}

    @on(ofp_event.EventOFPBarrierReply, handler.MAIN_DISPATCHER)
    def _barrier_answered(self, event: Any) -> None:
        if event.msg.xid:
            self.cleared.add(event.msg.datapath.id)

    def set_rules(self, datapath: Any, port: int | None) -> None:
        mods = [rules.flow_mod(0, rule, port, _COOKIE) for rule in _RULES]
        datapath.send(b"".join(mods) + rules.barrier(port is None))

    def probe(self) -> None:
        for datapath in list(self.switches.values()):
            if probes := [self._probes.message(datapath, number) for number in _ports(datapath)]:
                datapath.send(b"".join(probes))


def discover(
    address: Address, quiet: float, timeout: float, default: int, report: Callable[[str], None]
) -> dict[str, Any]:
    """The scenario for the switches that connect, once nothing new has shown up for `quiet` s."""
    server = listener.listen(address, "--openflow")
    report(f"waiting for switches on {Address(*server.getsockname()[:2])}")
    app = framework.start(DiscoveryApp)
    framework.spawn(listener.serve_openflow, server, None)
    deadline = time.monotonic() + timeout
    try:
        while (now := time.monotonic()) < deadline and not (
            app.switches and now > app.news_at + quiet
        ):
            app.probe()
            framework.sleep(min(0.5, quiet / 4))
    finally:
        for datapath in list(app.switches.values()):
            app.set_rules(datapath, None)
        deadline = time.monotonic() + 2
        while app.cleared != app.switches.keys() and time.monotonic() < deadline:
            framework.sleep(0.02)
    if not app.switches:
        raise Unavailable(
            f"no switch connected in {timeout:g} s. Point them at {address}, with OpenFlow 1.3"
        )
    return _scenario(app, default, report)


def _ports(datapath: Any) -> list[int]:
    return sorted(number for number in datapath.ports if number <= ofproto.OFPP_MAX)


def _links(
    app: DiscoveryApp, names: dict[int, str], default: int, report: Callable[[str], None]
) -> list[dict[str, Any]]:
    topology = Topology()
    for near, far in sorted(app.links):
        ports = (app.switches[dpid].ports.get(number) for dpid, number in (near, far))
        speed = min(port.curr_speed if port else 0 for port in ports) * 1000 or default
        topology.edges.append(Edge(names[near[0]], names[far[0]], speed, ports=(near[1], far[1])))
    links = to_links(topology, {name: name for name in names.values()}, default, report)
    return [{k: x[k] for k in ("name", "ends", "ports", "capacity") if k in x} for x in links]


def _own_name(datapath: Any) -> str | None:
    """The name of the switch's LOCAL port, if that can serve as the name of the switch."""
    local = datapath.ports.get(ofproto.OFPP_LOCAL)
    if local is None:
        return None
    try:
        name: str = local.name.partition(b"\0")[0].decode().strip()
    except UnicodeDecodeError:
        return None
    if not name.isprintable() or not any(map(str.isalnum, name)):
        return None
    # A name such as `tap:` gives a kind of device, and leaves out which one.
    if name.endswith(":") or name.lower() in _STOCK_NAMES:
        return None
    return name


def _switch_names(switches: dict[int, Any]) -> dict[int, str]:
    """A switch keeps its own name if no other has it. The rest are named after their dpids."""
    own_names = {dpid: _own_name(datapath) for dpid, datapath in switches.items()}
    uses = Counter(own_names.values())
    kept = {dpid: name for dpid, name in own_names.items() if name and uses[name] == 1}
    taken = set(kept.values())
    names = {}
    for dpid in switches:
        if dpid in kept:
            names[dpid] = kept[dpid]
            continue
        name = base = name_for_dpid(dpid)
        copy = 1
        while name in taken:
            copy += 1
            name = f"{base}-{copy}"
        names[dpid] = name
    return names


def _scenario(app: DiscoveryApp, default: int, report: Callable[[str], None]) -> dict[str, Any]:
    switches = dict(sorted(app.switches.items()))
    names = _switch_names(switches)
    links = _links(app, names, default, report)
    cabled = {port for pair in app.links for port in pair}
    edge = [
        (dpid, number)
        for dpid, datapath in switches.items()
        for number in _ports(datapath)
        if (dpid, number) not in cabled and rules.port_is_up(datapath.ports[number])
    ]
    hosts = {
        f"h{i}": {"switch": names[port[0]], "port": port[1], **app.addresses.get(port, {})}
        for i, port in enumerate(edge, 1)
    }
    report(
        f"found {count(len(names), 'switch')}, {count(len(links), 'link')} "
        f"and {count(len(hosts), 'host port')}"
    )
    if silent := sum(port not in app.addresses for port in edge):
        report(f"heard no ARP from {count(silent, 'host')}: add their ip and mac")
    described = {name: {"dpid": f"0x{dpid:016x}"} for dpid, name in names.items()}
    return {"switches": described, "links": links, "hosts": hosts}
