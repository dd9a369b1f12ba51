"""Deciding whether a contest fits in a given number of rounds, by the cheapest means that can.

The heavier means are imported where they are first needed: many reroutes never load them.
"""

from collections.abc import Sequence

from hitless.planning.budget import Budget
from hitless.planning.contest import Contest, Timing, length
from hitless.planning.windows import Windows, narrow


def within(
    part: Contest, rounds: int, alone: Sequence[Timing], budget: Budget, effort: float
) -> tuple[Timing | None, bool]:
    """A schedule of at most `rounds`, and whether the answer is certain.

    `alone[i]` is piece i's schedule on an empty network. With no `effort` the rounds are
    priced; with some, the solver is asked.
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
    if not effort:
        priceable = contested and len(fitting) == len(tangles)
        return _by_pricing(part, rounds, alone, windows, budget) if priceable else (None, False)
    from hitless.planning.round_model import fill

    return fill(part, rounds, windows, fixed, budget, effort)


def _by_pricing(
    part: Contest, rounds: int, alone: Sequence[Timing], windows: Windows, budget: Budget
) -> tuple[Timing | None, bool]:
    from hitless.planning.pricing import Slot, price
    from hitless.planning.repair import repair

    slots = []
    for piece, timing, low, high in zip(part.pieces, alone, windows.low, windows.high, strict=True):
        if piece.tangled:
            first, last = (pick(at for _, at in timing) for pick in (min, max))
            slots.append(Slot(first, first + rounds - length(timing), last - first))
        else:
            slots.append(Slot(low, high, 0))
    starts = price(part, rounds, slots, budget)
    if starts is None:
        return None, True
    if not repair(part, rounds, slots, starts, budget):
        return None, False
    found: Timing = []
    for timing, slot, start in zip(alone, slots, starts, strict=True):
        if len(timing) == 1:
            found.append((timing[0][0], start))
        else:
            found += [(fork, at + start - slot.low) for fork, at in timing]
    return found, True
