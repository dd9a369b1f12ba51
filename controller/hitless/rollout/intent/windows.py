"""Maintenance windows: drains with times, and the states that they go through."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from hitless.model.errors import NotFound, quote
from hitless.model.problem import Options
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Origin

WindowState = Literal["booked", "draining", "ready", "returning", "ended", "cancelled"]
OVER: tuple[WindowState, ...] = "ended", "cancelled"
TRANSITIONS: Mapping[WindowState, tuple[WindowState, ...]] = {
    "booked": ("draining", *OVER),
    "draining": ("ready", "returning"),
    "ready": ("draining", "returning"),
    "returning": ("draining", *OVER),  # It goes back to draining if it is extended.
    **dict.fromkeys(OVER, ()),
}
MOST_WINDOWS, _MOST_OVER = 500, 100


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
    """The job that empties it, and so the drain that keeps it empty."""
    warning: str = ""
    is_cancelled: bool = False

    @property
    def id(self) -> str:
        return self.elements.id

    def overlaps(self, other: "Window") -> bool:
        return self.start < other.end and other.start < self.end


class Windows:
    def __init__(self) -> None:
        self.all: dict[str, Window] = {}
        self.unsaved: dict[str, Window | None] = {}
        self.version = 0

    def __iter__(self) -> Iterator[Window]:
        """Those that are not over."""
        return (window for window in list(self.all.values()) if window.state not in OVER)

    def __getitem__(self, name: str) -> Window:
        if name not in self.all:
            cure = "`hitless window list` and GET /v1/windows list them"
            raise NotFound(f"unknown window {quote(name)}. {cure}")
        return self.all[name]

    def put(self, window: Window) -> None:
        old = self.all.get(window.id, window).state
        if window.state != old and window.state not in TRANSITIONS[old]:
            raise RuntimeError(f"a window that is {old} cannot become {window.state}")
        self.all[window.id] = self.unsaved[window.id] = window
        self.version += 1
        over = sorted((w.end, w.id) for w in self.all.values() if w.state in OVER)
        for _, name in over[:-_MOST_OVER]:
            del self.all[name]
            self.unsaved[name] = None

    def holding(self, drain: str) -> Window | None:
        return next((window for window in self if window.drain == drain), None)


def at_once(window: Window, others: Iterable[Window]) -> list[list[Window]]:
    """Each largest set of windows that are open together with this one."""
    near = [window, *(w for w in others if w.id != window.id and w.overlaps(window))]
    moments = sorted({max(own.start, window.start) for own in near})
    sets = [[own for own in near if own.start <= at < own.end] for at in moments]
    ids = [{own.id for own in found} for found in sets]
    return [found for found, own in zip(sets, ids, strict=True) if not any(own < o for o in ids)]
