"""Schedules for one tangle on an empty network, where only loops are in the way.

Forks go by their place on the old path here. The switch where the tangle ends is one past the last.
"""

from collections.abc import Iterator, Mapping
from heapq import heappop, heappush
from itertools import count, pairwise
from typing import NamedTuple

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Timing
from hitless.planning.paper.blocks import Tangle

_OLD, _NEW, _BOTH = range(3)
_CLASH = 1000  # what a walk pays for a fork that another round's walk needs the other way
_STEPS = 700_000  # forks that one unit of effort may visit

_Walk = dict[int, int]
"""The forks that packets can reach in one round, each with the branches that they may take."""
_Window = tuple[int, int]
"""The first and last round in which a fork may change."""


def _new_branches(forks: Tangle) -> list[int]:
    """Where each fork's new branch leads."""
    place = {fork.old[0]: i for i, fork in enumerate(forks)}
    return [place.get(fork.new[-1], len(forks)) for fork in forks]


def _in_new_order(onward: list[int]) -> list[int]:
    order = [0]
    while order[-1] < len(onward):
        order.append(onward[order[-1]])
    return order


def by_shortcuts(forks: Tangle) -> Timing:
    """A schedule of O(log n) rounds, found in linear time.

    One round takes shortcuts along the present path. The next changes every fork that those have
    left out, as no packet reaches it. What remains is a smaller tangle. This is Peacock (Foerster,
    Ludwig, Marcinkowski and Schmid, 2018), with the shortcuts that leave the fewest forks.
    """
    on_path = [i for i, fork in enumerate(forks) if fork.old != fork.new]
    new_order, rounds = _in_new_order(_new_branches(forks)), list[list[int]]()
    while on_path:
        place = {i: n for n, i in enumerate((*on_path, len(forks)))}
        new_order = [i for i in new_order if i in place]
        jump = {place[i]: place[j] for i, j in pairwise(new_order)}
        shortcuts, passed = _shortest_way(jump)
        skipped = sorted(jump.keys() - {*shortcuts, *passed})
        rounds += ([on_path[n] for n in own] for own in (shortcuts, skipped) if own)
        on_path = [on_path[n] for n in passed]
    first = max(forks[i].earliest for i in rounds[0])
    return [(forks[i], number) for number, own in enumerate(rounds, first) for i in own]


def _shortest_way(jump: Mapping[int, int]) -> tuple[list[int], list[int]]:
    """The forks that jump forward on it, and those that it passes by their old branches."""
    end = len(jump)
    left, jumps = [0] * (end + 1), [False] * end
    for n in reversed(range(end)):
        jumps[n] = jump[n] > n and left[jump[n]] <= left[n + 1] + 1
        left[n] = left[jump[n]] if jumps[n] else left[n + 1] + 1
    shortcuts, passed, n = list[int](), list[int](), 0
    while n < end:
        (shortcuts if jumps[n] else passed).append(n)
        n = jump[n] if jumps[n] else n + 1
    return shortcuts, passed


def untangle(
    forks: Tangle, rounds: int, budget: Budget, effort: float
) -> tuple[Timing | None, bool]:
    """A schedule of at most `rounds`, if one is found, and whether the answer is certain."""
    most_walks = effort * min(len(forks) + 100, _STEPS / len(forks))
    return _Search(forks, rounds).run(budget, most_walks)


class _Guess(NamedTuple):
    """Narrower windows for some forks, and a safe walk for each round within those."""

    windows: dict[int, _Window]
    walks: dict[int, _Walk]


