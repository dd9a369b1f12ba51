"""Reading a switch's listing of its rules, and the packets that it hands over.

The framework's parser gives up on a whole reply over one action that it does not know, and takes
seconds over a large table. So the replies are left as bytes, and only what matters is read here.
"""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache

from hitless.model.match import FULL, LOWEST_FLOW_PRIORITY, Match
from hitless.openflow import rules
from hitless.openflow.framework import ofproto
from hitless.rollout.observed.tables.foreign import ForeignRule, ForeignRules
from hitless.rollout.observed.tables.requests import Counts, Listing, Read
from hitless.rollout.rules.entries import CONTROL_PRIORITY, COOKIE, UNKNOWN, Action, Rule

_ENTRY = struct.Struct("!H10xHI6xQ8xQ2xH")
_FIELD = struct.Struct("!HBB")
_COUNT = struct.Struct("!32xI4x")
_FIRST_ENTRY, _MATCH_AT = 16, 48
_PACKET_IN_MATCH_AT = 24
_NO_COUNT = 2**64 - 1
_CUT_SHORT = "its listing ends inside an entry, as when one of over 64 KiB is not split into parts"
_NAMES = {
    field.oxm_field: field.name for field in ofproto.oxm_types if field.oxm_type >> 7 == 0x8000
}
_MOST_REMEMBERED = 2**17
_spellings: dict[Match, bytes] = {}
"""How each match of ours was last listed. Switches put the fields in an order of their own."""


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
        self._only = request.only or ()
        self._sought: set[bytes] | None = None
        """The matches to pick out of a listing, as the switch is expected to spell them."""
        self._parts: list[bytes] = []
        matches: list[Match] = [()]
        if self._is_narrow and request.singly:
            matches = [match for _, match in self._only]
        elif self._is_narrow:
            self._sought = {_spellings.get(match, b"") for _, match in self._only}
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
        if self._sought is not None and not all(rule in self._ours for rule in self._only):
            self._sought = None  # One is missing, or is spelt in another way.
            for part in self._parts:
                self._take_entries(part)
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
        if self._sought is not None:
            self._parts.append(reply)
        if not self._take_entries(reply):
            self._fault = _CUT_SHORT
        elif not reply[11] & ofproto.OFPMPF_REPLY_MORE:
            self._unanswered.remove(xid)

    def _take_entries(self, reply: bytes) -> bool:
        """False if the part ends inside an entry."""
        at, end, sought = _FIRST_ENTRY, len(reply), self._sought
        while at + _ENTRY.size <= end:
            size, priority, timeouts, cookie, _, match_size = _ENTRY.unpack_from(reply, at)
            start, at = at + _MATCH_AT, at + size
            if size < _MATCH_AT + match_size or at > end:
                return False
            if sought is not None and reply[start + 4 : start + match_size] not in sought:
                continue
            body = reply[start:at]
            if cookie == COOKIE:
                rule, action = _our_entry(priority, body)
                self._ours[rule] = UNKNOWN if timeouts else action
            else:
                self._foreign.count += 1
                # It matters only if it could outrank, or be replaced by, one of ours.
                if priority >= LOWEST_FLOW_PRIORITY or priority == CONTROL_PRIORITY:
                    fields, instructions = _split(body)
                    match = read_match(fields)
                    effect = rules.action_in(None, instructions)
                    self._foreign.add(ForeignRule(priority, match, cookie, effect))
        return at == end


class Counting:
    """Picking the byte counts of some rules out of a listing of all of ours."""

    def __init__(self, xid: int, counted: Iterable[Rule]) -> None:
        self.xid = xid
        spellings = {_spellings.get(rule.match, b"") for rule in counted}
        self._sought = None if b"" in spellings else spellings

    def counts(self, reply: bytes) -> list[tuple[Rule, int]]:
        """Those in one part of the listing. A switch gives all ones for what it lacks."""
        found, at, end, sought = [], _FIRST_ENTRY, len(reply), self._sought
        while at + _ENTRY.size <= end:
            size, priority, _, cookie, count, match_size = _ENTRY.unpack_from(reply, at)
            start, at = at + _MATCH_AT, at + size
            if size < _MATCH_AT + match_size or at > end:
                break
            if sought is not None and reply[start + 4 : start + match_size] not in sought:
                continue
            if cookie == COOKIE and priority != CONTROL_PRIORITY and count != _NO_COUNT:
                found.append((_our_entry(priority, reply[start:at])[0], count))
        return found


@lru_cache(maxsize=_MOST_REMEMBERED)
def _our_entry(priority: int, body: bytes) -> tuple[Rule, Action]:
    """The same entries are listed again and again, so each is decoded once."""
    fields, instructions = _split(body)
    rule = Rule(priority, _own_match(fields))
    action = rules.action_in(rule, instructions)
    return rule, UNKNOWN if action is None else action


def _split(body: bytes) -> tuple[bytes, bytes]:
    """The fields of an entry's match, and the instructions after it."""
    size = int.from_bytes(body[2:4])
    return body[4:size], body[size + -size % 8 :]


def packet_in(message: bytes) -> tuple[int, bytes]:
    """The port that a packet came in at, or 0 if the switch does not say, and the packet."""
    fields, rest = _split(message[_PACKET_IN_MATCH_AT:])
    return _in_port(fields), rest[2:]


@lru_cache(maxsize=2**12)
def _in_port(fields: bytes) -> int:
    return next((value for name, value, _ in read_match(fields) if name == "in_port"), 0)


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


@lru_cache(maxsize=_MOST_REMEMBERED)
def _own_match(fields: bytes) -> Match:
    if len(_spellings) >= _MOST_REMEMBERED:
        _spellings.clear()
    match = read_match(fields)
    _spellings[match] = fields
    return match
