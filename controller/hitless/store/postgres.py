"""A session with PostgreSQL, and the tables there.

Each transaction goes as one message, which the server runs only once it has all of it. So a
controller that freezes at any moment holds no lock on a row, and a write costs one round trip.
"""

import os
import secrets
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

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
    "CREATE TABLE IF NOT EXISTS {leftovers} (id text PRIMARY KEY, leftover text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {switches} (dpid text PRIMARY KEY, name text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {services} (name text PRIMARY KEY, service text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {bypasses} (id text PRIMARY KEY, bypass text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {windows} (id text PRIMARY KEY, booking text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {borrowed_ids} (id text PRIMARY KEY, switch text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {events} (id bigint PRIMARY KEY, shelf integer NOT NULL, "
    "flows text NOT NULL, event text NOT NULL, UNIQUE (shelf, id))",
    "CREATE TABLE IF NOT EXISTS {conditions} (id text PRIMARY KEY, condition text NOT NULL)",
    "CREATE TABLE IF NOT EXISTS {spans} (id bigint PRIMARY KEY, began float8 NOT NULL, "
    "ended float8 NOT NULL, flows text NOT NULL, span text NOT NULL)",
    "CREATE INDEX IF NOT EXISTS {spans}_by_end ON {spans} (ended)",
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
    # The journal's session is idle between requests. Servers before version 14 lack the setting.
    "SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout'",
    # A session that waits for a lock would otherwise outlive a controller that has hung up.
    # Servers before version 14, and those on Windows, cannot check. They have `lock_timeout`.
    "DO $$ BEGIN SET client_connection_check_interval = '250ms'; "
    "EXCEPTION WHEN undefined_object OR invalid_parameter_value THEN NULL; END $$",
)
_DEFAULTS = {
    "connect_timeout": 2,
    "application_name": "hitless",
    # Without these, a firewall may forget an idle connection and tell neither end.
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}
_READ_ONLY = "25006"
MARK: Statement = ("SELECT current_setting('hitless.session', true)", ())
"""Its answer goes to `Session.check_mark`."""
# jsonb refuses a \u escape for NUL, for half a surrogate pair, and in SQL_ASCII for all but ASCII.
# So DEL, which the journal never stores unescaped, stands in for those backslashes meanwhile.
_BACKSLASH, _STAND_IN = "chr(92)", "chr(127)"
_WORK_WITHOUT_ESCAPES = (
    f"replace(replace(work, repeat({_BACKSLASH}, 2), repeat({_STAND_IN}, 2)), "
    f"{_BACKSLASH} || 'u', {_STAND_IN} || 'u')"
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
    "no answer": "Check that it runs, and its synchronous replica too if it has one",
}


class Disconnected(Unavailable):
    """The session is over. Its last transaction may or may not have been committed."""


class Host(NamedTuple):
    """One of the servers that a URL lists."""

    name: str
    port: str


