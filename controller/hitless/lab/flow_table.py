"""One simulated switch's rules, and what they do to a packet."""

from collections import Counter
from typing import NamedTuple

from hitless.lab.wire import Rewrites
from hitless.model.match import ARP, LLDP, PROBE, VLAN_PRESENT, Match

Key = tuple[int, Match]
Tags = tuple[int, ...]
"""A packet's VLANs, outermost first."""


class Entry(NamedTuple):
    port: int | None
    """None drops the packet."""
    cookie: int = 0
    rewrites: Rewrites = ()

    def retagged(self, tags: Tags) -> Tags:
        for what, value in self.rewrites:
            if what == "push":
                tags = (0, *tags)
            elif what == "pop":
                tags = tags[1:]
            elif what == "vlan_vid" and tags:
                tags = (value & ~VLAN_PRESENT, *tags[1:])
        return tags


class FlowTable:
    def __init__(self) -> None:
        self.entries: dict[Key, Entry] = {}
        self._shapes: Counter[tuple[int, tuple[tuple[str, int], ...]]] = Counter()

    def set(self, key: Key, entry: Entry | None) -> None:
        shape = key[0], tuple((field, mask) for field, _, mask in key[1])
        self._shapes[shape] += (entry is not None) - (key in self.entries)
        if entry is None:
            self.entries.pop(key, None)
        else:
            self.entries[key] = entry

    def output(self, packet: dict[str, int]) -> int | None:
        entry = self.lookup(packet)
        return entry.port if entry else None

    def lookup(self, packet: dict[str, int]) -> Entry | None:
        key = self.matching(packet)
        return key and self.entries[key]

    def matching(self, packet: dict[str, int]) -> Key | None:
        """The highest rule that matches."""
        for priority, masks in sorted(+self._shapes, reverse=True):
            match = tuple((field, packet.get(field, 0) & mask, mask) for field, mask in masks)
            if (priority, match) in self.entries:
                return priority, match
        return None


def is_control(match: Match) -> bool:
    """Whether a rule is for probes, or for hosts that look for their neighbours."""
    fields = {name: value for name, value, _ in match}
    is_for_neighbours = fields.keys() >= {"in_port", "icmpv6_type"}
    return is_for_neighbours or fields.get("eth_type") in (ARP, LLDP, PROBE)


def is_within(match: Match, wider: Match) -> bool:
    """Whether a match tests all that the other does, and in the same way."""
    tests = {name: (value, mask) for name, value, mask in match}
    return all(
        name in tests and tests[name][1] & mask == mask and tests[name][0] & mask == value
        for name, value, mask in wider
    )
