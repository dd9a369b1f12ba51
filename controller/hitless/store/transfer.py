"""Copying a whole state between files and databases."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hitless.model.errors import ScenarioError
from hitless.store import state_file
from hitless.store.journal import Row, SqlJournal
from hitless.store.lease import is_led, win_term
from hitless.store.location import DatabaseUrl
from hitless.store.postgres import Postgres, Session

_PATIENCE = 600.0


def read_state(source: Path | DatabaseUrl) -> tuple[dict[str, list[Row]], bool]:
    """Every table as of one moment, and whether a controller is using them."""
    if isinstance(source, Path):
        with state_file.snapshot(source) as journal:
            return journal.dump(), state_file.is_in_use(source)
    with closing(Session(source, _PATIENCE, writes=False)) as session:
        version = session.prepare(create=False)
        return SqlJournal(Postgres(session)).dump(version), is_led(session)


def write_state(target: Path | DatabaseUrl, dump: dict[str, list[Row]], overwrite: bool) -> None:
    """All of it or none, and only where no controller is at work."""
    with (
        state_file.open_journal(target) if isinstance(target, Path) else _seized(target) as journal
    ):
        if not (overwrite or journal.is_empty()):
            problem = "holds a state already, and was left as it is. To replace it, add --overwrite"
            raise ScenarioError(problem, source=str(target))
        journal.replace_with(dump)


@contextmanager
def _seized(url: DatabaseUrl) -> Iterator[SqlJournal]:
    with closing(Session(url, _PATIENCE)) as session:
        session.prepare()
        session.check_is_not_shared()
        if (term := win_term(session, _PATIENCE)) is None:
            raise ScenarioError("a controller is using this state. Stop it first", source=str(url))
        yield SqlJournal(Postgres(session, term))
