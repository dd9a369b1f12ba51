"""Meters that a switch lists with another rate or burst than it was given.

Hardware has rates only in steps, and OpenFlow does not tell which. So what a switch lists straight
after a write is taken for its rounding of that band, if it is near enough.
"""

from collections.abc import Iterable, Mapping

from hitless.rollout.observed.tables.table import Table
from hitless.rollout.rules.entries import Band, Body, Key, Meter

_LARGEST_STEP, _LARGEST_SHARE = 1024, 0.1
"""In kbit/s, or as a share of the rate if that is more."""


class Rounding:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._just_written: dict[Key, Band] = {}
        self._rounded: dict[Key, tuple[Band, Band]] = {}
        """For each meter, its band as it was written and as it is listed."""

    def written(self, changes: Iterable[tuple[Key, Body | None]]) -> None:
        for key, body in changes:
            if isinstance(key, Meter):
                self._rounded.pop(key, None)
                self._just_written.pop(key, None)
                if isinstance(body, Band):
                    self._just_written[key] = body

    def as_written(self, listed: Mapping[Key, Body], asked_at: float) -> Mapping[Key, Body]:
        """The listing, with the bands that were written in place of their roundings."""
        for key in self._just_written.keys() & listed.keys():
            if not self._table.may_be_late(key, asked_at):
                written, found = self._just_written.pop(key), listed[key]
                if isinstance(found, Band) and found != written and _is_near(found, written):
                    self._rounded[key] = written, found
        rounded = self._rounded.items()
        right = {key: written for key, (written, found) in rounded if listed.get(key) == found}
        return {**listed, **right} if right else listed


def _is_near(found: Band, written: Band) -> bool:
    step = max(_LARGEST_STEP, _LARGEST_SHARE * written.kilobits)
    return abs(found.kilobits - written.kilobits) <= step
