"""Quick safe schedules, with no promise of being shortest."""

from collections.abc import Iterable, Sequence

from hitless.planning.blocks import Fork
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest, Piece, Timing


def greedy(contest: Contest, alone: Sequence[Timing], budget: Budget) -> Timing | None:
    """Each round, start every piece that fits, those that relieve crowded arcs first.

    `alone[i]` is piece i's schedule on an empty network. None means stuck, not impossible.
    """
    pieces, spare = contest.pieces, dict(contest.spare)
    first = [min(number for _, number in timing) for timing in alone]
    last = [max(number for _, number in timing) for timing in alone]
    wanted = {arc: sum(pieces[i].demand for i in contest.entering[arc]) for arc in spare}
    waiting = list(range(len(pieces)))
    finishing: dict[int, list[int]] = {}
    found: Timing = []
    number, latest_start = 0, max(first)
    while waiting:
        number += 1
        crowding = {a: max(0.0, 1 - spare[a] / w) if w else 0.0 for a, w in wanted.items()}
        weight = crowding.__getitem__
        ready = [i for i in waiting if first[i] <= number]
        ready.sort(
            key=lambda i: sum(map(weight, pieces[i].enters)) - sum(map(weight, pieces[i].leaves))
        )
        started = set()
        for i in ready:
            _, demand, enters, _, _ = pieces[i]
            if all(spare[arc] >= demand for arc in enters):
                for arc in enters:
                    spare[arc] -= demand
                    wanted[arc] -= demand
                delay = number - first[i]
                found += [(fork, at + delay) for fork, at in alone[i]]
                finishing.setdefault(last[i] + delay, []).append(i)
                started.add(i)
        if not finishing and number >= latest_start:
            return None
        if number > 20 and not budget.left():
            return None
        for i in finishing.pop(number, ()):
            for arc in pieces[i].leaves:
                spare[arc] += pieces[i].demand
        waiting = [i for i in waiting if i not in started]
    return found


def enough_extra(contest: Contest, budget: Budget) -> dict[int, int]:
    """Capacity that lets every piece move: when none can, the cheapest is given what it lacks."""
    spare, extra = dict(contest.spare), dict.fromkeys(contest.spare, 0)
    waiting = list(contest.pieces)

    def lack(piece: Piece) -> int:
        return sum(max(0, piece.demand - spare[arc]) for arc in piece.enters)

    while waiting:
        if not budget.left():
            return {}
        waiting.sort(key=lack)
        stuck = []
        for piece in waiting:
            if piece is not waiting[0] and lack(piece):
                stuck.append(piece)
                continue
            for arc in piece.enters:
                extra[arc] += max(0, piece.demand - spare[arc])
                spare[arc] = max(0, spare[arc] - piece.demand)
            for arc in piece.leaves:
                spare[arc] += piece.demand
        waiting = stuck
    return {arc: rate for arc, rate in extra.items() if rate}


def backwards(piece: Piece) -> list[Fork]:
    """A piece's changing forks from the end of its new path to the start: always loop-free."""
    at = {fork.new[0]: fork for fork in piece.forks}
    order = [piece.forks[0]]
    while order[-1].new[-1] in at:
        order.append(at[order[-1].new[-1]])
    return [fork for fork in reversed(order) if fork.old != fork.new]


def pack(order: Iterable[tuple[Piece, Fork]]) -> Timing:
    """Turn a safe one-at-a-time order into rounds: each fork follows those that make its room."""
    vacated: dict[int, int] = {}
    previous: dict[Fork, int] = {}
    timing = []
    for piece, fork in order:
        enters, leaves, after = piece.enters, piece.leaves, 0
        if piece.tangled:
            enters = leaves = piece.enters + piece.leaves + piece.keeps
            after = previous.get(piece.forks[0], 0)
        number = max(fork.earliest, after + 1, *(vacated.get(arc, 0) + 1 for arc in enters))
        for arc in leaves:
            vacated[arc] = max(number, vacated.get(arc, 0))
        previous[piece.forks[0]] = number
        timing.append((fork, number))
    return timing
