"""The round state machine. Reports and the time go in; the next step comes out.

A half-finished round is a safe place to stand, and a safe schedule is safe backwards. So the
machine has three moves: wait, go on once everything is confirmed and settled, or turn round
inside the round that is under way.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import inf
from typing import Literal, NamedTuple

from hitless.model.errors import listing


class Standing(Enum):
    """Where one switch stands with a reroute's rules."""

    CONFIRMED = auto()
    PENDING = auto()
    SILENT = auto()
    ABSENT = auto()
    REFUSED = auto()


class Position(NamedTuple):
    """The round under way, counted from 0, and whether it is being undone."""

    number: int = -1
    undoing: bool = False


Step = Position | Literal["done", "rolled_back", "halted"]


class Run:
    def __init__(
        self, rounds: int, settle: Callable[[int], float], position: Position, abort: str = ""
    ) -> None:
        self.rounds, self.settle, self.position = rounds, settle, position
        self.abort = abort
        """Why the reroute must be undone. Empty while it may go forward."""
        self.halting = False
        """Whether to end where it stands, as soon as that place is settled."""
        self.unconfirmed: set[str] = set()
        self.trouble: dict[str, str] = {}
        self._confirmed_at: float | None = None

    def observe(self, switch: str, standing: Standing, detail: str = "") -> None:
        self.trouble.pop(switch, None)
        if standing is Standing.CONFIRMED:
            self.unconfirmed.discard(switch)
            return
        self.unconfirmed.add(switch)
        self._confirmed_at = None
        if standing is Standing.ABSENT:
            self.trouble[switch] = f"switch {switch} is not connected"
        elif standing is Standing.SILENT:
            self.trouble[switch] = f"switch {switch} does not answer"
        elif standing is Standing.REFUSED:
            self.trouble[switch] = f"switch {switch} refused {detail}"
            self.abort = self.abort or self.trouble[switch]

    def next_step(self, now: float) -> Step | None:
        """What to do now. The caller records a new position durably, and then enters it."""
        number, undoing = self.position
        if self.abort and number < 0:
            return "rolled_back"
        if self.abort and not undoing and not self.halting:
            return Position(number, undoing=True)
        if self.unconfirmed:
            return None
        if self._confirmed_at is None:
            self._confirmed_at = now
        if now < self.wake_at:
            return None
        if self.halting:
            return "halted"
        if undoing:
            return Position(number - 1, undoing=True) if number else "rolled_back"
        return Position(number + 1) if number + 1 < self.rounds else "done"

    def enter(self, position: Position) -> None:
        """The caller must then report on every switch that the round touches."""
        self.position, self._confirmed_at = position, None

    @property
    def wake_at(self) -> float:
        if self._confirmed_at is None:
            return inf
        number = self.position.number
        return self._confirmed_at + (self.settle(number) if number >= 0 else 0)

    @property
    def state(self) -> Literal["running", "rolling_back", "stalled"]:
        return "stalled" if self.trouble else "rolling_back" if self.abort else "running"

    @property
    def reason(self) -> str:
        trouble = listing(sorted(self.trouble.values()))
        if trouble and self.abort:
            return f"{trouble}, while undoing because {self.abort}"
        return trouble or self.abort
