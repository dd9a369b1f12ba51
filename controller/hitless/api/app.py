"""The Flask application: the routes outside /v1, and what applies to every request."""

from functools import cache
from typing import Any

from flask import Response, jsonify, send_from_directory
from flask_openapi3.models.info import Info
from flask_openapi3.openapi import OpenAPI
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from hitless import __version__
from hitless.api import guard, leader, problems, schemas
from hitless.api.access import Access
from hitless.api.backend import Backend
from hitless.api.metrics import Metrics
from hitless.api.operations import v1
from hitless.model.errors import NotLeading
from hitless.pictures.figure import ASSETS
from hitless.rollout.report import status


def create_app(
    controller: Backend, metrics: Metrics, token: Access | str | None, described: bool = False
) -> OpenAPI:
    """Only an application that is `described` has the whole OpenAPI document."""
    app = OpenAPI(
        __name__,
        info=Info(title="Hitless", version=__version__),
        security_schemes={"token": {"type": "http", "scheme": "bearer"}},
        responses=problems.documented(403, 415, 422),
        validation_error_model=schemas.Problem,
        validation_error_callback=problems.from_error,
        doc_ui=False,
    )
    app.request_class = guard.JsonRequest
    app.json.sort_keys = False  # type: ignore[attr-defined]
    app.url_map.merge_slashes = False
    access = token if isinstance(token, Access) else Access(token)
    app.extensions |= {"hitless": controller, "access": access}
    app.before_request(lambda: guard.check(access))
    app.before_request(lambda: leader.check(controller))
    app.before_request(guard.check_parameters)
    app.after_request(guard.harden)
    app.register_error_handler(Exception, problems.from_error)
    app.register_error_handler(NotLeading, lambda _: leader.refusal(controller))
    app.register_api(v1.blueprint(described))

    @app.get("/healthz", responses={200: schemas.Health})
    def healthz() -> Response:
        """The controller is running"""
        return jsonify(status="ok")

    @app.get("/readyz", responses={200: schemas.Health, **problems.documented(503)})
    def readyz() -> Response:
        """It leads, its state can be written, and every switch that is not drained is in sync"""
        if not controller.leads:
            return leader.refusal(controller)
        if (why := status.unready(controller.engine, controller.now())) is None:
            return jsonify(status="ready")
        # This route needs no token, so it gives away no names where one is set.
        if not access.is_open and why != controller.engine.records.journal_fault:
            is_failing = controller.engine.errors.failing(controller.now())
            why = "a step fails. See the log" if is_failing else "not every switch is ready"
        return problems.problem(503, why)

    @app.get(
        "/leader", responses={200: leader.Leader, **problems.documented(503)}, endpoint="leader"
    )
    def leading() -> Response:
        """This controller leads. A standby answers 503, with the leader's address"""
        return leader.answer(controller)

    text = {"content": {"text/plain": {"schema": {"type": "string"}}}}

    @app.get("/metrics", responses={200: text, **problems.documented(401)})
    def prometheus() -> Response:
        """Prometheus metrics"""
        return Response(metrics.render(controller), content_type=CONTENT_TYPE_PLAIN_0_0_4)

    @cache
    def document() -> dict[str, Any]:
        return create_app(controller, metrics, token, described=True).api_doc

    app.add_url_rule("/openapi.json", "openapi", lambda: jsonify(document()))
    app.add_url_rule("/", "page", lambda: app.send_static_file("index.html"))
    app.add_url_rule(
        "/static/<any('picture.css', 'page.css', 'viewer.js'):name>",
        "picture_file",
        lambda name: send_from_directory(ASSETS, name),
    )
    return app
