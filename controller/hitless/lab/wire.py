"""OpenFlow 1.3 as a switch reads and writes it. It shares no code with the controller's side."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from hitless.model.match import FULL, Match

VERSION = 4
HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY = range(4)
FEATURES_REQUEST, FEATURES_REPLY = 5, 6
PACKET_IN, PORT_STATUS, PACKET_OUT, FLOW_MOD, GROUP_MOD = 10, 12, 13, 14, 15
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = 18, 19, 20, 21
ROLE_REQUEST, ROLE_REPLY, METER_MOD = 24, 25, 29
EQUAL, MASTER, SLAVE = 1, 2, 3
ADD, DELETE_STRICT = 0, 4
MODIFY_GROUP, DELETE_GROUP = MODIFY_METER, DELETE_METER = 1, 2
SELECT, FAST_FAILOVER = 1, 3
AGGREGATE, PORT_STATS, GROUP_DESC, PORT_DESC = 2, 4, 7, 13
METER_STATS, METER_CONFIG = 9, 10
GROUP_FEATURES, METER_FEATURES, TABLE_FEATURES = FEATURES = 8, 11, 12
IN_PORT, TABLE, CONTROLLER, LOCAL, ANY = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF

_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_APPLY, _OUTPUT = map(struct.Struct, ("!HH4x", "!HHIH6x"))
# Each field's number and size in bytes, in the order that keeps prerequisites first.
_FIELDS = {
    "in_port": (0, 4), "metadata": (2, 8), "eth_dst": (3, 6), "eth_src": (4, 6),
    "eth_type": (5, 2),
    "vlan_vid": (6, 2), "vlan_pcp": (7, 1), "ip_dscp": (8, 1), "ip_ecn": (9, 1),
    "ip_proto": (10, 1), "ipv4_src": (11, 4), "ipv4_dst": (12, 4), "tcp_src": (13, 2),
    "tcp_dst": (14, 2), "udp_src": (15, 2), "udp_dst": (16, 2), "sctp_src": (17, 2),
    "sctp_dst": (18, 2), "icmpv4_type": (19, 1), "icmpv4_code": (20, 1), "arp_op": (21, 2),
    "arp_spa": (22, 4), "arp_tpa": (23, 4), "arp_sha": (24, 6), "arp_tha": (25, 6),
    "ipv6_src": (26, 16), "ipv6_dst": (27, 16), "ipv6_flabel": (28, 4), "icmpv6_type": (29, 1),
    "icmpv6_code": (30, 1), "ipv6_nd_target": (31, 16), "ipv6_nd_sll": (32, 6),
    "ipv6_nd_tll": (33, 6), "mpls_label": (34, 4), "mpls_tc": (35, 1), "mpls_bos": (36, 1),
    "pbb_isid": (37, 3), "ipv6_exthdr": (39, 2),
}  # fmt: skip
_NAMES = {number: name for name, (number, _) in _FIELDS.items()}
_PUSH_VLAN, _POP_VLAN, _GROUP, _SET_FIELD = 17, 18, 22, 25
_GOTO_TABLE, _WRITE_METADATA, _APPLY_ACTIONS, _METER = 1, 2, 4, 6
_BUCKET = struct.Struct("!HHII4x")

Rewrites = tuple[tuple[str, int], ...]
"""What a rule does before its output: "push" with an Ethernet type, "pop", or a field to set.

Two of them stand in place of an output: "group" with its id, and "metadata" with the value that is
written before going to table 1. "meter", with its id, comes before all others.
"""


class Bucket(NamedTuple):
    watched: int
    port: int | None
    rewrites: Rewrites = ()


class GroupMod(NamedTuple):
    command: int
    kind: int
    number: int
    buckets: tuple[Bucket, ...] = ()


class FlowMod(NamedTuple):
    command: int
    priority: int
    match: Match
    port: int | None
    cookie: int = 0
    cookie_mask: int = 0
    out_port: int = ANY
    out_group: int = ANY
    rewrites: Rewrites = ()
    table: int = 0


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(VERSION, kind, 8 + len(body), xid) + body


def take_messages(buffer: bytearray) -> Iterator[tuple[int, int, bytes]]:
    """Remove each whole message from the buffer, and yield its type, xid and body."""
    while len(buffer) >= 8:
        _, kind, length, xid = _HEADER.unpack_from(buffer)
        if len(buffer) < length:
            return
        body = bytes(buffer[8:length])
        del buffer[: max(length, 8)]
        yield kind, xid, body


def read_flow_mod(body: bytes) -> FlowMod:
    fixed = _FLOW_MOD.unpack_from(body)
    cookie, mask, table, command, _, _, priority, _, out_port, group, _ = fixed
    match, instructions = _read_match(body[_FLOW_MOD.size :])
    port, rewrites, metadata, meter = None, Rewrites(), 0, Rewrites()
    while instructions:
        kind, length = _APPLY.unpack_from(instructions)
        if kind == _APPLY_ACTIONS:
            port, rewrites = _read_actions(instructions[_APPLY.size : length])
        elif kind == _METER:
            meter = (("meter", int.from_bytes(instructions[4:8])),)
        elif kind == _WRITE_METADATA:
            metadata = int.from_bytes(instructions[8:16]) & int.from_bytes(instructions[16:24])
        elif (kind, instructions[4]) == (_GOTO_TABLE, 1):
            rewrites += (("metadata", metadata),)
        instructions = instructions[length:]
    rewrites = meter + rewrites
    return FlowMod(command, priority, match, port, cookie, mask, out_port, group, rewrites, table)


def read_group_mod(body: bytes) -> GroupMod:
    (command, kind, number), rest, buckets = struct.unpack_from("!HBxI", body), body[8:], []
    while rest:
        length, _, watched, _ = _BUCKET.unpack_from(rest)
        buckets.append(Bucket(watched, *_read_actions(rest[_BUCKET.size : length])))
        rest = rest[length:]
    return GroupMod(command, kind, number, tuple(buckets))


def read_meter_mod(body: bytes) -> tuple[int, int, tuple[int, int]]:
    """The command, the meter's id, and the rate and burst of its band."""
    command, _, number, rate, burst = struct.unpack_from("!HHI4xII", body.ljust(20, b"\0"))
    return command, number, (rate, burst)


