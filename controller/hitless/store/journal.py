"""Flows, drains and jobs in SQL. Whatever a write has returned from survives a crash."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, starmap
from typing import Any, Protocol

from hitless.model.bulk import bulk
from hitless.model.errors import HitlessError
from hitless.rollout.conditions import KEPT_FOR, Span
from hitless.rollout.history import HistoryEvent, Shelf
from hitless.rollout.intent.jobs import ENDED, Job
from hitless.rollout.intent.services import Service
from hitless.rollout.records import Batch, Stored
from hitless.store import rows

FORMAT_VERSION = 7
HISTORY = 1000
"""The ended jobs that are kept of each class, so that heals cannot push out users' reroutes."""
EVENTS = 10_000
"""The events that are kept on each shelf."""
SPANS = 100_000
"""The rows that the record of outages keeps, unless they are too old."""
_TRIM_EVERY = 100

Row = tuple[Any, ...]
Statement = tuple[str, Sequence[object]]
"""SQL with a `?` for each value, and each table's name in braces."""

TABLES = {
    "flows": ("name, flow, installed, loose", "rowid"),
    "file_flows": ("name, flow", "rowid"),
    "drains": ("id, drain", "rowid"),
    "jobs": ("id, key, listed, ended, progress", "number"),
    "work": ("id, work", "id"),
    "leftovers": ("id, leftover", "id"),
    "switches": ("dpid, name", "dpid"),
    "services": ("name, service", "name"),
    "bypasses": ("id, bypass", "id"),
    "windows": ("id, booking", "id"),
    "borrowed_ids": ("id, switch", "id"),
    "events": ("id, shelf, flows, event", "id"),
    "conditions": ("id, condition", "id"),
    "spans": ("id, began, ended, flows, span", "id"),
}
"""Each table's columns, and the order of its rows."""

ADDED_IN = {
    "leftovers": 3,
    "switches": 3,
    "services": 4,
    "bypasses": 4,
    "windows": 5,
    "events": 5,
    "borrowed_ids": 6,
    "conditions": 7,
    "spans": 7,
}
_ASKED_FOR, _HEALS = 1, 2  # The classes of job that are listed.
_ROWS_AT_ONCE = 150
_NAMES_THE_FLOW = " AND replace(flows, ?, '') <> flows"


class Damaged(HitlessError):
    """A stored row cannot be decoded."""


class Database(Protocol):
    without_plan: str
    """An expression for the column `work`, with its plan, changes and paths left empty."""
    time_of_event: str
    """An expression for the time in the column `event`."""

    def read(self, *queries: Statement) -> list[list[Row]]:
        """Each query's rows, all as of one moment."""

    def write(self, statements: Sequence[Statement]) -> None:
        """All of them, durably, or Unavailable."""


