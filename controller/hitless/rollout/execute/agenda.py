"""Which jobs to look at in a step: those that an event has touched, and those whose time is up."""

from collections.abc import Set
from math import inf

from hitless.rollout.execute.run import Run
from hitless.rollout.timers import Timers


class Agenda:
    def __init__(self) -> None:
        self._timers = Timers[Run]()
        self._touched: dict[Run, None] = {}
        self._watchers: dict[str, dict[Run, None]] = {}
        self._watched: dict[Run, set[str]] = {}
        self._stirred: dict[Run, set[str]] = {}

    @property
    def wake_at(self) -> float:
        return -inf if self._touched else self._timers.next_at

    def add(self, run: Run, switches: set[str]) -> None:
        """The job is looked at now, and whenever it awaits news of one of these switches."""
        self._watched[run], self._stirred[run] = switches, set()
        for switch in switches:
            self._watchers.setdefault(switch, {})[run] = None
        self.wake(run)

    def remove(self, run: Run) -> None:
        for switch in self._watched.pop(run):
            del self._watchers[switch][run]
        del self._stirred[run]
        self._touched.pop(run, None)
        self._timers.set(run, inf)

    def wake(self, run: Run) -> None:
        self._touched[run] = None

    def wake_later(self, run: Run, at: float) -> None:
        self._timers.bring_forward(run, at)

    def notice(self, stirred: Set[str], answered: Set[str]) -> None:
        """Tables have changed on the `stirred` switches, and probes have passed the others."""
        for switch in stirred:
            for run in self._watchers.get(switch, ()):
                self._stirred[run].add(switch)
        for switch in stirred | answered:
            for run in self._watchers.get(switch, ()):
                if run not in self._touched and run.may_await(switch):
                    self._touched[run] = None

    def take_due(self, now: float) -> list[Run]:
        """Heals first, and then in the order in which they started."""
        due, self._touched = self._touched, {}
        for run in due:
            self._timers.set(run, inf)
        due.update(dict.fromkeys(self._timers.take_due(now)))
        return sorted(due, key=lambda run: (run.request.kind != "heal", run.number))

    def take_stirred(self, run: Run) -> set[str]:
        """The job's switches whose tables have changed since the last call."""
        stirred, self._stirred[run] = self._stirred[run], set()
        return stirred
