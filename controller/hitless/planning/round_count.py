"""Deciding whether a contest fits in a given number of rounds, by the cheapest means that can.

The heavier means are imported where they are first needed: many reroutes never load them.
"""

from collections.abc import Sequence

from hitless.planning.budget import Budget
from hitless.planning.contest import Contest, Timing, length
from hitless.planning.windows import Windows, narrow

_MOST_PRICED_ROUNDS = 50  # The work grows with their square.

# What one unit of effort buys.
_SOLVER_TIME = 0.7  # in CP-SAT's deterministic seconds
_PRICE_STEPS = 150
_BATCHES = 30
_PATIENCE = 2000


def within(
    part: Contest,
    rounds: int,
    alone: Sequence[Timing],
    budget: Budget,
    effort: float,
    priced: bool = False,
) -> tuple[Timing | None, bool]:
    """A schedule of at most `rounds`, and whether the answer is certain.

    `alone[i]` is piece i's schedule on an empty network. What is left open after narrowing is
    `priced`, or else put to the solver.
    """
    windows = narrow(part, rounds)
    if windows is None:
        return None, True
    contested = {arc for arc, mask in windows.contested.items() if mask}
    tangles = {i: piece for i, piece in enumerate(part.pieces) if piece.tangled}
    fitting = {i for i in tangles if length(alone[i]) <= rounds}
    fixed = {
        i: alone[i]
        for i, piece in tangles.items()
        if i in fitting and contested.isdisjoint(piece.enters + piece.leaves + piece.keeps)
    }
    if not contested and len(fixed) == len(tangles):
        timings = (
            fixed.get(i) or [(p.forks[0], windows.low[i])] for i, p in enumerate(part.pieces)
        )
        return [entry for timing in timings for entry in timing], True
    if priced:
        if contested and len(fitting) == len(tangles) and rounds <= _MOST_PRICED_ROUNDS:
            return _by_pricing(part, rounds, alone, windows, budget, effort)
        return None, False
    from hitless.planning.round_model import fill

    return fill(part, rounds, windows, fixed, budget, effort * _SOLVER_TIME)


def _by_pricing(
    part: Contest,
    rounds: int,
    alone: Sequence[Timing],
    windows: Windows,
    budget: Budget,
    effort: float,
) -> tuple[Timing | None, bool]:
    from hitless.planning.menus import menus_of
    from hitless.planning.pricing import Market
    from hitless.planning.repair import repair

    menus = menus_of(part, rounds, windows, alone)
    market = Market(part, rounds, menus)
    if market.refutes(round(_PRICE_STEPS * effort), budget):
        return None, True
    most = round(min(_PATIENCE, 2 * len(part.pieces)) * effort)
    # Most cases have room to spare, and need only the first, quick attempt.
    for batches, patience in ((1, most // 6), (round(_BATCHES * effort), most)):
        chosen = market.choose(batches, budget)
        if repair(part, rounds, menus, chosen, patience, budget):
            found: Timing = []
            for piece, menu, k in zip(part.pieces, menus, chosen, strict=True):
                found += zip(piece.forks, menu.options[k].times, strict=True)
            return [(fork, at) for fork, at in found if at], True
    return None, False
