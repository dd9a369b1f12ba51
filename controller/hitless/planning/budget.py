"""A planner's time allowance. The caller brings the clock, so planning itself reads none."""

import sys
from collections.abc import Callable
from math import inf

Progress = Callable[[str], None]
_LOADING = 0.25  # seconds to import the solver, which nothing can interrupt


class Budget:
    def __init__(
        self,
        seconds: float,
        clock: Callable[[], float],
        progress: Progress | None = None,
        explains: bool = True,
    ) -> None:
        self._clock, self._progress, self._explains = clock, progress, explains
        self._deadline = clock() + seconds

    def left(self) -> float:
        return max(0.0, self._deadline - self._clock())

    def share(self, fraction: float) -> "Budget":
        """An allowance that ends after this part of the time left."""
        return Budget(self.left() * fraction, self._clock, self._progress, self._explains)

    def less(self, seconds: float) -> "Budget":
        """An allowance that ends this much earlier."""
        return Budget(self.left() - seconds, self._clock, self._progress, self._explains)

    def for_explaining(self) -> "Budget":
        """Narrowing a deadlock down takes far longer than proving it. Not every caller needs it."""
        return self if self._explains else self.share(0)

    def allows_solver(self) -> bool:
        """Whether to turn to the solver. If loading it would use up the time, the time is up."""
        if self.left() < _LOADING and "ortools.sat.python.cp_model" not in sys.modules:
            self._deadline = -inf
        return self.left() > 0

    def report(self, text: str) -> None:
        if self._progress:
            self._progress(text)


NO_TIME = Budget(0, lambda: 0.0)
"""For work that must not search: the linear algorithm needs no allowance."""
UNTIMED = Budget(3600, lambda: 0.0)
"""For work that only its own effort limits."""
