"""What the REST routes accept: bodies, query parameters and headers."""

import re
from datetime import datetime
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictBool, create_model

from hitless.formats import values
from hitless.formats.schedule import UpdateSpec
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
    Text,
    parsed,
)
from hitless.formats.times import parse_timestamp, utc_text
from hitless.model.errors import ScenarioError
from hitless.model.problem import Method, Options, Rates
from hitless.model.terms import REPORTED

_IGNORED = "Ignored, so that what GET returns can be PUT."
_MOST_ROUNDS = 10_000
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
    rounds: Annotated[list[list[UpdateSpec]], Field(max_length=_MOST_ROUNDS)] | None = Field(
        None, description="Your own schedule, in a plan's form. It is verified, and run as given."
    )
    step: StrictBool = Field(False, description="Pause after each round but the last.")


class DrainRequest(DryRunBody, _Planned):
    links: Annotated[list[Element], Field(fail_fast=True)] = Field(
        [], description="Each by its name, or by its ends, which mean all links between them."
    )
    switches: Annotated[list[Name], Field(fail_fast=True)] = Field([])
    transit: StrictBool = Field(False, description="Flows that start or end at the switches stay.")


_Time = Annotated[float, parsed(parse_timestamp, datetime)]


def _in_a_query(value: object) -> float:
    """The plus sign of an offset arrives as a space, unless the client has escaped it."""
    return parse_timestamp(re.sub(r"(?<=:\d\d)([.\d]*) (?=\d\d:?\d\d$)", r"\1+", str(value)))


_Moment = Annotated[float, parsed(_in_a_query, datetime)]


class WindowRequest(DrainRequest):
    start: _Time = Field(description="By when it must be empty. RFC 3339.")
    end: _Time = Field(description="From when flows may return.")
    note: Text = ""


class WindowChange(DryRunBody):
    start: _Time | None = None
    end: _Time | None = None
    note: Text | None = None


class RevertRequest(DryRunBody, _Planned):
    flows: Annotated[list[Name], Field(fail_fast=True)] = Field(
        [], description="Flows and circuits. With none, all go home that can."
    )


class RebalanceRequest(DryRunBody, _Planned):
    max_moves: Annotated[int, Field(ge=0, strict=True)] | None = Field(
        None, description="The most flows to move."
    )


_REPORTED: dict[str, Any] = {key: (Any, Field(None, description=_IGNORED)) for key in REPORTED}
_Reported = create_model("_Reported", __base__=DryRunBody, **_REPORTED)


class _Put(_Reported):  # type: ignore[misc, valid-type]
    demand: Rate = Field(  # type: ignore[assignment]
        None,
        description="Mbit/s, or text such as '500 kbps'. One that exists keeps its own.",
        json_schema_extra=_without_default,
    )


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


class MatchHeader(_Parameters):
    if_match: str | None = Field(
        None, alias="If-Match", description="The ETag that GET gave. 412 if it has changed since."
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
    switch: str | None = Field(None, description="Only this switch.")


class PeriodQuery(_Query):
    since: _Moment | None = Field(None, description="RFC 3339.")
    until: _Moment | None = Field(None, description="RFC 3339. Left out, it is now.")
    flow: str | None = Field(None, max_length=300, description="Only this flow's or circuit's.")

    def period(self, earliest: float, latest: float) -> tuple[float, float]:
        """Those times stand in for the ends that are left out."""
        if self.since and self.until and self.since > self.until:
            cure = "Give a later time, or an earlier 'since'"
            raise ScenarioError(f"{utc_text(self.until)} is before 'since'. {cure}", ("until",))
        return self.since or earliest, self.until or latest


class EventsQuery(PeriodQuery):
    limit: int = Field(50, ge=1, le=1000)
    before: int | None = Field(None, ge=1, lt=2**62, description="Only events older than this id.")
    after: int | None = Field(None, ge=0, lt=2**62, description="Only newer ones, oldest first.")


class PageQuery(_Query):
    limit: int = Field(50, ge=1, le=200)
    before: str | None = Field(None, description="The id of the last reroute already seen.")
    ended: bool = Field(True, description="False leaves out the reroutes that have ended.")
    plans: bool = Field(True, description="False leaves out each reroute's plan and paths.")
