"""Reading a switch's listing of its rules.

The framework's parser gives up on a whole reply over one action that it does not know, and takes
seconds over a large table. So the replies are left as bytes, and only what matters is read here.
"""

import struct
from collections.abc import Callable
from functools import lru_cache

from hitless.model.match import FULL, LOWEST_FLOW_PRIORITY, Match
from hitless.openflow import rules
from hitless.openflow.framework import ofproto
from hitless.rollout.observed.foreign import ForeignRule, ForeignRules
from hitless.rollout.observed.requests import Counts, Listing, Read
from hitless.rollout.rules.entries import CONTROL_PRIORITY, COOKIE, UNKNOWN, Action, Rule

_ENTRY = struct.Struct("!H10xHI6xQ8xQ2xH")
_FIELD = struct.Struct("!HBB")
_COUNT = struct.Struct("!32xI4x")
_FIRST_ENTRY, _MATCH_AT = 16, 48
_CUT_SHORT = "its listing ends inside an entry, as when one of over 64 KiB is not split into parts"
_NAMES = {
    field.oxm_field: field.name for field in ofproto.oxm_types if field.oxm_type >> 7 == 0x8000
}


class Reading:
    """The messages that make up one `Read`, and the replies to them so far."""

    def __init__(self, request: Read, next_xid: Callable[[], int]) -> None:
        self._ours: dict[Rule, Action] = {}
        self._foreign = ForeignRules()
        self._fault = ""
        self._is_narrow = request.only is not None
        self._unanswered: set[int] = set()
        self._counts: dict[int, int | None] = {}
        """By xid: the number of our rules, and then of all rules."""
        self.has_passed_barrier = False
        messages = []
        matches = [()] if request.only is None else [match for _, match in request.only]
        for match in matches:
            self._unanswered.add(xid := next_xid())
            messages.append(rules.list_table(xid, not request.foreign, match))
        for ours_only in (True, False) if self._is_narrow else ():
            self._counts[xid := next_xid()] = None
            messages.append(rules.count_rules(xid, ours_only))
        if request.ports:
            messages.append(rules.list_ports(next_xid()))
        self.data = b"".join(messages)

    @property
    def is_cut_short(self) -> bool:
        return self._fault == _CUT_SHORT

    @property
    def result(self) -> Listing | None:
        """None until it is complete. The barrier shows that the stream is still in step."""
        if not self._fault and (self._unanswered or not self.has_passed_barrier):
            return None
        ours, every = self._counts.values() or (None, None)
        counts = None if ours is None or every is None else Counts(ours, every - ours)
        return Listing(self._ours, self._foreign, counts, self._fault)

    def refused(self, xid: int, error: str) -> None:
        if xid not in self._unanswered:
            return
        self._unanswered.remove(xid)
        if self._is_narrow:
            self._counts.clear()  # The table will be listed whole instead.
        else:
            self._fault = f"it refuses to list its rules ({error})"

    def add(self, xid: int, reply: bytes) -> None:
        """Take a count, or one part of a listing."""
        if xid in self._counts and len(reply) == _COUNT.size:
            (self._counts[xid],) = _COUNT.unpack(reply)
        if xid not in self._unanswered:
            return
        at = _FIRST_ENTRY
        while at + _ENTRY.size <= len(reply):
            size, priority, timeouts, cookie, _, match_size = _ENTRY.unpack_from(reply, at)
            if size < _MATCH_AT + match_size or at + size > len(reply):
                break
            self._foreign.count += cookie != COOKIE
            # Another application's rule matters if it could outrank, or be replaced by, ours.
            if cookie == COOKIE or priority >= LOWEST_FLOW_PRIORITY or priority == CONTROL_PRIORITY:
                start = at + _MATCH_AT
                fields = reply[start + 4 : start + match_size]
                actions = reply[start + match_size + -match_size % 8 : at + size]
                if cookie == COOKIE:
                    rule = priority, _own_match(fields)
                    action = None if timeouts else rules.action_in(rule, actions)
                    self._ours[rule] = UNKNOWN if action is None else action
                else:
                    action = rules.action_in(None, actions)
                    self._foreign.add(ForeignRule(priority, read_match(fields), cookie, action))
            at += size
        if at != len(reply):
            self._fault = _CUT_SHORT
        elif not reply[11] & ofproto.OFPMPF_REPLY_MORE:
            self._unanswered.remove(xid)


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
