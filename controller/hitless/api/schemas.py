"""The REST API's requests and answers. The OpenAPI document is derived from these."""

from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, RootModel, StrictBool

from hitless.formats import values
from hitless.formats.schema import (
    CircuitEnds,
    CircuitSpec,
    Element,
    FlowSpec,
    Hops,
    Name,
    Named,
    Rate,
    Strict,
    parsed,
)
from hitless.model.problem import Method, Options, Rates
from hitless.model.schedule import Action, Status
from hitless.rollout import jobs, status
from hitless.rollout.control.protection.report import Level

Megabits = Annotated[float, Field(description="Mbit/s")]
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]
_IGNORED = "Ignored, so that what GET returns can be PUT."
_DEFAULTS = Options()
_DETOURS = "Allow temporary paths, to end a deadlock."


def _without_default(schema: dict[str, Any]) -> None:
    """For a field that may be left out, and may not be null."""
    schema.pop("default", None)


class _Planned(Strict):
    time_limit: Annotated[float, parsed(values.parse_time_limit)] = Field(
        _DEFAULTS.time_limit, description="Seconds that planning may take."
    )
    method: Method = _DEFAULTS.method
    overload: Annotated[float, parsed(values.parse_share)] = Field(
        _DEFAULTS.overload, description="Transient overload to allow, as 0.1 or '10%'."
    )
    detours: StrictBool = Field(False, description=_DETOURS)
    rates: Rates = Field(
        "stated", description="'measured' takes each flow's recent peak, where that is the larger."
    )

    @property
    def options(self) -> Options:
        return Options(self.time_limit, self.method, self.overload, self.detours, self.rates)


class DryRunBody(Strict):
    dry_run: StrictBool = Field(False, description="As the query parameter.")


class RerouteRequest(DryRunBody, _Planned):
    paths: Annotated[dict[str, Hops], Named] = Field(description="New paths, by flow.")


class DrainRequest(DryRunBody, _Planned):
    links: Annotated[list[Element], Field(fail_fast=True)] = Field(
        [], description="Each by its name, or by its ends, which mean all links between them."
    )
    switches: Annotated[list[Name], Field(fail_fast=True)] = Field([])


class RebalanceRequest(DryRunBody, _Planned):
    max_moves: Annotated[int, Field(ge=0, strict=True)] | None = Field(
        None, description="The most flows to move."
    )


class _Put(DryRunBody):
    demand: Rate = Field(  # type: ignore[assignment]
        None,
        description="Mbit/s, or text such as '500 kbps'. One that exists keeps its own.",
        json_schema_extra=_without_default,
    )
    name: Any = Field(None, description=_IGNORED)
    state: Any = Field(None, description=_IGNORED)
    measured: Any = Field(None, description=_IGNORED)
    reason: Any = Field(None, description=_IGNORED)
    home: Any = Field(None, description=_IGNORED)
    protection: Any = Field(None, description=_IGNORED)
    exposed: Any = Field(None, description=_IGNORED)
    protection_reason: Any = Field(None, description=_IGNORED)


class FlowRequest(_Put, FlowSpec):
    @property
    def says_whose_traffic(self) -> bool:
        return bool(self.source or self.target or self.match)


class CircuitRequest(_Put, CircuitSpec):
    ends: CircuitEnds = Field(  # type: ignore[assignment]
        None,
        description="Each a host's name, or a port with or without a VLAN.",
        json_schema_extra=_without_default,
    )
    tags: Any = Field(None, description=_IGNORED)

    @property
    def says_whose_traffic(self) -> bool:
        return "ends" in self.model_fields_set


