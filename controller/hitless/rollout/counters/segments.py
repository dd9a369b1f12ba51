"""Comparing two counters between which packets are split or merged.

With segmentation offload, one switch counts a TCP segment of up to 64 kB as one packet, and the
next counts the dozens that it became on the wire. Receive offload merges them again. Only their
payload is then the same at both.
"""

from collections.abc import Sequence
from typing import NamedTuple

_SHORTEST_HEADERS, _LONGEST_HEADERS = 42, 98
"""Ethernet, IPv4 and UDP; and Ethernet with three tags, IPv6, and TCP with timestamps."""
_PAYLOAD = 1400
_TAG_BYTES = 4
_LARGEST_FRAME = 1600


class Tally(NamedTuple):
    packets: int
    octets: int | None


def can_compare(sent: Tally, arrived: Tally) -> bool:
    """Not if the packets that arrive may have been merged, and only they are counted in bytes."""
    return sent.octets is not None or (arrived.octets or 0) <= _LARGEST_FRAME * arrived.packets


def comparable(sent: Sequence[Tally], arrived: Sequence[Tally]) -> tuple[list[int], list[int]]:
    """Two counters' readings in packets, or else in as many full ones as their payload fills."""
    headers = _headers_to_leave_out(_growth(sent), _growth(arrived)) if sent else None

    def in_units(tally: Tally) -> int:
        if headers is None or tally.octets is None:
            return tally.packets
        return (tally.octets - headers * tally.packets) // _PAYLOAD

    return list(map(in_units, sent)), list(map(in_units, arrived))


def _growth(tallies: Sequence[Tally]) -> Tally:
    first, last = tallies[0], tallies[-1]
    octets = None if first.octets is None or last.octets is None else last.octets - first.octets
    return Tally(last.packets - first.packets, octets)


def _headers_to_leave_out(sent: Tally, arrived: Tally) -> int | None:
    """None if the packets are the same at both. Otherwise it errs towards showing no loss."""
    if not (sent.octets and arrived.octets and sent.packets > 0 and arrived.packets > 0):
        return None
    before, after = sent.octets / sent.packets, arrived.octets / arrived.packets
    margin = 2 * _TAG_BYTES + before / 500
    if after > before + margin and after > 2 * _LONGEST_HEADERS:
        return _LONGEST_HEADERS
    is_split = after < before - margin and arrived.packets > sent.packets
    return _SHORTEST_HEADERS if is_split else None