def meter_config(number: int, band: tuple[int, int]) -> bytes:
    in_kilobits_with_burst_and_counts, dropping = 0b1101, 1
    head = struct.pack("!HHI", 24, in_kilobits_with_burst_and_counts, number)
    return head + struct.pack("!HHII4x", dropping, 16, *band)


def meter_stats(number: int, counts: tuple[int, ...]) -> bytes:
    return struct.pack("!IH10xQQ8xQQ", number, 56, *counts)


def group_features(most: int) -> bytes:
    all_four_types = 0b1111
    return struct.pack("!II4I16x", all_four_types, 0, *[most] * 4)


def meter_features(most: int) -> bytes:
    dropping, in_kilobits_with_burst_and_counts = 0b10, 0b1101
    return struct.pack("!IIIBB2x", most, dropping, in_kilobits_with_burst_and_counts, 1, 0)


def table_features(table: int, most: int) -> bytes:
    return struct.pack("!HB5x32xQQII", 64, table, 2**64 - 1, 2**64 - 1, 0, most)


def read_selection(body: bytes) -> tuple[int, int, int, Match]:
    """The table, cookie, cookie mask and match by which a request picks rules to list or count."""
    cookie, mask = struct.unpack_from("!QQ", body, 24)
    return body[8], cookie, mask, _read_match(body[40:])[0]


def _read_match(data: bytes) -> tuple[Match, bytes]:
    """The match at the start of the data, and what follows it."""
    length = int.from_bytes(data[2:4])
    return _read_fields(data[4:length]), data[length + -length % 8 :]


@lru_cache(maxsize=2**16)
def _read_fields(data: bytes) -> Match:
    fields, at = [], 0
    while at < len(data):
        name, masked, size = _NAMES[data[at + 2] >> 1], data[at + 2] & 1, data[at + 3]
        middle = at + 4 + (size >> masked)
        tested = int.from_bytes(data[middle : at + 4 + size]) if masked else _full(name)
        if tested:
            fields.append((name, int.from_bytes(data[at + 4 : middle]), tested))
        at += 4 + size
    return tuple(sorted(fields))


@lru_cache(maxsize=2**12)
def _read_actions(actions: bytes) -> tuple[int | None, Rewrites]:
    port, rewrites = None, []
    while actions:
        kind, length, first = struct.unpack_from("!HHH", actions)
        if kind == 0:
            port = int.from_bytes(actions[4:8])
        elif kind == _GROUP:
            rewrites.append(("group", int.from_bytes(actions[4:8])))
        elif kind == _SET_FIELD:
            rewrites.append((_NAMES[actions[6] >> 1], int.from_bytes(actions[8 : 8 + actions[7]])))
        else:
            rewrites.append(({_PUSH_VLAN: "push", _POP_VLAN: "pop"}[kind], first))
        actions = actions[length:]
    return port, tuple(rewrites)


def flow_mod(xid: int, mod: FlowMod) -> bytes:
    owner, anywhere = (mod.cookie, mod.cookie_mask), (ANY, ANY, ANY)
    fixed = _FLOW_MOD.pack(*owner, mod.table, mod.command, 0, 0, mod.priority, *anywhere, 0)
    return message(FLOW_MOD, xid, fixed + _match(mod.match) + _instructions(mod.port, mod.rewrites))


def group_stats(kind: int, number: int, buckets: tuple[Bucket, ...]) -> bytes:
    body = b""
    for watched, port, rewrites in buckets:
        actions = _actions(port, rewrites)
        body += _BUCKET.pack(_BUCKET.size + len(actions), kind == SELECT, watched, ANY) + actions
    return struct.pack("!HBxI", 8 + len(body), kind, number) + body


