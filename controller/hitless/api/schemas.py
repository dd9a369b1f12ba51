"""The REST API's answers. The OpenAPI document is derived from these and from `inputs`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, RootModel

from hitless.model.schedule import Action, Status
from hitless.rollout.intent import jobs
from hitless.rollout.intent.windows import PublicState
from hitless.rollout.observed.lossy_links import LossCause
from hitless.rollout.report import status
from hitless.rollout.report.protection import Level

Megabits = Annotated[float, Field(description="Mbit/s")]
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]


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
    since: str | None = Field(description="From when it has been reachable, or has not.")
    drained: bool
    no_transit: bool = Field(description="Whether it is drained of transit traffic alone.")
    position: list[float] | None
    confirmation: Literal["probes", "timer"] = Field(description="What its rounds wait for.")
    confirmation_reason: str | None = Field(description="Why it cannot be probed.")
    fault: str | None
    protection_fault: str | None = Field(description="Why no bypass can start here.")
    leftovers: list[str] = Field(
        description="Deleted flows and circuits whose rules it may still hold."
    )


class Finding(BaseModel):
    need: str
    ok: bool | None = Field(description="Null where it is not known.")
    purpose: str = Field(alias="for")
    in_use: bool = Field(description="Whether the network as it runs now has that need.")
    advice: str | None


class Check(BaseModel):
    switch: str
    findings: list[Finding]


class Link(BaseModel):
    name: str | None = Field(None, description="Present if it has one.")
    ends: Pair
    ports: list[int]
    capacity: list[Megabits]
    load: list[Megabits] = Field(description="Reserved each way, reroutes under way included.")
    state: status.LinkState = Field(
        description="Silent if it passes no probes. Unknown if nothing tests it."
    )
    since: str | None = Field(description="From when it has worked, or has not.")
    fault: str | None
    reason: str | None = Field(description="Why its state is unknown, or what it loses.")
    mtu: int | None = Field(description="The largest packet that it has been found to pass.")
    loss: float | None = Field(description="The share of packets lost. Null with no evidence.")
    held_down_until: str | None = Field(description="Since it was repaired, if that still holds.")
    loss_cause: LossCause | None = Field(description="'link' if it loses below its capacity.")
    drained: bool


class Host(BaseModel):
    name: str
    switch: str
    port: int
    ip: str
    mac: str
    fault: str | None = Field(description="Set if it sends from another MAC than the file gives.")


class _Routed(BaseModel):
    name: str
    state: status.FlowState
    reason: str | None = Field(description="Why it is down or pending, or what else is amiss.")
    demand: Megabits
    measured: Megabits | None = Field(description="Mbit/s by its counters. Null until known.")
    delivered: Megabits | None = Field(description="Mbit/s at its last switch. Null until known.")
    loss: float | None = Field(description="The share lost on the way, policing apart.")
    path: list[str] = Field(description="As the switches have confirmed it, unless pending.")
    carried_on: list[str] | None = Field(
        description="What its packets pass now, bypasses included. Null if they do not arrive."
    )
    home: list[str] | None = Field(description="The path that it was last given on purpose.")
    via: list[str | list[str]] = []
    avoid: list[str | Pair] = []
    max_delay: str | None = None
    pinned: bool = False
    protect: bool | None = None
    priority: int = 0
    mtu: int | None = None
    police: bool | None = None
    burst: int | None = None
    description: str = ""
    apart_from: list[str] = []
    prefer: Literal["delay"] | None = None
    since: str | None = Field(description="From when it has been delivered, or has not.")
    shares: list[str | Pair] = Field(description="Links and switches, against 'apart_from'.")
    policed: bool | None = Field(description="Whether its meter is in place. Null if not asked.")
    protection: Level | None = Field(description="As the switches have shown. Null if not asked.")
    exposed: list[str | Pair] = Field(description="Links whose failure it would not ride out.")
    protection_reason: str | None = Field(description="Why it is exposed, or needs a larger MTU.")


class End(BaseModel):
    host: str | None = None
    switch: str | None = None
    port: int | None = None
    vlan: int | str | None = None


class Circuit(_Routed):
    ends: list[str | End]
    tags: list[int] | None = Field(description="Each direction's transport VLAN, once it has one.")


class Flow(_Routed):
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    match: dict[str, int | str]


class Hop(BaseModel):
    switch: str
    rule: str | None = Field(description="As the switch has listed it.")
    in_port: int
    out_port: int
    packets: int | None = Field(description="The rule's counter.")
    rate: Megabits | None
    policed: int | None = Field(description="Packets that its meter dropped during the look.")
    link: Pair | str | None = Field(description="To the next hop. The rest is about this link.")
    drops: int | None = Field(description="Packets that went missing during the look.")
    loss: float | None
    delay: float | None = Field(description="Seconds, for a marker in the flow's own queue.")
    fault: str | None
    first_to_lose: bool


class Trace(BaseModel):
    name: str
    state: status.FlowState
    reason: str | None
    hops: list[Hop]
    back: list[Hop] | None = Field(description="A circuit's other direction.")


class Bypass(BaseModel):
    path: list[str]
    flows: list[str]


class _Failure(BaseModel):
    bypasses: list[Bypass]
    exposed: list[str] = Field(description="What goes down, and a heal would have to move.")
    stranded: list[str] = Field(description="Those of them that would find no path with room.")
    both: list[Pair] = Field(description="Pairs that are to be apart, and would go down together.")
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
    counterexample: dict[str, Any] | None = Field(
        None, description="For rounds of your own: the round, the updates and the reason."
    )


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
    further_detours: list[tuple[str, list[str]]] = []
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
    stranded: list[str] = Field(description="Flows that a heal or a return had to leave.")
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
    transit: bool
    moved: list[str]


class Window(Drain):
    start: str
    end: str
    note: str
    state: PublicState
    may_begin: bool = Field(description="Whether the switches have shown it to be empty.")
    warning: str | None = Field(description="Why it could no longer be done, or is held up.")
    actor: str
    drain: str | None = Field(description="The id of the drain that empties it, once it has one.")
    plan: Preview | None = Field(None, description="For a dry run: the drain as it would be now.")


class Event(BaseModel):
    id: int
    time: str
    kind: str
    actor: str = Field(description="A token's name, or hitless, file, signal or anonymous.")
    address: str | None
    text: str
    flows: list[str]
    before: dict[str, Any] | None = Field(description="By the name of each flow or window.")
    after: dict[str, Any] | None
    reroute: str | None = Field(description="The id of its job.")


class Outage(BaseModel):
    start: str
    end: str | None = Field(description="Null while it lasts.")
    cause: str


class Availability(BaseModel):
    name: str
    seconds: float = Field(description="The part of the period for which it was in service.")
    down_seconds: float
    unknown_seconds: float = Field(description="No controller was watching it.")
    availability: float | None = Field(description="The share of 'seconds' that is neither.")
    outages: list[Outage]


class Scenario(BaseModel):
    """As a scenario file."""

    model_config = ConfigDict(extra="allow")


class Rights(BaseModel):
    name: str
    may_write: bool


class Layout(BaseModel):
    switches: dict[str, list[float]] = Field(description="Pixels right, then down.")


class Picture(BaseModel):
    picture: str = Field(description="HTML for /static/picture.css and /static/viewer.js.")
