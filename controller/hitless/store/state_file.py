"""Opening the state file: for one controller only, and never at the cost of what it holds."""

import fcntl
import logging
import os
import pwd
import shlex
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, count
from pathlib import Path

from hitless.model.errors import ScenarioError, listing
from hitless.rollout.records import Stored
from hitless.store.journal import ADDED_IN, FORMAT_VERSION, TABLES, Damaged, SqlJournal
from hitless.store.sqlite import APPLICATION_ID, Sqlite, upgrade

log = logging.getLogger("hitless")

_CURE = "It was left as it is. Restore a backup, or name another file with --state"


@contextmanager
def open_journal(path: Path) -> Iterator[SqlJournal]:
    with ExitStack() as stack:
        try:
            real = path.resolve()
            real.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(f"{real}.lock", "a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stored = None
            if real.exists() and real.stat().st_size > 0:
                with _reading(real) as db:
                    stored = _inspect(db)
                    _keep_a_copy_if_older(db, real)
            db = stack.enter_context(
                closing(sqlite3.connect(real, timeout=0.2, isolation_level=None))
            )
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            upgrade(db)
        except BlockingIOError:
            problem = "another controller is using this state. Stop it, or use another --state"
            raise ScenarioError(problem, source=str(path)) from None
        except (OSError, sqlite3.OperationalError) as error:
            problem = f"cannot be opened for writing ({error}). Choose another --state"
            raise ScenarioError(_wrong_owner(path) or problem, source=str(path)) from None
        except ScenarioError as error:
            raise ScenarioError(_wrong_owner(path) or error.problem, source=str(path)) from None
        yield SqlJournal(Sqlite(db), stored)


def _keep_a_copy_if_older(db: sqlite3.Connection, path: Path) -> None:
    """The older release cannot open the file once it is upgraded. No earlier copy is replaced."""
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if not 0 < version < FORMAT_VERSION:
        return
    endings = chain([""], (f".{number}" for number in count(2)))
    names = (Path(f"{path}.format-{version}{ending}") for ending in endings)
    copy = next(name for name in names if not name.exists())
    try:
        copy.touch(mode=stat.S_IMODE(path.stat().st_mode))
        with closing(sqlite3.connect(copy)) as target:
            db.backup(target)
    except (OSError, sqlite3.Error) as error:
        with suppress(OSError):
            copy.unlink()
        raise ScenarioError(
            f"must be upgraded, and cannot be copied to {copy} first ({error}). "
            "It was left as it is. Free some disk space, or let the controller write to its folder"
        ) from None
    log.warning(
        "upgrading the state from format %d to %d. The older release can open its copy, %s",
        *(version, FORMAT_VERSION, copy),
    )


def _wrong_owner(path: Path) -> str | None:
    """The problem and its cure, if files of the state are another user's and closed to us."""
    real = Path(os.path.realpath(path))
    files = [Path(f"{real}{suffix}") for suffix in ("", "-wal", "-shm", ".lock")]
    closed = [file for file in files if _is_anothers(file)]
    if not closed:
        return None
    owners = sorted({_user_name(file.stat().st_uid) for file in closed})
    user = _user_name(os.geteuid())
    # A dynamic user of systemd has no name while its service is stopped, but it has its folder.
    new_owner = user if _is_anothers(real.parent) else f"--reference={real.parent}"
    command = shlex.join(["chown", new_owner, *map(str, closed)])
    return (
        f"cannot be opened for writing: {listing(owners)} owns "
        f"{listing(file.name for file in closed)}, and this runs as {user}. As root, run: {command}"
    )


def _is_anothers(path: Path) -> bool:
    """Whether it exists, belongs to another user, and is closed to this one."""
    try:
        owner = path.stat().st_uid
    except OSError:
        return False
    return owner != os.geteuid() and not os.access(path, os.R_OK | os.W_OK, effective_ids=True)


def _user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def is_in_use(path: Path) -> bool:
    try:
        with open(f"{path.resolve()}.lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def snapshot(path: Path) -> Iterator[SqlJournal]:
    """A copy in today's format. The file stays as it is, and may be in use."""
    if not path.is_file():
        raise ScenarioError("is not a file. Check the path", source=str(path))
    with closing(sqlite3.connect("", isolation_level=None)) as copy:
        with _reading(path) as db:
            _inspect(db)
            db.backup(copy)
        upgrade(copy)
        yield SqlJournal(Sqlite(copy))


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Read the file without the means to change it."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            yield db
    except ScenarioError as error:
        raise ScenarioError(error.problem, source=str(path)) from None
    except (sqlite3.Error, Damaged) as error:
        problem = f"is damaged or is not a state file ({error}). {_CURE}"
        raise ScenarioError(problem, source=str(path)) from None


def _inspect(db: sqlite3.Connection) -> Stored | None:
    """What it holds, unless it is empty. Raises if it cannot be used."""
    application, version, tables = (
        db.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if (application, version, tables) == (0, 0, 0):
        return None
    if version > FORMAT_VERSION:
        raise ScenarioError(
            f"has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. It was left as it is. Run the newer Hitless that wrote it"
        )
    if application != APPLICATION_ID:
        raise ScenarioError(f"is another program's database. {_CURE}")
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    # An older file is read as if it had been upgraded.
    if version < 2:
        db.execute("CREATE TEMP VIEW flows AS SELECT rowid, *, '[]' AS loose FROM main.flows")
    for table, added_in in ADDED_IN.items():
        if version < added_in:
            db.execute(f"CREATE TEMP TABLE {table} ({TABLES[table][0]})")
    return SqlJournal(Sqlite(db)).load()
