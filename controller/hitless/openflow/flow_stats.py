"""Taking apart a switch's listing of rules, and the matches in it."""

import struct
from collections.abc import Container

from hitless.model.match import FULL, Match
from hitless.openflow.framework import ofproto

_ENTRY = struct.Struct("!H10xHI6xQQQ2xH")
_FIELD = struct.Struct("!HBB")
_FIRST_ENTRY, _MATCH_AT = 16, 48
_NAMES = {
    field.oxm_field: field.name for field in ofproto.oxm_types if field.oxm_type >> 7 == 0x8000
}

ListedRule = tuple[int, int, int, int, int, bytes]
"""Its priority, timeouts, cookie, packets and bytes, and then its match and instructions."""


def listed_rules(reply: bytes, sought: Container[bytes] | None = None) -> list[ListedRule] | None:
    """Those in one part of a listing, or None if that ends inside one.

    If given, `sought` has the fields of the only matches that are of interest.
    """
    found, at, end, unpack = [], _FIRST_ENTRY, len(reply), _ENTRY.unpack_from
    while at + _ENTRY.size <= end:
        size, priority, timeouts, cookie, packets, octets, match_size = unpack(reply, at)
        start, at = at + _MATCH_AT, at + size
        if size < _MATCH_AT + match_size or at > end:
            return None
        if sought is None or reply[start + 4 : start + match_size] in sought:
            found.append((priority, timeouts, cookie, packets, octets, reply[start:at]))
    return found if at == end else None


def split(body: bytes) -> tuple[bytes, bytes]:
    """The fields of an entry's match, and what comes after it."""
    size = int.from_bytes(body[2:4])
    return body[4:size], body[size + -size % 8 :]


def read_match(fields: bytes) -> Match:
    """Canonical, so that a full mask equals no mask and an empty one no field."""
    found, at = [], 0
    while at + _FIELD.size <= len(fields):
        kind, number, size = _FIELD.unpack_from(fields, at)
        start, at = at + _FIELD.size, at + _FIELD.size + size
        name = _NAMES.get(number >> 1) if kind == 0x8000 else None
        masked = number & 1 and kind != 0xFFFF  # An experimenter's field is taken whole.
        middle = start + size // 2 if masked else at
        mask = FULL.get(name or "") or (1 << 8 * (middle - start)) - 1
        if masked:
            mask &= int.from_bytes(fields[middle:at])
        if mask:
            value = int.from_bytes(fields[start:middle]) & mask
            found.append((name or f"field_{kind:04x}_{number >> 1}", value, mask))
    return tuple(sorted(found))


def known(count: int) -> int | None:
    """A switch gives all ones for a counter that it lacks."""
    return None if count == 2**64 - 1 else count
