"""Moving few flows so that every link comes down to a given share of its capacity.

This is negotiated congestion, as chip routers use it. A flow takes the route that adds least to
the weighted excess over the limits. When no move helps, the arcs that are still over weigh more,
so that their flows push others aside.
"""

from collections.abc import Container
from heapq import heapify, heappop, heappush
from math import inf
from random import Random

from hitless.planning.budget import Budget
from hitless.planning.paths.routing import Route, Routing

_HOP = 1e-3  # what a link costs, as a share of the excess that a flow causes
ROUNDING = 1 + 1e-14  # so that a load which gave a share also meets it
_MOVED_ALREADY = 4  # how much more a gain counts when it costs no further move
_GLANCE = 30  # the effort of each trial at fewer moves


class Relief:
    """Only `free` flows move. If `lenient`, an arc with no newcomer may stay as full as it is."""

    def __init__(
        self,
        routing: Routing,
        share: float,
        free: Container[int],
        lenient: bool = False,
        seed: int = 0,
    ) -> None:
        self.routing, self.free, self.rng = routing, free, Random(seed)
        capacity = routing.capacity
        limits = [int(rate * share * ROUNDING) for rate in capacity]
        self.entered = list(map(min, capacity, limits))
        """The limit of an arc that has a newcomer."""
        self.untouched = [
            inf if lenient or not rate else limit
            for rate, limit in zip(capacity, limits, strict=True)
        ]
        self.weight = [1.0] * len(capacity)
        self.excess = list(map(self._excess, range(len(capacity))))
        self.searches = 0

    def run(self, effort: int, budget: Budget) -> bool:
        """Whether the limits are met. It gives up after `effort` searches with no new low."""
        rng, least, since = self.rng, inf, self.searches
        while (total := sum(self.excess)) and budget.left():
            if total < 0.98 * least:
                least, since = total, self.searches
            elif self.searches - since > effort:
                break
            self._sweep(budget)
            self.searches += 1
            for arc, excess in enumerate(self.excess):
                if excess:
                    self.weight[arc] *= rng.uniform(1.1, 1.5)
                else:
                    self.weight[arc] = 1 + (self.weight[arc] - 1) * 0.98
            if max(self.weight) > 1e9:
                break
        if any(self.excess):
            return False
        for flow in self._optional():
            route, original = self.routing.route[flow], self.routing.original[flow]
            self._put(flow, original)
            if any(self.excess[arc] for arc in original):
                self._put(flow, route)
        return True

    def thin(self, trials: int, budget: Budget) -> None:
        """With the limits met, meet them with fewer moves: undo a few, and relieve again."""
        routing, failed = self.routing, 0
        while failed < trials and budget.left() and (optional := self._optional()):
            before = dict(routing.moved)
            for flow in self.rng.sample(optional, min(len(optional), self.rng.randint(1, 5))):
                self._put(flow, routing.original[flow])
            self.weight = [1.0] * len(self.weight)
            met = self.run(_GLANCE, budget)
            failed = 0 if met and len(routing.moved) < len(before) else failed + 1
            if not met or len(routing.moved) > len(before):
                routing.restore(before)
                self.excess = list(map(self._excess, range(len(self.excess))))

    def _optional(self) -> list[int]:
        """The moved flows that could go back, smallest first."""
        routing = self.routing
        moved = sorted(routing.moved, reverse=True)
        originals = ((flow, routing.legs(flow, routing.original[flow])[0]) for flow in moved)
        allowed = (flow for flow, there in originals if routing.allows(flow, there))
        return [flow for flow in allowed if routing.closed.isdisjoint(routing.original[flow])]

    def _sweep(self, budget: Budget) -> None:
        """Move flows off the arcs in excess, greatest gain first.

        A flow's gain is at most what its leaving frees, so its search waits until that leads.
        """
        routing = self.routing
        crowded = (routing.users[arc] for arc, excess in enumerate(self.excess) if excess)
        flows = sorted(flow for flow in set[int]().union(*crowded) if flow in self.free)
        luck = {
            flow: (_MOVED_ALREADY if flow in routing.moved else 1)
            * (self.rng.uniform(0.5, 1) if self.searches else 1)
            for flow in flows
        }
        # Among equal gains the smallest flow goes first, as it takes least room elsewhere.
        heap = [(-self._freed(flow) * luck[flow], -flow, False) for flow in flows]
        heapify(heap)
        while heap and budget.left():
            promised, key, searched = heappop(heap)
            if not (freed := self._freed(flow := -key)):
                continue
            if freed * luck[flow] < -0.9 * promised:
                heappush(heap, (-freed * luck[flow], key, searched))
                continue
            old = routing.route[flow]
            self._put(flow, ())
            route, gain = self._better_route(flow, old)
            if route and not searched and heap and gain * luck[flow] < -0.9 * heap[0][0]:
                heappush(heap, (-gain * luck[flow], key, True))
                route = ()
            self._put(flow, route or old)

    def _better_route(self, flow: int, old: Route) -> tuple[Route, float]:
        routing, entered, excess, weight = self.routing, self.entered, self.excess, self.weight
        demand, original, load = routing.demand[flow], routing.original[flow], routing.load
        hop = 0.0

        def cost(arc: int) -> float:
            if arc in original:
                limit = entered[arc] if routing.newcomers[arc] else self.untouched[arc]
                return 0.9 * hop + weight[arc] * max(0, load[arc] + demand - limit - excess[arc])
            over = load[arc] + demand - entered[arc]
            return hop + weight[arc] * (over - excess[arc]) if over > 0 else hop

        self.searches += 1
        hop = _HOP * sum(map(cost, old))  # So that even a sliver of excess pays for a longer route.
        now = sum(map(cost, old))
        route, then = routing.cheapest(flow, cost, now - hop / 2)
        return route, now - then

    def _freed(self, flow: int) -> float:
        routing, excess = self.routing, self.excess
        demand, original, freed = routing.demand[flow], routing.original[flow], 0.0
        for arc in routing.route[flow]:
            if excess[arc]:
                last = routing.newcomers[arc] == 1 and arc not in original
                limit = (
                    self.untouched[arc] if last or not routing.newcomers[arc] else self.entered[arc]
                )
                rest = max(0, routing.load[arc] - demand - limit)
                freed += self.weight[arc] * (excess[arc] - rest)
        return freed

    def _put(self, flow: int, route: Route) -> None:
        old = self.routing.route[flow]
        self.routing.put(flow, route)
        for arc in old + route:
            self.excess[arc] = self._excess(arc)

    def _excess(self, arc: int) -> float:
        limit = self.entered[arc] if self.routing.newcomers[arc] else self.untouched[arc]
        return max(0, self.routing.load[arc] - limit)