@lru_cache(maxsize=2**17)
def flow_stats(
    priority: int, match: Match, port: int | None, cookie: int, rewrites: Rewrites, verbose: bool
) -> bytes:
    """One entry of a table's listing. If `verbose`, it spells out full and empty address masks."""
    rest = _match(match, verbose) + _instructions(port, rewrites)
    return (
        struct.pack("!HBxIIHHHH4xQQQ", 48 + len(rest), 0, 0, 0, priority, 0, 0, 0, cookie, 0, 0)
        + rest
    )


def with_counts(entry: bytes, packets: int, octets: int) -> bytes:
    return entry[:32] + struct.pack("!QQ", packets, octets) + entry[48:]


def multipart(xid: int, kind: int, entries: list[bytes], per_part: int) -> bytes:
    starts = range(0, len(entries) or 1, per_part)
    return b"".join(
        message(
            MULTIPART_REPLY,
            xid,
            struct.pack("!HH4x", kind, at != starts[-1]) + b"".join(entries[at : at + per_part]),
        )
        for at in starts
    )


def unsplit_multipart(xid: int, kind: int, entries: list[bytes]) -> bytes:
    """All entries in one message, whose length wraps round if they pass 64 KiB."""
    body = struct.pack("!HH4x", kind, 0) + b"".join(entries)
    return _HEADER.pack(VERSION, MULTIPART_REPLY, (8 + len(body)) % 2**16, xid) + body


def aggregate(rules: int) -> bytes:
    return struct.pack("!16xI4x", rules)


def port(number: int, up: bool, rate: int, name: bytes = b"") -> bytes:
    speed = min(rate // 1000, ANY)
    return struct.pack(
        "!I4x6s2x16s8I", number, b"", name or b"eth%d" % number, 0, not up, 0, 0, 0, 0, speed, speed
    )


def port_stats(number: int, received: int) -> bytes:
    return struct.pack("!I4xQ8xQ80x", number, received, 60 * received)


def packet_in(in_port: int, frame: bytes) -> bytes:
    head = struct.pack("!IHBBQ", ANY, len(frame), 1, 0, 0)
    return message(PACKET_IN, 0, head + _match((("in_port", in_port, ANY),)) + b"\0\0" + frame)


def read_packet_out(body: bytes) -> tuple[int, bytes]:
    """The output port and the frame."""
    return int.from_bytes(body[20:24]), body[16 + int.from_bytes(body[8:10]) :]


@lru_cache(maxsize=2**12)
def _instructions(out_port: int | None, rewrites: Rewrites) -> bytes:
    steps = tuple(step for step in rewrites if step[0] not in ("metadata", "meter"))
    actions = _actions(out_port, steps)
    found = _APPLY.pack(_APPLY_ACTIONS, _APPLY.size + len(actions)) + actions if actions else b""
    if meter := dict(rewrites).get("meter"):
        found = struct.pack("!HHI", _METER, 8, meter) + found
    if (metadata := dict(rewrites).get("metadata")) is not None:
        found += struct.pack("!HH4xQQ", _WRITE_METADATA, 24, metadata, 2**64 - 1)
        found += struct.pack("!HHB3x", _GOTO_TABLE, 8, 1)
    return found


def _actions(out_port: int | None, rewrites: Rewrites) -> bytes:
    actions = b""
    for what, value in rewrites:
        if what == "group":
            actions += struct.pack("!HHI", _GROUP, 8, value)
        elif what in _FIELDS:
            number, size = _FIELDS[what]
            head = struct.pack("!HHHBB", _SET_FIELD, 16, 0x8000, number << 1, size)
            actions += head + value.to_bytes(size).ljust(8, b"\0")
        else:
            actions += struct.pack("!HHH2x", _PUSH_VLAN if what == "push" else _POP_VLAN, 8, value)
    return actions if out_port is None else actions + _OUTPUT.pack(0, 16, out_port, 0xFFFF)


def _full(name: str) -> int:
    return FULL.get(name) or (1 << 8 * _FIELDS[name][1]) - 1


@lru_cache(maxsize=2**16)
def _match(match: Match, verbose: bool = False) -> bytes:
    fields = {name: (value, mask) for name, value, mask in match}
    if verbose and "ipv4_dst" in fields:
        fields.setdefault("ipv4_src", (0, 0))
    body = b""
    for name in sorted(fields, key=_FIELDS.__getitem__):
        (number, size), (value, mask) = _FIELDS[name], fields[name]
        masked = mask != _full(name) or (verbose and name.startswith("ipv4"))
        body += struct.pack("!HBB", 0x8000, number << 1 | masked, size << masked)
        body += value.to_bytes(size) + mask.to_bytes(size) * masked
    return struct.pack("!HH", 1, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)
