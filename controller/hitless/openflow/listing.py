"""Reading a switch's listing of its rules.

The framework's parser gives up on a whole reply over one action that it does not know, and takes
seconds over a large table. So the replies are left as bytes, and only what matters is read here.
"""

import struct
from functools import lru_cache

from hitless.model.match import FULL, LOWEST_FLOW_PRIORITY, Match
from hitless.openflow import rules
from hitless.openflow.framework import ofproto
from hitless.rollout.seen.foreign import ForeignRule, ForeignRules
from hitless.rollout.seen.rules import CONTROL_PRIORITY, COOKIE, UNKNOWN, Action, Rule

_ENTRY = struct.Struct("!H10xHI6xQ8xQ2xH")
_FIELD = struct.Struct("!HBB")
_FIRST_ENTRY, _MATCH_AT = 16, 48
_NAMES = {
    field.oxm_field: field.name for field in ofproto.oxm_types if field.oxm_type >> 7 == 0x8000
}


class Listing:
    def __init__(self, whole: bool = True) -> None:
        self._whole = whole
        self.ours: dict[Rule, Action] = {}
        self.foreign = ForeignRules()
        """Only those that could outrank, or be replaced by, a rule of ours."""

    def add(self, reply: bytes) -> bool:
        """Take one part. True if it is the last."""
        at = _FIRST_ENTRY
        while at + _ENTRY.size <= len(reply):
            size, priority, timeouts, cookie, _, match_size = _ENTRY.unpack_from(reply, at)
            matters = priority >= LOWEST_FLOW_PRIORITY or priority == CONTROL_PRIORITY
            if self._whole if cookie == COOKIE else matters:
                start = at + _MATCH_AT
                fields = reply[start + 4 : start + match_size]
                actions = reply[start + match_size + -match_size % 8 : at + size]
                if cookie == COOKIE:
                    rule = priority, _own_match(fields)
                    port = None if timeouts else rules.action_in(rule, actions)
                    self.ours[rule] = UNKNOWN if port is None else port
                else:
                    port = rules.action_in(None, actions)
                    self.foreign.add(ForeignRule(priority, read_match(fields), cookie, port))
            at += max(size, _ENTRY.size)
        return not reply[11] & ofproto.OFPMPF_REPLY_MORE


def byte_counts(reply: bytes) -> dict[Rule, int]:
    """Those of our rules in one part of a listing. A switch gives all ones for what it lacks."""
    found, at = {}, _FIRST_ENTRY
    while at + _ENTRY.size <= len(reply):
        size, priority, _, cookie, count, match_size = _ENTRY.unpack_from(reply, at)
        if cookie == COOKIE and count != 2**64 - 1:
            found[priority, _own_match(reply[at + _MATCH_AT + 4 : at + _MATCH_AT + match_size])] = (
                count
            )
        at += max(size, _ENTRY.size)
    return found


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


_own_match = lru_cache(maxsize=2**17)(read_match)
