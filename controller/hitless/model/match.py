"""Header matches, and finding two that could match the same packet."""

from functools import lru_cache
from itertools import accumulate

from hitless.model.errors import ScenarioError

Match = tuple[tuple[str, int, int], ...]
"""(field, value, mask) triples sorted by field. No mask is zero; no value has bits outside it."""

WIDTH = {
    "eth_dst": 48,
    "eth_src": 48,
    "eth_type": 16,
    "vlan_vid": 13,
    "vlan_pcp": 3,
    "ip_dscp": 6,
    "ip_ecn": 2,
    "ip_proto": 8,
    "ipv4_src": 32,
    "ipv4_dst": 32,
    "tcp_src": 16,
    "tcp_dst": 16,
    "udp_src": 16,
    "udp_dst": 16,
    "sctp_src": 16,
    "sctp_dst": 16,
    "icmpv4_type": 8,
    "icmpv4_code": 8,
    "ipv6_src": 128,
    "ipv6_dst": 128,
    "ipv6_flabel": 20,
    "icmpv6_type": 8,
    "icmpv6_code": 8,
    "ipv6_nd_target": 128,
    "ipv6_nd_sll": 48,
    "ipv6_nd_tll": 48,
    "mpls_label": 20,
    "mpls_tc": 3,
    "mpls_bos": 1,
    "pbb_isid": 24,
    "ipv6_exthdr": 9,
}
"""The header fields a flow may match, by Ryu's names, with their widths in bits."""

FULL = {field: (1 << width) - 1 for field, width in WIDTH.items()}
IPV4, IPV6, ARP, LLDP, MPLS = 0x0800, 0x86DD, 0x0806, 0x88CC, 0x8847
MPLS_MULTICAST, PBB = 0x8848, 0x88E7
ICMP, TCP, UDP, SCTP = 1, 6, 17, 132
ICMPV6, SOLICITATION, ADVERTISEMENT = 58, 135, 136
VLAN_PRESENT = 0x1000
MAX_SHAPES = 256

_OFFSET = dict(zip(WIDTH, accumulate(WIDTH.values(), initial=0), strict=False))


@lru_cache(maxsize=8)
def _bits(match: Match) -> tuple[int, int]:
    value = mask = 0
    for field, field_value, field_mask in match:
        value |= field_value << _OFFSET[field]
        mask |= field_mask << _OFFSET[field]
    return value, mask


class MatchIndex:
    """Named matches, searchable for overlap in time that does not grow with their number.

    Two matches overlap when they agree on every bit that both test. Matches are grouped by
    shape (the bits they test), and each group is hashed on the bits it shares with other shapes.
    """

    def __init__(self) -> None:
        self._members: dict[int, dict[str, int]] = {}
        self._views: dict[int, dict[int, dict[int, list[str]]]] = {}

    def overlapping(self, match: Match) -> str | None:
        """The name of a stored match that shares a packet with this one."""
        value, mask = _bits(match)
        if mask not in self._members and len(self._members) >= MAX_SHAPES:
            raise ScenarioError(
                f"the matches use more than {MAX_SHAPES} combinations of fields and masks. "
                "Use fewer different prefix lengths"
            )
        for shape, views in self._views.items():
            shared = shape & mask
            if shared not in views:
                view = views[shared] = {}
                for name, other in self._members[shape].items():
                    view.setdefault(other & shared, []).append(name)
            if names := views[shared].get(value & shared):
                return names[0]
        return None

    def add(self, name: str, match: Match) -> None:
        value, mask = _bits(match)
        self._members.setdefault(mask, {})[name] = value
        for shared, view in self._views.setdefault(mask, {}).items():
            view.setdefault(value & shared, []).append(name)

    def remove(self, name: str, match: Match) -> None:
        value, mask = _bits(match)
        del self._members[mask][name]
        for shared, view in self._views[mask].items():
            view[value & shared].remove(name)
            if not view[value & shared]:
                del view[value & shared]
        if not self._members[mask]:
            del self._members[mask], self._views[mask]
