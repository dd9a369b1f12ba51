"""Keeping a time for each of many things, and finding those whose time has come."""

from collections.abc import Hashable, Iterator
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from typing import Generic, TypeVar

_Thing = TypeVar("_Thing", bound=Hashable)


class Timers(Generic[_Thing]):
    def __init__(self) -> None:
        self._times: dict[_Thing, float] = {}
        self._heap: list[tuple[float, int, _Thing]] = []
        """It also holds times that have since been replaced. Those are skipped."""
        self._order = count()

    def set(self, thing: _Thing, at: float) -> None:
        """Replace its time. For `inf` it has none."""
        if at == inf:
            self._times.pop(thing, None)
        elif self._times.get(thing) != at:
            self._times[thing] = at
            heappush(self._heap, (at, next(self._order), thing))
            if len(self._heap) > 100 + 4 * len(self._times):
                self._heap = [(t, next(self._order), own) for own, t in self._times.items()]
                heapify(self._heap)

    def bring_forward(self, thing: _Thing, at: float) -> None:
        if at < self._times.get(thing, inf):
            self.set(thing, at)

    @property
    def next_at(self) -> float:
        heap = self._heap
        while heap and self._times.get(heap[0][2]) != heap[0][0]:
            heappop(heap)
        return heap[0][0] if heap else inf

    def take_due(self, now: float) -> Iterator[_Thing]:
        """Earliest first. Each loses its time as it is taken."""
        while self.next_at <= now:
            thing = heappop(self._heap)[2]
            del self._times[thing]
            yield thing
