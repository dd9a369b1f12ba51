"""Header matches, finding two that could match the same packet, and ranking nested ones."""

from collections.abc import Iterator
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
PROBE = 0x88B5
"""The Ethernet type of probes: the first that IEEE 802 sets aside for local experiments."""
ICMP, TCP, UDP, SCTP = 1, 6, 17, 132
ICMPV6, SOLICITATION, ADVERTISEMENT = 58, 135, 136
VLAN_PRESENT = 0x1000
MAX_SHAPES = 256

FLOW_PRIORITY = 0x4854
LOWEST_FLOW_PRIORITY = FLOW_PRIORITY - sum(WIDTH.values())
CIRCUIT_PRIORITY = FLOW_PRIORITY + 0x1000

_OFFSET = dict(zip(WIDTH, accumulate(WIDTH.values(), initial=0), strict=False))


@lru_cache(maxsize=8)
def _bits(match: Match) -> tuple[int, int]:
    value = mask = 0
    for field, field_value, field_mask in match:
        value |= field_value << _OFFSET[field]
        mask |= field_mask << _OFFSET[field]
    return value, mask


def clashes(a: Match, b: Match) -> bool:
    """Whether the two share a packet, and neither is the narrower."""
    index = MatchIndex()
    index.add("", a)
    return index.clashing(b) is not None


class MatchIndex:
    """Named matches, searchable for overlap in time that does not grow with their number.

    Two matches overlap when they agree on every bit that both test. Matches are grouped by
    shape (the bits they test), and each group is hashed on the bits it shares with other shapes.
    """

    def __init__(self) -> None:
        self._members: dict[int, dict[str, int]] = {}
        self._views: dict[int, dict[int, dict[int, list[str]]]] = {}
        self._ranked: dict[str, int] = {}

    @property
    def has_nesting(self) -> bool:
        """False only if no match lies inside another."""
        return bool(self._ranked)

    def clashing(self, match: Match) -> str | None:
        """The name of one that shares a packet with it, where neither is the narrower."""
        mask = _bits(match)[1]
        for shape, names in self._near(match):
            if shape == mask or shape & mask not in (shape, mask):
                return names[0]
        return None

    def testing(self, match: Match, field: str) -> str | None:
        """As `clashing`, but one that shares a packet and tests this field counts in any case."""
        bits = FULL[field] << _OFFSET[field]
        found = (names[0] for shape, names in self._near(match) if shape & bits)
        return next(found, None) or self.clashing(match)

    def wider(self, match: Match) -> list[str]:
        mask = _bits(match)[1]
        return [
            n for shape, names in self._near(match) if shape & mask == shape != mask for n in names
        ]

    def priority_for(self, match: Match) -> int:
        """The usual priority, or the nearest that puts it above the wider and below the narrower.

        Nested matches stay as far apart as the numbers of bits they test. That leaves room for
        any that may come between, so no rule in use ever needs another priority.
        """
        mask, priority = _bits(match)[1], FLOW_PRIORITY
        for shape, names in self._near(match):
            others = [self._ranked.get(name, FLOW_PRIORITY) for name in names]
            gap = mask.bit_count() - shape.bit_count()
            priority = (
                max(priority, max(others) + gap) if gap > 0 else min(priority, min(others) + gap)
            )
        return priority

    def _near(self, match: Match) -> Iterator[tuple[int, list[str]]]:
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
                yield shape, names

    def add(self, name: str, match: Match, priority: int = FLOW_PRIORITY) -> None:
        if priority != FLOW_PRIORITY:
            self._ranked[name] = priority
        value, mask = _bits(match)
        self._members.setdefault(mask, {})[name] = value
        for shared, view in self._views.setdefault(mask, {}).items():
            view.setdefault(value & shared, []).append(name)

    def remove(self, name: str, match: Match) -> None:
        value, mask = _bits(match)
        del self._members[mask][name]
        self._ranked.pop(name, None)
        for shared, view in self._views[mask].items():
            view[value & shared].remove(name)
            if not view[value & shared]:
                del view[value & shared]
        if not self._members[mask]:
            del self._members[mask], self._views[mask]
