"""What a controller says about who leads, and its answer when it does not."""

from typing import Any

from flask import Response, jsonify, request
from pydantic import BaseModel, Field

from hitless.api.problems import problem
from hitless.openflow.service import Service


class Leader(BaseModel):
    """A standby's 503 has the same members."""

    leader: str | None = Field(description="The leader's REST address.")
    term: int = Field(description="It rises with each take-over. It is 0 with a state file.")
    others: list[str] = Field(description="The other controllers that share the state.")
    differing: list[str] = Field(description="Those whose scenario file is not this one's.")


def answer(service: Service) -> Response:
    return jsonify(_members(service)) if service.leads else refusal(service)


def refusal(service: Service) -> Response:
    return problem(503, service.why_not_leading, **_members(service))


def check(service: Service) -> Response | None:
    """A leader that has lost its database still shows the network, until another takes over."""
    if request.blueprint != "v1" or service.leads:
        return None
    shows = request.method in ("GET", "HEAD") and service.has_engine and service.standing.trouble
    return None if shows else refusal(service)


def _members(service: Service) -> dict[str, Any]:
    standing = service.standing
    return {name: getattr(standing, name) for name in Leader.model_fields}
