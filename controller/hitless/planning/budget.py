"""A planner's time allowance. The caller brings the clock, so planning itself reads none."""

from collections.abc import Callable

Progress = Callable[[str], None]


class Budget:
    def __init__(
        self, seconds: float, clock: Callable[[], float], progress: Progress | None = None
    ) -> None:
        self._clock, self._progress = clock, progress
        self._deadline = clock() + seconds

    def left(self) -> float:
        return max(0.0, self._deadline - self._clock())

    def report(self, text: str) -> None:
        if self._progress:
            self._progress(text)


NO_TIME = Budget(0, lambda: 0.0)
"""For work that must not search: the linear algorithm needs no allowance."""
