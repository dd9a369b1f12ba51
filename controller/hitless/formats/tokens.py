"""The file of named tokens. No message quotes it, as a token may stand anywhere by mistake."""

from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from hitless.formats.text import read_text, reading
from hitless.model.errors import ScenarioError

_CURE = "Write one token a line, as NAME read TOKEN or NAME write TOKEN"
_SHORT_TOKEN, _LONG_NAME = 16, 16


class Token(NamedTuple):
    name: str
    may_write: bool
    secret: str

    def __repr__(self) -> str:
        return f"Token({self.name!r})"


def _is_usable(secret: str) -> bool:
    return bool(secret) and secret.isascii() and secret.isprintable() and " " not in secret


def usable_token(text: str) -> str:
    """From an option or the environment, where a file may have left a line end on it."""
    if not _is_usable(text.strip()):
        problem = "is not usable. Use ASCII letters, digits and signs, with no space"
        raise ScenarioError(problem, source="--token")
    return text.strip()


def read_tokens(file: Path) -> list[Token]:
    tokens: list[Token] = []
    with reading(file):
        for number, line in enumerate(read_text(file).splitlines(), 1):
            words = list(takewhile(lambda word: not word.startswith("#"), line.split()))
            if words:
                tokens.append(_token(words, tokens, f"line {number}"))
        if not tokens:
            raise ScenarioError(f"holds no token. {_CURE}")
    return tokens


def _token(words: list[str], earlier: list[Token], place: str) -> Token:
    if len(words) < 3 or words[-2].lower() not in ("read", "write"):
        raise ScenarioError(f"is not a name, 'read' or 'write', and a token. {_CURE}", (place,))
    token = Token(" ".join(words[:-2]), words[-2].lower() == "write", words[-1])
    if not (_is_usable(token.secret) and token.name.isprintable() and len(token.name) <= 64):
        cure = "Use up to 64 characters for the name, and only ASCII for the token"
        raise ScenarioError(f"has a name or token that is not usable. {cure}", (place,))
    if len(token.secret) < _SHORT_TOKEN and len(words[0]) >= _LONG_NAME:
        # The name is shown in the history, so it must not be the secret.
        cure = "Put the name first, or choose a longer token"
        raise ScenarioError(f"seems to have its token before its name. {cure}", (place,))
    if any(token.secret == other.secret for other in earlier):
        raise ScenarioError("repeats an earlier line's token. Give each its own", (place,))
    return token
