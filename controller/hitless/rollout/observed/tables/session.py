"""The requests about one switch's table: which to send next, and matching the answers to them.

A switch has at most one request open, so two messages about one entry always have a barrier
between them. In a large table only the changed rules are read back. The others are counted, which
shows whether the write has pushed one out.
"""

from collections.abc import Iterable, Mapping, Set
from math import inf

from hitless.rollout.observed.tables.foreign import ForeignRules
from hitless.rollout.observed.tables.ids import Ids
from hitless.rollout.observed.tables.requests import Counts, Listing, Read, Write
from hitless.rollout.observed.tables.rounding import Rounding
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.observed.tables.writable import writable
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.entries import DROP, UNKNOWN, Body, Key, Meter, Metered, NextHop, Rule
from hitless.rollout.rules.fragments import joined, split
from hitless.rollout.rules.probes import CANARY, ON_EVERY_SWITCH, is_control
from hitless.rollout.settings import Settings

_SECONDS_PER_RULE = 0.002
_REREAD_PAUSE = 0.05
_SMALL_TABLE, _MOST_SINGLY = 100, 8
"""A switch searches its whole table for each rule that is asked for, so only a few are."""


class Session:
    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self._timeout, self._probing = table, settings.timeout, settings.probes
        self.ids, self._rounding = Ids(settings), Rounding(table)
        self.second_table = ForeignRules()
        """Other applications' rules in table 1."""
        self.connected = False
        self.request: Write | Read | None = None
        self.sent_at = self.expected_at = 0.0
        self.last_read = 0
        """The token of the last read that told of other applications' rules."""
        self.audit_at = self._deadline = self._read_back_at = inf
        self._read_after, self._wrote_last = 0, False
        self._can_count, self._count_differs, self._foreign_count = True, False, 0
        self._can_list_foreign = True
        """False once even a listing of other applications' rules alone has been cut short."""
        self._timeouts = 0

    @property
    def hung(self) -> bool:
        return self._timeouts > 0

    def reset(self, connected: bool) -> None:
        """A connection opened or closed."""
        self.connected, self.request, self._timeouts = connected, None, 0
        self.table.reset(connected)

    def read_again(self, audit: bool = False) -> None:
        self._read_after = token()
        if audit and not self.table.unreadable:
            self.audit_at = -inf

    def read_back_now(self) -> None:
        if self.table.unread:
            self._read_back_at = -inf

    # Sending

    @property
    def wake_at(self) -> float:
        if not self.connected:
            return inf
        if self.request:
            return self._deadline
        retry_at = self.table.retry_at if self.table.refused else inf
        return min(self.audit_at, self.table.canary.due_at, self._read_back_at, retry_at)

    def poll(self, now: float) -> Write | Read | None:
        """The request to send now, if any. An overdue one is sent again, under a new token."""
        if not self.connected or (self.request and now < self._deadline):
            return None
        table, overdue = self.table, self.request is not None
        self._timeouts += overdue
        keys = writable(table, now) if table.current and table.differing else []
        to_write = table.current and (keys or now >= table.canary.due_at)
        to_read = self._read_after > self.last_read or now >= self._read_back_at
        # Reads and writes take turns, so that neither starves the other.
        if to_write and not (to_read and self._wrote_last and not overdue):
            self.request, size = table.start_write(keys, token(), now), len(keys)
        elif overdue or to_read or not table.current or now >= self.audit_at:
            read = self._read(now)
            if read.only and table.fragmented:
                read = read._replace(only=tuple(split(dict.fromkeys(read.only))))
            other_kinds = self._needs_other_kinds(read)
            self.request = read._replace(other_kinds=other_kinds, features=not table.current)
            size = len(table.wanted)
        else:
            return None
        self._wrote_last = isinstance(self.request, Write)
        self.sent_at, self.expected_at = now, now + size * _SECONDS_PER_RULE
        # Doubling lets a switch that is merely slow be heard in the end.
        patience = (self._timeout + size * _SECONDS_PER_RULE) * 2 ** min(self._timeouts, 3)
        self._deadline = now + patience
        return self.request

    def _read(self, now: float) -> Read:
        """The cheapest read that tells what must be known now."""
        table, switch = self.table, self.table.switch
        if table.unreadable and not table.current:
            every = {**table.wanted, **table.differing, **table.unread}
            every |= dict.fromkeys(sorted(ON_EVERY_SWITCH))
            return Read(switch, token(), tuple(every), self._can_list_foreign, ports=True)
        if not table.current or now >= self.audit_at:
            return Read(switch, token(), ports=True)
        foreign = self._read_after > self.last_read
        if table.unreadable:
            # No listing and no count will show that a new guard has evicted an older one.
            has_new_guard = any(change.body == DROP for change in table.unread.values())
            guards = (key for key, body in table.wanted.items() if has_new_guard and body == DROP)
            only = tuple(dict.fromkeys([*table.unread, *guards]))
            return Read(switch, token(), only, foreign and self._can_list_foreign)
        if self._is_worth_counting(foreign):
            # That a rule is gone shows in the count.
            only = tuple(key for key, change in table.unread.items() if change.body is not None)
            return Read(switch, token(), only, foreign=False, singly=len(only) <= _MOST_SINGLY)
        return Read(switch, token(), foreign=foreign)

    def _needs_other_kinds(self, read: Read) -> bool:
        """An earlier controller may have left some, so a new connection asks until it is told."""
        table = self.table
        if not table.current:
            return True
        if read.only is None:
            return bool(table.besides_rules or table.unreadable or self.second_table)
        if self._read_after > self.last_read and any(map(_is_next_hop, table.besides_rules)):
            return True  # A flow is about to enter, and table 1 may have a rule that takes it.
        return not table.besides_rules.isdisjoint(table.unread)

    def _is_worth_counting(self, foreign: bool) -> bool:
        if not self._can_count or self._count_differs or self.table.fragmented:
            return False
        if foreign and self.table.foreign:
            return False  # A count cannot show that one of those rules has changed.
        listed = len(self.table.wanted) + (self._foreign_count if foreign else 0)
        return listed > _SMALL_TABLE

    # Answers

    def written(self, number: int, errors: Mapping[Key, str], now: float, patience: float) -> bool:
        """Take a barrier reply, with the errors before it. False if it is late or repeated.

        If many rules are to be read back, that may wait `patience` for further writes.
        """
        request, table = self.request, self.table
        if not isinstance(request, Write) or request.token != number:
            return False
        if table.besides_rules:
            self._rounding.written(own for own in request.changes.items() if own[0] not in errors)
        if table.acknowledged(request, errors, now) and table.unread:
            pause = patience if len(table.unread) > _MOST_SINGLY else 0.0
            self._read_back_at = min(self._read_back_at, now + pause)
        self.request, self._timeouts = None, 0
        return True

    def as_meant(self, number: int, listing: Listing) -> Listing:
        """Without other applications' groups and meters, and without the switch's rounding."""
        request = self.request
        if not (isinstance(request, Read) and request.token == number and request.other_kinds):
            return listing
        if request.features:
            self.ids.features = listing.features
        if listing.fault:
            return listing
        if (
            listing.second_table is not None
            and listing.second_table.digest != self.second_table.digest
        ):
            self.second_table = listing.second_table
        ours = self.ids.ours(listing.ours, self.table.besides_rules)
        return listing._replace(ours=self._rounding.as_written(ours, self.sent_at))

    def listed(
        self, number: int, listing: Listing, spared: Set[Key], now: float
    ) -> list[Key] | None:
        """Take a listing. Returns the entries that unforeseenly differ, or None if it is late."""
        request, table, held = self.request, self.table, listing.ours
        if not isinstance(request, Read) or request.token != number:
            return None
        self.request, self._timeouts = None, 0
        if listing.fault:
            table.unreadable = listing.fault
            if request.only is None:
                self.read_again()  # Other applications' rules may be few enough to be listed.
            else:
                self._can_list_foreign = False
            return []
        if request.only is None:
            table.unreadable, table.was_listed, self._count_differs = "", True, False
            self._can_list_foreign = True
            keys = table.suspects(held, spared)
            if not request.other_kinds:  # Some may have come to be wanted meanwhile.
                keys = [key for key in keys if isinstance(key, Rule)]
        elif table.unreadable or self._counts_agree(listing.counts):
            keys = dict.fromkeys([*self._asked_for(request.only), *table.unread])
        else:
            return []
        if request.foreign:
            self._take_foreign(listing.foreign)
        if request.foreign or table.unreadable or (request.only is not None and not table.foreign):
            self.last_read = number
        if self._probing and (request.only is None or CANARY in request.only):
            table.canary.listed(held, self.sent_at)
        is_first = not table.known
        differing = table.compare(keys, held, self.sent_at, now)
        self._read_back_at = now + _REREAD_PAUSE if table.unread else inf
        if is_first:
            return [key for key in table.differing if not self._is_made_anew(key, held.get(key))]
        return differing

    def _asked_for(self, only: tuple[Key, ...]) -> Iterable[Key]:
        """With each rule in place of its fragments."""
        return (
            joined(dict.fromkeys(only, UNKNOWN), self.table.fragmented)
            if self.table.fragmented
            else only
        )

    def _is_made_anew(self, key: Key, held: Body | None) -> bool:
        """Guards, control rules and meters are worked out at each start, so they are no news."""
        wanted = self.table.wanted.get(key)
        has_a_meter = isinstance(held, Metered) and held.body == wanted
        return DROP in (wanted, held) or is_control(key) or isinstance(key, Meter) or has_a_meter

    def _counts_agree(self, counts: Counts | None) -> bool:
        """If they do not, the next read lists the table."""
        table = self.table
        probe_rules = table.canary.installed + table.canary.has_echo
        probe_rules += len(table.canary.marker_rules)
        differing = {key: held for key, held in table.differing.items() if isinstance(key, Rule)}
        missing = sum(held is None for held in differing.values())
        stray = sum(key not in table.wanted for key in differing)
        rules = len(table.wanted) - sum(key in table.wanted for key in table.besides_rules)
        expected = Counts(rules + probe_rules - missing + stray, self._foreign_count)
        self._can_count = counts is not None
        self._count_differs = counts != expected
        if counts and counts.foreign != expected.foreign:
            self.read_again()
        return counts == expected

    def _take_foreign(self, foreign: ForeignRules) -> None:
        self._foreign_count = foreign.count
        if foreign.digest != self.table.foreign.digest:
            self.table.foreign, self.table.retry_at = foreign, self.sent_at


def _is_next_hop(key: Key) -> bool:
    return isinstance(key, NextHop)
