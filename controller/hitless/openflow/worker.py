"""A planning process. It reads pickled tasks on standard input and answers on standard output."""

import os
import pickle
import signal
import sys
import time
from typing import IO, Any

from hitless.model.errors import HitlessError
from hitless.planning.budget import Budget


def send(pipe: IO[bytes], value: object) -> None:
    data = pickle.dumps(value)
    pipe.write(len(data).to_bytes(8) + data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    """Raises EOFError if the other side has gone."""
    return pickle.loads(_read(pipe, int.from_bytes(_read(pipe, 8))))


def _read(pipe: IO[bytes], size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (more := pipe.read(size - len(data))):
            raise EOFError
        data += more
    return bytes(data)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(5)
    # Whatever a library prints must not end up among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        while True:
            task = receive(sys.stdin.buffer)
            result: object
            try:
                result = task.work(Budget(task.time_limit, time.monotonic))
            except HitlessError as error:
                result = error
            except Exception as error:
                result = RuntimeError(repr(error))
            send(answers, result)
    except (EOFError, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    main()
