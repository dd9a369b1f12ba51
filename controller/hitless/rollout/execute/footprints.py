"""The one account of each flow: where its packets are, and whether they arrive.

It is worked out from the ledger, the jobs, the bypasses and what the switches have confirmed, and
never stored. Drains, windows, heals, the forecast, status and metrics all read it.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.rollout.execute.progress import Progress, progress_of
from hitless.rollout.execute.run import Run
from hitless.rollout.history import service_names
from hitless.rollout.intent.drains import Drain
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.rules.entries import label_in
from hitless.rollout.state.delivery import Deliveries, Delivery, Verdict
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

_NOT_INSTALLED = Verdict(Delivery.DOWN, "it is not installed")


class Footprint(NamedTuple):
    now: Placement
    """What the switches have confirmed, with any arcs that are in doubt."""
    is_moving: bool
    """Whether a job holds it."""
    verdict: Verdict


class Footprints:
    """For one moment, as its `Deliveries` are."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, holder: Mapping[str, Run], now: float
    ) -> None:
        self._ledger, self._observed, self._holder = ledger, observed, holder
        self.deliveries = Deliveries(ledger, observed, now)

    # Of one flow

    def of(self, name: str) -> Footprint | None:
        if (placement := self._ledger.placement(name)) is None:
            return None
        if run := self._holder.get(name):
            here = progress_of(run, name, self._observed)
            is_in_doubt = not (placement.installed or here.certain)
            placement = _in_job(run, name, here._replace(path=()) if is_in_doubt else here)
        verdict = _NOT_INSTALLED
        if placement.installed:
            verdict = self.deliveries.of(placement, is_moving=run is not None)
        return Footprint(placement, run is not None, verdict)

    def placement(self, name: str) -> Placement | None:
        """Only where it is, which is much quicker to find."""
        if run := self._holder.get(name):
            return _in_job(run, name, progress_of(run, name, self._observed))
        return self._ledger.placement(name)

    def of_service(self, name: str) -> list[Placement]:
        """As `placement`, for this flow and then for the other direction of its circuit."""
        return list(filter(None, map(self.placement, self._ledger.together([name]))))

    def carried_on(self, placement: Placement) -> set[Arc]:
        """Every arc that the flow's packets may be on, with its bypasses that are in use."""
        book, arcs = self._ledger.bypasses, set(placement.arcs if placement.installed else ())
        bypasses = book.of_flow.get(placement.flow.name, {})
        for arc in arcs & book.in_use & bypasses.keys():
            arcs.update(pairwise(bypasses[arc].path))
        return arcs

    # Of links and switches

    def near(self, arcs: Iterable[Arc], switches: Iterable[str]) -> set[str]:
        """The flows that are booked on any of these, or that a job is taking over one."""
        switches = set(switches)
        arcs = self._ledger.network.arcs_of((), switches).union(arcs)
        found = self._ledger.crossing(arcs, switches)
        for run in set(self._holder.values()) if arcs else ():
            if any(run.schedule.arcs[arc] for arc in arcs):
                parts = (item for parts in run.schedule.rounds for item in parts.items())
                found.update(name for name, part in parts if not arcs.isdisjoint(part.during))
        return found

    def near_drain(self, drain: Drain) -> set[str]:
        """As `near`, without the flows that only wait to be installed."""
        network, pending = self._ledger.network, self._ledger.pending
        arcs = network.arcs_of(drain.links, ()) & network.capacity.keys()
        found = self.near(arcs, network.switches.keys() & drain.switches)
        return {name for name in found if name not in pending or name in self._holder}

    def bound_for(self, drain: Drain) -> list[str]:
        """As `carried_by`, with the flows that a job may yet take there."""
        found, network = set(self.carried_by(drain)), self._ledger.network
        for name in self.near_drain(drain) & self._holder.keys():
            schedule = self._holder[name].schedule
            arcs = set[Arc]().union(*(part.during for part in schedule.parts(name)))
            if drain.passed_by(arcs, schedule.changes[name].flow.ends, network):
                found.add(name)
        return sorted(found)

    def carried_by(self, drain: Drain) -> list[str]:
        """The flows whose packets may be on the links and switches that it is to keep empty."""
        placements = filter(None, map(self.placement, sorted(self.near_drain(drain))))
        return [
            own.flow.name
            for own in placements
            if own.installed
            and drain.passed_by(self.carried_on(own), own.flow.ends, self._ledger.network)
        ]

    def why_not_clear(self, drain: Drain) -> str | None:
        """What it carries, or what a failure would still send over it."""
        book, network = self._ledger.bypasses, self._ledger.network
        if flows := [self._ledger.flows[name] for name in self.carried_by(drain)]:
            return f"it would still carry {listing(service_names(flows))}"
        for bypass in book.records:
            path = bypass.path
            why = self._why_stuck(bypass) if path and bypass.arc in network.link else None
            if why and drain.passed_by(pairwise(path), (path[0], path[-1]), network):
                return why
        return None

    def _why_stuck(self, bypass: Bypass) -> str | None:
        """Why the bypass's first switch goes on holding a rule that leads to it."""
        switch, observed = bypass.arc[0], self._observed
        table = observed.tables.of[switch]
        if bypass.label(self._ledger.network) in map(label_in, map(table.held, table.refused)):
            return f"switch {switch} refuses to take a flow off a bypass over it"
        away = observed.unreachable.get(switch)
        why = away.why if away else observed.links.blocked.get(bypass.arc)
        if why and switch not in self.deliveries.lifeless:
            placements = map(self.placement, self._ledger.bypasses.records[bypass].flows)
            if any(own and bypass.arc in own.arcs for own in placements):
                return f"{why}, and keeps a flow on a bypass over it"
        return None


def _in_job(run: Run, name: str, here: Progress) -> Placement:
    change = run.schedule.changes[name]
    if not here.path:
        return Placement(change.flow, installed=False)
    in_doubt = () if here.certain else sorted(here.arcs.difference(pairwise(here.path)))
    return Placement((change.before or change.flow).on(here.path), True, tuple(in_doubt))
