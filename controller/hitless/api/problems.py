"""Errors as RFC 9457 problem details: the one place that picks their HTTP status."""

import json
import logging
from http import HTTPStatus
from typing import Any

from flask import Response
from pydantic import ValidationError
from werkzeug.exceptions import HTTPException

from hitless.api.schemas import Problem
from hitless.formats.schema import explain
from hitless.model.errors import (
    Changed,
    NotFound,
    Refused,
    ScenarioError,
    Unavailable,
    UnsafeSchedule,
)

log = logging.getLogger("hitless")

MEDIA_TYPE = "application/problem+json"
_STATUS = {
    ScenarioError: 422,
    NotFound: 404,
    Changed: 412,
    Refused: 409,
    UnsafeSchedule: 409,
    Unavailable: 503,
}


def problem(status: int, detail: str, **members: Any) -> Response:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    text = json.dumps({**members, **body, "detail": detail})
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status)
    return Response(text + "\n", status, headers, MEDIA_TYPE)


def from_error(error: Exception) -> Response:
    if isinstance(error, ValidationError):
        error = explain(error)
    if isinstance(error, HTTPException):
        answer = problem(error.code or 500, error.description or "")
        answer.headers.extend(h for h in error.get_headers() if h[0] == "Allow")
        return answer
    for kind, status in _STATUS.items():
        if isinstance(error, kind):
            return problem(status, str(error))
    log.error("internal error in a request", exc_info=error)
    return problem(500, "an internal error. The controller's log has the details")


def documented(*statuses: int) -> dict[Any, Any]:
    """OpenAPI responses for these error statuses."""
    schema = {"$ref": f"#/components/schemas/{Problem.__name__}"}
    return {status: {"content": {MEDIA_TYPE: {"schema": schema}}} for status in statuses}