class SqlJournal:
    def __init__(self, database: Database, stored: Stored | None = None) -> None:
        """`stored` is what it holds, if that has just been read."""
        self._db, self._stored = database, stored

    def load(self) -> Stored:
        stored, self._stored = self._stored, None
        with bulk():
            return stored or self._read_all()

    def _read_all(self) -> Stored:
        tables = "flows", "file_flows", "drains", "leftovers", "switches", "services", "bypasses"
        *others, windows, borrowed_ids, conditions, jobs, (last_ids,) = self._db.read(
            *map(_all_of, (*tables, "windows", "borrowed_ids", "conditions")),
            (_jobs("WHERE ended = 0 ORDER BY number"), ()),
            ("SELECT (SELECT max(id) FROM {events}), (SELECT max(id) FROM {spans})", ()),
        )
        flows, file_flows, drains, leftovers, switches, services, bypasses = others
        try:
            placements = {name: rows.read_placement(*row) for name, *row in flows}
            # Most flows are still as the file gave them, and at home.
            known = {text: placements[name].flow for name, text, *_ in flows}
            return Stored(
                placements,
                {name: known.get(text) or rows.read_flow(text) for name, text in file_flows},
                {name: rows.read_drain(text) for name, text in drains},
                [rows.read_job(*row) for row in jobs],
                {key: rows.read_leftover(text) for key, text in leftovers},
                {int(dpid, 16): name for dpid, name in switches},
                {name: Service(known.get(text) or rows.read_flow(text)) for name, text in services},
                {key: rows.read_bypass(text) for key, text in bypasses},
                {key: rows.read_window(text) for key, text in windows},
                [key for key, _ in borrowed_ids],
                last_ids[0] or 0,
                dict(starmap(rows.read_condition, conditions)),
                last_ids[1] or 0,
            )
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise Damaged(f"a stored row cannot be read: {error}") from None

    def file_flow_names(self) -> set[str]:
        return set(self._column("SELECT name FROM {file_flows}"))

    def fetch(
        self, name: str, with_plan: bool = True, give_way: Callable[[], None] = lambda: None
    ) -> Job | None:
        query = _jobs("WHERE id = ?", "work" if with_plan else self._db.without_plan)
        (found,) = self._db.read((query, [name]))
        return rows.read_job(*found[0], give_way=give_way) if found else None

    def id_with_key(self, key: str) -> str | None:
        return next(iter(self._column("SELECT id FROM {jobs} WHERE key = ?", key)), None)

    def history(self, limit: int, before: str | None) -> list[str]:
        query, values = "SELECT id FROM {jobs} WHERE listed > 0", []
        if before is not None:
            query, values = (
                query + " AND number < (SELECT number FROM {jobs} WHERE id = ?)",
                [before],
            )
        return self._column(f"{query} ORDER BY number DESC LIMIT ?", *values, limit)

    def events(
        self,
        limit: int,
        flow: str | None,
        before: int | None = None,
        after: int | None = None,
        period: tuple[float, float] | None = None,
    ) -> list[HistoryEvent]:
        query = "SELECT id, flows, event FROM {events} WHERE id > ? AND id < ?"
        values: list[object] = [after or 0, before or 2**62]
        if flow is not None:
            query += _NAMES_THE_FLOW
            values.append(rows.among_names(flow))
        if period:
            query += f" AND {self._db.time_of_event} BETWEEN ? AND ?"
            values += period
        query += f" ORDER BY id {'DESC' if after is None else 'ASC'} LIMIT ?"
        return [rows.read_event(*row) for row in self._db.read((query, [*values, limit]))[0]]

    def spans(
        self, period: tuple[float, float], flow: str | None, before: int
    ) -> tuple[Iterable[Span], float]:
        query = "SELECT began, ended, flows, span FROM {spans} "
        query += "WHERE ended >= ? AND began <= ? AND id < ?" + _NAMES_THE_FLOW * (flow is not None)
        values = [*period, before, *([] if flow is None else [rows.among_names(flow)])]
        oldest = "SELECT ended FROM {spans} WHERE id = (SELECT max(id) FROM {spans}) - ?"
        found, at_the_limit = self._db.read((query, values), (oldest, [SPANS - 1]))
        return starmap(rows.read_span, found), at_the_limit[0][0] if at_the_limit else 0.0

    def _column(self, query: str, *values: object) -> list[str]:
        return [value for (value,) in self._db.read((query, values))[0]]

    def write(self, batch: Batch, give_way: Callable[[], None] = lambda: None) -> None:
        self._stored = None
        size = len(batch.flows) + sum(len(job.changes) for job, work in batch.jobs if work)
        pause = give_way if size > _ROWS_AT_ONCE else lambda: None
        statements = []
        for statement in chain(
            _job_changes(batch, pause), _flow_changes(batch), _new_events(batch), _outages(batch)
        ):
            statements.append(statement)
            pause()
        self._db.write(statements)

    # Copying

    def is_empty(self) -> bool:
        return not any(self._db.read(*((f"SELECT 1 FROM {{{t}}} LIMIT 1", ()) for t in TABLES)))

    def dump(self, version: int = FORMAT_VERSION) -> dict[str, list[Row]]:
        """The tables that a database of an older format `version` lacks come out empty."""
        tables = [table for table in TABLES if version >= ADDED_IN.get(table, 1)]
        found = dict(zip(tables, self._db.read(*map(_all_of, tables)), strict=True))
        return {table: found.get(table, []) for table in TABLES}

    def replace_with(self, dump: Mapping[str, Sequence[Row]]) -> None:
        self._stored = None
        emptying: list[Statement] = [(f"DELETE FROM {{{table}}}", ()) for table in TABLES]
        self._db.write(emptying + [s for table in TABLES for s in _put(table, dump[table])])


def _all_of(table: str) -> Statement:
    columns, order = TABLES[table]
    return f"SELECT {columns} FROM {{{table}}} ORDER BY {order}", ()


def _jobs(clause: str, work: str = "work") -> str:
    return f"SELECT id, key, progress, {work} FROM {{jobs}} JOIN {{work}} USING (id) {clause}"


def _job_changes(batch: Batch, pause: Callable[[], None]) -> Iterator[Statement]:
    jobs = [
        (job.id, job.key, _class_of(job), int(job.state in ENDED), rows.progress_text(job))
        for job, _ in batch.jobs
    ]
    yield from _put("jobs", jobs, "ended", "progress")
    work = [(job.id, rows.work_text(job, pause)) for job, with_work in batch.jobs if with_work]
    yield from _put("work", work, "work")
    # A job that has only just ended stays, however old it is, as its client may be waiting.
    fresh = {name: listed for name, _, listed, ended, _ in jobs if ended}
    ended = "FROM {jobs} WHERE ended = 1 AND listed = ?"
    for listed in set(fresh.values()):
        yield (
            f"DELETE {ended} AND id NOT IN ({_marks(len(fresh))}) "
            f"AND number <= (SELECT number {ended} ORDER BY number DESC LIMIT 1 OFFSET ?)",
            [listed, *fresh, listed, HISTORY],
        )


