"""Flows, drains and jobs in SQLite. Whatever a transaction wrote survives a crash."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hitless.model.errors import Unavailable
from hitless.model.flow import Flow
from hitless.rollout import records
from hitless.rollout.jobs import ENDED, Drain, Job

APPLICATION_ID = 0x4869746C
FORMAT_VERSION = 1
HISTORY = 1000

SCHEMA = f"""
BEGIN;
CREATE TABLE flows (name TEXT PRIMARY KEY, flow TEXT NOT NULL, installed INTEGER NOT NULL);
CREATE TABLE file_flows (name TEXT PRIMARY KEY, flow TEXT NOT NULL);
CREATE TABLE drains (id TEXT PRIMARY KEY, drain TEXT NOT NULL);
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    key TEXT UNIQUE,
    listed INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    progress TEXT NOT NULL
);
CREATE INDEX jobs_by_age ON jobs (ended, listed, number);
CREATE TABLE work (id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE, work TEXT NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

_WITHOUT_PLAN = "json_set(work, '$.plan', NULL, '$.changes', json('{}'), '$.paths', json('{}'))"


class Stored(NamedTuple):
    flows: dict[str, Flow]
    pending: set[str]
    """The flows that are not on the switches yet."""
    file_flows: dict[str, Flow]
    """The scenario file's flows when it was last read, to tell its edits from the API's."""
    drains: dict[str, Drain]
    jobs: list[Job]
    """Those that have not ended, oldest first."""


class Journal:
    def __init__(self, connection: sqlite3.Connection) -> None:
        """The connection must be in autocommit mode."""
        self._db = connection
        self._db.execute("PRAGMA foreign_keys = ON")

    def load(self) -> Stored:
        query = self._db.execute
        flows = query("SELECT name, flow, installed FROM flows ORDER BY rowid").fetchall()
        return Stored(
            {name: records.read_flow(text) for name, text, _ in flows},
            {name for name, _, installed in flows if not installed},
            {n: records.read_flow(text) for n, text in query("SELECT name, flow FROM file_flows")},
            {n: records.read_drain(t) for n, t in query("SELECT * FROM drains ORDER BY rowid")},
            self._jobs("WHERE ended = 0 ORDER BY number"),
        )

    def job(self, name: str) -> Job | None:
        return next(iter(self._jobs("WHERE id = ?", name)), None)

    def job_with_key(self, key: str) -> Job | None:
        return next(iter(self._jobs("WHERE key = ?", key)), None)

    def history(self, limit: int, before: str | None, plans: bool) -> list[Job]:
        """Reroutes, newest first, starting after the one named by `before`."""
        older = "(? IS NULL OR number < (SELECT number FROM jobs WHERE id = ?))"
        clause = f"WHERE listed AND {older} ORDER BY number DESC LIMIT ?"
        return self._jobs(clause, before, before, limit, work="work" if plans else _WITHOUT_PLAN)

    def _jobs(self, clause: str, *values: object, work: str = "work") -> list[Job]:
        query = f"SELECT id, key, progress, {work} FROM jobs JOIN work USING (id) {clause}"
        return [records.read_job(*row) for row in self._db.execute(query, values)]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the writes inside, durably, or none of them and Unavailable."""
        try:
            self._db.execute("BEGIN IMMEDIATE")
            yield
            self._db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise Unavailable(
                f"the state file cannot be written ({error}). Free some disk space"
            ) from None
        finally:
            if self._db.in_transaction:
                with suppress(sqlite3.Error):
                    self._db.execute("ROLLBACK")

    def put_job(self, job: Job, with_work: bool = False) -> None:
        ended, listed = job.state in ENDED, job.request.is_reroute
        self._db.execute(
            "INSERT INTO jobs (id, key, listed, ended, progress) VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (id) DO UPDATE SET ended = excluded.ended, progress = excluded.progress",
            (job.id, job.key, listed, ended, records.progress_text(job)),
        )
        if with_work:
            self._db.execute("REPLACE INTO work VALUES (?, ?)", (job.id, records.work_text(job)))
        if ended:
            self._db.execute(
                "DELETE FROM jobs WHERE number IN (SELECT number FROM jobs "
                "WHERE ended = 1 AND listed = ? ORDER BY number DESC LIMIT -1 OFFSET ?) "
                "AND id != ?",
                (listed, HISTORY, job.id),
            )

    def put_flow(self, flow: Flow, installed: bool = True) -> None:
        self._db.execute(
            "INSERT INTO flows VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET flow = excluded.flow, installed = excluded.installed",
            (flow.name, records.flow_text(flow), installed),
        )

    def delete_flow(self, name: str) -> None:
        self._db.execute("DELETE FROM flows WHERE name = ?", (name,))

    def put_file_flows(self, flows: list[Flow]) -> None:
        self._db.execute("DELETE FROM file_flows")
        rows = ((flow.name, records.flow_text(flow)) for flow in flows)
        self._db.executemany("INSERT INTO file_flows VALUES (?, ?)", rows)

    def put_drain(self, drain: Drain) -> None:
        self._db.execute("INSERT INTO drains VALUES (?, ?)", (drain.id, records.drain_text(drain)))

    def delete_drain(self, name: str) -> None:
        self._db.execute("DELETE FROM drains WHERE id = ?", (name,))
