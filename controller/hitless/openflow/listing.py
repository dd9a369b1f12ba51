"""Reading a switch's listing of its rules, and the packets that it hands over.

The framework's parser gives up on a whole reply over one action that it does not know, and takes
seconds over a large table. So the replies are left as bytes, and only what matters is read here.
"""

import struct
from collections.abc import Callable
from functools import lru_cache

from hitless.model.match import FLOW_PRIORITY, LOWEST_FLOW_PRIORITY, Match
from hitless.openflow import features, rules
from hitless.openflow.flow_stats import known, listed_rules, read_match, split
from hitless.openflow.framework import ofproto
from hitless.openflow.kinds import OTHER_KINDS, Kind
from hitless.rollout.counters.readings import CountRules, RuleCount
from hitless.rollout.observed.tables.foreign import ForeignRule, ForeignRules
from hitless.rollout.observed.tables.requests import Counts, Features, Listing, Read
from hitless.rollout.rules.entries import (
    CONTROL_PRIORITY,
    COOKIE,
    UNKNOWN,
    Body,
    Key,
    NextHop,
    Retag,
    Rule,
    RuleBody,
)

_COUNT = struct.Struct("!32xI4x")
_PACKET_IN_MATCH_AT = 24
_CUT_SHORT = "its listing ends inside an entry, as when one of over 64 KiB is not split into parts"
_MOST_REMEMBERED = 2**17
_spellings: dict[Match, bytes] = {}
"""How each match of ours was last listed. Switches put the fields in an order of their own."""


class Reading:
    """The messages that make up one `Read`, and the replies to them so far."""

    def __init__(self, request: Read, next_xid: Callable[[], int]) -> None:
        self.ours: dict[Key, Body] = {}
        self._foreign = ForeignRules()
        self._fault = ""
        self._is_narrow = request.only is not None
        self._unanswered: set[int] = set()
        self._counts: dict[int, int | None] = {}
        """By xid: the number of our rules, and then of all rules."""
        self.has_passed_barrier = False
        messages = []
        self._only = [key for key in request.only or () if isinstance(key, Rule)]
        self._kinds: dict[int, Kind] = {}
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
            messages.append(rules.list_table(xid, self._is_narrow or not request.foreign, match))
        if self._is_narrow and request.foreign:
            for bit in range(64):
                self._unanswered.add(xid := next_xid())
                messages.append(rules.list_foreign(xid, bit))
        if self._is_narrow:
            for ours_only in (True, False):
                self._counts[xid := next_xid()] = None
                messages.append(rules.count_rules(xid, ours_only))
        if request.other_kinds:
            for kind in OTHER_KINDS.values():
                self._unanswered.add(xid := next_xid())
                self._kinds[xid] = kind
                messages.append(kind.list_all(xid))
        self._second_table = ForeignRules() if request.other_kinds else None
        self._features: dict[int, int] = {}
        self._said: dict[int, bytes] = {}
        """By their kind, the features that the switch has told. It need not answer."""
        for kind_of_features in (features.GROUPS, features.METERS) if request.features else ():
            self._features[xid := next_xid()] = kind_of_features
            messages.append(features.request(xid, kind_of_features))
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
        if self._sought is not None and not all(rule in self.ours for rule in self._only):
            self._sought = None  # One is missing, or is spelt in another way.
            for part in self._parts:
                self._take_rules(part)
        ours, every = self._counts.values() or (None, None)
        counts = None if ours is None or every is None else Counts(ours, every - ours)
        most_groups = features.most_groups(self._said.get(features.GROUPS, b""))
        told = Features(most_groups, features.most_meters(self._said.get(features.METERS, b"")))
        return Listing(self.ours, self._foreign, counts, self._fault, told, self._second_table)

    def is_optional(self, xid: int) -> bool:
        """A switch that has no groups, or no second table, may refuse to list them."""
        return xid in self._kinds or xid in self._features

    def refused(self, xid: int, error: str) -> None:
        if xid not in self._unanswered:
            return
        self._unanswered.remove(xid)
        if self.is_optional(xid):
            return
        if self._is_narrow:
            self._counts.clear()  # The table will be listed whole instead.
        else:
            self._fault = f"it refuses to list its rules ({error})"

    def add(self, xid: int, reply: bytes) -> None:
        """Take a count, or one part of a listing."""
        if xid in self._counts and len(reply) == _COUNT.size:
            (self._counts[xid],) = _COUNT.unpack(reply)
        if xid in self._features:
            self._said[self._features[xid]] = reply
        if xid not in self._unanswered:
            return
        if xid in self._kinds:
            if self._kinds[xid] is OTHER_KINDS[NextHop]:
                self._take_second_table(reply)
            entries = self._kinds[xid].entries_in(reply)
            self.ours |= entries or {}
            is_whole = entries is not None
        else:
            self._parts += [reply] if self._sought is not None else []
            is_whole = self._take_rules(reply)
        if not is_whole:
            self._fault = _CUT_SHORT
        elif not reply[11] & ofproto.OFPMPF_REPLY_MORE:
            self._unanswered.remove(xid)

    def _take_rules(self, reply: bytes) -> bool:
        """False if the part ends inside an entry."""
        listed = listed_rules(reply, self._sought)
        for priority, timeouts, cookie, _, _, body in listed or ():
            if cookie == COOKIE:
                rule, action = _our_entry(priority, body)
                self.ours[rule] = UNKNOWN if timeouts else action
            else:
                self._foreign.count += 1
                # It matters only if it could outrank, or be replaced by, one of ours.
                if priority >= LOWEST_FLOW_PRIORITY or priority == CONTROL_PRIORITY:
                    self._foreign.add(_foreign_rule(priority, cookie, body))
        return listed is not None

    def _take_second_table(self, reply: bytes) -> None:
        for priority, _, cookie, _, _, body in listed_rules(reply) or ():
            if cookie != COOKIE and priority >= FLOW_PRIORITY and self._second_table is not None:
                self._second_table.add(_foreign_rule(priority, cookie, body))


