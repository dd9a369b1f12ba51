"""What a user should know of a plan that is safe by the file, but perhaps not on the network."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from math import inf

from hitless.model.circuit import services_of, spoken
from hitless.model.errors import listing
from hitless.model.schedule import Plan
from hitless.model.units import rate_text
from hitless.rollout.counters.rates import Rates, at_rates
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.intent.jobs import Change, new_paths
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger


def rival_rules(
    plan: Plan, changes: Mapping[str, Change], observed: ObservedNetwork
) -> Iterator[str]:
    for name, path in new_paths(changes, plan) if observed.captures.switches else ():
        yield from observed.captures.warnings(changes[name].flow, path)


def poor_links(
    plan: Plan, changes: Mapping[str, Change], constraints: Constraints, is_return: bool
) -> Iterator[str]:
    for name, path in new_paths(changes, plan):
        flow = changes[name].flow
        if why := constraints.narrowing(flow, path, is_return):
            yield f"{flow.service} loses its largest packets on its new path, as {why}"
        if why := constraints.loss_on(path):
            yield why


def dead_ends(changes: Mapping[str, Change], observed: ObservedNetwork) -> Iterator[str]:
    """For the flows that are new, or are given another end."""
    for before, after in changes.values():
        if after and not (before and before.same_traffic(after)):
            end = after.terminals(observed.network)[0 if after.leg else 1]
            if why := observed.links.end_fault(end):
                yield f"{after.service} will be down, as {why}"


def untested_links(
    plan: Plan, changes: Mapping[str, Change], observed: ObservedNetwork
) -> Iterator[str]:
    paths = {path for _, path in new_paths(changes, plan)} if observed.settings.probes else set()
    for arc in sorted({arc for path in paths for arc in observed.network.arcs_on(path)}):
        link = observed.network.link[arc]
        if observed.unreachable.keys().isdisjoint(link.ends) and not observed.probes.can_cross(arc):
            way = observed.network.arc_text(arc)
            yield f"the link {link} is taken on trust, as no probe can cross {way}"


def unmeasured(
    ledger: Ledger, rates: Rates, observed: ObservedNetwork, now: float
) -> Iterator[str]:
    """The flows that count at their stated demands, in a plan that was to use measured rates."""
    for switch, starting in ledger.starting.items():
        names = [
            n
            for n in starting.values()
            if rates.has_lapsed(n, now) or switch in observed.unreachable
        ]
        names = sorted(
            n for n in names if n not in ledger.pending and rates.measured(n, now) is None
        )
        if names:
            why = observed.fault_of(switch) or f"switch {switch} gives no counts"
            yield f"the stated demand is used for {listing(services_of(names))}, as {why}"


def overloads(
    plan: Plan, changes: Mapping[str, Change], ledger: Ledger, excess: Mapping[str, int]
) -> Iterator[str]:
    """The links that the plan would overload, given what the `excess` flows really send."""
    if not (excess and plan.rounds):
        return
    draft, real = at_rates(ledger, excess), dict(changes)
    for name in changes.keys() & excess.keys():
        real[name] = Change(*(f and replace(f, demand=excess[name]) for f in changes[name]))
    rises = verified_reserve(real, plan.rounds, draft, inf, len(plan.rounds) - 1)
    arriving = [(name, path) for name, path in new_paths(changes, plan) if name in excess]
    for arc, rise in rises.items():
        if (load := draft.load[arc] + rise) > (capacity := ledger.network.capacity[arc]):
            names = ledger.crossing([arc], ()) & excess.keys()
            names.update(name for name, path in arriving if arc in pairwise(path))
            senders = listing(
                f"{spoken(name)} sends {_rounded(excess[name])} "
                f"where {rate_text(ledger.flows[name].demand)} is stated"
                for name in sorted(names)
            )
            if names:
                rates = f"{_rounded(load)} of {rate_text(capacity)}"
                yield f"{ledger.network.arc_text(arc)} would carry {rates}, as {senders}"


def _rounded(rate: int) -> str:
    return rate_text(int(float(f"{rate:.3g}")))
