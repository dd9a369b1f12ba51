"""A session with PostgreSQL, and the tables there.

Each transaction goes as one message, which the server runs only once it has all of it. So a
controller that freezes at any moment holds no lock on a row, and a write costs one round trip.
"""

import os
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from hitless.model.errors import ScenarioError, Unavailable
from hitless.store.journal import FORMAT_VERSION, TABLES, Row, Statement
from hitless.store.location import DatabaseUrl

_NAMES = {table: f"hitless_{table}" for table in (*TABLES, "lease", "controllers")}
_SERIAL = "bigint GENERATED ALWAYS AS IDENTITY"
_SCHEMA = (
    "SELECT pg_advisory_xact_lock(1214870636)",  # Two controllers may start together.
    "CREATE TABLE IF NOT EXISTS {flows} (name text PRIMARY KEY, flow text NOT NULL, "
    f"installed integer NOT NULL, loose text NOT NULL, rowid {_SERIAL})",
    "CREATE TABLE IF NOT EXISTS {file_flows} (name text PRIMARY KEY, flow text NOT NULL, "
    f"rowid {_SERIAL})",
    "CREATE TABLE IF NOT EXISTS {drains} (id text PRIMARY KEY, drain text NOT NULL, "
    f"rowid {_SERIAL})",
    "CREATE TABLE IF NOT EXISTS {jobs} (id text PRIMARY KEY, key text UNIQUE, "
    f"listed integer NOT NULL, ended integer NOT NULL, progress text NOT NULL, number {_SERIAL})",
    "CREATE INDEX IF NOT EXISTS {jobs}_by_age ON {jobs} (ended, listed, number)",
    "CREATE TABLE IF NOT EXISTS {work} (id text PRIMARY KEY REFERENCES {jobs} ON DELETE CASCADE, "
    "work text NOT NULL)",
    # `term` is a key, so that a write's lock on it holds up a new term and not a renewal.
    "CREATE TABLE IF NOT EXISTS {lease} (term bigint PRIMARY KEY, leader text, "
    "expires timestamptz NOT NULL, format integer NOT NULL)",
    f"INSERT INTO {{lease}} SELECT 0, NULL, '-infinity', {FORMAT_VERSION} "
    "WHERE NOT EXISTS (SELECT FROM {lease})",
    "CREATE UNLOGGED TABLE IF NOT EXISTS {controllers} (pid integer PRIMARY KEY, "
    "url text NOT NULL, file text NOT NULL, seen timestamptz NOT NULL)",
)
_SETTINGS = (
    "SET default_transaction_isolation = 'read committed'",
    "SELECT set_config('synchronous_commit', 'on', false) "
    "WHERE current_setting('synchronous_commit') = 'off'",
)
_CURES = {
    "password": "Give the right password, in PGPASSWORD, ~/.pgpass or the URL",
    "pg_hba.conf": "Admit this user and host in pg_hba.conf",
    "relation": "Restore a backup of the tables, or restart the controller to make new ones",
    "does not exist": "Create it, or correct the URL",
    "permission denied": "Grant the user that right, or make it the database's owner",
    "no schema": "Create the schema that search_path names",
    "read-only": "Point the URL at the primary server",
    "space": "Free some disk space on the server",
}


class Disconnected(Unavailable):
    """The session is over. Its last transaction may or may not have been committed."""


