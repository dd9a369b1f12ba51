import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from hitless.cli.client import Client
from hitless.formats.address import allow_many_sockets, parse_address
from hitless.model.errors import Unavailable
from tests.support.certificates import issue
from tests.support.rig import FIVE, NEW, OLD, Rig, run

MOVE = {"paths": NEW}


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    with Rig(FIVE, tmp_path_factory.mktemp("rig")) as r:
        yield r
        r.assert_on(OLD)


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        (MOVE, {"Host": "rebound.example:8080"}, 403, "not loopback"),
        (MOVE, {"Origin": "http://other.example"}, 403, "another site"),
        (MOVE, {"Origin": "http://127.0.0.1:1"}, 403, "another site"),
        (MOVE, {"Origin": "null"}, 403, "another site"),
        (MOVE, {"Content-Type": "text/plain"}, 415, "application/json"),
        (b"{", {}, 400, "not valid JSON"),
        (b'{"paths": {}, "paths": {}}', {}, 400, "repeated"),
        (b"[" * 50_000, {}, 400, "nesting"),
        (b"{}", {"Content-Length": str(2**30)}, 413, "8 MiB"),
        (b'"text"', {}, 422, "not an object"),
        ({}, {}, 422, "'paths' is missing"),
        ({"path": NEW}, {}, 422, "Did you mean 'paths'"),
        ({"paths": {"green": ["s"]}}, {}, 422, "paths.green: unknown flow"),
        ({"paths": {"red": ["s", "t"]}}, {}, 422, "paths.red[1]: unknown link"),
        ({"paths": {"red": []}}, {}, 422, "paths.red"),
        (MOVE | {"overload": 10}, {}, 422, "ambiguous"),
        (MOVE | {"time_limit": -1}, {}, 422, "negative"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_request_gets_a_problem_that_says_why(untouched, body, headers, status, words):
    got, answer = untouched.api.send("POST", "/v1/reroutes", body, **headers)
    assert (got, answer["status"]) == (status, status)
    assert words in answer["detail"]


def test_idle_connections_cannot_lock_the_operator_out(untouched):
    allow_many_sockets()
    address = parse_address(untouched.controller.url.removeprefix("http://"))
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address, 20)) for _ in range(600)]
        assert untouched.api.get("/healthz") == {"status": "ok"}
        assert idle[0].recv(1) == b""


def test_a_token_guards_the_api_over_tls_and_is_never_logged(rig, tmp_path):
    authority = issue(tmp_path, "ca")
    cert, key = issue(tmp_path, "rest", authority)
    r = rig(FIVE, f"--rest-cert={cert}", f"--rest-key={key}", ready=False, HITLESS_TOKEN="s3cret")
    url = r.controller.url
    for token in (None, "s3cre", "s3cret2"):
        stranger = Client(url, token, authority[0])
        assert [stranger.send("GET", p)[0] for p in ("/v1/flows", "/metrics", "/healthz", "/")] == [
            401,
            401,
            200,
            200,
        ]
    for client in (Client(url, "s3cret"), Client(url.replace("https", "http"), "s3cret")):
        with pytest.raises(Unavailable):
            client.get("/v1/flows")
    Client(url, None, authority[0]).wait_until_ready()
    assert (
        run(
            "reroute", FIVE, "--url", url, "--ca-cert", authority[0], HITLESS_TOKEN="s3cret"
        ).returncode
        == 0
    )
    assert "s3cre" not in str(r.controller.log)


def test_rest_beyond_loopback_needs_a_token():
    done = run("serve", "never-read.yaml", "--rest", "0.0.0.0:0")
    assert done.returncode == 2 and "Set a token" in done.stderr


def test_schemathesis_finds_no_server_error_and_no_departure_from_the_document(rig, tmp_path):
    r = rig()
    name = r.api.reroute(NEW)["id"]
    for flow in r.scenario.flows.values():
        r.plane.unwatch(flow)
    (tmp_path / "schemathesis.toml").write_text(
        f'[[operations]]\ninclude-path-regex = "reroutes/"\nparameters = {{ id = "{name}" }}\n'
    )
    checks = "not_a_server_error,status_code_conformance,"
    checks += "content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{r.controller.url}/openapi.json"]
    options = [
        "--checks",
        checks,
        "--max-examples=25",
        "--seed=1",
        "--phases=examples,coverage,fuzzing",
        "--suppress-health-check=all",
    ]
    done = subprocess.run(
        [*command, *options], cwd=tmp_path, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout + done.stderr
