"""Requests, the records kept of them, and the states that a record goes through."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options
from hitless.model.schedule import Plan, Rounds
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.services import Service

Kind = Literal["reroute", "drain", "rebalance", "heal", "put", "delete", "install"]
State = Literal[
    "queued",
    "running",
    "done",
    "stalled",
    "paused",
    "rolling_back",
    "rolled_back",
    "failed",
    "superseded",
]
ENDED: tuple[State, ...] = ("done", "rolled_back", "failed", "superseded")

HALTED: tuple[State, ...] = ("stalled", "paused")
"""A job may stand like this for days, so other work may pass it or take flows from it."""
TRANSITIONS: Mapping[State, tuple[State, ...]] = {
    "queued": ("running", "failed"),
    # Back to the queue goes a job that had sent nothing when the controller stopped.
    "running": ("stalled", "paused", "rolling_back", "queued", *ENDED),
    "stalled": ("running", "paused", "rolling_back", "queued", *ENDED),
    "paused": ("running", "stalled", "rolling_back", *ENDED),
    "rolling_back": ("stalled", *ENDED),
    **dict.fromkeys(ENDED, ()),
}


class Origin(NamedTuple):
    """Who has asked for something, from where, and to what end."""

    actor: str = "hitless"
    address: str = ""
    why: str = ""


HITLESS = Origin()


@dataclass(frozen=True, slots=True)
class Request:
    kind: Kind
    paths: Mapping[str, Path] = field(default_factory=dict)
    """New paths by flow. For `delete` only the name counts."""
    links: tuple[Arc, ...] = ()
    """By their labels."""
    switches: tuple[str, ...] = ()
    """Those to drain, or those of a circuit's new ends while it is taken off."""
    flow: Flow | None = None
    """For a circuit, its first direction."""
    options: Options = field(default_factory=Options)
    lifts: str = ""
    """A drain that this reroute may enter, and that ends once flows have."""
    keeps_demand: bool = False
    """Whether a `put` leaves the flow with the demand that it has when its turn comes."""
    max_moves: int | None = None
    keeps_homes: bool = False
    """Whether this reroute only puts flows back where they were, which need not be their homes."""
    partly: bool = False
    """Whether those of these flows go back that can, while the others stay."""
    transit: bool = False
    """Whether a drain lets the flows stay that start or end at its switches."""
    origin: Origin = field(default=HITLESS, compare=False)
    rounds: Rounds | None = None
    """The caller's own schedule, to be run in place of a planned one."""
    step: bool = False
    """Whether to pause after each round but the last."""
    if_match: tuple[str, ...] | None = None
    """The versions of its flow or circuit that a `put` or `delete` is meant for."""

    @property
    def is_reroute(self) -> bool:
        """Whether it belongs in the history of reroutes, as adding or deleting a flow does not."""
        return self.kind in ("reroute", "drain", "rebalance", "heal")

    @property
    def is_own(self) -> bool:
        """Whether it is a heal or an install, which ties no flow to another."""
        return self.kind in ("heal", "install")

    @property
    def takes_off(self) -> bool:
        """Whether it takes a circuit off the switches, so that a `put` can give it other ends."""
        return self.kind == "install" and not any(self.paths.values())

    @property
    def flows(self) -> tuple[Flow, ...]:
        """Those that a `put` asks for."""
        return Service(self.flow).flows if self.flow else ()

    @property
    def flow_names(self) -> list[str]:
        """Those of `flows`."""
        return self.names if self.flow else []

    @property
    def goals(self) -> Mapping[str, Path]:
        """Each flow that it names, with the path that it gives, if any."""
        return Service(self.flow).paths(self.flow.path) if self.flow else self.paths

    @property
    def names(self) -> list[str]:
        return list(self.goals)

    @property
    def elements(self) -> Drain:
        """The links and switches that a drain names, with every flow that touches them."""
        return Drain("", self.links, self.switches, {})

    @property
    def bystanders(self) -> list[str]:
        """The flows that its own rounds move aside and back, and that it gives no path."""
        touched = {update.flow for updates in self.rounds or () for update in updates}
        return sorted(touched - self.paths.keys())

    def gives_home(self, change: "Change") -> bool:
        """Whether the flow is given its new path on purpose."""
        if self.keeps_homes or self.kind not in ("reroute", "rebalance", "put"):
            return False
        has_moved = change.before is None or change.before.path != change.flow.path
        return has_moved or bool(self.goals.get(change.flow.name))


class Change(NamedTuple):
    """A flow before and after a job. None where it is not on the switches."""

    before: Flow | None
    after: Flow | None

    @property
    def flow(self) -> Flow:
        flow = self.after or self.before
        assert flow is not None
        return flow


class Position(NamedTuple):
    """The round under way, counted from 0, and whether it is being undone."""

    number: int = -1
    undoing: bool = False

    @property
    def has_begun(self) -> bool:
        """Until it has, the job has sent nothing."""
        return self.number >= 0


class RoundTiming(NamedTuple):
    round: int
    undo: bool
    started: float
    seconds: float
    """From sending the round to its last barrier reply."""
    settle: float
    """The whole wait after that."""
    slowest_switch: str | None
    effect: float = 0.0
    """The part of that wait until the rules had taken effect."""
    emptying: float = 0.0
    """The rest of it, until the branches that flows had left were empty."""
    checking: float = 0.0
    """Before it was sent: testing the links and tables that flows were about to enter."""
    timer: bool = False
    """Whether a timer stood in for some of the proof."""
    unflushed: tuple[Arc, ...] = ()
    """Old links that no marker crossed."""


End = Literal["before", "after", "between"]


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
    """Switches that are away, whose leftover rules are removed when they return."""
    stranded: tuple[str, ...] = ()
    timings: tuple[RoundTiming, ...] = ()
    planning_seconds: float | None = None
    started: float | None = None
    ended: float | None = None
    released: Mapping[str, End] = field(default_factory=dict)
    """The flows that have left the job half-way, and where each stood."""
    note: str = ""
    """Why they left, or why the `stranded` flows stay."""
    adds_flow: bool = False
    """Whether its flow is to be forgotten if it does not get onto the switches."""
    allowed_rounds: int = 1
    """How many rounds a job that goes step by step has been told to take."""

    @property
    def drain(self) -> Drain:
        """For a job of that kind: what it empties, and how it moves each flow."""
        request, changes = self.request, self.changes.items()
        moved = {name: (old.path, new.path) for name, (old, new) in changes if old and new}
        moved = {name: paths for name, paths in moved.items() if paths[0] != paths[1]}
        return Drain(self.id, request.links, request.switches, moved, transit=request.transit)


class Ending(NamedTuple):
    job: str
    state: State
    reason: str


def new_paths(changes: Mapping[str, Change], plan: Plan | None) -> list[tuple[str, Path]]:
    """Each path that one of these flows is turned onto."""
    moved = [(n, a.path) for n, (b, a) in changes.items() if a and not (b and b.path == a.path)]
    detours = plan.temporary_paths.items() if plan else ()
    return moved + [(name, path) for name, paths in detours if name in changes for path in paths]
