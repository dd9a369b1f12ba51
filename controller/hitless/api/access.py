"""The tokens in force, and who is making the present request."""

import hmac
from pathlib import Path

from flask import g, request

from hitless.formats.tokens import Token, read_tokens
from hitless.rollout.intent.jobs import Origin

_ANYONE = Token("anonymous", True, "")


class Access:
    def __init__(self, token: str | None = None, file: Path | None = None) -> None:
        """`token` has no name of its own, and may write."""
        self._unnamed = [] if token is None else [Token("token", True, token)]
        self._file = file
        self._tokens = self._unnamed + self._named()

    def reload(self) -> list[str]:
        """Returns the names whose tokens have changed. A bad file raises, and changes none."""
        old, self._tokens = self._tokens, self._unnamed + self._named()
        return sorted({token.name for token in set(old) ^ set(self._tokens)})

    def _named(self) -> list[Token]:
        return read_tokens(self._file) if self._file else []

    @property
    def is_open(self) -> bool:
        return not self._tokens

    def holder(self, authorization: str) -> Token | None:
        if self.is_open:
            return _ANYONE
        scheme, _, given = authorization.partition(" ")
        secret = given.strip().encode(errors="replace")
        found = [own for own in self._tokens if hmac.compare_digest(secret, own.secret.encode())]
        return found[0] if found and scheme.lower() == "bearer" else None


def origin() -> Origin:
    return Origin(g.actor, request.remote_addr or "")
