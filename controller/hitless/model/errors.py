"""The errors Hitless raises on purpose."""

import reprlib
from collections.abc import Iterable
from typing import Any

from hitless.model.update import Update

Place = tuple[str | int, ...]
"""The keys and list indexes that lead to a value in a document."""

NOTHING_TO_FORWARD = (
    "There are no flows or circuits, so nothing is forwarded. "
    "Add some with `hitless flow add`, or write the file with `hitless discover --all-pairs`"
)


CHANGED = "someone else has changed it since you read it. Read it again, and repeat your change"


class HitlessError(Exception):
    """A failure whose message is written for the user."""


class ScenarioError(HitlessError, ValueError):
    """Bad input. The message names the place, the value and the cure."""

    def __init__(self, problem: str, place: Place = (), source: str = "", line: int = 0) -> None:
        super().__init__(problem, place, source, line)
        self.problem = problem
        self.place = place
        self.source = source
        self.line = line

    def __str__(self) -> str:
        origin = f"{self.source}:{self.line}" if self.line else self.source
        steps = (f"[{s}]" if isinstance(s, int) else f".{quote(s)[1:-1]}" for s in self.place)
        return ": ".join(filter(None, (origin, "".join(steps).removeprefix("."), self.problem)))


class UnsafeSchedule(HitlessError):
    """The verifier's rejection: `updates`, landing first in `round` (from 1), go wrong."""

    def __init__(self, round: int, updates: tuple[Update, ...], reason: str) -> None:
        super().__init__(round, updates, reason)
        self.round = round
        self.updates = updates
        self.reason = reason

    def __str__(self) -> str:
        if not self.updates:
            return f"round {self.round}: {self.reason}"
        return f"round {self.round}: with {listing(map(str, self.updates))} applied, {self.reason}"

    def to_dict(self) -> dict[str, Any]:
        updates = [update._asdict() for update in self.updates]
        return {"safe": False, "round": self.round, "updates": updates, "reason": self.reason}


class NotFound(HitlessError):
    """No flow, reroute or drain has that name."""


class Refused(HitlessError):
    """A well-formed request that the present state of the network rules out."""


class Unavailable(HitlessError):
    """The controller cannot take work now. The same request may succeed later."""


class NotLeading(Unavailable):
    """This controller has done nothing about the request. The leader may."""


_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80
_SHORT.maxlevel = 2


def quote(value: object) -> str:
    """Show a user's value in a message: short, on one line, control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "'a very large number'"
    return _SHORT.repr(value)


def listing(items: Iterable[str], most: int = 12) -> str:
    """Join items as a sentence would, counting those past `most`."""
    words = list(items)
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


class Changed(Refused):
    """What the request would change is no longer as its sender saw it."""
