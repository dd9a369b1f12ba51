"""Putting flows onto the switches that are not there yet, and onto one way if they are on two."""

import logging
from collections.abc import Callable, Iterator, Set
from dataclasses import replace
from itertools import chain, filterfalse, pairwise
from math import inf

from hitless.model.errors import Refused, UnsafeSchedule
from hitless.model.network import Arc, Path
from hitless.planning.budget import NO_TIME
from hitless.planning.in_order import in_order
from hitless.planning.paths.shortest import path_for
from hitless.rollout.changes import News
from hitless.rollout.control.launch import Launcher
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.jobs import Request
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

log = logging.getLogger("hitless")

_FLOWS_A_JOB = 250
_FLOWS_A_FIRST_JOB = 10_000
"""While an empty network is filled, a pause harms little. Large jobs need far fewer probes."""
_TRY_AGAIN = 0.2
"""Refusals and leftovers run out unannounced, so a flow that cannot be installed is tried again."""
_GATHER, _LONGEST_GATHER = 0.05, 3.0
"""Switches mostly connect together, so installing waits for a pause between them."""


class Installer:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        runner: Runner,
        launcher: Launcher,
        errors: InternalErrors,
        is_spoken_for: Callable[[str], bool],
    ) -> None:
        """A flow that `is_spoken_for` is left to the healer."""
        self._ledger, self._observed, self._placements = ledger, observed, runner.placements
        self._launcher, self._errors, self._is_spoken_for = launcher, errors, is_spoken_for
        self._news = News(*observed.topics, runner.changed, self._placements.came_to_rest)
        self._unheard = len(ledger.network.switches)
        self._due_at = self._gather_until = -inf
        self._first_heard_at = inf
        self._is_filling = False
        """Whether the network was empty, and many of its first flows are still to be installed."""

    @property
    def wake_at(self) -> float:
        if not (self._ledger.pending or self._ledger.unconfirmed or self._ledger.split):
            return inf
        return -inf if self._news else max(self._due_at, self._gather_until)

    def look(self, now: float) -> None:
        ledger = self._ledger
        if self._news.take():
            self._due_at = now
            self._gather(now)
        is_empty = len(ledger.pending) == len(ledger.flows)
        self._is_filling = is_empty or (self._is_filling and len(ledger.pending) > _FLOWS_A_JOB)
        if now < self.wake_at:
            return
        most = _FLOWS_A_FIRST_JOB if self._is_filling else _FLOWS_A_JOB
        paths = self._choose(most, now)
        self._due_at = now if len(paths) >= most else now + _TRY_AGAIN
        if not paths:
            return
        with self._errors.contained("installing flows", now):
            if self._install(paths, now):
                return
        # One of them cannot be installed, so each is tried by itself.
        for name in paths:
            if not self._placements.is_moving(name):
                with self._errors.contained(f"installing {name}", now):
                    any(self._install(goal, now) for goal in self._goals(name, now))

    def _gather(self, now: float) -> None:
        unheard = len(self._observed.switches.unheard)
        if unheard != self._unheard:
            self._unheard, self._first_heard_at = unheard, min(self._first_heard_at, now)
            latest = self._first_heard_at + _LONGEST_GATHER
            self._gather_until = min(now + _GATHER, latest) if unheard else now

    def _choose(self, most: int, now: float) -> dict[str, Path]:
        """The paths of up to `most` flows that can be installed now."""
        ledger, placements = self._ledger, self._placements
        unreachable, paths = self._observed.unreachable.keys(), dict[str, Path]()
        every = chain(ledger.unconfirmed, ledger.pending, ledger.split)
        names = list(filterfalse(placements.holder.__contains__, every))
        if self._is_filling and len(names) > most:
            # Flows that start together share a job, so that each job touches few switches.
            names.sort(key=lambda name: ledger.flows[name].path[0])
        for name in names:
            if name in paths or self._is_spoken_for(name):
                continue
            flow = ledger.flows[name]
            if name in ledger.pending and not flow.leg and not unreachable.isdisjoint(flow.path):
                continue  # A quick answer for the thousands that may wait for one switch.
            if not placements.is_moving(name) and self._is_due(name, now):
                with self._errors.contained(f"installing {name}", now):
                    paths |= next(self._goals(name, now), {})
            if len(paths) >= most:
                break
        return paths

    def _is_due(self, name: str, now: float) -> bool:
        return now >= self._errors.retry_at(f"installing {name}")

    def _goals(self, name: str, now: float) -> Iterator[dict[str, Path]]:
        """Where it can be put now. A circuit may take the path of either direction."""
        ledger = self._ledger
        placements = {own: s for own in ledger.together([name]) if (s := ledger.placement(own))}
        for placement in placements.values():
            path = self._one_way(placement) if placement.installed else placement.flow.path
            paths = ledger.services[name].paths(path, placement.flow.name)
            ways = [(placements[own], way) for own, way in paths.items()]
            cuts_off = any(s.unconfirmed and self._may_be_better_off(s, way) for s, way in ways)
            if not (cuts_off or any(self.obstacle(s, way, now) for s, way in ways)):
                yield paths

    def _install(self, paths: dict[str, Path], now: float) -> bool:
        proposal = self._launcher.tasks(now).in_order(paths).work(NO_TIME)
        try:
            self._launcher.launch_own(Request("install", paths), proposal, 0.0, now)
        except (Refused, UnsafeSchedule) as error:
            log.debug("cannot install yet: %s", error)
            return False
        return True

    def obstacle(self, placement: Placement, path: Path, now: float) -> str | None:
        """Why the flow cannot be put on this path now."""
        flow, observed, network = placement.flow, self._observed, self._ledger.network
        constraints, switches = Constraints(self._ledger, observed, now), network.switches_on(path)
        if placement.installed:
            rounds = in_order(flow.name, flow.path, placement.unconfirmed, path, network=network)
            switches = tuple(u.switch for us in rounds for u in us if u.action != "remove")
        elif why := constraints.obstacle_to_installing(flow):
            return why
        refusals = observed.refusals.fresh(flow, now)
        for switch in switches:
            if switch in observed.unreachable:
                return observed.unreachable[switch].why
            if switch in refusals:
                return f"switch {switch} refused its rule: {refusals[switch].error}"
            table, rule = observed.tables.of[switch], rule_of(flow, switch)
            if table.refuses_to_remove(rule):
                return f"switch {switch} refuses to remove an old rule of it: {table.refused[rule]}"
            if rule in table.refused and path == flow.path:
                return f"switch {switch} refuses its rule: {table.refused[rule]}"
        if placement.installed and path == flow.path:
            return None
        if not placement.installed and (full := self._ledger.overfull(placement.arcs)):
            return f"{network.arc_text(min(full))} has no room for it"
        return constraints.obstacle(flow, path)

    def _one_way(self, placement: Placement) -> Path:
        """Its own path, unless that is broken and another of its ways works."""
        flow, blocked = placement.flow, self._observed.links.blocked
        if blocked.keys().isdisjoint(pairwise(flow.path)):
            return flow.path
        return self._way_without(placement, blocked.keys()) or flow.path

    def _may_be_better_off(self, placement: Placement, path: Path) -> bool:
        """Whether one of its ways does not need a repair that this path needs."""
        dead = self._observed.links.blocked.keys() & pairwise(path)
        return any(self._way_without(placement, {arc}) for arc in dead)

    def _way_without(self, placement: Placement, arcs: Set[Arc]) -> Path:
        network = self._ledger.network
        own = {hop for arc in placement.arcs for hop in pairwise((arc[0], *network.hops(arc)))}
        closed = network.capacity.keys() - (own - arcs)
        alone = replace(placement.flow, demand=0, leg=None)
        return path_for(self._ledger.traffic({}, closed, {}), alone, placement.flow.ends)
