"""Proving a deadlock cheaply, and shrinking it to something a person can read."""

from collections.abc import Callable
from dataclasses import replace

from hitless.model.errors import listing
from hitless.model.network import arc_text
from hitless.model.schedule import Conflict
from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.greedy import enough_extra

_TRIAL_EFFORT = 0.05
_EXTRA_EFFORT = 0.3
_SMALL_CORE = 80  # segments; past this, the capacity to add is enough but not proved least


def frozen(contention: Contention) -> bool:
    """Whether some block never finds room, even if those that move took none on arrival.

    A safe schedule is safe backwards, so the same test is made from the end. That way
    round, an overfull arc may fill up to its first load.
    """
    segments = contention.segments
    at_end = {arc: max(0, room) for arc, room in contention.spare.items()}
    for segment in segments:
        for arc in segment.enters:
            at_end[arc] -= segment.demand
        for arc in segment.leaves:
            at_end[arc] += segment.demand
    for spare, forwards in ((dict(contention.spare), True), (at_end, False)):
        waiting = set(range(len(segments)))
        todo = sorted(waiting)
        for i in todo:
            _, demand, enters, leaves, keeps = segment = segments[i]
            ahead, behind = (enters, leaves) if forwards else (leaves, enters)
            if i in waiting and (segment.tangled or all(spare[arc] >= demand for arc in ahead)):
                waiting.remove(i)
                for arc in behind + keeps:
                    spare[arc] += demand
                    todo += waiting.intersection(
                        (contention.entering if forwards else contention.holding)[arc]
                    )
        if waiting:
            return True
    return False


def local_knot(core: Contention, budget: Budget) -> Contention | None:
    """Part of the core that is proved to have no order, if its least used arcs show one.

    Busy arcs have many ways to make room, so the cause of a large deadlock is mostly elsewhere.
    """
    from hitless.planning.exact.order_model import find_order

    quiet = sorted(core.spare, key=lambda arc: len(core.entering[arc]) + len(core.holding[arc]))
    size = 8
    while size < len(quiet) and budget.left():
        spare = {arc: core.spare[arc] for arc in quiet[:size]}
        part = Contention(core.segments, spare, core.arcs).peel()[1]
        if len(part.segments) > _SMALL_CORE:
            break
        if part.segments and find_order(part, budget, _TRIAL_EFFORT) == (None, True):
            return part
        size *= 2
    return None


def explain(core: Contention, budget: Budget) -> Conflict:
    """Name a small set of flows and links that block each other, given a core with no order."""
    budget.report("impossible; looking for the flows that block each other")
    by_search = not frozen(core)

    def stuck(contention: Contention) -> bool:
        if frozen(contention):
            return True
        if not by_search or not contention.segments:
            return False
        from hitless.planning.exact.order_model import find_order

        return find_order(contention, budget, _TRIAL_EFFORT) == (None, True)

    core = _shrink(core, lambda c: len(c.spare), _without_arcs, stuck, budget)
    core = _shrink(core, lambda c: len(c.segments), _without_segments, stuck, budget)

    def names(members: list[int]) -> list[str]:
        return list(dict.fromkeys(core.segments[i].forks[0].flow for i in members))

    waits = []
    for arc in core.spare:
        waiting, holding = names(core.entering[arc]), names(core.holding[arc])
        verb = "waits" if len(waiting) == 1 else "wait"
        link = arc_text(core.arcs[arc])
        waits.append(f"{listing(waiting, 5)} {verb} for {listing(holding, 5)} to leave {link}")
    more = f"; and so on for {len(waits) - 12} more links" if len(waits) > 12 else ""
    flows = tuple(names(list(range(len(core.segments)))))
    links = tuple(core.arcs[arc] for arc in core.spare)
    return Conflict(f"Deadlock: {'; '.join(waits[:12])}{more}.", flows, links)


def with_remedy(conflict: Conflict, contention: Contention, budget: Budget) -> Conflict:
    """Add the least extra capacity that gives the whole contention a schedule."""
    budget.report("impossible; looking for the least capacity to add")
    core = contention.peel()[1]
    extra = {core.arcs[arc]: rate for arc, rate in enough_extra(core, budget).items()}
    least = False
    if len(core.segments) <= _SMALL_CORE and budget.left():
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
    stuck: Callable[[Contention], bool],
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