class _Parameters(BaseModel):
    @classmethod
    def model_json_schema(cls, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Flask-OpenAPI asks for this on every request."""
        return super().model_json_schema(*args, **kwargs) if args or kwargs else _schema(cls)


@cache
def _schema(model: type[BaseModel]) -> dict[str, Any]:
    return model.model_json_schema(by_alias=True)


class _Query(_Parameters):
    model_config = ConfigDict(extra="forbid")


class FlowPath(BaseModel):
    name: str


class IdPath(BaseModel):
    id: str


class KeyHeader(_Parameters):
    key: str | None = Field(
        None,
        alias="Idempotency-Key",
        max_length=255,
        description="A request repeated with the same key gets the first one's reroute.",
    )


class DryRunQuery(_Query):
    dry_run: bool = Field(False, description="Say what would be done, and change nothing.")


class WaitQuery(DryRunQuery):
    wait: bool = Field(False, description="Answer once the reroute has ended or stalled.")


class FlowQuery(DryRunQuery):
    wait: str = Field("true", description="Ignored: these requests always wait for their end.")


class PictureQuery(DryRunQuery):
    picture: bool = Field(False, description="Add the plan's picture, as HTML.")
    loads: bool = Field(False, description="Add the links' loads in each round, and after.")


class MoveQuery(WaitQuery, PictureQuery):
    """For the routes that move flows."""


class LiftQuery(MoveQuery, _Planned):
    restore: bool = Field(False, description="Put the flows back on the paths they had.")
    detours: bool = Field(False, description=_DETOURS)


class FailuresQuery(_Query):
    link: int | None = Field(None, ge=0, description="Only the link at this index in /v1/links.")


class PageQuery(_Query):
    limit: int = Field(50, ge=1, le=200)
    before: str | None = Field(None, description="The id of the last reroute already seen.")
    ended: bool = Field(True, description="False leaves out the reroutes that have ended.")
    plans: bool = Field(True, description="False leaves out each reroute's plan and paths.")


class Problem(BaseModel):
    """RFC 9457 problem details. A 409 for a reroute adds its id, plan and conflict."""

    model_config = ConfigDict(extra="allow")
    type: str
    title: str
    status: int
    detail: str


class Health(BaseModel):
    status: str


class Switch(BaseModel):
    name: str
    dpid: int
    connected: bool
    in_sync: bool = Field(description="Whether it has confirmed every rule it should hold.")
    drained: bool
    position: list[float] | None
    confirmation: Literal["probes", "timer"] = Field(description="What its rounds wait for.")
    confirmation_reason: str | None = Field(description="Why it cannot be probed.")
    fault: str | None
    protection_fault: str | None = Field(description="Why no bypass can start here.")
    leftovers: list[str] = Field(
        description="Deleted flows and circuits whose rules it may still hold."
    )


class Link(BaseModel):
    name: str | None = Field(None, description="Present if it has one.")
    ends: Pair
    ports: list[int]
    capacity: list[Megabits]
    load: list[Megabits] = Field(description="Reserved each way, reroutes under way included.")
    state: status.LinkState = Field(
        description="Silent if it passes no probes. Unknown if nothing tests it."
    )
    fault: str | None
    reason: str | None = Field(description="Why its state is unknown.")
    drained: bool


class Host(BaseModel):
    name: str
    switch: str
    port: int
    ip: str
    mac: str


class _Routed(BaseModel):
    name: str
    state: status.FlowState
    reason: str | None = Field(description="Why it is down, or still pending.")
    demand: Megabits
    measured: Megabits | None = Field(description="Mbit/s by its counters. Null until known.")
    path: list[str] = Field(description="As the switches have confirmed it, unless pending.")
    home: list[str] | None = Field(description="The path that it was last given on purpose.")
    via: list[str | list[str]] = []
    avoid: list[str | Pair] = []
    max_delay: str | None = None
    pinned: bool = False
    protect: bool | None = None
    priority: int = 0
    protection: Level | None = Field(description="As the switches have shown. Null if not asked.")
    exposed: list[str | Pair] = Field(description="Links whose failure it would not ride out.")
    protection_reason: str | None = Field(description="Why it is exposed on the first of them.")


class End(BaseModel):
    host: str | None = None
    switch: str | None = None
    port: int | None = None
    vlan: int | None = None


class Circuit(_Routed):
    ends: list[str | End]
    tags: list[int] | None = Field(description="Each direction's transport VLAN, once it has one.")


class Flow(_Routed):
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    match: dict[str, int | str]


class Bypass(BaseModel):
    path: list[str]
    flows: list[str]


class _Failure(BaseModel):
    bypasses: list[Bypass]
    exposed: list[str] = Field(description="What goes dark, and a heal would have to move.")
    stranded: list[str] = Field(description="Those of them that would find no path with room.")
    fullest: "LinkLoad | None" = Field(description="Once the others are bypassed or healed.")


class LinkFailure(_Failure):
    link: Pair
    name: str | None = Field(None, description="Present if it has one.")


class SwitchFailure(_Failure):
    switch: str


class Failures(BaseModel):
    links: list[LinkFailure]
    switches: list[SwitchFailure]


class Update(BaseModel):
    switch: str
    flow: str
    action: Action
    next: str | None = Field(description="The next switch, or a parallel link's name.")


class Extra(BaseModel):
    link: Pair
    capacity: Megabits


class Conflict(BaseModel):
    message: str
    flows: list[str]
    links: list[Pair]
    extra: list[Extra] = Field(description="Capacity to add that frees the reroute.")
    least: bool = Field(description="Whether no smaller total would do.")
    overload: float | None = Field(description="A transient overload that would do instead.")


class Overload(BaseModel):
    link: Pair
    load: Megabits
    capacity: Megabits
    excess: Megabits


class LinkLoad(BaseModel):
    link: Pair
    load: Megabits
    capacity: Megabits
    share: float = Field(description="The load divided by the capacity.")


class Fullest(BaseModel):
    before: LinkLoad
    after: LinkLoad
    bound: float | None = Field(description="For a rebalance: no paths give a lower share.")


class Plan(BaseModel):
    status: Status
    lower_bound: int
    method: str
    rounds: list[list[Update]]
    conflict: Conflict | None = None
    overloads: list[Overload] = []
    detours: dict[str, list[str]] = {}
    warnings: list[str] = []
    fullest: Fullest | None = None


class Load(BaseModel):
    link: Pair
    load: Megabits


class Preview(Plan):
    paths: dict[str, list[str]]
    picture: str | None = None
    loads: list[list[Load]] | None = Field(
        None, description="Each round's worst case, then the end, on the links changed by then."
    )


class Round(BaseModel):
    round: int
    undo: bool
    started: str
    seconds: float = Field(description="From sending to the last confirmation.")
    settle: float = Field(description="Seconds waited after that.")
    slowest_switch: str | None
    effect: float = Field(description="The part of that until the rules had taken effect.")
    emptying: float = Field(description="The rest, until the branches that flows left were empty.")
    checking: float = Field(description="Before sending: testing the links and tables ahead.")
    timer: bool = Field(description="Whether a timer stood in for some of the proof.")
    unflushed: list[Pair] = Field(description="Old links that no marker crossed.")


class Reroute(BaseModel):
    id: str
    kind: jobs.Kind
    state: jobs.State
    reason: str | None
    paths: dict[str, list[str]] | None
    plan: Plan | None
    round: int = Field(description="The round under way or last taken; 0 before the first.")
    rounds: list[Round] = Field(description="The timing of each round that has been left.")
    deferred: list[str] = Field(description="Switches that are away, and may still hold old rules.")
    stranded: list[str] = Field(description="Flows that a heal found no path for.")
    planning_seconds: float | None
    created: str
    started: str | None
    ended: str | None


class DrainAnswer(RootModel[Reroute | Preview]):
    """The reroute, or for a dry run its preview."""


class FlowAnswer(RootModel[Flow | Preview]):
    """The flow, or for a dry run its preview."""


class CircuitAnswer(RootModel[Circuit | Preview]):
    """The circuit, or for a dry run its preview."""


class Drain(BaseModel):
    id: str
    links: list[Pair | str]
    switches: list[str]
    moved: list[str]


class Layout(BaseModel):
    switches: dict[str, list[float]] = Field(description="Pixels right, then down.")


class Picture(BaseModel):
    picture: str = Field(description="HTML for /static/picture.css and /static/viewer.js.")
