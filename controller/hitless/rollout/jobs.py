"""Requests and the records kept of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options
from hitless.model.schedule import Plan
from hitless.rollout.rounds import Position

Kind = Literal["reroute", "drain", "heal", "put", "delete", "install"]
State = Literal[
    "queued", "running", "done", "stalled", "rolling_back", "rolled_back", "failed", "superseded"
]
ENDED = ("done", "rolled_back", "failed", "superseded")


@dataclass(frozen=True, slots=True)
class Request:
    kind: Kind
    paths: Mapping[str, Path] = field(default_factory=dict)
    """New paths by flow. For `install` and `delete` only the names count."""
    links: tuple[Arc, ...] = ()
    switches: tuple[str, ...] = ()
    flow: Flow | None = None
    options: Options = field(default_factory=Options)
    lifts: str = ""
    """A drain that this reroute may enter, and that ends once flows have."""

    @property
    def is_reroute(self) -> bool:
        """Whether it belongs in the history of reroutes, as adding or deleting a flow does not."""
        return self.kind in ("reroute", "drain", "heal")

    @property
    def names(self) -> list[str]:
        return [self.flow.name] if self.flow else list(self.paths)


class Change(NamedTuple):
    """A flow before and after a job. None where it is not on the switches."""

    before: Flow | None
    after: Flow | None


class RoundTiming(NamedTuple):
    round: int
    undo: bool
    started: float
    seconds: float
    """From sending the round to its last confirmation."""
    settle: float
    slowest_switch: str | None


@dataclass(frozen=True, slots=True)
class Job:
    """A request and how far it has come. Times are seconds since the epoch."""

    id: str
    request: Request
    created: float
    key: str | None = None
    state: State = "queued"
    reason: str = ""
    plan: Plan | None = None
    changes: Mapping[str, Change] = field(default_factory=dict)
    position: Position = field(default_factory=Position)
    abort: str = ""
    deferred: tuple[str, ...] = ()
    """Absent switches whose leftover rules are removed when they return."""
    stranded: tuple[str, ...] = ()
    timings: tuple[RoundTiming, ...] = ()
    planning_seconds: float | None = None
    started: float | None = None
    ended: float | None = None

    @property
    def new_paths(self) -> list[tuple[str, Path]]:
        """Each path that the job chooses for a flow. Installing the file's flows chooses none."""
        if self.plan is None or self.request.kind == "install":
            return []
        changes = self.changes.items()
        moved = [(n, a.path) for n, (b, a) in changes if a and not (b and b.path == a.path)]
        return [*moved, *self.plan.detours.items()]


class Drain(NamedTuple):
    """Elements kept out of use, and the path each moved flow had before and after."""

    id: str
    links: tuple[Arc, ...]
    switches: tuple[str, ...]
    moved: Mapping[str, tuple[Path, Path]]
