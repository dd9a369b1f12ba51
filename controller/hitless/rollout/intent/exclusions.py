"""The links and switches that operators keep flows out of. This is their one owner.

A drain excludes them from when its job starts until it is lifted. A window excludes them from when
it begins to be emptied until they have been tested after the work.
"""

from collections.abc import Iterator
from itertools import pairwise

from hitless.model.errors import NotFound, quote
from hitless.model.network import Arc, Network, Path
from hitless.rollout.changes import Topic
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Job
from hitless.rollout.intent.windows import EXCLUDING, OVER, TRANSITIONS, Window

_MOST_OVER = 100


class Exclusions:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.drains: dict[str, Drain] = {}
        """Those that users have asked for, once their jobs are done."""
        self.windows: dict[str, Window] = {}
        self._in_effect: dict[str, Drain] = {}
        self.changed, self.window_changed = Topic[str](), Topic[str]()
        self.unsaved_drains: dict[str, Drain | None] = {}
        self.unsaved_windows: dict[str, Window | None] = {}

    def __bool__(self) -> bool:
        return bool(self._in_effect)

    # What is excluded. `lifting` names a drain that does not count.

    def elements(self, lifting: str = "") -> tuple[set[Arc], set[str]]:
        """The links and the switches."""
        drains = self._all_but(lifting)
        links = {self._network.key_of(label) for drain in drains for label in drain.links}
        return links, {switch for drain in drains if not drain.transit for switch in drain.switches}

    def closed_to_transit(self, lifting: str = "") -> set[str]:
        drains = self._all_but(lifting)
        return {switch for drain in drains if drain.transit for switch in drain.switches}

    def _all_but(self, name: str) -> list[Drain]:
        return [drain for drain in self._in_effect.values() if drain.id != name]

    def met_by(self, path: Path, lifting: str = "") -> str | None:
        """In words, an excluded link or switch that the path passes."""
        if not self:
            return None
        links, switches = self.elements(lifting)
        for switch in switches.intersection(path):
            return f"the switch {switch} is drained"
        for switch in self.closed_to_transit(lifting).intersection(path[1:-1]):
            return f"the switch {switch} is drained of transit traffic"
        for arc in self._network.arcs_on(path):
            if (link := self._network.link[arc]).key in links:
                return f"the link {link} is drained"
        return None

    def meeting(self, path: Path, ends: Arc) -> set[str]:
        """The ids of the drains and windows that a flow between these ends meets on this path."""
        drains = self._in_effect.values()
        return {own.id for own in drains if own.passed_by(pairwise(path), ends, self._network)}

    def _set(self, name: str, drain: Drain | None) -> None:
        was_in_effect = self._in_effect.pop(name, None) is not None
        if drain:
            self._in_effect[name] = drain
        if was_in_effect != bool(drain):
            self.changed.announce([name])

    # Drains

    def drain_began(self, job: Job) -> None:
        self._set(job.id, job.drain)

    def drain_ended(self, job: Job) -> None:
        """A window keeps only the flows that are to return, as it excludes by itself."""
        window, drain = self.window_of(job.id), job.drain
        if job.state == "done" and not window:
            self.put_drain(drain.anchored(self._network))
            return
        self._set(job.id, None)
        if window and job.state in ("done", "superseded"):
            elements = window.elements.with_moved(drain.moved).anchored(self._network)
            self.put_window(window._replace(elements=elements))

    def put_drain(self, drain: Drain) -> None:
        self.drains[drain.id] = self.unsaved_drains[drain.id] = drain
        self._set(drain.id, drain)

    def lift(self, name: str) -> None:
        self.drains.pop(name, None)
        self.unsaved_drains[name] = None
        self._set(name, None)

    # Windows

    def open_windows(self) -> Iterator[Window]:
        """Those that are not over."""
        return (window for window in list(self.windows.values()) if window.state not in OVER)

    def window(self, name: str) -> Window:
        if name not in self.windows:
            cure = "`hitless window list` and GET /v1/windows list them"
            raise NotFound(f"unknown window {quote(name)}. {cure}")
        return self.windows[name]

    def window_of(self, job: str) -> Window | None:
        """The one that this job was to empty."""
        return next((window for window in self.windows.values() if window.drain == job), None)

    def has_a_window_on(self, path: Path) -> bool:
        """Whether a window excludes a link or switch of the path."""
        return not self.windows.keys().isdisjoint(self.meeting(path, (path[0], path[-1])))

    def put_window(self, window: Window) -> None:
        old = self.windows.get(window.id, window).state
        if window.state != old and window.state not in TRANSITIONS[old]:
            raise RuntimeError(f"a window that is {old} cannot become {window.state}")
        self.windows[window.id] = self.unsaved_windows[window.id] = window
        self._set(window.id, window.elements if window.state in EXCLUDING else None)
        self.window_changed.announce([window.id])
        over = sorted((own.end, own.id) for own in self.windows.values() if own.state in OVER)
        for _, name in over[:-_MOST_OVER]:
            del self.windows[name]
            self.unsaved_windows[name] = None