class Session:
    """It connects when first used, and again after `close`. One thread at a time may use it."""

    def __init__(
        self, url: DatabaseUrl, patience: float, host: Host | None = None, writes: bool = True
    ) -> None:
        """`patience` is how long an answer may take. Unless it `writes`, a replica will do."""
        try:
            import psycopg
        except ImportError:
            cure = "Run: pip install 'hitless[postgres]'"
            raise ScenarioError(f"needs the package psycopg. {cure}", source=str(url)) from None
        self.url, self._patience, self._psycopg = url, patience, psycopg
        self.host = host
        """The host that answered last. It is tried first, as each silent one costs seconds."""
        self._connection: Any = None
        self._mark = ""
        try:
            given = psycopg.conninfo.conninfo_to_dict(url.secret)
        except (psycopg.Error, UnicodeError):
            # The library's own message would repeat the password.
            problem = "has an unknown parameter, a space or a bad % escape. Correct the URL"
            raise ScenarioError(problem, source=str(url)) from None
        defaults = {**_DEFAULTS, "target_session_attrs": "read-write"} if writes else _DEFAULTS
        self._parameters: dict[str, Any] = {**defaults, **given, "client_encoding": "utf8"}

    def connect(self) -> None:
        """Connect, unless it is connected already."""
        if self._connection is not None:
            return
        parameters = _with_host_first(self._parameters, self.host)
        self._mark = secrets.token_hex(8)
        own_settings: list[Statement] = [
            ("SET hitless.session = ?", [self._mark]),
            ("SET lock_timeout = ?", [f"{2 * self._patience:g}s"]),
        ]
        try:
            self._connection = self._psycopg.connect(**parameters, autocommit=True)
            self._send([(sql, ()) for sql in _SETTINGS] + own_settings)
        except self._psycopg.Error as error:
            self.close()
            raise self._explained(error) from None
        self.host = Host(self._connection.info.host, str(self._connection.info.port))

    def run(self, statements: Sequence[Statement]) -> list[list[Row]]:
        """One transaction. Returns the rows of each statement that has any to give."""
        self.connect()
        try:
            return self._send(statements)
        except self._psycopg.Error as error:
            is_refusal = error.sqlstate and self._connection.pgconn.transaction_status == 0
            # A server that takes no writes is of no use, and another of the URL's hosts may be.
            if not is_refusal or error.sqlstate == _READ_ONLY:
                self.close()
            raise self._explained(error) from None

    def _explained(self, error: Any) -> Unavailable:
        # libpq's later lines are hints, and the first ends with the cause.
        said = str(error).partition("\n")[0].rpartition("failed: ")[2].removeprefix("FATAL:  ")
        cure = next((cure for words, cure in _CURES.items() if words in said), None)
        if self._connection is not None:
            cure = cure or "See the server's log"
            return Unavailable(f"the database {self.url} refuses ({said}). {cure}")
        verb = "refuses" if "read-only" in said else "cannot be reached"
        cure = cure or "Check that it runs, and its address"
        return Disconnected(f"the database {self.url} {verb} ({said}). {cure}")

    def close_if_ended(self) -> None:
        """Notice that the server or a proxy has hung up, while no transaction is in doubt."""
        if self._connection is None:
            return
        try:
            # Neither call waits. The first may read only the server's last words.
            self._connection.pgconn.consume_input()
            self._connection.pgconn.consume_input()
        except self._psycopg.Error:
            self.close()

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

    def prepare(self, create: bool = True) -> int:
        """Make the tables that are missing, and refuse a database that cannot serve.

        Returns its format. That rises only with a new term, as an older release may be leading.
        """
        query = "SELECT to_regclass('{lease}') IS NOT NULL, current_setting('server_encoding')"
        try:
            ((exists, encoding),) = self.run([(query, ())])[0]
            if encoding not in ("UTF8", "SQL_ASCII"):
                problem = f"has the encoding {encoding}, which cannot hold every name. Use UTF8"
                raise ScenarioError(problem, source=str(self.url))
            if not (exists or create):
                raise ScenarioError("holds no Hitless state. Check the URL", source=str(self.url))
            version = 0
            if exists:
                version = self.check_format(self.run([("SELECT format FROM {lease}", ())])[0])
            if create and version < FORMAT_VERSION:
                self.run([(sql, ()) for sql in _SCHEMA])
            return version or FORMAT_VERSION
        except Unavailable as error:
            raise ScenarioError(str(error)) from None

    def check_is_not_shared(self) -> None:
        """Refuse a pool that lends one session to several clients, by being its second client."""
        try:
            self.connect()
            with closing(Session(self.url, self._patience, self.host)) as second:
                second.connect()
                self.check_mark(self.run([MARK])[0])
        except Unavailable as error:
            raise ScenarioError(str(error)) from None

    def check_mark(self, answer: Sequence[Row]) -> None:
        """Each connection marks its session. Any other mark shows that sessions change hands."""
        if answer[0][0] != self._mark:
            raise Unavailable(
                f"the database {self.url} is behind a pool that shares sessions, such as PgBouncer "
                "in transaction mode, and the lease needs a session of its own. "
                "Connect directly, or set pool_mode = session"
            )

    def check_format(self, lease: Sequence[Row]) -> int:
        """`lease` holds the rows of that table, with `format` first. Returns the format."""
        if len(lease) != 1:
            problem = f"is damaged: {_NAMES['lease']} has {len(lease)} rows. Restore a backup"
            raise Unavailable(f"the database {self.url} {problem}")
        if (version := lease[0][0]) > FORMAT_VERSION:
            raise Unavailable(
                f"the database {self.url} has format version {version}, and this release reads "
                f"up to {FORMAT_VERSION}. It was left as it is. Run the newer Hitless that wrote it"
            )
        return int(version)


def _with_host_first(parameters: dict[str, Any], first: Host | None) -> dict[str, Any]:
    """The same parameters, with `first` at the head of their list of hosts if it is in that."""
    names = parameters.get("host", "").split(",")
    ports = parameters.get("port", "").split(",")
    if len(ports) == 1:
        ports *= len(names)
    if first is None or len(names) == 1 or len(ports) != len(names) or "hostaddr" in parameters:
        return parameters
    hosts = list(map(Host, names, ports))
    hosts.sort(key=lambda host: host not in (first, first._replace(port="")))
    ordered = {"host": ",".join(host.name for host in hosts)}
    if "port" in parameters:
        ordered["port"] = ",".join(host.port for host in hosts)
    return parameters | ordered


def _fit(value: object) -> object:
    """PostgreSQL's text has no NUL. No name does, but an id or a key in a request may."""
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


class Postgres:
    """The journal's tables, which may be written for as long as `term` is the latest."""

    without_plan = (
        f"replace(({_WORK_WITHOUT_ESCAPES}::jsonb || jsonb_build_object("
        "'plan', NULL, 'changes', jsonb_build_object(), 'paths', jsonb_build_object()))::text, "
        f"{_STAND_IN}, {_BACKSLASH})"
    )

    time_of_event = """substring(event from '"time": ([0-9.]+).$')::float8"""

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
