"""A choice of paths that is being worked on, and the loads that follow from it."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from heapq import heappop, heappush
from itertools import pairwise
from math import inf

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic
from hitless.planning.paths.constrained import Allowed, is_constrained
from hitless.planning.paths.shortest import open_links, toll

Route = tuple[int, ...]
"""A path as the numbers of its real arcs. A circuit's goes there and then back."""

Choice = Mapping[int, Route]
"""The route of each flow that has left its original one."""


class Routing:
    """Flows, switches and arcs go by number here, as searches visit them millions of times.

    A flow's `original` route is the one that it is on in the network. On any other arc it is a
    newcomer. A choice fits if no arc with a newcomer is over capacity.

    A parallel link is just another arc. A circuit is one flow, named for its heavier direction,
    and searches charge it that demand both ways. A pinned flow is only load, unless it is `freed`.
    """

    def __init__(self, traffic: Traffic, freed: Container[str] = ()) -> None:
        self._network = network = traffic.network
        self.arcs = [arc for arc in traffic.capacity if arc[0] not in network.parallel]
        self.number = {arc: i for i, arc in enumerate(self.arcs)}
        switches: dict[str, int] = {}
        self.tail = [switches.setdefault(a, len(switches)) for a, _ in self.arcs]
        self.head = [switches.setdefault(network.reaches(*arc), len(switches)) for arc in self.arcs]
        self.exits: list[list[tuple[int, int]]] = [[] for _ in switches]
        self.closed = {i for i, arc in enumerate(self.arcs) if arc in traffic.closed}
        for i in range(len(self.arcs)):
            if i not in self.closed:
                self.exits[self.tail[i]].append((i, self.head[i]))
        self.capacity = [traffic.capacity[arc] for arc in self.arcs]
        self.load = [traffic.load.get(arc, 0) for arc in self.arcs]
        self._flows = flows = sorted(_movable(traffic, freed), key=lambda flow: -flow.demand)
        self.names = [flow.name for flow in flows]
        """Largest first, so that flows sort by size when they sort by number."""
        self.reverse = {
            i: traffic.flows[flow.reverse_name] for i, flow in enumerate(flows) if flow.reverse_name
        }
        backs = (network.back.get(arc, arc[::-1]) for arc in self.arcs if self.reverse)
        self.back = [self.number[arc] for arc in backs]
        self.allowed = {
            i: Allowed(flow, network, barred=barred)
            for i, flow in enumerate(flows)
            if (barred := traffic.barred(flow)) or is_constrained(flow)
        }
        self._links = open_links(traffic) if self.allowed else {}
        self.demand = [flow.demand for flow in flows]
        self.original = [self._route_of(flow.path) for flow in flows]
        for i, reverse in self.reverse.items():
            self.original[i] += self._route_of(reverse.path)
        self.source = [switches[flow.path[0]] for flow in flows]
        self.target = [switches[flow.path[-1]] for flow in flows]
        self.route = list(self.original)
        self.moved: dict[int, Route] = {}
        self.newcomers = [0] * len(self.arcs)
        self.users: list[set[int]] = [set() for _ in self.arcs]
        for flow, route in enumerate(self.route):
            for used in route:
                self.users[used].add(flow)

    def _route_of(self, path: Path) -> Route:
        return tuple(map(self.number.__getitem__, self._network.arcs_on(path)))

    def _path_of(self, there: Route) -> Path:
        path = [self.arcs[there[0]][0]]
        for switch, hop in map(self.arcs.__getitem__, there):
            path += dict.fromkeys((hop, self._network.reaches(switch, hop)))
        return tuple(path)

    def legs(self, flow: int, route: Route) -> tuple[Route, Route]:
        """A route's way there, and its way back, which only a circuit has."""
        if flow not in self.reverse:
            return route, ()
        turn = next((i for i, a in enumerate(route, 1) if self.head[a] == self.target[flow]), 0)
        return route[:turn], route[turn:]

    def both_ways(self, flow: int, there: Route) -> Route:
        return (
            there + tuple(self.back[arc] for arc in there[::-1]) if flow in self.reverse else there
        )

    def rates(self, flow: int, route: Route) -> Iterator[tuple[int, int]]:
        """What a flow puts on each arc of a route."""
        there, back = self.legs(flow, route)
        yield from ((arc, self.demand[flow]) for arc in there)
        yield from ((arc, self.reverse[flow].demand) for arc in back)

    def names_of(self, flows: Iterable[int]) -> list[str]:
        """With both directions of each circuit."""
        return [
            name for f in flows for name in (self.names[f], self._flows[f].reverse_name) if name
        ]

    def paths_of(self, choice: Choice) -> dict[str, Path]:
        return {
            name: self._path_of(leg)
            for flow, route in sorted(choice.items())
            for name, leg in zip(self.names_of([flow]), self.legs(flow, route), strict=False)
        }

    def allows(self, flow: int, there: Route) -> bool:
        return flow not in self.allowed or self._path_of(there) in self.allowed[flow]

    def put(self, flow: int, route: Route) -> None:
        """With no route, the flow is lifted out of the network."""
        demand, original = self.demand[flow], self.original[flow]
        if flow in self.reverse and (lighter := demand - self.reverse[flow].demand):
            for sign, arcs in ((1, self.route[flow]), (-1, route)):
                for arc in self.legs(flow, arcs)[1]:
                    self.load[arc] += sign * lighter
        for arc in self.route[flow]:
            self.load[arc] -= demand
            self.newcomers[arc] -= arc not in original
            self.users[arc].discard(flow)
        for arc in route:
            self.load[arc] += demand
            self.newcomers[arc] += arc not in original
            self.users[arc].add(flow)
        self.route[flow] = route
        if route == original:
            self.moved.pop(flow, None)
        else:
            self.moved[flow] = route

    def restore(self, choice: Choice) -> None:
        for flow in sorted(self.moved.keys() | choice.keys()):
            if (route := choice.get(flow, self.original[flow])) != self.route[flow]:
                self.put(flow, route)

    def share(self, arc: int) -> float:
        return self.load[arc] / self.capacity[arc] if self.capacity[arc] else 0.0

    def peak(self) -> float:
        return max(map(self.share, range(len(self.arcs))), default=0.0)

    def has_room(self, flow: int, arc: int, share: float) -> bool:
        """Whether a lifted flow fits on an arc, within `share` of its capacity."""
        load, capacity = self.load[arc] + self.demand[flow], self.capacity[arc]
        if load > capacity and (self.newcomers[arc] or arc not in self.original[flow]):
            return False
        return not capacity or load / capacity <= share

    def best_route(self, flow: int, share: float = inf) -> Route:
        """For a lifted flow, what `path_for` would choose, within `share` of each capacity."""
        demand, original = self.demand[flow], self.original[flow]

        def cost(arc: int) -> float:
            if not self.has_room(flow, arc, share):
                return inf
            return toll(self.load[arc] + demand, self.capacity[arc]) - (arc in original)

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
        """The cheapest open route that a flow may take and its cost, or () if none is `below`."""

        def round_trip(arc: int) -> float:
            return inf if self.back[arc] in self.closed else cost(arc) + cost(self.back[arc])

        each = round_trip if flow in self.reverse else cost
        there, total = self.shortest(flow, each, below)
        if there and not self.allows(flow, there):

            def price(arc: Arc) -> float | None:
                return rate if (rate := each(self.number[arc])) < below else None

            found = self.allowed[flow].cheapest(self._links, self._flows[flow].ends, price)
            there = self._route_of(found.path)
            if not there or (total := sum(map(each, there))) >= below:
                return (), below
        return self.both_ways(flow, there), total

    def shortest(
        self, flow: int, cost: Callable[[int], float], below: float = inf
    ) -> tuple[Route, float]:
        """As `cheapest`, but one way, and whatever the flow's rules."""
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


def _movable(traffic: Traffic, freed: Container[str]) -> Iterator[Flow]:
    """Each flow keeps clear of where its partners are. So of two partners only one may move."""

    def urgency(flow: Flow) -> tuple[bool, float]:
        shares = (traffic.load.get(a, 0) / (traffic.capacity[a] or 1) for a in pairwise(flow.path))
        return flow.name in freed, max(shares, default=0)

    flows, chosen = list(traffic.flows.values()), set[str]()
    for flow in sorted(flows, key=urgency, reverse=True) if traffic.partners else flows:
        has_to_wait = not chosen.isdisjoint(traffic.partners.get(flow.service, ()))
        is_fixed = flow.path_rules.pinned or flow.terms.prefer or has_to_wait
        if len(flow.path) < 2 or (is_fixed and flow.name not in freed):
            continue
        reverse = traffic.flows.get(flow.reverse_name or flow.name)
        if reverse and (-flow.demand, flow.name) <= (-reverse.demand, reverse.name):
            chosen.add(flow.service)
            yield flow
