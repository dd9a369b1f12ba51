"""Maintenance windows: exclusions with times, and the states that they go through."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from hitless.model.problem import Options
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Origin

PublicState = Literal["booked", "draining", "ready", "returning", "ended", "cancelled"]
WindowState = PublicState | Literal["testing"]
"""While its links are being tested after the work, users are told that it is returning."""
OVER: tuple[WindowState, ...] = "ended", "cancelled"
EXCLUDING: tuple[WindowState, ...] = "draining", "ready", "testing"
TRANSITIONS: Mapping[WindowState, tuple[WindowState, ...]] = {
    "booked": ("draining", *OVER),
    "draining": ("ready", "testing"),
    "ready": ("draining", "testing"),
    # It goes back to draining if it is extended.
    "testing": ("draining", "returning"),
    "returning": ("draining", *OVER),
    **dict.fromkeys(OVER, ()),
}
MOST_WINDOWS = 500


class Window(NamedTuple):
    """Times are seconds since the epoch."""

    elements: Drain
    """Its id is the window's. Its `moved` are the flows that are to return."""
    start: float
    end: float
    note: str
    options: Options
    origin: Origin
    state: WindowState = "booked"
    drain: str = ""
    """The latest job that was to empty it."""
    warning: str = ""
    is_cancelled: bool = False

    @property
    def id(self) -> str:
        return self.elements.id

    @property
    def public_state(self) -> PublicState:
        return "returning" if self.state == "testing" else self.state

    def overlaps(self, other: "Window") -> bool:
        return self.start < other.end and other.start < self.end


def at_once(window: Window, others: Iterable[Window]) -> list[list[Window]]:
    """Each largest set of windows that are open together with this one."""
    near = [window, *(w for w in others if w.id != window.id and w.overlaps(window))]
    moments = sorted({max(own.start, window.start) for own in near})
    sets = [[own for own in near if own.start <= at < own.end] for at in moments]
    ids = [{own.id for own in found} for found in sets]
    return [found for found, own in zip(sets, ids, strict=True) if not any(own < o for o in ids)]
