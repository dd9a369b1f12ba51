"""Proving a deadlock cheaply, and shrinking it to something a person can read."""

from collections.abc import Callable
from dataclasses import replace

from hitless.model.errors import listing
from hitless.model.network import arc_text
from hitless.model.schedule import Conflict
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest
from hitless.planning.greedy import enough_extra

_TRIAL_EFFORT = 0.05
_EXTRA_EFFORT = 0.3
_SMALL_CORE = 80  # pieces; past this, the capacity to add is enough but not proved least


def frozen(contest: Contest) -> bool:
    """Whether some block never finds room, even if those that move took none on arrival.

    A safe schedule is safe backwards, so the same test is made from the end.
    """
    pieces = contest.pieces
    at_end = dict(contest.spare)
    for piece in pieces:
        for arc in piece.enters:
            at_end[arc] -= piece.demand
        for arc in piece.leaves:
            at_end[arc] += piece.demand
    for spare, forwards in ((dict(contest.spare), True), (at_end, False)):
        waiting = set(range(len(pieces)))
        todo = sorted(waiting)
        for i in todo:
            _, demand, enters, leaves, keeps = piece = pieces[i]
            ahead, behind = (enters, leaves) if forwards else (leaves, enters)
            if i in waiting and (piece.tangled or all(spare[arc] >= demand for arc in ahead)):
                waiting.remove(i)
                for arc in behind + keeps:
                    spare[arc] += demand
                    todo += waiting.intersection(
                        (contest.entering if forwards else contest.holding)[arc]
                    )
        if waiting:
            return True
    return False


def local_knot(core: Contest, budget: Budget) -> Contest | None:
    """Part of the core that is proved to have no order, if its least used arcs show one.

    Busy arcs have many ways to make room, so the cause of a large deadlock is mostly elsewhere.
    """
    from hitless.planning.order_model import find_order

    quiet = sorted(core.spare, key=lambda arc: len(core.entering[arc]) + len(core.holding[arc]))
    size = 8
    while size < len(quiet) and budget.left():
        spare = {arc: core.spare[arc] for arc in quiet[:size]}
        part = Contest(core.pieces, spare, core.arcs).peel()[1]
        if len(part.pieces) > _SMALL_CORE:
            break
        if part.pieces and find_order(part, budget, _TRIAL_EFFORT) == (None, True):
            return part
        size *= 2
    return None


def explain(core: Contest, budget: Budget) -> Conflict:
    """Name a small set of flows and links that block each other, given a core with no order."""
    budget.report("impossible; looking for the flows that block each other")
    by_search = not frozen(core)

    def stuck(contest: Contest) -> bool:
        if frozen(contest):
            return True
        if not by_search or not contest.pieces:
            return False
        from hitless.planning.order_model import find_order

        return find_order(contest, budget, _TRIAL_EFFORT) == (None, True)

    core = _shrink(core, lambda c: len(c.spare), _without_arcs, stuck, budget)
    core = _shrink(core, lambda c: len(c.pieces), _without_pieces, stuck, budget)

    def names(members: list[int]) -> list[str]:
        return list(dict.fromkeys(core.pieces[i].forks[0].flow for i in members))

    waits = []
    for arc in core.spare:
        waiting, holding = names(core.entering[arc]), names(core.holding[arc])
        verb = "waits" if len(waiting) == 1 else "wait"
        link = arc_text(core.arcs[arc])
        waits.append(f"{listing(waiting, 5)} {verb} for {listing(holding, 5)} to leave {link}")
    more = f"; and so on for {len(waits) - 12} more links" if len(waits) > 12 else ""
    flows = tuple(names(list(range(len(core.pieces)))))
    links = tuple(core.arcs[arc] for arc in core.spare)
    return Conflict(f"Deadlock: {'; '.join(waits[:12])}{more}.", flows, links)


def with_remedy(conflict: Conflict, contest: Contest, budget: Budget) -> Conflict:
    """Add the least extra capacity that gives the whole contest a schedule."""
    budget.report("impossible; looking for the least capacity to add")
    core = contest.peel()[1]
    extra = {core.arcs[arc]: rate for arc, rate in enough_extra(core, budget).items()}
    least = False
    if len(core.pieces) <= _SMALL_CORE and budget.left():
        from hitless.planning.order_model import least_extra

        found, least = least_extra(core, budget, _EXTRA_EFFORT)
        if found and (least or sum(found.values()) < sum(extra.values())):
            extra = found
    return replace(conflict, extra=extra, least=least)


def _without_arcs(contest: Contest, start: int, stop: int) -> Contest:
    spare = list(contest.spare.items())
    return Contest(contest.pieces, dict(spare[:start] + spare[stop:]), contest.arcs)


def _without_pieces(contest: Contest, start: int, stop: int) -> Contest:
    return contest.only([*range(start), *range(stop, len(contest.pieces))])


def _shrink(
    contest: Contest,
    size: Callable[[Contest], int],
    without: Callable[[Contest, int, int], Contest],
    stuck: Callable[[Contest], bool],
    budget: Budget,
) -> Contest:
    """Drop ever smaller runs of items for as long as the rest is still proved stuck."""
    run = size(contest)
    while run := run // 2:
        start = 0
        while start < size(contest) and budget.left():
            smaller = without(contest, start, start + run).peel()[1]
            if stuck(smaller):
                contest = smaller
            else:
                start += run
    return contest
