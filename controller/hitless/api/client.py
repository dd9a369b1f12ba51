"""A small client for the REST API."""

import http.client
import json
import ssl
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hitless.model.errors import HitlessError, ScenarioError, Unavailable, quote
from hitless.rollout.jobs import ENDED

_PATIENCE = 700.0


class ApiError(HitlessError):
    """The controller's refusal."""

    def __init__(self, status: int, body: Mapping[str, Any]) -> None:
        super().__init__(body.get("detail", f"the controller answered {status}"))
        self.status, self.body = status, body


class Client:
    def __init__(self, url: str, token: str | None = None, authority: Path | None = None) -> None:
        self.url, self._token = url if "://" in url else f"http://{url}", token
        try:
            self._parts = parts = urlsplit(self.url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            self._tls = (
                ssl.create_default_context(cafile=authority) if parts.scheme == "https" else None
            )
        except OSError as error:
            raise ScenarioError(
                f"cannot be loaded ({error}). Give a PEM file", source=str(authority)
            ) from None
        except ValueError:
            raise ScenarioError(
                f"{quote(url)} is not a URL. Write it as http://127.0.0.1:8080"
            ) from None

    def send(self, method: str, path: str, body: Any = None, **headers: str) -> tuple[int, Any]:
        """The status, and the answer as JSON or text. A body that is not bytes is sent as JSON."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
        if self._token:
            headers.setdefault("Authorization", f"Bearer {self._token}")
        host = self._parts.netloc
        try:
            if self._tls:
                connection: Any = http.client.HTTPSConnection(
                    host, timeout=_PATIENCE, context=self._tls
                )
            else:
                connection = http.client.HTTPConnection(host, timeout=_PATIENCE)
            with closing(connection):
                connection.request(method, self._parts.path.rstrip("/") + path, body, headers)
                response = connection.getresponse()
                text = response.read().decode()
            is_json = "json" in response.getheader("Content-Type", "")
            return response.status, json.loads(text) if is_json else text
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise Unavailable(
                f"no answer from the controller at {self.url} ({error}). "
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
        """Reroute, and return the record once it has ended or stalled."""
        return self.call("POST", "/v1/reroutes?wait=true", {"paths": dict(paths), **options})

    def follow(self, record: Any) -> Iterator[Any]:
        """A reroute's record as it changes, until it has ended."""
        while True:
            yield record
            if record["state"] in ENDED:
                return
            time.sleep(0.03 if record["state"] == "running" and len(record["paths"]) < 100 else 0.3)
            record = self.get(f"/v1/reroutes/{record['id']}")

    def wait_until_ready(self, seconds: float = 60) -> None:
        deadline = time.monotonic() + seconds
        while (answer := self.send("GET", "/readyz"))[0] != 200:
            if time.monotonic() > deadline:
                raise Unavailable(
                    f"the controller is not ready after {seconds:g} s: {answer[1]['detail']}"
                )
            time.sleep(0.02)
