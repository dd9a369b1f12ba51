"""Deciding whether a contention fits in a given number of rounds, by the cheapest means that can.

The heavier means are imported where they are first needed: many reroutes never load them.
"""

from collections.abc import Sequence

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention, Timing, length
from hitless.planning.exact.untangling import untangle
from hitless.planning.exact.waypoint_tangles import WaypointTangle
from hitless.planning.exact.windows import Windows, narrow

_LARGEST_MODEL = 10_000  # one tangle's forks times the rounds. More takes seconds to write down.
_MOST_PRICED_ROUNDS = 50  # The work grows with their square.

# What one unit of effort buys.
_SOLVER_TIME = 0.7  # in CP-SAT's deterministic seconds
_PRICE_STEPS = 150
_BATCHES = 30
_PATIENCE = 2000


def within(
    part: Contention,
    rounds: int,
    alone: Sequence[Timing],
    budget: Budget,
    effort: float,
    priced: bool = False,
) -> tuple[Timing | None, bool]:
    """A schedule of at most `rounds`, and whether the answer is certain.

    `alone[i]` is segment i's schedule on an empty network. What is left open after narrowing is
    `priced`, or else put to the solver.
    """
    windows = narrow(part, rounds, budget)
    if windows is None:
        return None, True
    contested = {arc for arc, mask in windows.contested.items() if mask}
    tangles = {i: segment for i, segment in enumerate(part.segments) if segment.tangled}
    alone = list(alone)
    for i, segment in tangles.items():
        if length(alone[i]) > rounds and not (priced or isinstance(segment.forks, WaypointTangle)):
            found, certain = untangle(segment.forks, rounds, budget, effort)
            if certain and not found:
                return None, True
            alone[i] = found or alone[i]
    fitting = {i for i in tangles if length(alone[i]) <= rounds}
    fixed = {
        i: alone[i]
        for i, segment in tangles.items()
        if i in fitting and contested.isdisjoint(segment.enters + segment.leaves + segment.keeps)
    }
    if not contested and len(fixed) == len(tangles):
        timings = (
            fixed.get(i) or [(p.forks[0], windows.low[i])] for i, p in enumerate(part.segments)
        )
        return [entry for timing in timings for entry in timing], True
    if priced:
        # Prices know one limit for all rounds, which an overfull arc does not have.
        plain = len(fitting) == len(tangles) and not part.overfull
        if contested and plain and rounds <= _MOST_PRICED_ROUNDS and budget.left():
            return _by_pricing(part, rounds, alone, windows, budget, effort)
        return None, False
    longest = max((len(tangles[i].forks) for i in tangles.keys() - fixed.keys()), default=0)
    if longest * rounds > _LARGEST_MODEL or not budget.allows_solver():
        return None, False
    from hitless.planning.exact.round_model import fill

    return fill(part, rounds, windows, fixed, budget, effort * _SOLVER_TIME)


def _by_pricing(
    part: Contention,
    rounds: int,
    alone: Sequence[Timing],
    windows: Windows,
    budget: Budget,
    effort: float,
) -> tuple[Timing | None, bool]:
    from hitless.planning.exact.pricing import Prices
    from hitless.planning.exact.repair import repair
    from hitless.planning.exact.timetables import timetables_of

    timetables = timetables_of(part, rounds, windows, alone)
    if not budget.left():
        return None, False
    prices = Prices(part, rounds, timetables)
    if prices.refutes(round(_PRICE_STEPS * effort), budget):
        return None, True
    most = round(min(_PATIENCE, 2 * len(part.segments)) * effort)
    # Most cases have room to spare, and need only the first, quick attempt.
    for batches, patience in ((1, most // 6), (round(_BATCHES * effort), most)):
        if not budget.left():
            break
        chosen = prices.choose(batches, budget)
        if budget.left() and repair(part, rounds, timetables, chosen, patience, budget):
            found: Timing = []
            for segment, timetable, k in zip(part.segments, timetables, chosen, strict=True):
                found += zip(segment.forks, timetable.options[k].times, strict=True)
            return [(fork, at) for fork, at in found if at], True
    return None, False
