"""Looking for the proof of a deadlock, and shrinking it to something a person can read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from hitless.model.circuit import spoken
from hitless.model.errors import listing
from hitless.model.network import Network
from hitless.model.schedule import Conflict
from hitless.model.units import rate_text
from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.greedy import enough_extra
from hitless.planning.exact.local_deadlocks import (
    find_local_deadlock,
    has_frozen_block,
    is_deadlocked,
    too_large,
)
from hitless.planning.exact.waypoint_tangles import WaypointTangle
from hitless.planning.paper.blocks import Fork

_TRIAL_EFFORT = 0.05
_EXTRA_EFFORT = 0.3
_SMALL_CORE = 80  # segments; past this, the capacity to add is enough but not proved least
_MOMENTS = 25  # blocks asked about, for each unit of effort

Proof = Callable[[Contention], bool]
"""True only for a contention that has no schedule."""


class Deadlock(Exception):
    """`core` has no schedule. `proof` is the means that is likely to show so for parts of it."""

    def __init__(self, core: Contention, proof: Proof = has_frozen_block) -> None:
        self.core, self.proof = core, proof


def rule_out_local_deadlocks(core: Contention, budget: Budget, effort: int) -> None:
    """Raise Deadlock if a few arcs show one, or a block has no moment at which to change."""
    if stuck := find_local_deadlock(core, budget):
        raise Deadlock(stuck, is_deadlocked)
    if not budget.allows_solver():
        return
    from hitless.planning.exact.moment_model import find_moment

    segments = core.segments
    blocks = [i for i, segment in enumerate(segments) if not segment.tangled]
    doubtful = sorted(blocks, key=lambda i: -segments[i].demand)
    for _ in range(_MOMENTS * effort):
        if not doubtful or not budget.left():
            return
        block = doubtful.pop(0)
        able, certain = find_moment(core, block, budget, _TRIAL_EFFORT * effort)
        if able:
            doubtful = [i for i in doubtful if i not in able]
        elif certain:
            raise Deadlock(core, partial(_has_no_moment, segments[block].forks[0], budget))


def _has_no_moment(block: Fork, budget: Budget, contention: Contention) -> bool:
    from hitless.planning.exact.moment_model import find_moment

    return any(
        find_moment(contention, i, budget, _TRIAL_EFFORT) == (None, True)
        for i, segment in enumerate(contention.segments)
        if segment.forks[0] == block
    )


def has_no_order(budget: Budget, contention: Contention) -> bool:
    """Whether a short search proves it."""
    if has_frozen_block(contention):
        return True
    if not contention.segments or not budget.allows_solver():
        return False
    from hitless.planning.exact.order_model import find_order

    return find_order(contention, budget, _TRIAL_EFFORT) == (None, True)


def explain(deadlock: Deadlock, network: Network, budget: Budget) -> Conflict:
    """Name a small set of flows and links that block each other."""
    budget.report("impossible; looking for the flows that block each other")
    core = _shrink(deadlock.core, lambda c: len(c.spare), _without_arcs, deadlock.proof, budget)
    core = _shrink(core, lambda c: len(c.segments), _without_segments, deadlock.proof, budget)

    def names(members: list[int]) -> list[str]:
        return list(dict.fromkeys(core.segments[i].forks[0].flow for i in members))

    waits = []
    for arc in core.spare:
        # On an overfull arc, a tangle may wait to come back.
        holding = list(map(spoken, names(core.holding[arc])))
        waiting = names(
            core.entering[arc] or [i for i in core.holding[arc] if core.segments[i].tangled]
        )
        verb = "waits" if len(waiting) == 1 else "wait"
        link = network.arc_text(core.arcs[arc])
        waits.append(
            f"{listing(map(spoken, waiting), 5)} {verb} for {listing(holding, 5)} to leave {link}"
        )
    more = f"; and so on for {len(waits) - 12} more links" if len(waits) > 12 else ""
    flows = tuple(names(list(range(len(core.segments)))))
    links = tuple(core.arcs[arc] for arc in core.spare)
    message = f"Deadlock: {'; '.join(waits[:12])}{more}."
    if deadlock.proof is not has_frozen_block and (found := too_large(core)):
        block, spare = found
        need = rate_text(block.demand * len(block.enters))
        message += (
            f" These links never have more than {rate_text(spare)} spare between them, "
            f"and {spoken(block.forks[0].flow)} needs {need}."
        )
    return Conflict(message + _blame_waypoints(core, budget), flows, links)


def _blame_waypoints(core: Contention, budget: Budget) -> str:
    """A sentence, if the core would have an order but for its waypoints."""
    with_waypoints = [s.forks for s in core.segments if isinstance(s.forks, WaypointTangle)]
    if not with_waypoints or not budget.allows_solver():
        return ""
    from hitless.planning.exact.order_model import find_order

    free = [segment._replace(forks=list(segment.forks)) for segment in core.segments]
    if find_order(Contention(free, core.spare, core.arcs), budget, _EXTRA_EFFORT)[0] is None:
        return ""
    must = listing(
        f"{spoken(tangle[0].flow)} must pass {tangle.waypoints}" for tangle in with_waypoints
    )
    return f" Some order would get round this, but 'via' rules it out: {must}."


def with_remedy(conflict: Conflict, contention: Contention, budget: Budget) -> Conflict:
    """Add the least extra capacity that gives the whole contention a schedule."""
    budget.report("impossible; looking for the least capacity to add")
    if not budget.left():
        return conflict
    core = contention.peel()[1]
    extra = {core.arcs[arc]: rate for arc, rate in enough_extra(core, budget).items()}
    least = False
    if len(core.segments) <= _SMALL_CORE and budget.allows_solver():
        from hitless.planning.exact.order_model import least_extra

        found, least = least_extra(core, budget, _EXTRA_EFFORT)
        if found and (least or sum(found.values()) < sum(extra.values())):
            extra = found
    return replace(conflict, extra=extra, least=least)


def _without_arcs(contention: Contention, start: int, stop: int) -> Contention:
    spare = list(contention.spare.items())
    return Contention(contention.segments, dict(spare[:start] + spare[stop:]), contention.arcs)


def _without_segments(contention: Contention, start: int, stop: int) -> Contention:
    return contention.only([*range(start), *range(stop, len(contention.segments))])


def _shrink(
    contention: Contention,
    size: Callable[[Contention], int],
    without: Callable[[Contention, int, int], Contention],
    stuck: Proof,
    budget: Budget,
) -> Contention:
    """Drop ever smaller runs of items for as long as the rest is still proved stuck."""
    run = size(contention)
    while run := run // 2:
        start = 0
        while start < size(contention) and budget.left():
            smaller = without(contention, start, start + run).peel()[1]
            if stuck(smaller):
                contention = smaller
            else:
                start += run
    return contention
