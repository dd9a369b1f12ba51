"""A small client for the REST API."""

import http.client
import json
import secrets
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, as_completed, wait
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hitless.formats.address import parse_url
from hitless.formats.tokens import usable_token
from hitless.model.errors import HitlessError, ScenarioError, Unavailable
from hitless.rollout.intent.jobs import ENDED

_PATIENCE = 700.0
_GLANCE, _TAKE_OVER = 0.5, 10.0
_MOST_TAKE_OVERS = 5
_STREAM_PATIENCE = 20.0
_BROKEN = OSError, ValueError, http.client.HTTPException

Answer = tuple[int, Any]


class ApiError(HitlessError):
    """The controller's refusal."""

    def __init__(self, status: int, body: Mapping[str, Any]) -> None:
        super().__init__(body.get("detail", f"the controller answered {status}"))
        if status == 401:
            self.add_note("The commands take it from HITLESS_TOKEN.")
        self.status, self.body = status, body


class Client:
    """Given several controllers, it talks to the one that leads, and follows a take-over."""

    def __init__(
        self, url: str | Sequence[str], token: str | None = None, authority: Path | None = None
    ) -> None:
        """Each text may hold several URLs, between commas."""
        texts = [url] if isinstance(url, str) else url
        self.urls = [parse_url(part.strip()) for text in texts for part in text.split(",")]
        self.url, self._token = self.urls[0], usable_token(token) if token else None
        self._found, self._heard = False, list[str]()
        self._given_up_at: float | None = None
        try:
            secure = any(url.startswith("https:") for url in self.urls)
            self._tls = ssl.create_default_context(cafile=authority) if secure else None
        except OSError as error:
            raise ScenarioError(
                f"cannot be loaded ({error}). Give a PEM file", source=str(authority)
            ) from None

    def send(self, method: str, path: str, body: Any = None, **headers: str) -> Answer:
        """The status, and the answer as JSON or text. A body that is not bytes is sent as JSON."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
        if self._token:
            headers.setdefault("Authorization", f"Bearer {self._token}")
        if len(self.urls) == 1:
            return self._exchange(self.url, method, path, body, headers)
        if method == "POST":
            headers.setdefault("Idempotency-Key", secrets.token_hex(16))
        return self._to_the_leader(method, path, body, headers)

    def _to_the_leader(self, method: str, *request: Any) -> Answer:
        """A request is sent again only if it was refused, or can do no harm twice."""
        for _ in range(_MOST_TAKE_OVERS):
            if not (self._found or self._seek()):
                break
            self._found = False
            try:
                status, answer = self._unless_deposed(method, *request)
            except Unavailable:
                if method == "DELETE":
                    raise
                continue
            refused = status == 503 and isinstance(answer, dict) and "leader" in answer
            doubtful = status == 503 and method != "DELETE" and self._leader() != self.url
            if not (refused or doubtful):
                self._found = True
                return status, answer
        return self._unless_deposed(method, *request)

    def _unless_deposed(self, *request: Any) -> Answer:
        """A frozen leader never answers, so the others are asked meanwhile."""
        answers = _in_background(partial(self._exchange, self.url, *request))
        while not wait([answers], _GLANCE).done:
            if self._leader() not in (None, self.url):
                raise Unavailable(f"{self.url} gave no answer, and no longer leads. Look at status")
        return answers.result()

    def _seek(self) -> bool:
        """Wait for a leader. Without one, settle for whoever can best say why."""
        deadline = self._given_up_at or time.monotonic() + _TAKE_OVER
        while True:
            asked_at, leader = time.monotonic(), self._leader()
            # One that is slow to answer may be busy taking over.
            anyone = self._heard or time.monotonic() > asked_at + _GLANCE
            if leader or not anyone or time.monotonic() > deadline:
                break
            time.sleep(0.05)
        self._given_up_at = None if leader else deadline
        self.url = leader or next(iter(self._heard), self.url)
        return leader is not None

    def _leader(self) -> str | None:
        """Ask them all at once. Those that answered are left in `_heard`."""
        ask = partial(self._exchange, method="GET", path="/leader", patience=2 * _GLANCE)
        asked = {_in_background(partial(ask, url)): url for url in self.urls}
        self._heard = []
        for answer in as_completed(asked):
            if answer.exception() is None:
                if answer.result()[0] != 503:
                    return asked[answer]
                self._heard.append(asked[answer])
        self._heard.sort(key=lambda url: url != self.url)
        return None

    def _exchange(
        self,
        url: str,
        method: str,
        path: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        patience: float = _PATIENCE,
    ) -> Answer:
        try:
            with closing(self._connect(url, patience)) as connection:
                connection.request(method, urlsplit(url).path + path, body, headers or {})
                response = connection.getresponse()
                text = response.read().decode()
            is_json = "json" in response.getheader("Content-Type", "")
            return response.status, json.loads(text) if is_json else text
        except _BROKEN as error:
            others = ", nor a leader among the others" * (len(self.urls) > 1)
            raise Unavailable(
                f"no answer from the controller at {url} ({error}){others}. "
                "Start it with `hitless serve`, or give its --url"
            ) from None

    def call(self, method: str, path: str, body: Any = None) -> Any:
        status, answer = self.send(method, path, body)
        if status >= 400:
            raise ApiError(status, answer if isinstance(answer, dict) else {})
        return answer

    def get(self, path: str) -> Any:
        return self.call("GET", path)

    def reroute(self, paths: Mapping[str, Sequence[str]], **options: Any) -> Any:
        """Reroute, and return the record once it has ended, stalled or paused."""
        return self.call("POST", "/v1/reroutes?wait=true", {"paths": dict(paths), **options})

    def follow(self, record: Any) -> Iterator[Any]:
        """A reroute's record as it changes, until it has ended or paused."""
        while True:
            yield record
            if record["state"] in (*ENDED, "paused"):
                return
            time.sleep(0.03 if record["state"] == "running" and len(record["paths"]) < 100 else 0.3)
            record = self.get(f"/v1/reroutes/{record['id']}")

    def stream(self, path: str, last: int) -> Iterator[Any]:
        """Server-sent events after the one with this id, until the connection ends."""
        self.get("/v1/events?limit=1")  # It finds the leader, or raises the refusal.
        headers = {"Accept": "text/event-stream", "Last-Event-ID": str(last)}
        headers |= {"Authorization": f"Bearer {self._token}"} if self._token else {}
        with closing(self._connect(self.url, _STREAM_PATIENCE)) as connection, suppress(*_BROKEN):
            connection.request("GET", urlsplit(self.url).path + path, headers=headers)
            for line in connection.getresponse():
                if line.startswith(b"data: "):
                    yield json.loads(line.removeprefix(b"data: "))

    def _connect(self, url: str, patience: float) -> http.client.HTTPConnection:
        parts = urlsplit(url)
        if parts.scheme == "https":
            return http.client.HTTPSConnection(parts.netloc, timeout=patience, context=self._tls)
        return http.client.HTTPConnection(parts.netloc, timeout=patience)

    def wait_until_ready(self, seconds: float = 60) -> None:
        began = time.monotonic()
        while (answer := self.send("GET", "/readyz"))[0] != 200:
            if (waited := time.monotonic() - began) > seconds:
                raise Unavailable(
                    f"the controller is not ready after {seconds:g} s: {answer[1]['detail']}"
                )
            time.sleep(min(0.02 + waited / 30, 0.2))  # Asking slows a large controller down.


def _in_background(exchange: Callable[[], Answer]) -> Future[Answer]:
    """Unlike an executor's, the thread does not keep the command from ending."""
    future = Future[Answer]()

    def work() -> None:
        try:
            future.set_result(exchange())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future
