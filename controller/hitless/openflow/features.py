"""Asking a switch how many groups, meters and rules it can have."""

import struct
from collections.abc import Iterator

from hitless.openflow.framework import ofproto

GROUPS, METERS = ofproto.OFPMP_GROUP_FEATURES, ofproto.OFPMP_METER_FEATURES
TABLES = ofproto.OFPMP_TABLE_FEATURES
KINDS = GROUPS, METERS, TABLES

_REQUEST = struct.Struct("!BBHIHH4x")
_GROUPS = struct.Struct("!16xII4I")
_METERS = struct.Struct("!16xI")
_TABLE = struct.Struct("!HB57xI")
_FIRST_ENTRY = 16


def request(xid: int, kind: int) -> bytes:
    """With no body, as one for tables would otherwise set their features."""
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _REQUEST.size, xid
    return _REQUEST.pack(*header, kind, 0)


def most_groups(reply: bytes) -> int | None:
    """Of the fast-failover type."""
    return _GROUPS.unpack_from(reply)[2 + ofproto.OFPGT_FF] if len(reply) >= _GROUPS.size else None


def most_meters(reply: bytes) -> int | None:
    return _METERS.unpack_from(reply)[0] if len(reply) >= _METERS.size else None


def table_sizes(reply: bytes) -> Iterator[tuple[int, int]]:
    """Each table in one part of the answer, with the most rules that it holds."""
    at = _FIRST_ENTRY
    while at + _TABLE.size <= len(reply):
        size, table, most = _TABLE.unpack_from(reply, at)
        yield table, most
        at += max(size, _TABLE.size)
