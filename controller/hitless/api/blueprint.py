"""Collecting the routes of /v1, so that they can be served without being described.

Describing them for the OpenAPI document would take a fifth of the controller's start-up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from flask import Response
from flask_openapi3.blueprint import APIBlueprint

from hitless.api.problems import documented

_View = Callable[..., Response]


class _Route(NamedTuple):
    method: str
    rule: str
    responses: dict[Any, Any]
    view: _View


class Routes:
    def __init__(self) -> None:
        self._routes: list[_Route] = []

    def _add(self, method: str, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        def decorate(view: _View) -> _View:
            self._routes.append(_Route(method, rule, responses, view))
            return view

        return decorate

    def get(self, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        return self._add("get", rule, responses)

    def put(self, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        return self._add("put", rule, responses)

    def post(self, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        return self._add("post", rule, responses)

    def patch(self, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        return self._add("patch", rule, responses)

    def delete(self, rule: str, responses: dict[Any, Any]) -> Callable[[_View], _View]:
        return self._add("delete", rule, responses)

    def blueprint(self, described: bool) -> APIBlueprint:
        blueprint = APIBlueprint(
            "v1",
            __name__,
            url_prefix="/v1",
            abp_security=[{"token": []}, {}],
            abp_responses=documented(400, 401, 403, 404, 413, 415, 422, 503),
            doc_ui=described,
        )
        for method, rule, responses, view in self._routes:
            getattr(blueprint, method)(rule, responses=responses)(view)
        return blueprint
