"""Whether a window could be done, with those that overlap it, under what will be in force then."""

import secrets
from functools import partial
from math import inf

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.model.problem import Options, Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.drains import plan_drain
from hitless.planning.paths.proposal import Proposal
from hitless.rollout.changes import News
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.exclusions import Exclusions
from hitless.rollout.intent.windows import EXCLUDING, Window, at_once
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.settings import RETRY
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.work import Compute, Task

_Case = tuple[Traffic, set[Arc], set[str]]
_SECONDS_PER_FLOW = 0.001


def task_for(window: Window, at_rest: Ledger, observed: ObservedNetwork, now: float) -> Task:
    """Its proposal has a schedule if every moment of the window has one.

    It is planned with no job under way. Other windows count only where they overlap this one, and
    a link that is being worked on is taken to be repaired when its window ends.
    """
    exclusions, network = at_rest.exclusions, at_rest.network
    broken = Constraints(at_rest, observed, now).closed(Cause.FAULT, Cause.LIFELESS, Cause.LOSSY)
    for other in (own for own in exclusions.open_windows() if own.state in EXCLUDING):
        broken -= network.arcs_of(other.elements.links, other.elements.switches)
    traffic, cases = Tasks(at_rest, observed, frozenset(), now).traffic(broken), []
    for windows in at_once(window, exclusions.open_windows()):
        drains = [*exclusions.drains.values(), *(own.elements for own in windows)]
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


def why_not(window: Window, proposal: Proposal, exclusions: Exclusions) -> str:
    if proposal.plan.has_schedule:
        return ""
    others = [w.id for w in exclusions.open_windows() if w.id != window.id and w.overlaps(window)]
    return proposal.plan.why_not + f" It overlaps the window {listing(others)}." * bool(others)


class Rechecks:
    """Booked windows are checked again, one at a time, whenever the network has changed."""

    def __init__(self, ledger: Ledger, observed: ObservedNetwork, runner: Runner) -> None:
        self._ledger, self._observed, self._runner = ledger, observed, runner
        exclusions, placements = ledger.exclusions, runner.placements
        topics = exclusions.changed, exclusions.window_changed, placements.came_to_rest
        self._news = News(*observed.topics, *topics)
        self._stale: dict[str, None] = {}
        """The windows to check, with the one that has waited longest first."""
        self._planning: tuple[str, Window] | None = None
        self._result: object = None
        self._not_before = -inf

    @property
    def wake_at(self) -> float:
        if self._planning:
            return inf if self._result is None else -inf
        return self._not_before if self._stale or self._news else inf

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
            self._stale[window.id] = None
            return None
        return window.id, why_not(window, result, self._ledger.exclusions)

    def start(self, now: float) -> list[Compute]:
        if self._planning or now < self.wake_at:
            return []
        booked = {w.id: w for w in self._ledger.exclusions.open_windows() if w.state == "booked"}
        stale = [*self._stale, *(booked if self._news.take() else ())]
        self._stale = dict.fromkeys(filter(booked.__contains__, stale))
        if not self._stale:
            return []
        window = booked[next(iter(self._stale))]
        del self._stale[window.id]
        self._not_before = now + RETRY / 4 + _SECONDS_PER_FLOW * len(self._ledger.flows)
        self._planning = secrets.token_hex(6), window
        task = task_for(window, self._runner.at_rest(), self._observed, now)
        return [Compute(self._planning[0], task)]
