"""The history: one event for every change and every fault, saved with the change itself."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from hitless.formats.circuit import circuit_to_dict
from hitless.formats.flow import flow_to_dict
from hitless.model.circuit import services_of
from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, link_text
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import HITLESS, Change, Job, Origin, Request
from hitless.rollout.intent.windows import Window

_MOST_DESCRIBED = 250
"""An event about more flows leaves their paths to the job's record."""
_MOST_UNSAVED = 1000
_NAMED = 5
_Described = Mapping[str, Any]


class Shelf(IntEnum):
    """Each keeps its own newest events, so that a flood on one erases nothing on another."""

    CHANGES = 1
    HEALS = 2
    FAULTS = 3
    OUTAGES = 4


class Happening(NamedTuple):
    """An event, before it has an id and a time."""

    kind: str
    text: str
    origin: Origin = HITLESS
    flows: tuple[str, ...] = ()
    """A circuit stands here once, by its own name."""
    before: _Described | None = None
    after: _Described | None = None
    """With `before`, by the name of each flow, circuit or window."""
    job: str | None = None

    @property
    def shelf(self) -> Shelf:
        if self.kind in ("down", "up"):
            return Shelf.OUTAGES
        if self.kind in ("link", "switch", "loss"):
            return Shelf.FAULTS
        return Shelf.HEALS if self.kind in ("heal", "install") else Shelf.CHANGES


class HistoryEvent(NamedTuple):
    id: int
    time: float
    """Seconds since the epoch."""
    what: Happening


class History:
    def __init__(self, last_id: int, epoch: float) -> None:
        self.epoch = epoch
        self._last_id = self.last_saved = last_id
        self.unsaved = deque[HistoryEvent](maxlen=_MOST_UNSAVED)

    def stamped(self, what: Happening, now: float) -> HistoryEvent:
        """For a caller that saves it by itself."""
        self._last_id += 1
        return HistoryEvent(self._last_id, now + self.epoch, what)

    def note(self, what: Happening, now: float) -> None:
        self.unsaved.append(self.stamped(what, now))

    def mark_saved(self) -> None:
        self.unsaved.clear()
        self.last_saved = self._last_id


def service_names(flows: Iterable[Flow]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(flow.service for flow in flows))


def described(flow: Flow | None) -> dict[str, Any] | None:
    """As a scenario file has it."""
    if flow is None:
        return None
    return circuit_to_dict(flow) if flow.leg else flow_to_dict(flow)


def of_job(job: Job, network: Network) -> Happening:
    """The job has ended, or stalled."""
    request = job.request
    changes = {name: c for name, c in job.changes.items() if not (c.flow.leg and c.flow.leg.back)}
    if request.flow and not changes:
        changes = {request.flow.name: Change(None, request.flow)}
    names = service_names(change.flow for change in (job.changes or changes).values())
    names = names or tuple(services_of((*request.paths, *job.stranded)))
    outcome = "" if job.state == "done" else job.state.replace("_", " ")
    details = filter(None, (request.origin.why, outcome, job.reason))
    deed = _deed(job, names, changes, network)
    what = Happening(request.kind, ": ".join((deed, *details)))
    what = what._replace(origin=request.origin, flows=names, job=job.id)
    if job.state != "done":
        return what
    return _with_changes(
        what, changes, _path_of if request.is_reroute or request.is_own else described
    )


def of_lift(drain: Drain, origin: Origin, flows: Mapping[str, Flow], network: Network) -> Happening:
    moved = service_names(filter(None, map(flows.get, drain.moved)))
    text = f"lift the drain of {elements_text(drain, network)}"
    return Happening("lift", text, origin, moved, job=drain.id)


def of_file(changes: Mapping[str, Change]) -> Happening:
    """The scenario file has added these flows and circuits, or has changed them all."""
    before, after = next(iter(changes.values()))
    text = f"{'change' if before else 'add'} {listing(changes, _NAMED)}"
    text += f" ({differences(before, after)})" if before and after and len(changes) == 1 else ""
    return _with_changes(Happening("put", text, Origin("file"), tuple(changes)), changes, described)


def _with_changes(
    what: Happening, changes: Mapping[str, Change], show: Callable[[Flow | None], object]
) -> Happening:
    if not 0 < len(changes) <= _MOST_DESCRIBED:
        return what
    before = {name: show(change.before) for name, change in changes.items()}
    return what._replace(before=before, after={n: show(c.after) for n, c in changes.items()})


def _path_of(flow: Flow | None) -> dict[str, Any] | None:
    return {"path": list(flow.path)} if flow else None


def _deed(job: Job, names: tuple[str, ...], changes: Mapping[str, Change], network: Network) -> str:
    request, named = job.request, listing(names, _NAMED) or "no flow"
    before, after = next(iter(changes.values())) if len(changes) == 1 else (None, None)
    if request.kind == "put" and before and after:
        return f"change {named} ({differences(before, after)})"
    if request.kind in ("put", "delete"):
        verb = "delete" if request.kind == "delete" else "add" if job.started else "set"
        ends = (described(after or before) or {}).get("ends")
        return f"{verb} {named}" + (f" (ends {_text(ends)})" if ends else "")
    if request.kind == "install" and before and not after:
        return f"take {named} off the switches"
    if request.kind == "drain":
        return f"drain {elements_text(request, network)}, moving {named}"
    if request.is_reroute and before and after and job.state == "done":
        return f"{request.kind} {named} from {_text(before.path)} to {_text(after.path)}"
    return f"{request.kind} {named}"


def differences(before: Flow, after: Flow) -> str:
    old, new = described(before) or {}, described(after) or {}
    keys = (key for key in old | new if old.get(key) != new.get(key))
    changed = (f"{key} from {_text(old.get(key))} to {_text(new.get(key))}" for key in keys)
    return "; ".join(changed) or "nothing differs"


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{key} {item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    return "none" if value is None else str(value)


def window_title(window: Window, network: Network) -> str:
    return f"window {window.id} on {elements_text(window.elements, network)}"


def elements_text(drain: Drain | Request, network: Network) -> str:
    def text(label: Arc) -> str:
        link = network.link.get(network.key_of(label))
        return str(link) if link else link_text(label)  # It may have left the file.

    switches = [f"transit through {name}" if drain.transit else name for name in drain.switches]
    return listing([*map(text, drain.links), *switches], _NAMED)
