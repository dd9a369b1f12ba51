"""Which jobs to look at in a step: those that an event has touched, and those whose time is up."""

from collections.abc import Iterable
from math import inf

from hitless.rollout.execute.run import Run
from hitless.rollout.timers import Timers


class Agenda:
    def __init__(self) -> None:
        self._timers = Timers[Run]()
        self._watchers: dict[str, dict[Run, None]] = {}
        self._watched: dict[Run, set[str]] = {}
        self._stirred: dict[Run, set[str]] = {}

    @property
    def wake_at(self) -> float:
        return self._timers.next_at

    def add(self, run: Run, switches: set[str]) -> None:
        """The job is looked at now, and whenever one of these switches has news."""
        self._watched[run], self._stirred[run] = switches, set()
        for switch in switches:
            self._watchers.setdefault(switch, {})[run] = None
        self.wake(run)

    def remove(self, run: Run) -> None:
        for switch in self._watched.pop(run):
            del self._watchers[switch][run]
        del self._stirred[run]
        self._timers.set(run, inf)

    def wake(self, run: Run, at: float = -inf) -> None:
        self._timers.bring_forward(run, at)

    def notice(self, stirred: Iterable[str], answered: Iterable[str]) -> None:
        """Tables have changed on the `stirred` switches, and probes have passed the others."""
        for switch in stirred:
            for run in self._watchers.get(switch, ()):
                self._stirred[run].add(switch)
                self.wake(run)
        for switch in answered:
            for run in self._watchers.get(switch, ()):
                if run.may_await_probes_at(switch):
                    self.wake(run)

    def take_due(self, now: float) -> list[Run]:
        """Heals first, and then in the order in which they started."""
        due = self._timers.take_due(now)
        return sorted(due, key=lambda run: (run.request.kind != "heal", run.number))

    def take_stirred(self, run: Run) -> set[str]:
        """The job's switches whose tables have changed since the last call."""
        stirred, self._stirred[run] = self._stirred[run], set()
        return stirred
