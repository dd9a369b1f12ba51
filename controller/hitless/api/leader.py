"""What a controller says about who leads, and its answer when it does not."""

from typing import Any

from flask import Response, jsonify, request
from pydantic import BaseModel, Field

from hitless.api.backend import Backend
from hitless.api.problems import problem


class Leader(BaseModel):
    """A standby's 503 has the same members."""

    leader: str | None = Field(description="The leader's REST address.")
    term: int = Field(description="It rises with each take-over. It is 0 with a state file.")
    others: list[str] = Field(description="The other controllers that share the state.")
    differing: list[str] = Field(description="Those whose scenario file is not this one's.")


def answer(controller: Backend) -> Response:
    return jsonify(_members(controller)) if controller.leads else refusal(controller)


def refusal(controller: Backend) -> Response:
    return problem(503, controller.why_not_leading, **_members(controller))


def check(controller: Backend) -> Response | None:
    """A leader that has lost its database still shows the network, until another takes over."""
    if request.blueprint != "v1" or controller.leads:
        return None
    shows = (
        request.method in ("GET", "HEAD") and controller.has_engine and controller.standing.fault
    )
    return None if shows else refusal(controller)


def _members(controller: Backend) -> dict[str, Any]:
    standing = controller.standing
    return {name: getattr(standing, name) for name in Leader.model_fields}
