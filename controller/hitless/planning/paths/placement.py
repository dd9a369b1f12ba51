"""A choice of paths that is being worked on, and the loads that follow from it."""

from collections.abc import Callable, Iterable, Mapping
from heapq import heappop, heappush
from itertools import pairwise
from math import inf

from hitless.model.network import Path
from hitless.model.problem import Traffic
from hitless.planning.paths.shortest import toll

Route = tuple[int, ...]
"""A path as the numbers of its arcs."""

Choice = Mapping[int, Route]
"""The route of each flow that is not at home."""


class Placement:
    """Flows, switches and arcs go by number here, as searches visit them millions of times.

    A flow's `home` is the route that it is on now, in the network. On any other arc it is a
    newcomer. A choice fits if no arc with a newcomer is over capacity.
    """

    def __init__(self, traffic: Traffic) -> None:
        self.arcs = list(traffic.capacity)
        self._number = {arc: i for i, arc in enumerate(self.arcs)}
        switches: dict[str, int] = {}
        self.tail = [switches.setdefault(a, len(switches)) for a, _ in self.arcs]
        self.head = [switches.setdefault(b, len(switches)) for _, b in self.arcs]
        self.exits: list[list[tuple[int, int]]] = [[] for _ in switches]
        self.closed = {i for i, arc in enumerate(self.arcs) if arc in traffic.closed}
        for i in range(len(self.arcs)):
            if i not in self.closed:
                self.exits[self.tail[i]].append((i, self.head[i]))
        self.capacity = list(traffic.capacity.values())
        self.load = [traffic.load.get(arc, 0) for arc in self.arcs]
        flows = [flow for flow in traffic.flows.values() if len(flow.path) > 1]
        flows.sort(key=lambda flow: -flow.demand)
        self.names = [flow.name for flow in flows]
        """Largest first, so that flows sort by size when they sort by number."""
        self.demand = [flow.demand for flow in flows]
        self.home = [self._route_of(flow.path) for flow in flows]
        self.source = [switches[flow.path[0]] for flow in flows]
        self.target = [switches[flow.path[-1]] for flow in flows]
        self.route = list(self.home)
        self.moved: dict[int, Route] = {}
        self.newcomers = [0] * len(self.arcs)
        self.users: list[set[int]] = [set() for _ in self.arcs]
        for flow, route in enumerate(self.route):
            for used in route:
                self.users[used].add(flow)

    def _route_of(self, path: Path) -> Route:
        return tuple(map(self._number.__getitem__, pairwise(path)))

    def paths_of(self, choice: Choice) -> dict[str, Path]:
        return {
            self.names[flow]: (self.arcs[route[0]][0], *(self.arcs[arc][1] for arc in route))
            for flow, route in sorted(choice.items())
        }

    def put(self, flow: int, route: Route) -> None:
        """With no route, the flow is lifted out of the network."""
        demand, home = self.demand[flow], self.home[flow]
        for arc in self.route[flow]:
            self.load[arc] -= demand
            self.newcomers[arc] -= arc not in home
            self.users[arc].remove(flow)
        for arc in route:
            self.load[arc] += demand
            self.newcomers[arc] += arc not in home
            self.users[arc].add(flow)
        self.route[flow] = route
        if route == home:
            self.moved.pop(flow, None)
        else:
            self.moved[flow] = route

    def restore(self, choice: Choice) -> None:
        for flow in sorted(self.moved.keys() | choice.keys()):
            if (route := choice.get(flow, self.home[flow])) != self.route[flow]:
                self.put(flow, route)

    def share(self, arc: int) -> float:
        return self.load[arc] / self.capacity[arc] if self.capacity[arc] else 0.0

    def peak(self) -> float:
        return max(map(self.share, range(len(self.arcs))), default=0.0)

    def has_room(self, flow: int, arc: int, share: float) -> bool:
        """Whether a lifted flow fits on an arc, within `share` of its capacity."""
        load, capacity = self.load[arc] + self.demand[flow], self.capacity[arc]
        if load > capacity and (self.newcomers[arc] or arc not in self.home[flow]):
            return False
        return not capacity or load / capacity <= share

    def best_route(self, flow: int, share: float = inf) -> Route:
        """For a lifted flow, what `best_path` would choose, within `share` of each capacity."""
        demand, home = self.demand[flow], self.home[flow]

        def cost(arc: int) -> float:
            if not self.has_room(flow, arc, share):
                return inf
            return toll(self.load[arc] + demand, self.capacity[arc]) - (arc in home)

        return self.cheapest(flow, cost)[0]

    def place(self, flows: Iterable[int]) -> list[int]:
        """Give lifted flows their best routes in turn. Returns those that are left lifted."""
        left = []
        for flow in flows:
            self.put(flow, route := self.best_route(flow))
            if not route:
                left.append(flow)
        return left

    def cheapest(
        self, flow: int, cost: Callable[[int], float], below: float = inf
    ) -> tuple[Route, float]:
        """The cheapest open route between a flow's ends and its cost, or () if none is `below`."""
        source, target = self.source[flow], self.target[flow]
        exits, best = self.exits, [below] * len(self.exits)
        best[source] = 0
        came: dict[int, int] = {}
        heap: list[tuple[float, int]] = [(0, source)]
        while heap:
            so_far, switch = heappop(heap)
            if switch == target:
                route = []
                while switch != source:
                    route.append(came[switch])
                    switch = self.tail[came[switch]]
                return tuple(reversed(route)), so_far
            if so_far > best[switch]:
                continue
            for arc, hop in exits[switch]:
                if so_far < best[hop] and (total := so_far + cost(arc)) < best[hop]:
                    best[hop], came[hop] = total, arc
                    heappush(heap, (total, hop))
        return (), below
