"""Every switch's table: which of them to poll, when to audit them, and which rules to spare."""

from collections.abc import Iterable
from math import inf

from hitless.rollout.observed.tables.requests import Listing, Read, Write
from hitless.rollout.observed.tables.session import Session
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.rules.entries import UNKNOWN, Body, Key
from hitless.rollout.rules.fragments import has_fragments
from hitless.rollout.settings import Settings
from hitless.rollout.timers import Timers

_AUDITED_A_SECOND = 1000
_ENTRIES_A_STEP = 600
"""Further switches are written in the next step, so that encoding a round holds up no answer."""
_PATIENCE_A_RULE = 0.00003
_CLEAN_AUDITS = 2.5
"""For how many audit periods a rule must stay right before its losses are forgotten."""


class Tables:
    """A table is polled only when something happened to it, or its time has come."""

    def __init__(self, switches: Iterable[str], settings: Settings) -> None:
        self.of = {name: Table(name, settings) for name in switches}
        self.session = {name: Session(table, settings) for name, table in self.of.items()}
        self.patience = 0.0
        """How long a table may wait to be read back."""
        self._audit = settings.audit
        self._size = 0
        """The number of entries that are wanted, on all switches."""
        self._timers = Timers[str]()
        self._stirred: dict[str, None] = {}
        self._spared: set[Key] = set()
        self._spared_fragmented: set[Key] = set()
        self._left_alone: dict[Key, dict[str, None]] = {}

    def stir(self, switch: str) -> Session:
        """The table's session, for a change that may call for a request."""
        self._stirred[switch] = None
        return self.session[switch]

    def want(self, switch: str, key: Key, body: Body | None) -> None:
        table = self.stir(switch).table
        size = len(table.wanted)
        table.want(key, body)
        self._size += len(table.wanted) - size

    def expect_more(self, more: bool) -> None:
        """While more writes are on their way, one listing had better serve several of them."""
        if more:
            self.patience = _PATIENCE_A_RULE * self._size
        elif self.patience and not more:
            self.patience = 0.0
            for switch, table in self.of.items():
                if table.unread:
                    self.stir(switch).read_back_now()

    def spare(self, key: Key) -> None:
        """Leave this rule wherever it is found, as its flow may be using it."""
        self._spared.add(key)
        self._spared_fragmented.update(filter(has_fragments, [key]))

    def stop_removing(self, key: Key) -> None:
        """Spare it also on the switches that still hold it, as they have refused its removal."""
        self.spare(key)
        for switch, table in self.of.items():
            if key not in table.wanted and (held := table.held(key)) not in (None, UNKNOWN):
                table.spared[key] = held
                del table.differing[key]
                table.refused.pop(key, None)
                self._left_alone.setdefault(key, {})[switch] = None
                self.stir(switch)

    def unspare(self, key: Key) -> None:
        """Have the rule removed wherever it was found and is not wanted."""
        self._spared.discard(key)
        self._spared_fragmented.discard(key)
        for switch in self._left_alone.pop(key, ()):
            table = self.stir(switch).table
            table.spared.pop(key, None)
            if key not in table.wanted:
                table.want(key, None)
                table.differing.setdefault(key, UNKNOWN)

    def with_fragments_joined(self, switch: str, listing: Listing) -> Listing:
        return listing._replace(
            ours=self.of[switch].with_fragments_joined(listing.ours, self._spared_fragmented)
        )

    def listed(self, switch: str, number: int, listing: Listing, now: float) -> list[Key] | None:
        """As `Session.listed`."""
        session = self.stir(switch)
        is_first, request = not session.table.current, session.request
        differing = session.listed(number, listing, self._spared, now)
        if differing is None or not isinstance(request, Read):
            return None
        if self._spared:
            self._leave_alone(session.table, listing, is_whole=request.only is None)
        if request.ports:
            period = max(self._audit, self._size / _AUDITED_A_SECOND)
            session.table.losses.forget(before=now - _CLEAN_AUDITS * period)
            if is_first or session.audit_at == -inf:
                # Switches that are read together are spread over the period.
                period *= 1 - 0.9 * (number * 0.618 % 1)
            session.audit_at = now + period
        return differing

    def _leave_alone(self, table: Table, listing: Listing, is_whole: bool) -> None:
        if is_whole and not listing.fault:
            table.spared.clear()
        for key in self._spared.intersection(listing.ours):
            self._left_alone.setdefault(key, {})[table.switch] = None
            if key not in table.wanted and key not in table.differing and key not in table.unread:
                table.spared[key] = listing.ours[key]

    @property
    def wake_at(self) -> float:
        return -inf if self._stirred else self._timers.next_at

    def poll(self, now: float) -> tuple[list[Write | Read], Iterable[str]]:
        """The requests to send, and the switches whose standing may have changed."""
        self._stirred.update(dict.fromkeys(self._timers.take_due(now)))
        requests, switches, entries = [], [], 0
        for name in self._stirred:
            session = self.session[name]
            if request := session.poll(now):
                requests.append(request)
                entries += len(request.changes) if isinstance(request, Write) else 0
            self._timers.set(name, session.wake_at)
            switches.append(name)
            if entries >= _ENTRIES_A_STEP:
                break
        for name in switches:
            del self._stirred[name]
        return requests, switches
