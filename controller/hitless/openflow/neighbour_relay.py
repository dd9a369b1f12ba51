"""Passing ARP and IPv6 neighbour discovery between the two ends of a flow."""

import logging
import struct

from hitless.formats.values import mac_text
from hitless.model import match as header
from hitless.model.network import Host
from hitless.rollout.state.ledger import Ledger

log = logging.getLogger("hitless")

_Port = tuple[str, int]

_ARP = struct.Struct("!6sH6sI6sI")
_ETHERNET_AND_IPV4, _REQUEST, _REPLY = bytes.fromhex("000108000604"), 1, 2
_TAGS = (0x8100, 0x88A8)
_ECHO_SECONDS, _MOST_REMEMBERED = 0.25, 4096


class NeighbourRelay:
    def __init__(self) -> None:
        self._passed: dict[bytes, float] = {}
        self._seen_with: dict[Host, int] = {}
        """For each host whose `mac` in the file is stale, the one that it really sends with."""

    def fault_of(self, host: Host) -> str | None:
        if host not in self._seen_with:
            return None
        return (
            f"sends from {mac_text(self._seen_with[host])}, but the file gives "
            f"{mac_text(host.mac)}. Correct its mac in the file, or leave it out"
        )

    def _is_stale(self, ledger: Ledger, port: _Port, fields: dict[str, int]) -> bool:
        """Compare the sender of an ARP frame with what the file says of it."""
        for host in ledger.network.hosts_on[port[0]]:
            if host.mac_given and (host.port, host.ip) == (port[1], fields.get("arp_spa")):
                if fields["eth_src"] == host.mac:
                    self._seen_with.pop(host, None)
                    return False
                is_news = host not in self._seen_with
                self._seen_with[host] = fields["eth_src"]
                if is_news:
                    log.warning("host %s %s", host.name, self.fault_of(host))
                return True
        return False

    def handle(
        self, ledger: Ledger, port: _Port, frame: bytes, now: float
    ) -> list[tuple[_Port, bytes]]:
        """The frames to send, each with its port, for one that came in from a host."""
        fields, start = _fields(frame)
        vlan, is_taken = fields.get("vlan_vid", 0) & 0xFFF, ledger.guards.is_taken
        hosts = ledger.neighbours.addressees(port, fields)
        hosts = [host for host in hosts if not is_taken(host.switch, host.port, vlan)]
        # Where the file is wrong about the asker, it may be as wrong about the other host.
        may_answer = not self._is_stale(ledger, port, fields) and fields.get("arp_op") == _REQUEST
        if may_answer and fields["arp_spa"] not in (0, fields["arp_tpa"]):
            for host in hosts:
                # An address that the file does not give is only a guess, so the host is asked.
                if (
                    host.ip == fields["arp_tpa"]
                    and host.mac_given
                    and host not in self._seen_with
                    and host.mac != fields["eth_src"]
                ):
                    return [(port, _reply(frame, start, host))]
        # Two hosts' ports may be joined outside our switches. The frame must not go round for ever.
        if not hosts or now < self._passed.get(frame, now):
            return []
        if len(self._passed) >= _MOST_REMEMBERED:
            del self._passed[next(iter(self._passed))]
        self._passed.pop(frame, None)
        self._passed[frame] = now + _ECHO_SECONDS
        return [(far, frame) for far in dict.fromkeys((h.switch, h.port) for h in hosts)]


def _fields(frame: bytes) -> tuple[dict[str, int], int]:
    """The header fields that say who a frame is for, and where its Ethernet header ends."""

    def number(at: int, size: int) -> int:
        return int.from_bytes(frame[at : at + size])

    fields, start = {"eth_dst": number(0, 6), "eth_src": number(6, 6)}, 14
    if number(12, 2) in _TAGS:
        fields["vlan_vid"], start = header.VLAN_PRESENT | number(14, 2) & 0xFFF, 18
    kind = fields["eth_type"] = number(start - 2, 2)
    if kind == header.ARP and len(frame) >= start + _ARP.size:
        form, operation, _, sender, _, wanted = _ARP.unpack_from(frame, start)
        if form == _ETHERNET_AND_IPV4:
            fields |= {"arp_op": operation, "arp_spa": sender, "arp_tpa": wanted}
    elif kind == header.IPV6:
        fields |= {"ip_proto": number(start + 6, 1), "icmpv6_type": number(start + 40, 1)}
        fields["ipv6_nd_target"] = number(start + 48, 16)
    return fields, start


def _reply(request: bytes, start: int, host: Host) -> bytes:
    _, _, asker_mac, asker_ip, _, _ = _ARP.unpack_from(request, start)
    mac = host.mac.to_bytes(6)
    answer = _ARP.pack(_ETHERNET_AND_IPV4, _REPLY, mac, host.ip, asker_mac, asker_ip)
    return (request[6:12] + mac + request[12:start] + answer).ljust(60, b"\0")
