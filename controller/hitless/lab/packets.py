"""Building an Ethernet frame that a given match accepts."""

import struct

from hitless.model.flow import Flow
from hitless.model.match import ICMP, IPV4, IPV6, MPLS, SCTP, TCP, UDP, VLAN_PRESENT
from hitless.model.network import Network

# No host has this address, so their kernels ignore test traffic and send no replies to it.
_NOBODY = 0x02FFFFFFFFFE


def frame_for(flow: Flow, network: Network, size: int) -> bytes:
    """A frame of `size` bytes, at least 128, whose last bytes are free for a number."""
    source, target = network.hosts[flow.source], network.hosts[flow.target]
    fields = {"eth_src": source.mac, "eth_dst": _NOBODY, "eth_type": IPV4, "ip_proto": UDP}
    fields |= {"ipv4_src": source.ip, "ipv4_dst": target.ip}
    fields |= {name: value for name, value, _ in flow.match}

    def field(name: str) -> int:
        return fields.get(name, 0)

    head = field("eth_dst").to_bytes(6) + field("eth_src").to_bytes(6)
    if field("vlan_vid") & VLAN_PRESENT:
        head += struct.pack("!HH", 0x8100, field("vlan_pcp") << 13 | field("vlan_vid") & 0xFFF)
    head += field("eth_type").to_bytes(2)
    left, protocol = size - len(head), field("ip_proto")
    service = field("ip_dscp") << 2 | field("ip_ecn")
    if field("eth_type") == MPLS:
        head += (field("mpls_label") << 12 | 0x140).to_bytes(4)
    elif field("eth_type") == IPV6:
        head += struct.pack("!IHBB", 6 << 28 | service << 20, left - 40, protocol, 64)
        head += field("ipv6_src").to_bytes(16) + field("ipv6_dst").to_bytes(16)
    elif field("eth_type") == IPV4:
        words = [0x4500 | service, left, 0, 0, 64 << 8 | protocol, 0]
        words += [*divmod(field("ipv4_src"), 2**16), *divmod(field("ipv4_dst"), 2**16)]
        words[5] = -sum(words) % 0xFFFF
        head += struct.pack("!10H", *words)
    if protocol == ICMP:
        head += bytes([field("icmpv4_type"), field("icmpv4_code")])
    elif name := {TCP: "tcp", UDP: "udp", SCTP: "sctp"}.get(protocol):
        rest = {"udp": (size - len(head)).to_bytes(2), "tcp": bytes(8) + b"\x50\x10"}.get(name, b"")
        head += struct.pack("!HH", field(f"{name}_src"), field(f"{name}_dst")) + rest
    return head.ljust(size, b"\0")
