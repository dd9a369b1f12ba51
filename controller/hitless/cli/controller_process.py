"""The real controller, run as a child process on free loopback ports."""

import json
import os
import sys
import threading
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from typing import Any, Self

from hitless.cli.client import Client
from hitless.formats.address import Address, parse_address
from hitless.model.errors import Unavailable

_START_SECONDS = 120


class ControllerProcess:
    def __init__(
        self, file: Path, state: Path | str, *options: str, python: str = sys.executable
    ) -> None:
        self._command = [python, "-P", "-m", "hitless", "serve", f"--state={state}", "--log-json"]
        self._options, self._file = options, str(file)
        self.openflow, self._rest_address = Address("127.0.0.1", 0), "127.0.0.1:0"
        self.log: list[dict[str, Any]] = []
        # The user's own HITLESS_… settings are meant for a real controller, not for this one.
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("HITLESS_")}
        if framework := os.environ.get("HITLESS_FRAMEWORK"):
            self.environment["HITLESS_FRAMEWORK"] = framework

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, *options: str) -> None:
        """Start it, or start it again on the ports that it had, with these options on top."""
        addresses = [f"--openflow={self.openflow}", f"--rest={self._rest_address}"]
        self.process = Popen(
            [*self._command, *addresses, *self._options, *options, "--", self._file],
            stdin=DEVNULL,
            stderr=PIPE,
            env=self.environment,
            text=True,
        )
        found: list[dict[str, Any]] = []
        started = threading.Event()
        self._reader = threading.Thread(target=self._read_log, args=(found, started), daemon=True)
        self._reader.start()
        if not started.wait(_START_SECONDS) or not found:
            self.stop()
            raise Unavailable("the controller did not start: " + " ".join(self.messages[-5:]))
        self.openflow, self.url = parse_address(found[0]["openflow"]), found[0]["rest"]
        self._rest_address = self.url.partition("://")[2]
        self.client = Client(self.url)

    def stop(self, kill: bool = False) -> None:
        if not kill:
            self.process.terminate()
        try:
            self.process.wait(0 if kill else 10)
        except TimeoutExpired:
            self.process.kill()
            self.process.wait()

    @property
    def messages(self) -> list[str]:
        return [record["message"] for record in self.log]

    def _read_log(self, found: list[dict[str, Any]], started: threading.Event) -> None:
        assert self.process.stderr is not None
        with self.process.stderr as lines:
            for line in lines:
                record = json.loads(line) if line.startswith('{"') else {"message": line.strip()}
                self.log.append(record)
                if "rest" in record:
                    found.append(record)
                    started.set()
        started.set()