class _Search:
    """In the first round packets can reach every fork, so only those that jump forward may change.

    The same holds backwards for the last round. For each round between, a safe walk is easy to
    find by itself. Two walks *clash* if no round for some fork suits both. The search then tries
    each part of that fork's window in turn, and goes on from the guess with the fewest clashes.
    """

    def __init__(self, forks: Tangle, rounds: int) -> None:
        self._forks, self._rounds, self._end = forks, rounds, len(forks)
        self._onward = onward = _new_branches(forks)
        self._leads_here = {j: i for i, j in enumerate(onward)}
        place = {i: n for n, i in enumerate(_in_new_order(onward))}
        self._windows: list[_Window] = []
        for i, fork in enumerate(forks):
            first = fork.earliest if onward[i] > i else 2
            last = rounds - fork.cleanup if place[i + 1] > place[i] else rounds - 1
            self._windows.append((first, last) if fork.old != fork.new else (0, rounds + 1))
        self._walks_found = 0

    def run(self, budget: Budget, most_walks: float) -> tuple[Timing | None, bool]:
        if any(first > last for first, last in self._windows):
            return None, True
        heap: list[tuple[int, int, _Guess]] = []
        if guess := self._with_walks(_Guess({}, {}), list(range(2, self._rounds))):
            heap.append((0, 0, guess))
        order = count()
        while heap:
            guess = heappop(heap)[2]
            needed = self._needed(guess)
            clash = next((i for i, (first, last) in needed.items() if first > last), None)
            if clash is None:
                return self._timing(guess.windows | needed), True
            if self._walks_found >= most_walks or not budget.left():
                return None, False
            for better in self._split(guess, clash, needed[clash]):
                clashes = sum(first > last for first, last in self._needed(better).values())
                heappush(heap, (clashes, -next(order), better))
        return None, True

    def _window(self, guess: _Guess, i: int) -> _Window:
        return guess.windows.get(i) or self._windows[i]

    def _needed(self, guess: _Guess) -> dict[int, _Window]:
        """The windows that the walks leave to their forks, in the order that packets meet them."""
        found: dict[int, _Window] = {}
        for number, walk in guess.walks.items():
            for i, branch in walk.items():
                first, last = found.get(i) or self._window(guess, i)
                if branch == _OLD:
                    found[i] = max(first, number + 1), last
                elif branch == _NEW:
                    found[i] = first, min(last, number - 1)
        return found

    def _split(self, guess: _Guess, i: int, needed: _Window) -> Iterator[_Guess]:
        (first, last), (not_before, not_after) = self._window(guess, i), needed
        for low, high in ((first, not_after), (not_before, last), (not_after + 1, not_before - 1)):
            if low > high:
                continue
            spoiled = [
                number
                for number, walk in guess.walks.items()
                if (walk.get(i) == _OLD and high <= number)
                or (walk.get(i) == _NEW and low >= number)
            ]
            narrower = _Guess(guess.windows | {i: (low, high)}, guess.walks)
            if better := self._with_walks(narrower, spoiled):
                yield better

    def _with_walks(self, guess: _Guess, numbers: list[int]) -> _Guess | None:
        """With new walks for these rounds. None if one of them has no safe walk."""
        guess = guess._replace(walks=dict(guess.walks))
        for number in numbers:
            if (walk := self._walk(guess, number)) is None:
                return None
            guess.walks[number] = walk
        return guess

    def _walk(self, guess: _Guess, number: int) -> _Walk | None:
        """Work back from the end. A fork is safe once the branches that it may take lead to safety.

        So no walk has a loop, and if the first fork never becomes safe, no safe walk exists.
        """
        self._walks_found += 1
        windows, onward, prices = list(self._windows), self._onward, self._prices(guess, number)
        for i, window in guess.windows.items():
            windows[i] = window
        cost: dict[int, int] = {}
        taken: _Walk = {}
        heap = [(0, self._end, _OLD)]
        while heap and 0 not in cost:
            so_far, j, branch = heappop(heap)
            if j in cost:
                continue
            cost[j], taken[j] = so_far, branch
            for i, branch in ((j - 1, _OLD), (self._leads_here[j], _NEW)) if j else ():
                first, last = windows[i]
                if i in cost:
                    continue
                if first == 0:  # Its rule stays as it is.
                    heappush(heap, (so_far + 1, i, _BOTH))
                elif last > number if branch == _OLD else first < number:
                    heappush(heap, (so_far + prices.get((i, branch), 1), i, branch))
                elif first == last == number and i + 1 in cost and onward[i] in cost:
                    heappush(heap, (cost[i + 1] + cost[onward[i]] + 1, i, _BOTH))
        return self._reached(taken) if 0 in cost else None

    def _prices(self, guess: _Guess, number: int) -> dict[tuple[int, int], int]:
        """For the branches that would clash with another round's walk."""
        found = {}
        for other, walk in guess.walks.items():
            for i, branch in walk.items() if other != number else ():
                if branch == _OLD and other >= number - 1:
                    found[i, _NEW] = _CLASH
                elif branch == _NEW and other <= number + 1:
                    found[i, _OLD] = _CLASH
        return found

    def _reached(self, taken: _Walk) -> _Walk:
        walk, ahead = _Walk(), [0]
        while ahead:
            if (i := ahead.pop()) != self._end and i not in walk:
                walk[i] = taken[i]
                if taken[i] != _NEW:
                    ahead.append(i + 1)
                if taken[i] != _OLD:
                    ahead.append(self._onward[i])
        return walk

    def _timing(self, windows: Mapping[int, _Window]) -> Timing:
        changing = (item for item in enumerate(self._forks) if item[1].old != item[1].new)
        return [(fork, (windows.get(i) or self._windows[i])[0]) for i, fork in changing]
