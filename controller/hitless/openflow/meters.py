"""Meters as OpenFlow 1.3 messages."""

import struct
from collections.abc import Callable, Iterator

from hitless.openflow.flow_stats import known
from hitless.openflow.framework import ofproto
from hitless.openflow.rules import barrier
from hitless.rollout.counters.readings import MeterCount
from hitless.rollout.rules.entries import UNKNOWN, Band, Body, Key, Meter

_HEADER = struct.Struct("!BBHIH")
_METER = struct.Struct("!HI")
_DROP_BAND = struct.Struct("!HHII4x")
_ABOUT_METERS = struct.Struct("!BBHIHH4xI4x")
_COUNTS = struct.Struct("!IH10xQQ8xQQ")
_FIRST_ENTRY = 16
_FLAGS = ofproto.OFPMF_KBPS | ofproto.OFPMF_BURST | ofproto.OFPMF_STATS

EXISTS = ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS


def messages(next_xid: Callable[[], int], key: Meter, body: Band | None) -> bytes:
    """An ADD fails if the meter is there, and a MODIFY if it is not. One after the other cannot."""
    if body is None:
        return _meter_mod(next_xid(), ofproto.OFPMC_DELETE, _METER.pack(0, key.number))
    meter = _meter(key, body)
    add = _meter_mod(next_xid(), ofproto.OFPMC_ADD, meter)
    return add + barrier(next_xid()) + _meter_mod(next_xid(), ofproto.OFPMC_MODIFY, meter)


def _meter_mod(xid: int, command: int, meter: bytes) -> bytes:
    size = _HEADER.size + len(meter)
    return _HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_METER_MOD, size, xid, command) + meter


def _meter(key: Meter, band: Band) -> bytes:
    dropping = _DROP_BAND.pack(ofproto.OFPMBT_DROP, _DROP_BAND.size, *band)
    return _METER.pack(_FLAGS, key.number) + dropping


def list_all(xid: int) -> bytes:
    return _about_all(ofproto.OFPMP_METER_CONFIG, xid)


def count_all(xid: int) -> bytes:
    return _about_all(ofproto.OFPMP_METER, xid)


def _about_all(kind: int, xid: int) -> bytes:
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _ABOUT_METERS.size, xid
    return _ABOUT_METERS.pack(*header, kind, 0, ofproto.OFPM_ALL)


def entries_in(reply: bytes) -> dict[Key, Body] | None:
    found: dict[Key, Body] = {}
    entries = list(_entries(reply, size_at=0))
    for entry in entries:
        key, band = Meter(int.from_bytes(entry[4:8])), Band(*map(int.from_bytes, _words(entry)))
        is_as_ours = entry[2:20] == _meter(key, band)[:18] and not entry[24:]
        found[key] = band if is_as_ours else UNKNOWN
    return found if _FIRST_ENTRY + sum(map(len, entries)) == len(reply) else None


def _words(entry: bytes) -> tuple[bytes, bytes]:
    """The rate and the burst of its first band."""
    return entry[12:16], entry[16:20]


def counts_in(reply: bytes) -> dict[Meter, MeterCount | None]:
    entries = (entry for entry in _entries(reply, size_at=4) if len(entry) == _COUNTS.size)
    return {
        Meter(number): None if None in map(known, counts) else MeterCount(*counts)
        for number, _, *counts in map(_COUNTS.unpack, entries)
    }


def _entries(reply: bytes, size_at: int) -> Iterator[bytes]:
    at = _FIRST_ENTRY
    while 8 <= (size := int.from_bytes(reply[at + size_at : at + size_at + 2])) <= len(reply) - at:
        yield reply[at : at + size]
        at += size
