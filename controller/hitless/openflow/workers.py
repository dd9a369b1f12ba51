"""Heavy planning in other processes, so that the event loop keeps serving switches and REST."""

import signal
import sys
from contextlib import suppress
from typing import Any

from hitless.model.errors import Unavailable
from hitless.openflow import framework, worker
from hitless.planning.paths.drains import Proposal
from hitless.rollout.work import Task

_GRACE_SECONDS = 30.0
_TOLD_TO_STOP = (-signal.SIGTERM, -signal.SIGINT, -signal.SIGHUP)


class Workers:
    """Processes that are started when needed. Tasks beyond their number take turns."""

    def __init__(self, size: int, most_waiting: int) -> None:
        self._idle: list[Any] = []
        self._busy: set[Any] = set()
        self._turn = framework.Semaphore(size)
        self._waiting, self._most_waiting = 0, most_waiting

    def run(self, task: Task) -> Proposal | Exception:
        if self._waiting >= self._most_waiting:
            return Unavailable(f"{self._waiting} plans are being made already. Try again later")
        self._waiting += 1
        try:
            with self._turn:
                # A signal for the whole service says nothing against the task.
                while (result := self._ask(task)) in _TOLD_TO_STOP:
                    framework.sleep(0.5)
        except OSError as error:
            return Unavailable(
                f"no planning process can be started ({error}). "
                "Check the controller's limits on memory, processes and open files"
            )
        finally:
            self._waiting -= 1
        return (
            Unavailable("the planning process died. Try again")
            if isinstance(result, int)
            else result
        )

    def _ask(self, task: Task) -> Proposal | Exception | int:
        """The answer, or the exit status of a process that gave none."""
        process = self._take()
        result: Proposal | Exception | None = None
        try:
            with framework.Timeout(task.time_limit + _GRACE_SECONDS, TimeoutError):
                worker.send(process.stdin, task)
                result = worker.receive(process.stdout)
        except (EOFError, OSError):
            pass
        finally:
            self._busy.discard(process)
            if result is None:  # Also when the waiting thread is killed, to cancel the task.
                _end(process)
        if result is None:
            return int(process.returncode)
        self._idle.append(process)
        return result

    def _take(self) -> Any:
        while self._idle and self._idle[-1].poll() is not None:
            _end(self._idle.pop())
        pipe, command = framework.subprocess.PIPE, [sys.executable, "-P", "-m", worker.__name__]
        process = (
            self._idle.pop()
            if self._idle
            else framework.subprocess.Popen(command, stdin=pipe, stdout=pipe)
        )
        self._busy.add(process)
        return process

    def stop(self) -> None:
        for process in (*self._idle, *self._busy):
            process.kill()
            process.wait()


def _end(process: Any) -> None:
    process.kill()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()
    process.wait()
