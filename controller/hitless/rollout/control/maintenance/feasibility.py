"""Whether a window could be done, with those that overlap it, on the network as it is now."""

import secrets
from functools import partial
from math import inf

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.model.problem import Options, Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.drains import plan_drain
from hitless.planning.paths.proposal import Proposal
from hitless.rollout.control.launch import Launcher
from hitless.rollout.intent.windows import Window, at_once
from hitless.rollout.plan.tasks import Compute, Task
from hitless.rollout.settings import RETRY
from hitless.rollout.state.constraints import Cause

_Case = tuple[Traffic, set[Arc], set[str]]
_SECONDS_PER_FLOW = 0.001


def task_for(window: Window, launcher: Launcher, now: float) -> Task:
    """Its proposal has a schedule if every moment of the window has one."""
    ledger, network = launcher.ledger, launcher.ledger.network
    # Other windows' drains will have ended by then, unless those overlap this one.
    lasting = [d for d in ledger.drains.in_force.values() if not ledger.windows.holding(d.id)]
    broken = launcher.constraints(now).closed(Cause.FAULT, Cause.LIFELESS, Cause.LOSSY)
    traffic, cases = launcher.tasks(now, ledger).traffic(broken), []
    for windows in at_once(window, ledger.windows):
        drains = [*lasting, *(own.elements for own in windows)]
        switches = {switch for drain in drains if not drain.transit for switch in drain.switches}
        no_transit = {switch for drain in drains if drain.transit for switch in drain.switches}
        arcs = network.arcs_of((link for drain in drains for link in drain.links), switches)
        cases.append((traffic._replace(no_transit=no_transit), arcs, switches))
    return Task(partial(_first_that_fails, cases, window.options), window.options.time_limit, False)


def _first_that_fails(cases: list[_Case], options: Options, budget: Budget) -> Proposal:
    for number, case in enumerate(cases):
        proposal = plan_drain(*case, options, budget.share(1 / (len(cases) - number)))
        if not proposal.plan.has_schedule:
            break
    return proposal


def why_not(window: Window, proposal: Proposal, launcher: Launcher) -> str:
    if proposal.plan.has_schedule:
        return ""
    others = [w.id for w in launcher.ledger.windows if w.id != window.id and w.overlaps(window)]
    return proposal.plan.why_not + f" It overlaps the window {listing(others)}." * bool(others)


class Rechecks:
    """Booked windows are checked again, one at a time, whenever the network has changed."""

    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self._ledger = launcher, launcher.ledger
        self._checked_in: dict[str, object] = {}
        self._planning: tuple[str, Window] | None = None
        self._result: object = None
        self._not_before = -inf

    @property
    def _situation(self) -> object:
        ledger, launcher = self._ledger, self._launcher
        books = launcher.placements.version, ledger.drains.version, ledger.windows.version
        return launcher.observed.changes, books

    def _stale(self) -> list[Window]:
        if not self._ledger.windows.all:
            return []
        situation = self._situation
        booked = (window for window in self._ledger.windows if window.state == "booked")
        return [window for window in booked if self._checked_in.get(window.id) != situation]

    @property
    def wake_at(self) -> float:
        if self._planning:
            return inf if self._result is None else -inf
        return self._not_before if self._stale() else inf

    def is_planning(self, name: str) -> bool:
        return self._planning is not None and self._planning[0] == name

    def planned(self, name: str, result: object) -> None:
        if self.is_planning(name):
            self._result = result

    def take_verdict(self) -> tuple[str, str] | None:
        """A window's id, and why it could not be done, which is empty if it could."""
        if self._planning is None or self._result is None:
            return None
        (_, window), result = self._planning, self._result
        self._planning = self._result = None
        if not isinstance(result, Proposal):
            del self._checked_in[window.id]
            return None
        return window.id, why_not(window, result, self._launcher)

    def start(self, now: float) -> list[Compute]:
        if self._planning or now < self._not_before or not (stale := self._stale()):
            return []
        self._not_before = now + RETRY / 4 + _SECONDS_PER_FLOW * len(self._ledger.flows)
        if len(self._launcher.runner.runs) > len(self._launcher.runner.stalled):
            return []  # Flows that are moving count on two paths.
        # The one that has waited longest goes first.
        order = {name: number for number, name in enumerate(self._checked_in)}
        window = min(stale, key=lambda window: (order.get(window.id, -1), window.start))
        self._checked_in.pop(window.id, None)
        self._checked_in[window.id] = self._situation
        self._planning = secrets.token_hex(6), window
        return [Compute(self._planning[0], task_for(window, self._launcher, now))]
