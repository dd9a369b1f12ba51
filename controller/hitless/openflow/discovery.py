"""A Ryu application that maps whatever switches connect, with LLDP."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from hitless.formats.address import Address
from hitless.model.errors import Unavailable
from hitless.model.match import ARP
from hitless.openflow import framework, listener, rules
from hitless.openflow.discovered import Findings, Port, Wishes, port_numbers, scenario_of
from hitless.openflow.frames import PROBE_TYPES, Probes, arp_probe, parse_arp
from hitless.openflow.framework import handler, ofp_event, ofproto, on
from hitless.openflow.listing import packet_in
from hitless.rollout.rules.entries import CONTROLLER, COOKIE, Rule

_COOKIE = COOKIE + 1
_RULES = [Rule(8, (("eth_type", kind, 0xFFFF),)) for kind in (ARP, *PROBE_TYPES)]
_MININET_ADDRESSES = [f"10.0.0.{number}" for number in range(1, 255)]


class DiscoveryApp(framework.App):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        self.links: set[tuple[Port, Port]] = set()
        self.addresses: dict[Port, dict[str, str]] = {}
        self.news_at = time.monotonic()
        self.cleared: set[int] = set()
        self._probes, self._times_asked = Probes(), Counter[Port]()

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
            if probes := [
                self._probes.message(datapath, number) for number in port_numbers(datapath)
            ]:
                datapath.send(b"".join(probes))

    @property
    def findings(self) -> Findings:
        return Findings(self.switches, self.links, self.addresses)

    def ask_mininets_hosts(self) -> None:
        """They say nothing unless asked, and by default their addresses count up from 10.0.0.1."""
        ports = list(filter(self.findings.is_mininets, self.findings.edge_ports()))
        for port in ports:
            if port not in self.addresses and self._times_asked[port] < 3:
                self._times_asked[port] += 1
                frames = map(arp_probe, _MININET_ADDRESSES)
                self.switches[port[0]].send(b"".join(rules.packet_out(port[1], f) for f in frames))
                framework.sleep(0.01)


def discover(
    address: Address, quiet: float, timeout: float, wishes: Wishes, report: Callable[[str], None]
) -> tuple[dict[str, Any], dict[int, str]]:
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
            if now > app.news_at + min(1, quiet / 4):  # By now the links are known.
                app.ask_mininets_hosts()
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
    return scenario_of(app.findings, wishes, report)
