"""Who may do what: the token, and keeping foreign web pages away from a local controller."""

from typing import Any
from urllib.parse import urlsplit

from flask import Request, Response, g, request
from werkzeug.exceptions import BadRequest, RequestEntityTooLarge, UnsupportedMediaType

from hitless.api.access import Access
from hitless.api.problems import problem
from hitless.formats.address import is_loopback
from hitless.formats.document import parse_json
from hitless.model.errors import ScenarioError, listing, quote

MAX_BODY_BYTES = 8 * 2**20
OPEN_ENDPOINTS = ("healthz", "readyz", "leader", "page", "static", "picture_file", "openapi")
_NOT_JSON = "the body's Content-Type is {}. Send JSON, as application/json"


class JsonRequest(Request):
    """A request whose body is read as strictly as a file."""

    def get_json(self, *_: Any, **__: Any) -> Any:
        if self.mimetype != "application/json":
            raise UnsupportedMediaType(_NOT_JSON.format(quote(self.mimetype)))
        try:
            raw = None if _too_long(self.content_length) else self.stream.read(MAX_BODY_BYTES + 1)
        except (ValueError, OSError):
            raise BadRequest("the body is cut short, or its chunks are malformed") from None
        if raw is None or _too_long(len(raw)):
            raise RequestEntityTooLarge(
                "the body is larger than the limit of "
                f"{MAX_BODY_BYTES >> 20} MiB. Split the request"
            )
        try:
            data = parse_json(raw)
        except ScenarioError as error:
            raise BadRequest(f"the body: {error}") from None
        if not isinstance(data, dict):
            raise ScenarioError(f"the body {quote(data)} is not an object. Write it as {{...}}")
        return data


def _too_long(size: int | None) -> bool:
    return size is not None and size > MAX_BODY_BYTES


def check(access: Access) -> Response | None:
    """The refusal for this request, if there is one."""
    host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
    # A name that someone else controls may have been pointed at loopback. A token defeats that.
    if access.is_open and not is_loopback(_hostname(host)):
        return problem(
            403, f"the Host {quote(host)} is not loopback. Use 127.0.0.1, or set --token"
        )
    if origin is not None and origin.partition("://")[2].lower() != host.lower():
        return problem(
            403, f"the Origin {quote(origin)} is another site. Use the controller's page"
        )
    if request.endpoint not in OPEN_ENDPOINTS:
        if not (holder := access.holder(request.headers.get("Authorization", ""))):
            return problem(401, "the token is missing or wrong. Send 'Authorization: Bearer TOKEN'")
        if not (holder.may_write or _only_reads()):
            return problem(
                403, f"the token of {quote(holder.name)} can only read. Use one that can write"
            )
        g.actor, g.may_write = holder.name, holder.may_write
    if request.content_length and request.mimetype != "application/json":
        return problem(415, _NOT_JSON.format(quote(request.mimetype)))
    return None


def _only_reads() -> bool:
    is_dry_run = request.args.getlist("dry_run") == ["true"] or request.endpoint == "v1.make_plan"
    return request.method in ("GET", "HEAD", "OPTIONS") or is_dry_run


def check_parameters() -> None:
    """A request that changes something must not be open to two readings."""
    for name in request.args if request.method not in ("GET", "HEAD") else ():
        if len(set(values := request.args.getlist(name))) > 1:
            raise ScenarioError(f"is given as {listing(map(quote, values))}. Give one", (name,))


def harden(response: Response) -> Response:
    policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
    response.headers["Content-Security-Policy"] = policy
    response.headers["X-Content-Type-Options"] = "nosniff"
    if response.status_code == 413:
        response.headers["Connection"] = "close"
    return response


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
