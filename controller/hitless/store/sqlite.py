"""The journal's tables in SQLite, and their upgrades."""

import sqlite3
from collections.abc import Sequence
from contextlib import suppress

from hitless.model.errors import Unavailable
from hitless.store.journal import FORMAT_VERSION, TABLES, Row, Statement

APPLICATION_ID = 0x4869746C

_NAMES = {table: table for table in TABLES}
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
    """
    CREATE TABLE leftovers (id TEXT PRIMARY KEY, leftover TEXT NOT NULL);
    CREATE TABLE switches (dpid TEXT PRIMARY KEY, name TEXT NOT NULL);
    """,
    """
    CREATE TABLE services (name TEXT PRIMARY KEY, service TEXT NOT NULL);
    CREATE TABLE bypasses (id TEXT PRIMARY KEY, bypass TEXT NOT NULL);
    """,
    """
    CREATE TABLE windows (id TEXT PRIMARY KEY, booking TEXT NOT NULL);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, flows TEXT NOT NULL, event TEXT NOT NULL
    );
    CREATE INDEX events_by_shelf ON events (shelf, id);
    """,
    # A window no longer has a row among the drains. The engine folds those in as it starts.
    "CREATE TABLE borrowed_ids (id TEXT PRIMARY KEY, switch TEXT NOT NULL);",
    """
    CREATE TABLE conditions (id TEXT PRIMARY KEY, condition TEXT NOT NULL);
    CREATE TABLE spans (
        id INTEGER PRIMARY KEY,
        began REAL NOT NULL,
        ended REAL NOT NULL,
        flows TEXT NOT NULL,
        span TEXT NOT NULL
    );
    CREATE INDEX spans_by_end ON spans (ended);
    """,
)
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


class Sqlite:
    without_plan = (
        "json_set(work, '$.plan', NULL, '$.changes', json_object(), '$.paths', json_object())"
    )

    time_of_event = "json_extract(event, '$.time')"

    def __init__(self, connection: sqlite3.Connection) -> None:
        """The connection must be in autocommit mode, and the only one that writes."""
        self._db = connection
        self._db.execute("PRAGMA foreign_keys = ON")

    def read(self, *queries: Statement) -> list[list[Row]]:
        return [self._execute(query).fetchall() for query in queries]

    def write(self, statements: Sequence[Statement]) -> None:
        try:
            self._db.execute("BEGIN IMMEDIATE")
            # Only a real write proves the disk.
            for statement in statements or [(f"PRAGMA user_version = {FORMAT_VERSION}", ())]:
                self._execute(statement)
            self._db.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            cure = _CURES.get(code, "Report this, with the controller's log")
            raise Unavailable(f"the state file cannot be written ({error}). {cure}") from None
        finally:
            if self._db.in_transaction:
                with suppress(sqlite3.Error):
                    self._db.execute("ROLLBACK")

    def _execute(self, statement: Statement) -> sqlite3.Cursor:
        return self._db.execute(statement[0].format_map(_NAMES), statement[1])
