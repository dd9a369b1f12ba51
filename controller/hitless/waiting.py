"""Waiting without end, in a way that Ctrl-C and SIGTERM can break."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

_Result = TypeVar("_Result")
_STEP = 0.1


def heeding_signals(wait: Callable[[float], _Result], timeout: type[Exception]) -> _Result:
    """Call `wait` with a short time limit, until it returns instead of raising `timeout`.

    Python runs handlers only in the main thread. The system may give a signal to any thread, a
    library's too, and then nothing wakes the main one.
    """
    while True:
        with suppress(timeout):
            return wait(_STEP)
