"""Containing unforeseen errors, so that an error in one flow or job stops no other."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

from hitless.rollout.settings import RETRY

log = logging.getLogger("hitless")

_REMEMBERED = 3 * RETRY
"""Work that has failed is tried again after RETRY. If it has not failed by now, it is repaired."""


class _Error(NamedTuple):
    error: str
    at: float


class InternalErrors:
    def __init__(self) -> None:
        self._latest: dict[str, _Error] = {}

    @contextmanager
    def contained(self, work: str, now: float) -> Iterator[None]:
        """Log and remember whatever the block raises. `work` reads like 'healing red'."""
        try:
            yield
        except Exception as error:
            self.note(work, error, now)

    def note(self, work: str, error: Exception, now: float) -> None:
        if self.error_in(work, now) != repr(error):
            log.error("%s met an internal error", work, exc_info=error)
        self._latest[work] = _Error(repr(error), now)

    def error_in(self, work: str, now: float) -> str | None:
        latest = self._latest.get(work)
        return latest.error if latest and now < latest.at + _REMEMBERED else None

    def retry_at(self, work: str) -> float:
        """The time before which this work is not worth trying again."""
        return self._latest[work].at + RETRY if work in self._latest else -inf

    def failing(self, now: float) -> str | None:
        """Some work that keeps failing, in words."""
        self._latest = {w: s for w, s in self._latest.items() if self.error_in(w, now)}
        for work, latest in self._latest.items():
            return f"{work} fails with an internal error: {latest.error}"
        return None
