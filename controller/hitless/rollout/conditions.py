"""Since when each flow, link and switch has been as it is, and the record of past outages."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

KEPT_FOR = 400 * 86_400.0
_NAMES_A_SPAN = 100

Subject = tuple[str, str]
"""`flow`, `link` or `switch`, and its name. A circuit counts as one flow."""
WATCHED: Subject = "controller", ""
"""Its `since` is the latest time up to which the conditions of all flows are known."""


class Condition(NamedTuple):
    """Times are seconds since the epoch."""

    state: str
    since: float
    cause: str = ""
    first_seen: float = 0.0
    """When a flow came into service."""
    flows: tuple[str, ...] = ()
    """Those that a link or switch was carrying when it failed."""


SpanKind = Literal["down", "unknown", "in service"]


class Span(NamedTuple):
    """A time that is over, and that these flows spent alike."""

    kind: SpanKind
    start: float
    end: float
    cause: str = ""
    names: Sequence[str] = ()


class Conditions:
    def __init__(self, stored: Mapping[Subject, Condition], last_span: int) -> None:
        self.of = dict(stored)
        self.last_span = last_span
        self.unsaved: dict[Subject, Condition | None] = {}
        self.unsaved_spans: dict[int, Span] = {}

    def put(self, subject: Subject, condition: Condition) -> None:
        self.of[subject] = self.unsaved[subject] = condition

    def forget(self, subject: Subject) -> None:
        del self.of[subject]
        self.unsaved[subject] = None

    def keep(self, span: Span) -> None:
        """In pieces of a bounded size, so that a bound on their number bounds the record."""
        for first in range(0, len(span.names), _NAMES_A_SPAN):
            self.last_span += 1
            names = span.names[first : first + _NAMES_A_SPAN]
            self.unsaved_spans[self.last_span] = span._replace(names=names)

    def mark_saved(self) -> None:
        self.unsaved, self.unsaved_spans = {}, {}
