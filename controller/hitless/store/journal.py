"""Flows, drains and jobs in SQLite. Whatever a write has returned from survives a crash."""

import json
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from hitless.model.errors import Unavailable
from hitless.rollout.jobs import ENDED, Job
from hitless.rollout.records import Batch, Stored
from hitless.store import rows

APPLICATION_ID = 0x4869746C
HISTORY = 1000
"""The ended jobs that are kept of each class, so that heals cannot push out users' reroutes."""

_ASKED_FOR, _HEALS = 1, 2  # The classes of job that are listed.

_UPGRADES = (
    f"""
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
    CREATE TABLE work (
        id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE, work TEXT NOT NULL
    );
    PRAGMA application_id = {APPLICATION_ID};
    """,
    "ALTER TABLE flows ADD COLUMN loose TEXT NOT NULL DEFAULT '[]';",
)
FORMAT_VERSION = len(_UPGRADES)

_WITHOUT_PLAN = "json_set(work, '$.plan', NULL, '$.changes', json('{}'), '$.paths', json('{}'))"
_CURES = {
    "SQLITE_FULL": "Free some disk space",
    "SQLITE_IOERR": "Check the disk, and that it has space",
    "SQLITE_READONLY": "Let the controller write to it and to its folder",
    "SQLITE_CANTOPEN": "Let the controller write to it and to its folder",
    "SQLITE_BUSY": "Stop the other program that has it locked",
    "SQLITE_CORRUPT": "Restore a backup",
}


def upgrade(db: sqlite3.Connection) -> None:
    """Bring an empty or older database to today's format, all at once or not at all.

    It always writes, so that a file that cannot be written is found out at the start.
    """
    steps = "".join(_UPGRADES[db.execute("PRAGMA user_version").fetchone()[0] :])
    db.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")


class SqliteJournal:
    def __init__(self, connection: sqlite3.Connection) -> None:
        """The connection must be in autocommit mode."""
        self._db = connection
        self._db.execute("PRAGMA foreign_keys = ON")

    def load(self) -> Stored:
        query = self._db.execute
        return Stored(
            {n: rows.read_stance(*row) for n, *row in query("SELECT * FROM flows ORDER BY rowid")},
            {n: rows.read_flow(text) for n, text in query("SELECT name, flow FROM file_flows")},
            {n: rows.read_drain(t) for n, t in query("SELECT * FROM drains ORDER BY rowid")},
            [rows.read_job(*row) for row in self._jobs("WHERE ended = 0 ORDER BY number")],
        )

    def file_flow_names(self) -> set[str]:
        return {name for (name,) in self._db.execute("SELECT name FROM file_flows")}

    def fetch(self, name: str, with_plan: bool = True) -> Callable[[], Job] | None:
        row = self._jobs(
            "WHERE id = ?", name, work="work" if with_plan else _WITHOUT_PLAN
        ).fetchone()
        return partial(rows.read_job, *row) if row else None

    def id_with_key(self, key: str) -> str | None:
        row = self._db.execute("SELECT id FROM jobs WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def history(self, limit: int, before: str | None) -> list[str]:
        older = "(? IS NULL OR number < (SELECT number FROM jobs WHERE id = ?))"
        query = f"SELECT id FROM jobs WHERE listed AND {older} ORDER BY number DESC LIMIT ?"
        return [name for (name,) in self._db.execute(query, (before, before, limit))]

    def _jobs(self, clause: str, *values: object, work: str = "work") -> sqlite3.Cursor:
        query = f"SELECT id, key, progress, {work} FROM jobs JOIN work USING (id) {clause}"
        return self._db.execute(query, values)

    def write(self, batch: Batch) -> None:
        try:
            self._db.execute("BEGIN IMMEDIATE")
            self._write(batch)
            self._db.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            cure = _CURES.get(code, "Report this, with the controller's log")
            raise Unavailable(f"the state file cannot be written ({error}). {cure}") from None
        finally:
            if self._db.in_transaction:
                with suppress(sqlite3.Error):
                    self._db.execute("ROLLBACK")

    def _write(self, batch: Batch) -> None:
        execute, grown = self._db.execute, set[int]()
        if batch == Batch():
            execute(f"PRAGMA user_version = {FORMAT_VERSION}")  # Only a real write proves the disk.
        for job, with_work in batch.jobs:
            ended, request = job.state in ENDED, job.request
            listed = _HEALS if request.kind == "heal" else _ASKED_FOR * request.is_reroute
            execute(
                "INSERT INTO jobs (id, key, listed, ended, progress) VALUES (?, ?, ?, ?, ?) "
                "ON CONFLICT (id) DO UPDATE "
                "SET ended = excluded.ended, progress = excluded.progress",
                (job.id, job.key, listed, ended, rows.progress_text(job)),
            )
            if with_work:
                execute("REPLACE INTO work VALUES (?, ?)", (job.id, rows.work_text(job)))
            grown.update([listed] * ended)
        # A job that has only just ended stays, however old it is, as its client may be waiting.
        fresh = {job.id for job, _ in batch.jobs}
        for listed in grown:
            query = "SELECT id FROM jobs WHERE ended = 1 AND listed = ? ORDER BY number DESC"
            old = execute(f"{query} LIMIT -1 OFFSET ?", (listed, HISTORY)).fetchall()
            self._db.executemany(
                "DELETE FROM jobs WHERE id = ?", [r for r in old if r[0] not in fresh]
            )
        for name, stance in batch.flows.items():
            if stance is None:
                execute("DELETE FROM flows WHERE name = ?", (name,))
                continue
            execute(
                "INSERT INTO flows VALUES (?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET "
                "flow = excluded.flow, installed = excluded.installed, loose = excluded.loose",
                (name, rows.flow_text(stance.flow), stance.installed, json.dumps(stance.loose)),
            )
        for name, drain in batch.drains.items():
            execute("DELETE FROM drains WHERE id = ?", (name,))
            if drain:
                execute("INSERT INTO drains VALUES (?, ?)", (name, rows.drain_text(drain)))
        if batch.file_flows is not None:
            execute("DELETE FROM file_flows")
            texts = ((flow.name, rows.flow_text(flow)) for flow in batch.file_flows)
            self._db.executemany("INSERT INTO file_flows VALUES (?, ?)", texts)
