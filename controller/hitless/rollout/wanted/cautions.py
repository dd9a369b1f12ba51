"""What a user should know of a plan that is safe by the file, but perhaps not on the network."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

from hitless.model.errors import listing
from hitless.model.network import arc_text
from hitless.model.schedule import Plan
from hitless.model.units import rate_text
from hitless.rollout.jobs import Change, new_paths
from hitless.rollout.ledger import Ledger
from hitless.rollout.moves.safety import verified_reserve
from hitless.rollout.rates import at_rates
from hitless.rollout.seen.sight import Sight

_ANY_OVERLOAD = 1e6


def rival_rules(plan: Plan, changes: Mapping[str, Change], sight: Sight) -> Iterator[str]:
    for name, path in new_paths(changes, plan) if sight.crowded else ():
        yield from sight.warnings(changes[name].flow, path)


def overloads(
    plan: Plan, changes: Mapping[str, Change], ledger: Ledger, excess: Mapping[str, int]
) -> Iterator[str]:
    """The links that the plan would overload, given what the `excess` flows really send."""
    if not (excess and plan.rounds):
        return
    draft, real = at_rates(ledger, excess), dict(changes)
    for name in changes.keys() & excess.keys():
        real[name] = Change(*(f and replace(f, demand=excess[name]) for f in changes[name]))
    rises = verified_reserve(real, plan.rounds, draft, _ANY_OVERLOAD, len(plan.rounds) - 1)
    arriving = [(name, path) for name, path in new_paths(changes, plan) if name in excess]
    for arc, rise in rises.items():
        if (load := draft.load[arc] + rise) > (capacity := ledger.network.capacity[arc]):
            names = ledger.crossing([arc], ()) & excess.keys()
            names.update(name for name, path in arriving if arc in pairwise(path))
            senders = listing(
                f"{name} sends {_rounded(excess[name])} "
                f"where {rate_text(ledger.flows[name].demand)} is stated"
                for name in sorted(names)
            )
            if names:
                words = f"{arc_text(arc)} would carry {_rounded(load)} of {rate_text(capacity)}"
                yield f"{words}, as {senders}"


def _rounded(rate: int) -> str:
    return rate_text(int(float(f"{rate:.3g}")))
