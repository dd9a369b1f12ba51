"""Building an Ethernet frame that a given match accepts."""

import struct
from collections import defaultdict

from hitless.model import match as header
from hitless.model.flow import Flow
from hitless.model.network import Network

# No host has this address, so their kernels ignore such frames and send no replies to them.
_NOBODY = 0x02FFFFFFFFFE
# Every circuit's frames have the same addresses, as different customers' may.
_CUSTOMER, _CUSTOMER_IP = 0x02FFFFFFFFFC, 0x0A000001

_PORTS = {header.TCP: "tcp", header.UDP: "udp", header.SCTP: "sctp"}
_ESP, _NO_NEXT = 50, 59
# IPv6's extension headers in their proper order: the bit of ipv6_exthdr, the header's number, and
# what follows its first byte.
_EXTENSIONS = (
    (0x40, 0, bytes(7)),  # Hop-by-hop options.
    (0x08, 60, bytes(7)),  # Destination options.
    (0x20, 43, b"\0\3" + bytes(5)),  # Routing, with no hops left.
    (0x10, 44, bytes(7)),  # A fragment that is both first and last.
    (0x04, 51, b"\2" + bytes(14)),  # Authentication.
)
_NO_NEXT_BIT, _ESP_BIT, _REPEATED_BIT, _OUT_OF_ORDER_BIT = 0x01, 0x02, 0x80, 0x100
_FREE_BYTES = 16

_Fields = defaultdict[str, int]
Headers = tuple[tuple[str, int], ...]
"""Header fields by name, with their values. Any other field is 0."""


def headers_of(flow: Flow, network: Network) -> Headers:
    """Of one of its packets. A circuit's are without the VLAN of either end."""
    fields = {"eth_src": _CUSTOMER, "eth_dst": _NOBODY, "eth_type": header.IPV4}
    fields.update(ipv4_src=_CUSTOMER_IP, ipv4_dst=_CUSTOMER_IP + 1, ip_proto=header.UDP, mpls_bos=1)
    if not flow.leg:
        source, target = network.hosts[flow.source], network.hosts[flow.target]
        fields.update(eth_src=source.mac, ipv4_src=source.ip, ipv4_dst=target.ip)
        fields.update((name, value) for name, value, _ in flow.match)
    return tuple(fields.items())


def frame_for(flow: Flow, network: Network, size: int) -> bytes:
    return frame_with(headers_of(flow, network), size)


def frame_with(headers: Headers, size: int) -> bytes:
    """A frame of `size` bytes, or more if its headers need it, whose last bytes are free."""
    fields = defaultdict(int, headers)
    head = fields["eth_dst"].to_bytes(6) + fields["eth_src"].to_bytes(6)
    if fields["vlan_vid"]:
        head += struct.pack("!HH", 0x8100, fields["vlan_pcp"] << 13 | fields["vlan_vid"] & 0xFFF)
    head += fields["eth_type"].to_bytes(2)
    return (head + _packet(fields, size - len(head))).ljust(size, b"\0")


def with_tag(frame: bytes, vlan: int | None) -> bytes:
    return frame if not vlan else frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:]


def _packet(fields: _Fields, size: int) -> bytes:
    kind, service = fields["eth_type"], fields["ip_dscp"] << 2 | fields["ip_ecn"]
    if kind in (header.MPLS, header.MPLS_MULTICAST):
        top = fields["mpls_label"] << 12 | fields["mpls_tc"] << 9 | fields["mpls_bos"] << 8 | 64
        return top.to_bytes(4) + (b"" if fields["mpls_bos"] else (16 << 12 | 0x140).to_bytes(4))
    if kind == header.PBB:
        return fields["pbb_isid"].to_bytes(4)
    if kind == header.IPV6:
        protocol, body = _extensions(fields)
        body += _transport(fields, size - 40 - len(body))
        first = 6 << 28 | service << 20 | fields["ipv6_flabel"]
        ends = fields["ipv6_src"].to_bytes(16) + fields["ipv6_dst"].to_bytes(16)
        return struct.pack("!IHBB", first, len(body), protocol, 255) + ends + body
    if kind == header.IPV4:
        body = _transport(fields, size - 20)
        words = [0x4500 | service, 20 + len(body), 0, 0, 64 << 8 | fields["ip_proto"], 0]
        words += [*divmod(fields["ipv4_src"], 2**16), *divmod(fields["ipv4_dst"], 2**16)]
        words[5] = -sum(words) % 0xFFFF
        return struct.pack("!10H", *words) + body
    return b""


def _extensions(fields: _Fields) -> tuple[int, bytes]:
    """The number of the header after IPv6's own, and the extension headers."""
    bits = fields["ipv6_exthdr"]
    chain = [(number, rest) for bit, number, rest in _EXTENSIONS if bits & bit]
    if bits & _REPEATED_BIT:
        chain += chain[-1:] * 2
    if bits & _OUT_OF_ORDER_BIT:
        chain.reverse()
    following = _ESP if bits & _ESP_BIT else _NO_NEXT if bits & _NO_NEXT_BIT else fields["ip_proto"]
    headers = b""
    for number, rest in reversed(chain):
        headers, following = bytes([following]) + rest + headers, number
    return following, headers


def _transport(fields: _Fields, size: int) -> bytes:
    protocol, head = fields["ip_proto"], b""
    if name := _PORTS.get(protocol):
        size = max(size, 48)
        rest = {
            "udp": struct.pack("!H2x", size),
            "tcp": struct.pack("!8xH6x", 0x5010),
            "sctp": struct.pack("!8xHH12x", 3, size - 12),
        }
        head = struct.pack("!HH", fields[f"{name}_src"], fields[f"{name}_dst"]) + rest[name]
    elif protocol == header.ICMP:
        head = struct.pack("!BB6x", fields["icmpv4_type"], fields["icmpv4_code"])
    elif protocol == header.ICMPV6:
        head = struct.pack("!BB6x", fields["icmpv6_type"], fields["icmpv6_code"])
        if fields["icmpv6_type"] in (header.SOLICITATION, header.ADVERTISEMENT):
            return _discovery(fields, head, size)
    return (head + bytes(_FREE_BYTES)).ljust(size, b"\0")


def _discovery(fields: _Fields, head: bytes, size: int) -> bytes:
    """A switch reads options to the end of the packet, so the padding has to be an option."""
    head += fields["ipv6_nd_target"].to_bytes(16)
    for option, field in ((1, "ipv6_nd_sll"), (2, "ipv6_nd_tll")):
        if field in fields:
            head += bytes([option, 1]) + fields[field].to_bytes(6)
    units = min(255, max(3, (size - len(head)) // 8))
    return head + bytes([253, units]).ljust(8 * units, b"\0")
