"""Electing one leader among the controllers that share a database.

A term lasts while its lease is renewed, by the database's clock, and while the session that won
it is open. So a leader that is killed or stopped is replaced at once, and a frozen one when its
lease runs out. Safety rests on neither: the term fences every write, here and on the switches.

A term that has been in doubt is never resumed. Its last write may or may not have landed, and
only a new term, which starts from the journal, makes that harmless.
"""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from math import inf
from typing import Any, NamedTuple

from hitless.model.errors import Unavailable
from hitless.store.journal import FORMAT_VERSION, Row, SqlJournal, Statement
from hitless.store.location import DatabaseUrl
from hitless.store.postgres import MARK, Disconnected, Host, Postgres, Session

log = logging.getLogger("hitless")

LEASE = 3.0
HIGHEST_PASSED = 2**62
"""No term is taken to pass a higher number, so that a bigint has room for all later terms."""
_TICK = 0.15
_LEASE_PATIENCE, _JOURNAL_PATIENCE = 2.5, 5.0
_LONGEST_STALL = 60.0

_FROM_NOW = "clock_timestamp() + make_interval(secs => ?)"
# Switches remember terms, so those follow the clock, and still rise after a backup is restored.
_WIN = (
    "WITH won AS (UPDATE {lease} SET "
    "term = greatest(term + 1, ?::bigint + 1, "
    "(extract(epoch FROM clock_timestamp()) * 1000)::bigint), "
    f"leader = ?, expires = {_FROM_NOW}, format = {FORMAT_VERSION} "
    f"WHERE format <= {FORMAT_VERSION} "
    "AND (expires < clock_timestamp() OR pg_try_advisory_xact_lock(term)) RETURNING term) "
    "SELECT term, pg_advisory_lock(term) FROM won"
)
_RENEW = (
    f"UPDATE {{lease}} SET expires = {_FROM_NOW} "
    "WHERE term = ? AND expires > clock_timestamp() RETURNING term"
)
_ADVANCE = (
    f"WITH won AS (UPDATE {{lease}} SET term = ?, expires = {_FROM_NOW} "
    "WHERE term = ? AND expires > clock_timestamp() RETURNING term) "
    "SELECT term, pg_advisory_lock(term), pg_advisory_unlock(?) FROM won"
)
_OPEN = "pid IN (SELECT pid FROM pg_stat_activity)"
_REPORT = (
    "INSERT INTO {controllers} VALUES (pg_backend_pid(), ?, ?, clock_timestamp()) "
    "ON CONFLICT (pid) DO UPDATE SET url = excluded.url, file = excluded.file, seen = excluded.seen"
)
_OTHERS = (
    f"SELECT url, file FROM {{controllers}} WHERE pid <> pg_backend_pid() AND {_OPEN} "
    f"AND seen > {_FROM_NOW} ORDER BY url"
)
_LEADER = "SELECT format, term, CASE WHEN expires > clock_timestamp() THEN leader END FROM {lease}"


class Standing(NamedTuple):
    """What the database last said."""

    term: int = 0
    leader: str | None = None
    """Its REST address, if anyone leads."""
    others: tuple[str, ...] = ()
    differing: tuple[str, ...] = ()
    """Those of the other controllers whose scenario file is not the same as ours."""
    fault: str = ""
    """Why the database says nothing now."""


def win_term(session: Session, seconds: float) -> int | None:
    """Take the lease if it is free, until the session closes or the time is up."""
    (won,) = session.run([(_WIN, (0, None, seconds))])
    return int(won[0][0]) if won else None


def is_led(session: Session) -> bool:
    query = (
        "SELECT expires > clock_timestamp() AND NOT pg_try_advisory_xact_lock(term) FROM {lease}"
    )
    return bool(session.run([(query, ())])[0][0][0])


