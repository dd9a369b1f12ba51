"""Local search from rounds that nearly fit to rounds that do."""

from collections.abc import Iterator, Sequence
from itertools import count
from random import Random

from hitless.planning.budget import Budget
from hitless.planning.contest import Contest
from hitless.planning.pricing import Slot

_CANDIDATES = 12
_PATIENCE = 300  # steps without a new low in the number of overloads
_NEAR_PATIENCE = 20_000


def repair(
    contest: Contest, rounds: int, slots: Sequence[Slot], starts: list[int], budget: Budget
) -> list[int] | None:
    """Starts that overload nothing, or None if this seeded search gives up.

    It takes an overloaded arc and round, and moves the piece that lowers weighted overload most.
    When none does, that overload's weight grows.
    """
    state = _State(contest, rounds, slots, starts)
    rng = Random(0)
    fewest, give_up = len(state.over), _PATIENCE
    for step in count():
        if not state.over:
            return starts
        if len(state.over) < fewest:
            # The closer the search has come, the longer it is worth going on.
            fewest = len(state.over)
            give_up = step + _PATIENCE + _NEAR_PATIENCE // fewest**2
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
    return None


class _State:
    def __init__(
        self, contest: Contest, rounds: int, slots: Sequence[Slot], starts: list[int]
    ) -> None:
        self.pieces, self.slots, self.starts = contest.pieces, slots, starts
        self.excess: dict[int, list[int]] = {}
        self.users: dict[int, list[tuple[int, bool]]] = {}
        self.weight = {arc: [1] * (rounds + 1) for arc in contest.spare}
        for arc, spare in contest.spare.items():
            leaving = [i for i in contest.holding[arc] if arc not in self.pieces[i].keeps]
            row = [-spare] + [0] * (rounds + 1)
            for i in contest.entering[arc]:
                row[starts[i]] += self.pieces[i].demand
            for i in leaving:
                row[starts[i] + slots[i].span + 1] -= self.pieces[i].demand
            for number in range(rounds):
                row[number + 1] += row[number]
            self.excess[arc] = row[:-1]
            users = [(i, True) for i in contest.entering[arc]] + [(i, False) for i in leaving]
            self.users[arc] = [user for user in users if slots[user[0]].low < slots[user[0]].high]
        self.over = dict.fromkeys(
            (arc, n) for arc, row in self.excess.items() for n, load in enumerate(row) if load > 0
        )

    def ways_off(self, arc: int, number: int, rng: Random) -> Iterator[tuple[int, int]]:
        """Some pieces on the arc in that round, each with the nearest start that avoids it."""
        users, found = self.users[arc], 0
        cut = int(rng.random() * len(users))
        for i, entering in users[cut:] + users[:cut]:
            low, high, span = self.slots[i]
            to = number + 1 if entering else number - span - 1
            if low <= to <= high and (self.starts[i] < to if entering else self.starts[i] > to):
                yield i, to
                if (found := found + 1) == _CANDIDATES:
                    return

    def _effects(self, i: int, to: int) -> tuple[tuple[list[int], range, int], ...]:
        _, demand, enters, leaves, _ = self.pieces[i]
        start, lag = self.starts[i], self.slots[i].span + 1
        a, b, more = (start, to, -demand) if start < to else (to, start, demand)
        return (enters, range(a, b), more), (leaves, range(a + lag, b + lag), -more)

    def gain(self, i: int, to: int) -> int:
        total = 0
        for arcs, numbers, more in self._effects(i, to):
            for number in numbers:
                for arc in arcs:
                    before = self.excess[arc][number]
                    if before > 0 or before + more > 0:
                        total += (max(before, 0) - max(before + more, 0)) * self.weight[arc][number]
        return total

    def move(self, i: int, to: int) -> None:
        for arcs, numbers, more in self._effects(i, to):
            for number in numbers:
                for arc in arcs:
                    self.excess[arc][number] += more
                    if self.excess[arc][number] > 0:
                        self.over[arc, number] = None
                    else:
                        self.over.pop((arc, number), None)
        self.starts[i] = to
