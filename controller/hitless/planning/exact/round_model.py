"""The question "is there a schedule of this many rounds?", put to CP-SAT."""

from collections.abc import Iterator
from math import gcd
from typing import Any, NamedTuple

from hitless.model.network import Arc
from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention, Segment, Timing
from hitless.planning.exact.tangle_model import constrain_walk, progress_literals
from hitless.planning.exact.windows import Windows
from hitless.planning.solver import NO_PRESOLVE, Expr, Model, solve


class _Literals(NamedTuple):
    """The model's variables, by segment."""

    blocks: dict[int, list[Any]]
    """Item k says that the block has changed by the round k after the first of its window."""
    walks: dict[int, list[dict[Arc, Any]]]
    """The arcs that a tangle may touch in each round."""
    rests: dict[int, list[dict[Arc, Any]]]
    """Its path before each round, if it touches an overfull arc."""


def fill(
    contention: Contention,
    rounds: int,
    windows: Windows,
    fixed: dict[int, Timing],
    budget: Budget,
    effort: float,
) -> tuple[Timing | None, bool]:
    """A schedule within the windows, if one is found, and whether the answer is certain.

    `fixed` gives the schedules of the tangles that no contested arc touches.
    """
    model, (low, high, _) = Model(), windows
    blocks, walks, rests = literals = _Literals({}, {}, {})
    tangles: dict[int, list[list[Any]]] = {}
    for i, segment in enumerate(contention.segments):
        if not segment.tangled:
            done = blocks[i] = [model.new_bool_var("") for _ in range(high[i] - low[i])]
            for k in range(1, len(done)):
                model.add_implication(done[k - 1], done[k])
        elif i not in fixed:
            tangles[i], walks[i] = _tangle(model, segment, rounds)
            if not contention.overfull.isdisjoint((*segment.enters, *segment.revisits)):
                rests[i] = [constrain_walk(model, segment.forks, d, d, True) for d in tangles[i]]
        if not budget.left():
            return None, False
    for arc, contested in windows.contested.items():
        for number in range(1, rounds + 1):
            if contested >> number & 1:
                fits = _capacity(model, contention, arc, number, windows, literals)
                if arc in contention.overfull:
                    fits.only_enforce_if(binds := model.new_bool_var(""))
                    for off in _not_arriving(contention, arc, number, windows, literals):
                        model.add_bool_or([binds, *off])
                if not budget.left():
                    return None, False
    # The windows have done a presolve's work already.
    # Most cases are ten times quicker without the linear relaxation, but a few need it.
    answer = solve(model, budget, effort, linearization_level=0, **NO_PRESOLVE)
    if answer.verdict == "open":
        answer = solve(model, budget, effort / 4, **NO_PRESOLVE)
    if not answer.solved:
        return None, answer.verdict == "impossible"
    value = answer.solver.boolean_value
    timing = [entry for entries in fixed.values() for entry in entries]
    timing += [
        (contention.segments[i].forks[0], high[i] - sum(map(value, blocks[i]))) for i in blocks
    ]
    for i, steps in tangles.items():
        for k, fork in enumerate(contention.segments[i].forks):
            if fork.old != fork.new:
                timing.append((fork, sum(not value(step[k]) for step in steps)))
    return timing, True


def _tangle(
    model: Model, segment: Segment, rounds: int
) -> tuple[list[list[Any]], list[dict[Any, Any]]]:
    done = progress_literals(model, segment.forks, rounds)
    for k, fork in enumerate(segment.forks):
        if fork.old != fork.new:
            model.add_bool_and([~done[fork.earliest - 1][k], done[rounds - fork.cleanup][k]])
    return done, [constrain_walk(model, segment.forks, done[r], done[r + 1]) for r in range(rounds)]


def _capacity(
    model: Model, contention: Contention, arc: int, number: int, windows: Windows, of: _Literals
) -> Any:
    """In round `number`, what has entered an arc less what has left it fits its spare capacity."""
    (low, high, _), (blocks, walks, _) = windows, of
    room, literals, weights = contention.spare[arc], [], []
    for sign, users, by in (
        (1, contention.entering[arc], number),
        (-1, contention.holding[arc], number - 1),
    ):
        for i in users:
            demand = contention.segments[i].demand
            if i in walks:
                literals.append(walks[i][number - 1][contention.arcs[arc]])
                weights.append(demand)
                room += demand if sign < 0 else 0
            elif by >= high[i]:
                room -= sign * demand
            elif by >= low[i]:
                literals.append(blocks[i][by - low[i]])
                weights.append(sign * demand)
    unit = gcd(*weights) or 1
    load = Expr.weighted_sum(literals, [weight // unit for weight in weights])
    return model.add(load <= room // unit)


def _not_arriving(
    contention: Contention, arc: int, number: int, windows: Windows, of: _Literals
) -> Iterator[list[Any]]:
    """For each segment that might have come onto an arc by a round, a clause that it has not."""
    link, (blocks, walks, rests) = contention.arcs[arc], of
    for i in contention.entering[arc] + contention.holding[arc]:
        if i in walks:
            yield [~walks[i][number - 1][link], rests[i][number - 1][link]]
        elif arc in contention.segments[i].enters and number >= windows.low[i]:
            yield [~blocks[i][number - windows.low[i]]] if number < windows.high[i] else []
