"""Quick safe schedules, with no promise of being shortest."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention, Segment, Timing
from hitless.planning.paper.blocks import Fork


def greedy(contention: Contention, alone: Sequence[Timing], budget: Budget) -> Timing | None:
    """Each round, start every segment that fits, those that relieve crowded arcs first.

    `alone[i]` is segment i's schedule on an empty network. None means stuck, not impossible.
    """
    segments, spare = contention.segments, dict(contention.spare)
    first = [min(number for _, number in timing) for timing in alone]
    last = [max(number for _, number in timing) for timing in alone]
    wanted = {arc: sum(segments[i].demand for i in contention.entering[arc]) for arc in spare}
    returns = {
        i: _returns(segments[i], alone[i], contention)
        for i in {i for arc in contention.overfull for i in contention.holding[arc]}
        if segments[i].tangled
    }
    waiting = list(range(len(segments)))
    finishing: dict[int, list[int]] = {}
    found: Timing = []
    number, latest_start, latest_end = 0, max(first), max(last)
    while waiting:
        number += 1
        crowding = {a: max(0.0, 1 - spare[a] / w) if w else 0.0 for a, w in wanted.items()}
        weight = crowding.__getitem__
        ready = [i for i in waiting if first[i] <= number]
        ready.sort(
            key=lambda i: (
                sum(map(weight, segments[i].enters)) - sum(map(weight, segments[i].leaves))
            )
        )
        started = set()
        for i in ready:
            _, demand, enters, _, _ = segments[i]
            if i in returns and any(spare[arc] < 0 for arc in returns[i]):
                continue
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
        if number > 20 + latest_end and not budget.left():
            return None
        for i in finishing.pop(number, ()):
            for arc in segments[i].leaves:
                spare[arc] += segments[i].demand
        waiting = [i for i in waiting if i not in started]
    return found


def ring_of_waits(contention: Contention, budget: Budget) -> list[tuple[Segment, int]]:
    """Segments that wait in a ring once all that fit have moved, each with the arc it waits for.

    Another order might have avoided it, so this is a suspicion and no proof. Empty if none is met.
    """
    segments, spare = contention.segments, dict(contention.spare)
    waiting = sorted(range(len(segments)), key=lambda i: -segments[i].demand)
    while budget.left():
        stuck = []
        for i in waiting:
            _, demand, enters, leaves, _ = segments[i]
            if any(spare[arc] < demand for arc in enters):
                stuck.append(i)
                continue
            for arc in enters:
                spare[arc] -= demand
            for arc in leaves:
                spare[arc] += demand
        if stuck == waiting:
            break
        waiting = stuck
    else:
        return []
    trail: dict[int, int] = {}
    suspects = waiting
    while suspects and (i := suspects[0]) not in trail:
        trail[i] = arc = min(segments[i].enters, key=spare.__getitem__)
        suspects = [j for j in waiting if arc in segments[j].leaves]
    ring = list(trail)[list(trail).index(suspects[0]) :] if suspects else []
    return [(segments[j], trail[j]) for j in ring]


def _returns(segment: Segment, timing: Timing, contention: Contention) -> list[int]:
    """The arcs of its old path that a tangle leaves and comes back to, on this schedule."""
    at, forks = dict(timing), {fork.old[0]: fork for fork in segment.forks}

    def reached(before: int, after: int) -> list[Fork]:
        found = [segment.forks[0]]
        for fork in found:
            number = at.get(fork, 0)
            ends = []
            if number > before:
                ends.append(fork.old[-1])
            if number <= after:
                ends.append(fork.new[-1])
            found += {forks[end] for end in ends if end in forks}.difference(found)
        return found

    again = {
        arc
        for number in set(at.values())
        for fork in set(reached(number - 1, number)).difference(reached(number - 1, number - 1))
        if at.get(fork, number) >= number
        for arc in pairwise(fork.old)
    }
    return [arc for arc in segment.revisits if contention.arcs[arc] in again]


def enough_extra(contention: Contention, budget: Budget) -> dict[int, int]:
    """Capacity that lets every segment move: when none can, the cheapest is given what it lacks."""
    spare, extra = dict(contention.spare), dict.fromkeys(contention.spare, 0)
    waiting = list(contention.segments)

    def lack(segment: Segment) -> int:
        ahead = sum(max(0, segment.demand - spare[arc]) for arc in segment.enters)
        return ahead + sum(max(0, -spare[arc]) for arc in segment.revisits)

    while waiting:
        if not budget.left():
            return {}
        waiting.sort(key=lack)
        stuck = []
        for segment in waiting:
            if segment is not waiting[0] and lack(segment):
                stuck.append(segment)
                continue
            for arc in segment.enters:
                extra[arc] += max(0, segment.demand - spare[arc])
                spare[arc] = max(0, spare[arc] - segment.demand)
            for arc in segment.revisits:
                extra[arc] += max(0, -spare[arc])
                spare[arc] = max(0, spare[arc])
            for arc in segment.leaves:
                spare[arc] += segment.demand
        waiting = stuck
    return {arc: rate for arc, rate in extra.items() if rate}


def pack(order: Iterable[tuple[Segment, list[Fork]]]) -> Timing:
    """Turn a safe order of steps into rounds: each step follows those that make its room.

    A step is some forks of one segment that can change together.
    """
    vacated: dict[int, int] = {}
    previous: dict[Fork, int] = {}
    timing: Timing = []
    for segment, forks in order:
        enters, leaves, after = segment.enters, segment.leaves, 0
        if segment.tangled:
            enters = leaves = segment.enters + segment.leaves + segment.keeps
            after = previous.get(segment.forks[0], 0)
        earliest = max(fork.earliest for fork in forks)
        number = max(earliest, after + 1, *(vacated.get(arc, 0) + 1 for arc in enters))
        for arc in leaves:
            vacated[arc] = max(number, vacated.get(arc, 0))
        previous[segment.forks[0]] = number
        timing += ((fork, number) for fork in forks)
    return timing