def _foreign_rule(priority: int, cookie: int, body: bytes) -> ForeignRule:
    fields, instructions = split(body)
    effect = rules.body_in(None, instructions)
    action = effect if isinstance(effect, int | Retag) else None
    return ForeignRule(priority, read_match(fields), cookie, action)


class Counting:
    """Picking the counts of some rules out of a listing."""

    def __init__(self, request: CountRules) -> None:
        self.token = request.token
        spellings = {_spellings.get(rule.match, b"") for rule in request.rules}
        self._sought = None if b"" in spellings else spellings

    def counts(self, reply: bytes) -> list[RuleCount]:
        """Those in one part of the listing."""
        found = []
        for priority, _, cookie, packets, octets, body in listed_rules(reply, self._sought) or ():
            if cookie == COOKIE and priority != CONTROL_PRIORITY:
                rule, action = _our_entry(priority, body)
                found.append(RuleCount(rule, action, known(packets), known(octets)))
        return found


@lru_cache(maxsize=_MOST_REMEMBERED)
def _our_entry(priority: int, body: bytes) -> tuple[Rule, RuleBody]:
    """The same entries are listed again and again, so each is decoded once."""
    fields, instructions = split(body)
    rule = Rule(priority, _own_match(fields))
    action = rules.body_in(rule, instructions)
    return rule, UNKNOWN if action is None else action


def packet_in(message: bytes) -> tuple[int, bytes]:
    """The port that a packet came in at, or 0 if the switch does not say, and the packet."""
    fields, rest = split(message[_PACKET_IN_MATCH_AT:])
    return _in_port(fields), rest[2:]


@lru_cache(maxsize=2**12)
def _in_port(fields: bytes) -> int:
    return next((value for name, value, _ in read_match(fields) if name == "in_port"), 0)


@lru_cache(maxsize=_MOST_REMEMBERED)
def _own_match(fields: bytes) -> Match:
    if len(_spellings) >= _MOST_REMEMBERED:
        _spellings.clear()
    match = read_match(fields)
    _spellings[match] = fields
    return match
