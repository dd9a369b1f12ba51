"""Planning the heals of many flows at once.

Flows that stand on the same path mostly have the same alternative. So a path is searched for and
scheduled once, and the next such flows copy it, until they have added enough load to change the
choice. A flow needs room on its old and its new path together, so no flow waits for another's
round, and their schedules simply run side by side.
"""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import UnsafeSchedule
from hitless.model.network import Arc, Path
from hitless.model.schedule import Plan, Update
from hitless.planning.budget import NO_TIME
from hitless.planning.paths.drains import Proposal
from hitless.planning.paths.shortest import FULL, LIGHT
from hitless.rollout.control.healing.alternatives import Alternatives
from hitless.rollout.intent.jobs import Request
from hitless.rollout.plan.prepare import prepare
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

HEAL = Request("heal")
NO_SCHEDULE = "no safe way onto another path has been found"

_LOAD_STEP = 0.02
"""The share of a busy link's capacity that may be added before paths are compared again."""


class _Work(Enum):
    """Each kind gets a job of its own, as each waits for different things before it starts."""

    MOVE = auto()
    LEAVE_BYPASS = auto()
    MOVE_FROM_DOUBT = auto()
    INSTALL = auto()
    UNINSTALL = auto()
    """The flow is installed afresh by its next heal. From nowhere, every path is safe to take."""


@dataclass(slots=True)
class _Way:
    """One flow's heal, for others to copy."""

    work: _Work
    names: list[str]
    """The flow that it was planned for, and for a circuit the reverse direction."""
    proposal: Proposal
    arcs: list[Arc]
    """Those that gain the flow's demand."""
    searched_at: dict[Arc, int]
    """The load that the batch had added to each by then."""


class _NoWay(NamedTuple):
    obstacle: str
    demand: int
    """Smaller flows may still have one."""


class Heal(NamedTuple):
    names: list[str]
    """A flow, or a circuit's two directions."""
    way: _Way


class HealBatch:
    def __init__(self, ledger: Ledger, tasks: Tasks, alternatives: Alternatives) -> None:
        self._ledger, self._tasks, self._alternatives = ledger, tasks, alternatives
        self._found: dict[object, _Way | _NoWay] = {}
        self._heals: dict[_Work, list[Heal]] = {}
        self.added = Counter[Arc]()
        """The load that the batch will add to each arc."""
        self.names: set[str] = set()
        self.searches = 0

    @property
    def jobs(self) -> list[list[Heal]]:
        return list(self._heals.values())

    def add(self, placements: list[Placement]) -> str:
        """Find a heal for a service that no job is holding. Returns the obstacle, if any."""
        demand, key = placements[0].flow.demand, self._alternatives.likeness(placements)
        found = self._found.get(key)
        if found is None or not self._still_holds(found, demand):
            found = self._found[key] = self._search(placements)
        if isinstance(found, _NoWay):
            return found.obstacle
        names = [placement.flow.name for placement in placements]
        self._heals.setdefault(found.work, []).append(Heal(names, found))
        self.names.update(names)
        if self._ledger.partner_index:
            self._alternatives.chosen |= found.proposal.paths
        for arc in found.arcs:
            self.added[arc] += demand
        return ""

    def forget_searches(self) -> None:
        """Capacity has been freed."""
        self._found.clear()

    def _still_holds(self, found: _Way | _NoWay, demand: int) -> bool:
        if isinstance(found, _NoWay):
            return demand >= found.demand
        for arc in found.arcs:
            capacity, added = self._ledger.network.capacity[arc], self.added[arc] + demand
            load = self._ledger.load[arc] + added
            has_grown = added - found.searched_at[arc] > _LOAD_STEP * capacity
            if load > capacity or (load > LIGHT * capacity and has_grown):
                return False
        return True

    def _search(self, placements: list[Placement], kept: Set[Arc] = frozenset()) -> _Way | _NoWay:
        """On the `kept` arcs, a circuit's reverse direction still counts as load."""
        self.searches += 1
        flow, alternatives = placements[0].flow, self._alternatives
        names = [placement.flow.name for placement in placements]
        load = alternatives.load(flow.name, self.added)
        for arc in kept:
            load[arc] += flow.demand
        if not (path := alternatives.path_for(flow.name, load)):
            obstacle = alternatives.why_no_path(flow.name)
            return _NoWay(obstacle, flow.demand if obstacle == FULL else 0)
        proposal = self._tasks.quickly(flow, path).work(NO_TIME)
        if self._is_safe(proposal):
            arcs = _new_arcs(placements, proposal.paths, self._ledger)
            searched_at = {arc: self.added[arc] for arc in arcs}
            return _Way(_work_for(placements, self._ledger), names, proposal, arcs, searched_at)
        # The reverse direction may still be on this path, so look for one with room for both.
        in_doubt = {arc for own in placements[1:] if own.unconfirmed for arc in own.arcs}
        in_its_way = in_doubt.intersection(pairwise(path)) - kept
        if in_its_way and isinstance(way := self._search(placements, kept | in_its_way), _Way):
            return way
        installed = [placement.flow.name for placement in placements if placement.installed]
        if installed and alternatives.may_start_afresh(flow.name):
            proposal = self._tasks.in_order(dict.fromkeys(installed, ())).work(NO_TIME)
            return _Way(_Work.UNINSTALL, names, proposal, [], {})
        return _NoWay(NO_SCHEDULE, flow.demand)

    def _is_safe(self, proposal: Proposal) -> bool:
        """False if the quick schedule would skip a waypoint, or a circuit get in its own way."""
        name = next(iter(proposal.paths))
        flow = self._ledger.flows[name]
        is_plain = not (flow.leg or flow.path_rules or name in self._ledger.bypassing)
        if is_plain or not proposal.plan.has_schedule:
            return proposal.plan.has_schedule  # The whole batch is verified in any case.
        try:
            prepare(HEAL, self._ledger, proposal)
        except UnsafeSchedule:
            return False
        return True


def together(heals: list[Heal]) -> Proposal:
    """One proposal for all these heals. It is not verified yet."""
    paths: dict[str, Path] = {}
    rounds: list[list[Update]] = []
    for names, way in heals:
        own = dict(zip(way.names, names, strict=True))
        for model, path in way.proposal.paths.items():
            paths[own[model]] = path
        for number, updates in enumerate(way.proposal.plan.rounds):
            if number == len(rounds):
                rounds.append([])
            rounds[number] += [Update(s, own[model], what, hop) for s, model, what, hop in updates]
    plans = [heal.way.proposal.plan for heal in heals]
    longest = max(plans, key=lambda plan: len(plan.rounds))
    bound = max(plan.lower_bound for plan in plans)
    return Proposal(paths, Plan(longest.status, rounds, bound, longest.method))


def _work_for(placements: list[Placement], ledger: Ledger) -> _Work:
    if not all(placement.installed for placement in placements):
        return _Work.INSTALL
    if any(placement.unconfirmed for placement in placements):
        return _Work.MOVE_FROM_DOUBT
    is_bypassed = any(placement.flow.name in ledger.bypassing for placement in placements)
    return _Work.LEAVE_BYPASS if is_bypassed else _Work.MOVE


def _new_arcs(placements: list[Placement], paths: Mapping[str, Path], ledger: Ledger) -> list[Arc]:
    found = []
    for placement in placements:
        booked = set(ledger.booked_arcs(placement))
        found += [arc for arc in pairwise(paths[placement.flow.name]) if arc not in booked]
    return found
