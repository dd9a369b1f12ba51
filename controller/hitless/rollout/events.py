"""What comes in to the engine, and what each of its steps asks of the caller."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hitless.rollout.counters.readings import CountRules, MeterCount, RuleCount
from hitless.rollout.history import Happening
from hitless.rollout.intent.jobs import HITLESS, Job, Origin, Request
from hitless.rollout.intent.windows import Window
from hitless.rollout.observed.network import SwitchCommand
from hitless.rollout.observed.tables.requests import Listing
from hitless.rollout.records import Batch
from hitless.rollout.rules.entries import Key, Meter
from hitless.rollout.work import Compute

# What switches say


class Connected(NamedTuple):
    switch: str
    ports: Mapping[int, bool]
    """Whether each forwards."""


class Disconnected(NamedTuple):
    switch: str


class PortChanged(NamedTuple):
    switch: str
    port: int
    up: bool


class PortsListed(NamedTuple):
    switch: str
    ports: Mapping[int, bool]


class Written(NamedTuple):
    """The barrier reply that ends a `Write`, with the errors before it."""

    switch: str
    token: int
    errors: Mapping[Key, str]


class TableListed(NamedTuple):
    switch: str
    token: int
    listing: Listing


class ProbeReturned(NamedTuple):
    switch: str
    port: int
    token: int
    version: int | None
    """That of the canary which it met, if it met one."""


class PortCounted(NamedTuple):
    switch: str
    port: int
    received_bytes: int


class RulesCounted(NamedTuple):
    """A part of the answer to a `CountRules`."""

    switch: str
    token: int
    counts: Collection[RuleCount]


class MetersCounted(NamedTuple):
    switch: str
    counts: Mapping[Meter, MeterCount | None]
    """None for a meter that keeps no counts."""


# What the controller itself says


class Planned(NamedTuple):
    """A `Compute` has ended, with what was prepared or with an exception."""

    name: str
    result: object


class MtusWanted(NamedTuple):
    """An operator is checking this switch, and may just have raised an MTU."""

    switch: str


class TablesWanted(NamedTuple):
    """A preview needs to know other applications' latest rules on these switches."""

    switches: Collection[str]


class Trace(NamedTuple):
    """Somebody is looking at these flows, so they are to be watched at every hop for a moment."""

    flows: Collection[str]


class Noted(NamedTuple):
    """Something for the history that only the engine's owner knows of."""

    what: Happening


class ClockSet(NamedTuple):
    """The time of day has been stepped, as by NTP."""

    epoch: float


class Stopping(NamedTuple):
    """No controller will answer ARP any more, so its rules would only swallow those frames."""


# Orders. Each takes effect once it is saved, or not at all, and is then answered.


@dataclass(frozen=True, eq=False)
class Submit:
    """Answered with the new job, or with the one that the idempotency key has started already."""

    request: Request
    key: str | None = None


@dataclass(frozen=True, eq=False)
class Cancel:
    """Answered with the job's record as it was, or with None if it has ended."""

    job: str
    origin: Origin = HITLESS


@dataclass(frozen=True, eq=False)
class GoOn:
    """Let a paused job take its next round."""

    job: str


@dataclass(frozen=True, eq=False)
class Withdraw:
    """Cancel the requests for a new flow. Answered with whether that was all there was of it."""

    flow: str
    origin: Origin = HITLESS


@dataclass(frozen=True, eq=False)
class Lift:
    """End a drain, and leave its flows where they are."""

    drain: str
    origin: Origin = HITLESS


@dataclass(frozen=True, eq=False)
class SetWindow:
    """Book a window, or take over its times, note and cancellation. Answered with the window."""

    window: Window
    origin: Origin


@dataclass(frozen=True, eq=False)
class ForgetSwitch:
    """A switch that has left the file has listed no rule of ours."""

    dpid: int


Order = Submit | Cancel | GoOn | Withdraw | Lift | SetWindow | ForgetSwitch
SwitchEvent = (
    Connected
    | Disconnected
    | PortChanged
    | PortsListed
    | Written
    | TableListed
    | ProbeReturned
    | PortCounted
    | RulesCounted
    | MetersCounted
)
Event = (
    SwitchEvent | Planned | MtusWanted | TablesWanted | Trace | Noted | ClockSet | Stopping | Order
)


class Ready(NamedTuple):
    """All that one step asks of its caller."""

    to_save: Batch | None
    """Write it in one transaction. Then call `saved` or `not_saved`, before the next step."""
    to_send: list[SwitchCommand | CountRules]
    """These rest only on what is saved already, so they need not wait."""
    to_plan: list[Compute]
    news: dict[str, Job]
    """The records that have changed, as they are saved."""
    answers: list[tuple[Order, object]]
    """Each order's result, or the HitlessError that refuses it."""
    wake_at: float
