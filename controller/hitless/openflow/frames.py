"""The frames that discovery reads and sends: ARP and LLDP."""

import secrets
from functools import cache
from typing import Any

from hitless.model.match import ARP, LLDP
from hitless.openflow.framework import arp, ethernet, lldp, packet
from hitless.openflow.rules import packet_out

BDDP = 0x8942
"""The Ethernet type under which controllers send LLDP past a switch's own LLDP agent."""
PROBE_TYPES = (LLDP, BDDP)


def parse_arp(frame: bytes) -> Any:
    """The ARP header in a frame, or None."""
    if frame[12:14] != ARP.to_bytes(2):
        return None
    return packet.Packet(frame).get_protocol(arp.arp)


@cache
def arp_probe(address: str) -> bytes:
    """A question from 0.0.0.0, which the address's owner answers and does not learn from."""
    mac = "02:00:00:00:00:00"
    question = arp.arp_ip(arp.ARP_REQUEST, mac, "0.0.0.0", "00:00:00:00:00:00", address)
    return _frame(ethernet.ethernet("ff:ff:ff:ff:ff:ff", mac, ARP), question)


class Probes:
    """LLDP frames, each with a secret of its own, so that a host cannot forge a cabling fault."""

    def __init__(self) -> None:
        self._messages: dict[tuple[int, int], bytes] = {}
        self._senders: dict[bytes, tuple[int, int]] = {}

    def message(self, datapath: Any, port: int) -> bytes:
        """The packet-outs that send this port's probe, once with each Ethernet type."""
        sender = datapath.id, port
        if sender not in self._messages:
            local = lldp.ChassisID.SUB_LOCALLY_ASSIGNED
            fields = [
                lldp.ChassisID(subtype=local, chassis_id=b"dpid:%016x" % datapath.id),
                lldp.PortID(subtype=lldp.PortID.SUB_PORT_COMPONENT, port_id=port.to_bytes(4)),
                lldp.TTL(ttl=30),
                lldp.SystemName(system_name=b"hitless-" + secrets.token_hex(8).encode()),
                lldp.End(),
            ]
            self._messages[sender] = b""
            for kind in PROBE_TYPES:
                head = ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, "02:00:00:00:00:00", kind)
                frame = _frame(head, lldp.lldp(fields))
                self._senders[frame[:_PROBE_SIZE]] = sender
                self._messages[sender] += packet_out(port, frame)
        return self._messages[sender]

    def sender(self, frame: bytes) -> tuple[int, int] | None:
        """The dpid and port that a probe of ours left from."""
        return self._senders.get(bytes(frame[:_PROBE_SIZE]))


_PROBE_SIZE = 77


def _frame(*layers: Any) -> bytes:
    frame = packet.Packet()
    for layer in layers:
        frame.add_protocol(layer)
    frame.serialize()
    return bytes(frame.data)