class Election:
    """It runs on a thread of its own, so that a busy event loop does not cost the lease."""

    def __init__(self, url: DatabaseUrl) -> None:
        """Raises ScenarioError if the database cannot be used."""
        with closing(Session(url, _JOURNAL_PATIENCE)) as session:
            session.prepare()
            session.check_is_not_shared()
            self.file_flows = SqlJournal(Postgres(session)).file_flow_names()
        self._session = Session(url, _LEASE_PATIENCE, session.host)
        self.url, self.standing = url, Standing()
        self.file = ""
        """The digest of this controller's scenario file."""
        self._held, self._given_up = (0, -inf), 0
        self._to_pass = 0, 0
        """A term, and the highest number that a switch remembers above it."""
        self._attended_at, self._abstain_until = time.monotonic(), -inf
        self._stopping = threading.Event()

    @property
    def host(self) -> Host | None:
        """The server that keeps the lease."""
        return self._session.host

    def start(self, address: str, changed: Callable[[], object]) -> None:
        """`changed` is called on the election's thread."""
        self._address, self._changed = address, changed
        self._tick()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Closing the session frees the lease."""
        self._stopping.set()
        self._thread.join(_LEASE_PATIENCE)

    def holds(self, term: int) -> bool:
        """Once false for a term that was won, it stays so."""
        held, until = self._held
        if term == held and time.monotonic() >= until:
            self._given_up = max(self._given_up, term)
        return term == held > self._given_up

    def has_held_since(self, term: int, moment: float) -> bool:
        """Whether the database has renewed the term after that moment of `time.monotonic`."""
        renewed_at = self._held[1] - LEASE
        return self.holds(term) and renewed_at > moment

    def pass_over(self, term: int, remembered: int) -> None:
        """Go straight on to a term above `remembered`, if the database says that `term` lasts."""
        outranked, highest = self._to_pass
        if term != outranked or remembered > highest:
            self._to_pass = term, remembered

    def give_up(self, term: int, abstain: float = 0.0) -> None:
        """End the term, and seek no other for `abstain` seconds."""
        self._given_up = max(self._given_up, term)
        self._abstain_until = time.monotonic() + abstain

    def attend(self) -> None:
        """The event loop shows that it is alive. One that has hung must not keep the lease."""
        self._attended_at = time.monotonic()

    def _run(self) -> None:
        while not self._stopping.wait(_TICK):
            self._tick()
        self._end_term()

    def _end_term(self) -> None:
        self._given_up = max(self._given_up, self._held[0])
        self._held = 0, -inf
        self._session.close()

    def _tick(self) -> None:
        before = self.standing
        try:
            self._take_part()
        except Exception as error:
            self._end_term()
            if not isinstance(error, Unavailable):
                log.exception("internal error")
            self.standing = Standing(before.term, fault=str(error))
        if self.standing != before:
            self._changed()

    def _take_part(self) -> None:
        self._session.connect()  # This may take longer than a lease lasts, so it is not timed.
        began = time.monotonic()
        fit = self._abstain_until <= began < self._attended_at + _LONGEST_STALL
        if (term := self._held[0]) and not (fit and self.holds(term)):
            self._end_term()
            self._session.connect()
            term, began = 0, time.monotonic()
        won, lease, others, mark = self._session.run(
            [
                self._bid(term) if fit else ("SELECT 1 WHERE false", ()),
                (_LEADER, ()),
                (_REPORT, (self._address, self.file)),
                (_OTHERS, (-LEASE,)),
                MARK,
            ]
        )
        self._session.check_mark(mark)
        self._session.check_format(lease)
        if won and not term:
            self._session.run([(f"DELETE FROM {{controllers}} WHERE NOT {_OPEN}", ())])
        if won:
            self._held = won[0][0], began + LEASE
        elif term:
            self._end_term()
        differing = tuple(url for url, file in others if file != self.file)
        _, latest, leader = lease[0]
        self.standing = Standing(latest, leader, tuple(url for url, _ in others), differing)

    def _bid(self, term: int) -> Statement:
        """The statement that wins, keeps or advances the lease. `term` is 0 if none is held."""
        if not term:
            # A restored database may have forgotten terms that this controller has held.
            return _WIN, (self._given_up, self._address, LEASE)
        outranked, remembered = self._to_pass
        if outranked == term:
            return _ADVANCE, (remembered + 1, LEASE, term, term)
        return _RENEW, (LEASE, term)


class TermTables(Postgres):
    """The leader's way to the tables. `wait` runs a call while the event loop goes on."""

    def __init__(self, election: Election, term: int, wait: Callable[..., Any]) -> None:
        super().__init__(Session(election.url, _JOURNAL_PATIENCE, election.host), term)
        self._election, self._wait = election, wait

    def read(self, *queries: Statement) -> list[list[Row]]:
        found: list[list[Row]] = self._wait(partial(self._in_term, partial(super().read, *queries)))
        return found

    def write(self, statements: Sequence[Statement]) -> None:
        self._wait(partial(self._in_term, partial(super().write, statements)))

    def _in_term(self, call: Callable[[], object]) -> object:
        if not self._election.holds(self.term):
            raise Unavailable(self._election.standing.fault or "this controller no longer leads")
        self._session.close_if_ended()
        try:
            return call()
        except Disconnected:
            self._election.give_up(self.term)
            raise

    def close(self) -> None:
        self._wait(self._session.close)