def _new_events(batch: Batch) -> Iterator[Statement]:
    yield from _put("events", map(rows.event_row, batch.events.values()), "shelf", "flows", "event")
    for shelf in Shelf if any(number % _TRIM_EVERY == 0 for number in batch.events) else ():
        own = "FROM {events} WHERE shelf = ?"
        oldest = f"SELECT id {own} ORDER BY id DESC LIMIT 1 OFFSET ?"
        yield f"DELETE {own} AND id <= ({oldest})", [int(shelf), int(shelf), EVENTS]


def _outages(batch: Batch) -> Iterator[Statement]:
    keys = {rows.subject_text(subject): own for subject, own in batch.conditions.items()}
    yield from _replace("conditions", dict.fromkeys(k for k, own in keys.items() if not own))
    conditions = ((key, rows.condition_text(own)) for key, own in keys.items() if own)
    yield from _put("conditions", conditions, "condition")
    yield from _put("spans", starmap(rows.span_row, batch.spans.items()), "span")
    if batch.spans:
        newest = max(batch.spans)
        too_old = batch.spans[newest].end - KEPT_FOR
        yield "DELETE FROM {spans} WHERE id <= ? OR ended < ?", [newest - SPANS, too_old]


def _class_of(job: Job) -> int:
    return _HEALS if job.request.kind == "heal" else _ASKED_FOR * job.request.is_reroute


def _flow_changes(batch: Batch) -> Iterator[Statement]:
    placed = (rows.placement_row(placement) for placement in batch.flows.values() if placement)
    gone = [(name,) for name, placement in batch.flows.items() if not placement]
    yield from _for_rows("DELETE FROM {flows} WHERE name IN (", gone, ")")
    yield from _put("flows", placed, "flow", "installed", "loose")
    ended = [(name,) for name, service in batch.services.items() if not service]
    yield from _for_rows("DELETE FROM {services} WHERE name IN (", ended, ")")
    services = ((s.name, rows.flow_text(s.flow)) for s in batch.services.values() if s)
    yield from _put("services", services, "service")
    yield from _replace("drains", {n: d and rows.drain_text(d) for n, d in batch.drains.items()})
    leftovers = {key: old and rows.leftover_text(old) for key, old in batch.leftovers.items()}
    yield from _replace("leftovers", leftovers)
    bypasses = {key: new and rows.bypass_text(new) for key, new in batch.bypasses.items()}
    yield from _replace("bypasses", bypasses)
    yield from _replace("windows", {n: w and rows.window_text(w) for n, w in batch.windows.items()})
    yield from _replace("borrowed_ids", batch.borrowed_ids)
    # A dpid has 64 bits, which SQL's integers cannot all hold.
    yield from _replace("switches", {f"{d:016x}": name for d, name in batch.switches.items()})
    if batch.file_flows is not None:
        yield "DELETE FROM {file_flows}", ()
        yield from _put("file_flows", [(f.name, rows.flow_text(f)) for f in batch.file_flows])


def _replace(table: str, values: Mapping[str, str | None]) -> Iterator[Statement]:
    """Set the rows of a table with two columns. None deletes."""
    key = TABLES[table][0].partition(",")[0]
    yield from _for_rows(f"DELETE FROM {{{table}}} WHERE {key} IN (", [(k,) for k in values], ")")
    yield from _put(table, [(k, text) for k, text in values.items() if text is not None])


def _put(table: str, values: Iterable[Row], *changing: str) -> Iterator[Statement]:
    """Add rows. One whose first column is there already keeps its place, and takes `changing`."""
    columns = TABLES[table][0]
    changes = ", ".join(f"{column} = excluded.{column}" for column in changing)
    tail = f" ON CONFLICT ({columns.partition(',')[0]}) DO UPDATE SET {changes}" * bool(changing)
    return _for_rows(f"INSERT INTO {{{table}}} ({columns}) ", values, tail)


def _for_rows(head: str, values: Iterable[Row], tail: str) -> Iterator[Statement]:
    remaining = iter(values)
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        marks = ", ".join([f"({_marks(len(some[0]))})"] * len(some))
        yield f"{head}VALUES {marks}{tail}", [value for row in some for value in row]


def _marks(number: int) -> str:
    return ", ".join("?" * number)
