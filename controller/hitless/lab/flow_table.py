"""One simulated switch's rules and groups, and what they do to a packet."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from hitless.lab.wire import FAST_FAILOVER, IN_PORT, Bucket, Rewrites
from hitless.model.match import ARP, LLDP, PROBE, VLAN_PRESENT, Match
from hitless.rollout.rules.probes import MARKER_SOURCE, MARKER_TARGET

GROUPS, METERS = -1, -2
"""In place of a table's number, or of a priority."""
Key = tuple[int, Match]
"""A rule's priority and match. Rules that test metadata, if only with no bits, are in table 1."""
_Shape = tuple[int, tuple[tuple[str, int], ...]]
Tags = tuple[int, ...]
"""A packet's VLANs, outermost first."""


class Entry(NamedTuple):
    port: int | None
    """None drops the packet, unless the rewrites hand it to table 1 or to a group."""
    cookie: int = 0
    rewrites: Rewrites = ()
    buckets: tuple[Bucket, ...] = ()
    """Of a group, whose type is then in `cookie`."""
    band: tuple[int, int] = 0, 0
    """Of a meter: its kbit/s, and its burst in kbit."""

    def retagged(self, tags: Tags) -> Tags:
        for what, value in self.rewrites:
            if what == "push":
                tags = (0, *tags)
            elif what == "pop":
                tags = tags[1:]
            elif what == "vlan_vid" and tags:
                tags = (value & ~VLAN_PRESENT, *tags[1:])
        return tags


class Output(NamedTuple):
    port: int
    tags: Tags
    metadata: int


def group_key(number: int) -> Key:
    return GROUPS, (("group", number, 2**32 - 1),)


def meter_key(number: int) -> Key:
    return METERS, (("meter", number, 2**32 - 1),)


@lru_cache(maxsize=2**16)
def table_of(key: Key) -> int:
    return key[0] if key[0] < 0 else any(name == "metadata" for name, _, _ in key[1])


class FlowTable:
    def __init__(self) -> None:
        self.entries: dict[Key, Entry] = {}
        self.ports_down: set[int] = set()
        self._shapes = {table: Counter[_Shape]() for table in (0, 1, GROUPS, METERS)}
        self._highest_first: dict[int, list[_Shape]] = {table: [] for table in self._shapes}

    def set(self, key: Key, entry: Entry | None) -> None:
        shape = key[0], tuple((field, mask) for field, _, mask in key[1])
        table = table_of(key)
        shapes, added = self._shapes[table], (entry is not None) - (key in self.entries)
        shapes[shape] += added
        if added and shapes[shape] <= 1:
            self._highest_first[table] = sorted(+shapes, reverse=True)
        if entry is None:
            self.entries.pop(key, None)
        else:
            self.entries[key] = entry

    @property
    def has_more_than_rules(self) -> bool:
        return any(self._highest_first[table] for table in (1, GROUPS, METERS))

    def output(self, packet: dict[str, int]) -> int | None:
        entry = self.lookup(packet)
        return entry.port if entry else None

    def forward(self, in_port: int, tags: Tags, fields: Mapping[str, int]) -> Output | None:
        """Through both tables and the groups. None if the packet is dropped."""
        vlan = VLAN_PRESENT | tags[0] if tags else 0
        entry, metadata = self.lookup({**fields, "in_port": in_port, "vlan_vid": vlan}), 0
        while entry and entry.port is None and entry.rewrites:
            tags, (what, value) = entry.retagged(tags), entry.rewrites[-1]
            if what == "metadata":
                entry, metadata = (
                    self.lookup({**fields, "in_port": in_port, "metadata": value}),
                    value,
                )
            else:
                entry = self._bucket(value) if what == "group" else None
        if entry is None or entry.port is None or entry.port == in_port:
            return None  # Only IN_PORT sends a packet back the way it came.
        port = in_port if entry.port == IN_PORT else entry.port
        return Output(port, entry.retagged(tags), metadata)

    def _bucket(self, number: int) -> Entry | None:
        """If no bucket is live the last is taken, as its packets are lost either way."""
        group = self.entries.get(group_key(number))
        if group is None or not group.buckets:
            return None
        is_watching = group.cookie == FAST_FAILOVER
        live = (b for b in group.buckets if not (is_watching and b.watched in self.ports_down))
        bucket = next(live, group.buckets[-1])
        return Entry(bucket.port, rewrites=bucket.rewrites)

    def lookup(self, packet: dict[str, int]) -> Entry | None:
        key = self.matching(packet)
        return key and self.entries[key]

    def matching(self, packet: dict[str, int]) -> Key | None:
        """The highest rule that matches."""
        for priority, masks in self._highest_first["metadata" in packet]:
            match = tuple([(field, packet.get(field, 0) & mask, mask) for field, mask in masks])
            if (priority, match) in self.entries:
                return priority, match
        return None


@lru_cache(maxsize=2**16)
def is_control(match: Match) -> bool:
    """Whether a rule is for probes, or for hosts that look for their neighbours."""
    fields = {name: value for name, value, _ in match}
    is_for_neighbours = fields.keys() >= {"in_port", "icmpv6_type"}
    is_for_markers = fields in ({"eth_src": MARKER_SOURCE}, {"eth_dst": MARKER_TARGET})
    return is_for_neighbours or is_for_markers or fields.get("eth_type") in (ARP, LLDP, PROBE)


def is_within(match: Match, wider: Match) -> bool:
    """Whether a match tests all that the other does, and in the same way."""
    tests = {name: (value, mask) for name, value, mask in match}
    return all(
        name in tests and tests[name][1] & mask == mask and tests[name][0] & mask == value
        for name, value, mask in wider
    )
