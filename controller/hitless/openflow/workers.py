"""Heavy planning in other processes, so that the hub keeps serving switches and REST."""

import sys
from contextlib import suppress
from typing import Any

from hitless.model.errors import Unavailable
from hitless.openflow import framework
from hitless.planning.routing import Proposal
from hitless.rollout import worker
from hitless.rollout.tasks import Task

_GRACE_SECONDS = 30.0


class Worker:
    """One process, started when first needed and again after it dies. Tasks take turns."""

    def __init__(self, most_waiting: int) -> None:
        self._process: Any = None
        self._turn = framework.Semaphore()
        self._waiting, self._most_waiting = 0, most_waiting

    def run(self, task: Task) -> Proposal | Exception:
        if self._waiting >= self._most_waiting:
            return Unavailable(f"{self._waiting} plans are being made already. Try again later")
        self._waiting += 1
        try:
            with self._turn:
                return self._ask(task)
        finally:
            self._waiting -= 1

    def _ask(self, task: Task) -> Proposal | Exception:
        result: Proposal | Exception | None = None
        try:
            self.start()
            with framework.Timeout(task.time_limit + _GRACE_SECONDS, TimeoutError):
                worker.send(self._process.stdin, task)
                result = worker.receive(self._process.stdout)
        except (EOFError, OSError):
            pass
        finally:
            if result is None:  # Also when the waiting thread is killed, to cancel the task.
                self.stop()
        return result or Unavailable("the planning process died. Try again")

    def start(self) -> None:
        if self._process is None or self._process.poll() is not None:
            self.stop()
            pipe = framework.subprocess.PIPE
            command = [sys.executable, "-P", "-m", worker.__name__]
            self._process = framework.subprocess.Popen(command, stdin=pipe, stdout=pipe)

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            for pipe in (process.stdin, process.stdout):
                with suppress(OSError):
                    pipe.close()
            process.wait()
