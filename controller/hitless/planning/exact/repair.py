"""Local search from schedules that nearly fit to schedules that do."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count, islice
from random import Random

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.timetables import Option, Timetable

_CANDIDATES = 12


def repair(
    contention: Contention,
    rounds: int,
    timetables: Sequence[Timetable],
    chosen: list[int],
    patience: int,
    budget: Budget,
) -> bool:
    """Change `chosen` until it overloads nothing. False if this seeded search gives up.

    It takes an overloaded arc and round, and moves the segment that lowers weighted overload most.
    When none does, that overload's weight grows. `patience` is in steps without a new low in the
    number of overloads.
    """
    state = _State(contention, rounds, timetables, chosen)
    rng = Random(0)
    fewest, give_up = len(state.over), patience
    for step in count():
        if not state.over:
            return True
        if len(state.over) < fewest:
            # The closer the search has come, the longer it is worth going on.
            fewest = len(state.over)
            give_up = step + patience + 8 * patience // fewest**2
        if step > give_up or (step % 100 == 0 and not budget.left()):
            break
        arc, number = cell = next(iter(state.over))
        state.over[cell] = state.over.pop(cell)  # to the back of the line
        gains = ((state.gain(i, to), i, to) for i, to in state.ways_off(arc, number, rng))
        gain, i, to = max(gains, default=(0, 0, 0))
        if gain > 0:
            state.move(i, to)
        else:
            state.weight[arc][number] += 1
    return False


@cache
def _bits(mask: int) -> list[int]:
    return [number for number in range(mask.bit_length()) if mask >> number & 1]


class _State:
    def __init__(
        self,
        contention: Contention,
        rounds: int,
        timetables: Sequence[Timetable],
        chosen: list[int],
    ) -> None:
        self.demands = [segment.demand for segment in contention.segments]
        self.timetables, self.chosen = timetables, chosen
        self.weight = {arc: [1] * (rounds + 1) for arc in contention.spare}
        self.excess = {arc: [-contention.room(arc)] * (rounds + 1) for arc in contention.spare}
        self._nearest: dict[tuple[int, ...], list[int]] = {}
        self.users: dict[int, list[tuple[int, int]]] = {arc: [] for arc in contention.spare}
        for i, (options, allowed, branches, _) in enumerate(timetables):
            for branch, mask in enumerate(options[chosen[i]].uses):
                for arc in branches[branch]:
                    row = self.excess[arc]
                    for number in _bits(mask):
                        row[number] += self.demands[i]
                    if len(allowed) > 1:
                        self.users[arc].append((i, branch))
        self.over = dict.fromkeys(
            (arc, n) for arc, row in self.excess.items() for n, load in enumerate(row) if load > 0
        )

    def ways_off(self, arc: int, number: int, rng: Random) -> Iterator[tuple[int, int]]:
        """Some segments on the arc in that round, each with an option nearby that avoids it."""
        users, found = self.users[arc], 0
        cut = int(rng.random() * len(users))
        for k in range(cut - len(users), cut):
            i, branch = users[k]
            options, allowed, _, _ = self.timetables[i]
            at = self.chosen[i]
            if options[at].uses[branch] >> number & 1:
                ways = (o for o in self._avoiding(options, at, branch, number) if o in allowed)
                for to in islice(ways, len(options[at].times)):
                    yield i, to
                    if (found := found + 1) == _CANDIDATES:
                        return

    def _avoiding(self, options: Sequence[Option], at: int, branch: int, number: int) -> list[int]:
        """The options that keep off a branch in a round, those most like option `at` first."""

        def distance(k: int) -> int:
            return sum(
                (a ^ b).bit_count() for a, b in zip(options[at].uses, options[k].uses, strict=True)
            )

        key = id(options), at, branch, number
        if key not in self._nearest:
            off = (k for k, option in enumerate(options) if not option.uses[branch] >> number & 1)
            self._nearest[key] = sorted(off, key=distance)
        return self._nearest[key]

    def _effects(self, i: int, to: int) -> Iterator[tuple[list[int], int, int]]:
        options, _, branches, _ = self.timetables[i]
        demand = self.demands[i]
        for arcs, old, new in zip(
            branches, options[self.chosen[i]].uses, options[to].uses, strict=True
        ):
            for number in _bits(old ^ new):
                yield arcs, number, demand if new >> number & 1 else -demand

    def gain(self, i: int, to: int) -> int:
        total = 0
        for arcs, number, more in self._effects(i, to):
            for arc in arcs:
                before = self.excess[arc][number]
                if before > 0 or before + more > 0:
                    total += (max(before, 0) - max(before + more, 0)) * self.weight[arc][number]
        return total

    def move(self, i: int, to: int) -> None:
        for arcs, number, more in self._effects(i, to):
            for arc in arcs:
                self.excess[arc][number] += more
                if self.excess[arc][number] > 0:
                    self.over[arc, number] = None
                else:
                    self.over.pop((arc, number), None)
        self.chosen[i] = to