class Session:
    """It connects when first used, and again after `close`. One thread at a time may use it."""

    def __init__(self, url: DatabaseUrl, patience: float) -> None:
        """`patience` is how long an answer may take."""
        try:
            import psycopg
        except ImportError:
            cure = "Run: pip install 'hitless[postgres]'"
            raise ScenarioError(f"needs the package psycopg. {cure}", source=str(url)) from None
        self.url, self._patience, self._psycopg = url, patience, psycopg
        self._connection: Any = None
        try:
            given = psycopg.conninfo.conninfo_to_dict(url.secret)
        except (psycopg.Error, UnicodeError):
            # The library's own message would repeat the password.
            problem = "has an unknown parameter, a space or a bad % escape. Correct the URL"
            raise ScenarioError(problem, source=str(url)) from None
        defaults = {"connect_timeout": 2, "application_name": "hitless"}
        self._parameters: dict[str, Any] = {**defaults, **given, "client_encoding": "utf8"}

    def run(self, statements: Sequence[Statement]) -> list[list[Row]]:
        """One transaction. Returns the rows of each statement that has any to give."""
        try:
            if self._connection is None:
                self._connection = self._psycopg.connect(**self._parameters, autocommit=True)
                self._send([(sql, ()) for sql in _SETTINGS])
            return self._send(statements)
        except self._psycopg.Error as error:
            # libpq's later lines are hints, and the first ends with the cause.
            said = str(error).partition("\n")[0].rpartition("failed: ")[2].removeprefix("FATAL:  ")
            cure = next((cure for words, cure in _CURES.items() if words in said), None)
            if (
                error.sqlstate
                and self._connection
                and self._connection.pgconn.transaction_status == 0
            ):
                cure = cure or "See the server's log"
                raise Unavailable(f"the database {self.url} refuses ({said}). {cure}") from None
            self.close()
            cure = cure or "Check that it runs, and its address"
            problem = f"the database {self.url} cannot be reached ({said}). {cure}"
            raise Disconnected(problem) from None

    def _send(self, statements: Sequence[Statement]) -> list[list[Row]]:
        with self._psycopg.ClientCursor(self._connection) as cursor:
            message = ";\n".join(
                cursor.mogrify(sql.format_map(_NAMES).replace("?", "%s"), list(map(_fit, values)))
                for sql, values in statements
            )
            with self._deadline():
                cursor.execute(message)
            return [cursor.fetchall() for _ in cursor.results() if cursor.description]

    @contextmanager
    def _deadline(self) -> Iterator[None]:
        """No timeout of libpq's or of the server's covers a server that is frozen."""
        late = threading.Event()

        def hang_up() -> None:
            late.set()
            with suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)

        with socket.socket(fileno=os.dup(self._connection.fileno())) as line:
            (timer := threading.Timer(self._patience, hang_up)).start()
            try:
                yield
            except self._psycopg.Error:
                if late.is_set():
                    raise self._psycopg.OperationalError(
                        f"no answer in {self._patience:g} s"
                    ) from None
                raise
            finally:
                timer.cancel()
                timer.join()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def prepare(self, create: bool = True) -> None:
        """Make the tables if they are missing, and refuse a database that cannot serve."""
        query = "SELECT to_regclass('{lease}') IS NOT NULL, current_setting('server_encoding')"
        try:
            ((exists, encoding),) = self.run([(query, ())])[0]
            if encoding not in ("UTF8", "SQL_ASCII"):
                problem = f"has the encoding {encoding}, which cannot hold every name. Use UTF8"
                raise ScenarioError(problem, source=str(self.url))
            if not (exists or create):
                raise ScenarioError("holds no Hitless state. Check the URL", source=str(self.url))
            if not exists:
                self.run([(sql, ()) for sql in _SCHEMA])
            self.check_format(self.run([("SELECT format FROM {lease}", ())])[0])
        except Unavailable as error:
            raise ScenarioError(str(error)) from None

    def check_format(self, lease: Sequence[Row]) -> None:
        """`lease` holds the rows of that table, with `format` first."""
        if len(lease) != 1:
            problem = f"is damaged: {_NAMES['lease']} has {len(lease)} rows. Restore a backup"
            raise Unavailable(f"the database {self.url} {problem}")
        if (version := lease[0][0]) != FORMAT_VERSION:
            raise Unavailable(
                f"the database {self.url} has format version {version}, and this release reads "
                f"{FORMAT_VERSION}. It was left as it is. Run the newer Hitless that wrote it"
            )


def _fit(value: object) -> object:
    """PostgreSQL's text has no NUL. No name does, but an id or a key in a request may."""
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


class Postgres:
    """The journal's tables, which may be written for as long as `term` is the latest."""

    without_plan = (
        "(work::jsonb || jsonb_build_object("
        "'plan', NULL, 'changes', jsonb_build_object(), 'paths', jsonb_build_object()))::text"
    )

    def __init__(self, session: Session, term: int = -1) -> None:
        self._session, self.term = session, term

    def read(self, *queries: Statement) -> list[list[Row]]:
        snapshot = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", ()
        return self._session.run([snapshot, *queries])

    def write(self, statements: Sequence[Statement]) -> None:
        fence = (
            f"DO $$ BEGIN PERFORM FROM {{lease}} WHERE term = {self.term:d} FOR KEY SHARE; "
            "IF NOT FOUND THEN RAISE 'another controller has taken over'; END IF; END $$"
        )
        self._session.run([(fence, ()), *statements])
