"""Where a state is kept: in a file, or in a PostgreSQL database."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from hitless.model.errors import ScenarioError, quote

_FORM = "Write it as postgresql://user@host:5432/database"


@dataclass(frozen=True)
class DatabaseUrl:
    """It prints without its password and its parameters."""

    shown: str
    secret: str = field(repr=False)

    def __str__(self) -> str:
        return self.shown


def parse_location(text: str) -> Path | DatabaseUrl:
    """No error repeats the text, as a password may be anywhere in a URL that is malformed."""
    scheme, _, rest = text.partition("://")
    if not (rest or text.endswith("://")) or not re.fullmatch(r"\s*[\w+.-]*", scheme):
        if re.match(r"\s*(jdbc:)?postgres(ql)?:|(.*\s)?(password|dbname)=", text):
            raise ScenarioError(f"is not a URL, though it seems to mean a database. {_FORM}")
        return Path(text)
    if scheme not in ("postgresql", "postgres"):
        raise ScenarioError(
            f"the scheme {quote(scheme)} is unknown. {_FORM}, or give a file's path"
        )
    login, at, place = rest.rpartition("@")
    if re.search("[@/?]", login):
        raise ScenarioError(
            "the URL has an @, / or ? in its user or password, or an @ after its host. "
            "Write those as %40, %2F and %3F"
        )
    address = place.partition("?")[0]
    if re.search(r":\d*[^\d,]|[=&]", re.sub(r"\[.*?\]", "", address.partition("/")[0])):
        raise ScenarioError(f"the URL's host or port is malformed. {_FORM}")
    if "=" in address:
        raise ScenarioError("the URL has parameters with no ? before them. Add it")
    return DatabaseUrl(f"{scheme}://{login.partition(':')[0]}{at}{address}", text)


def default_path(scenario: Path) -> Path:
    """One state file for each scenario file, wherever the controller is started from."""
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    digest = hashlib.sha256(os.fsencode(scenario.absolute())).hexdigest()[:8]
    return home / "hitless" / f"{scenario.stem}-{digest}.db"
