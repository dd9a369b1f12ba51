"""Opening the state file: for one controller only, and never at the cost of what it holds."""

import fcntl
import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from hitless.model.errors import ScenarioError
from hitless.store.journal import APPLICATION_ID, FORMAT_VERSION, SqliteJournal, upgrade

_CURE = "It was left as it is. Restore a backup, or name another file with --state"


def default_path(scenario: Path) -> Path:
    """One state file for each scenario file, wherever the controller is started from."""
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    digest = hashlib.sha256(os.fsencode(scenario.absolute())).hexdigest()[:8]
    return home / "hitless" / f"{scenario.stem}-{digest}.db"


@contextmanager
def open_journal(path: Path) -> Iterator[SqliteJournal]:
    with ExitStack() as stack:
        try:
            real = path.resolve()
            real.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(f"{real}.lock", "a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if real.exists() and real.stat().st_size > 0:
                _inspect(real)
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
            raise ScenarioError(problem, source=str(path)) from None
        except ScenarioError as error:
            raise ScenarioError(error.problem, source=str(path)) from None
        yield SqliteJournal(db)


def _inspect(path: Path) -> None:
    """Read the file without the means to change it."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            application, version, tables = (
                db.execute(query).fetchone()[0]
                for query in (
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                    "SELECT count(*) FROM sqlite_master",
                )
            )
            if (application, version, tables) == (0, 0, 0):
                return
            if version > FORMAT_VERSION:
                raise ScenarioError(
                    f"has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. It was left as it is. Run the newer Hitless that wrote it"
                )
            if application != APPLICATION_ID:
                raise ScenarioError(f"is another program's database. {_CURE}")
            if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            SqliteJournal(db).load()
    except ScenarioError:
        raise
    except (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError) as error:
        raise ScenarioError(f"is damaged or is not a state file ({error}). {_CURE}") from None
