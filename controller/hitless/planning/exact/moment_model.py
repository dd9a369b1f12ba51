"""The question "is there any moment at which this block could change?", put to CP-SAT.

A moment is a choice of the blocks that have changed, with no regard to how they got there. The
block needs one with room on both its branches. That is a single round's worth of variables, and
its linear relaxation finds every cut that is too narrow, wherever it lies.
"""

from math import gcd

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.solver import NO_PRESOLVE, Expr, Model, solve


def find_moment(
    core: Contention, block: int, budget: Budget, effort: float
) -> tuple[set[int] | None, bool]:
    """The blocks that could change at one such moment, if found, and whether that is certain.

    Tangles take up no capacity here, and an overfull arc may keep its first load.
    """
    model, segments = Model(), core.segments
    changed = {i: model.new_bool_var("") for i, s in enumerate(segments) if not s.tangled}
    model.add_bool_or([~changed[block]])
    free = {}
    for arc, spare in core.spare.items():
        if not budget.left():
            return None, False
        freed = {i: -segments[i].demand for i in core.entering[arc] if i in changed}
        freed |= {i: segments[i].demand for i in core.holding[arc] if i in changed}
        by_tangles = sum(segments[i].demand for i in core.holding[arc] if i not in changed)
        need = segments[block].demand if arc in segments[block].enters else min(0, spare)
        literals, unit = [changed[i] for i in freed], gcd(*freed.values()) or 1
        units = Expr.weighted_sum(literals, [rate // unit for rate in freed.values()])
        model.add(units >= -((spare + by_tangles - need) // unit))
        free[arc] = spare + by_tangles, freed
    answer = solve(model, budget, effort, **NO_PRESOLVE)
    if not answer.solved:
        return None, answer.verdict == "impossible"
    done = {i for i, literal in changed.items() if answer.solver.boolean_value(literal)}
    room = {
        arc: spare + sum(rate for i, rate in freed.items() if i in done)
        for arc, (spare, freed) in free.items()
    }
    able = {block}
    for i in changed:
        _, demand, enters, leaves, _ = segments[i]
        if all(room[arc] >= demand for arc in (leaves if i in done else enters)):
            able.add(i)
    return able, True
