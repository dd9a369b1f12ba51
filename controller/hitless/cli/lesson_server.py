"""`demo --web`: the live page with a lesson added, in front of the real controller.

The routes under /lab work the simulated switches. Every other request is passed on unchanged.
"""

import http.client
import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from random import Random
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, jsonify, request
from werkzeug.serving import make_server

from hitless.api import guard, problems
from hitless.api.access import Access
from hitless.cli.client import ApiError, Client
from hitless.lab import lesson
from hitless.lab.careless import Rehearsal, all_at_once
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.errors import NotFound, Refused, Unavailable, quote
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan

_ADDED = '<link rel="stylesheet" href="lab/lesson.css"><script type="module" src="lab/lesson.js">'
_METHODS = "GET", "POST", "PUT", "PATCH", "DELETE"
_NOT_PASSED_ON = "connection", "transfer-encoding", "date", "server"


class Lesson:
    """The file's reroute, which the controller runs a round at a time, and a record of each."""

    def __init__(
        self,
        scenario: Scenario,
        client: Client,
        network: SimulatedNetwork,
        asked: Mapping[str, Any],
    ) -> None:
        self._scenario, self._client, self._network = scenario, client, network
        self._body = {"paths": scenario.reroute, **asked}
        self._old = {name: scenario.flows[name].path for name in scenario.reroute}
        self._wiretap, self._rng = lesson.Wiretap(scenario, network), Random(0)
        self._plan = client.call("POST", "/v1/plans?loads=true", self._body)
        self._job, self._messages = "", list[list[dict[str, Any]]]()
        self._one_at_a_time = threading.Lock()

    def state(self) -> dict[str, Any]:
        plane = self._network.plane
        return {
            "old": self._old,
            "plan": self._plan,
            "job": self._job,
            "messages": self._messages,
            "cut": [n for n, link in enumerate(plane.network.links) if link.key in plane.dead],
            "violations": list(dict.fromkeys(plane.violations))[: lesson.MOST_LINES],
        }

    def reasons(self, number: int) -> list[str]:
        rounds = Plan.from_dict(self._plan).rounds
        if not 1 <= number <= len(rounds):
            raise NotFound(f"there is no round {number}")
        updates = rounds[number - 1][: lesson.MOST_LINES]
        return [lesson.why_it_waits(self._scenario, rounds, number, own) for own in updates]

    def table(self, switch: str) -> list[str]:
        if switch not in self._network.switches:
            raise NotFound(f"unknown switch {quote(switch)}")
        return self._wiretap.table(switch)

    def next_round(self) -> None:
        with self._one_at_a_time:
            self._wiretap.take_messages()
            if self._job:
                record = self._client.call("POST", f"/v1/reroutes/{self._job}/next?wait=true")
            else:
                # The rounds on show are the ones to run, even if a heal has moved a flow since.
                body = self._body | {"rounds": self._plan["rounds"], "step": True}
                record = self._client.call("POST", "/v1/reroutes?wait=true", body)
                self._job = record["id"]
            if record["state"] not in ("paused", "done"):
                raise Refused(f"the reroute is {record['state']}: {record['reason']}")
            del self._messages[record["round"] - 1 :]
            self._messages += [[]] * (record["round"] - 1 - len(self._messages))
            self._messages.append(self._wiretap.take_messages())

    def start_again(self) -> None:
        with self._one_at_a_time:
            if self._job:
                self._client.send("POST", f"/v1/reroutes/{self._job}/cancel?wait=true")
            record = self._client.reroute(self._old, detours=True)
            if record["state"] != "done":
                raise Refused(f"the flows cannot go back: {record['reason']}")
            self._job, self._messages = "", []
            self._network.plane.violations.clear()

    def all_at_once(self) -> list[dict[str, Any]]:
        story = Rehearsal(self._scenario, all_at_once(self._scenario)).run(self._rng)
        return [{"update": str(update), "faults": faults} for update, faults in story]

    def set_link(self, index: int, up: bool) -> None:
        plane = self._network.plane
        if index >= len(plane.network.links):
            raise NotFound(f"there is no link {index}")
        link = plane.network.links[index]

        def change() -> None:
            (plane.dead.difference_update if up else plane.dead.update)(link.arcs)
            self._network.set_link(link.key, up)

        self._network.do(change)


def _app(own: Lesson, controller: str) -> Flask:
    static = Path(lesson.__file__).with_name("static")
    app = Flask(__name__, static_folder=static, static_url_path="/lab")
    app.url_map.merge_slashes = False
    app.before_request(lambda: guard.check(Access()))
    app.after_request(guard.harden)
    app.register_error_handler(Exception, problems.from_error)
    app.register_error_handler(ApiError, lambda error: problems.problem(error.status, str(error)))

    def route(method: str, rule: str, view: Any) -> None:
        def answer(**values: Any) -> Response:
            return jsonify(own.state() if (result := view(**values)) is None else result)

        app.add_url_rule(rule, f"{method} {rule}", answer, methods=[method])

    route("GET", "/lab", own.state)
    route("GET", "/lab/rounds/<int:number>", own.reasons)
    route("GET", "/lab/tables/<path:switch>", own.table)
    route("POST", "/lab/next", own.next_round)
    route("POST", "/lab/start-again", own.start_again)
    route("POST", "/lab/all-at-once", own.all_at_once)
    route("POST", "/lab/links/<int:index>/cut", lambda index: own.set_link(index, False))
    route("POST", "/lab/links/<int:index>/repair", lambda index: own.set_link(index, True))

    @app.get("/")
    def page() -> str:
        text: str = Client(controller).get("/")
        return text.replace("</head>", f"{_ADDED}</script></head>")

    app.add_url_rule("/<path:_>", "others", lambda _: _passed_on(controller), methods=_METHODS)
    return app


def _passed_on(controller: str) -> Response:
    connection = http.client.HTTPConnection(urlsplit(controller).netloc)
    headers = {k: v for k, v in request.headers if k.lower() not in _NOT_PASSED_ON}
    try:
        connection.request(request.method, request.environ["RAW_URI"], request.get_data(), headers)
        answer = connection.getresponse()
    except OSError:
        raise Unavailable("the controller has stopped") from None

    def body() -> Iterator[bytes]:
        with closing(connection), suppress(OSError, http.client.HTTPException):
            while chunk := answer.read1():
                yield chunk

    kept = [(k, v) for k, v in answer.getheaders() if k.lower() not in _NOT_PASSED_ON]
    return Response(body(), answer.status, kept)


@contextmanager
def serving(
    scenario: Scenario, client: Client, network: SimulatedNetwork, asked: Mapping[str, Any]
) -> Iterator[str]:
    """Yields its URL."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    app = _app(Lesson(scenario, client, network, asked), client.url)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
