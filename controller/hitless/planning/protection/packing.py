"""Fitting the flows of one failed link into what the other links have free.

Flows are taken by priority, and then largest first. Each goes onto the first bypass with room. A
new bypass is a parallel link if one has room, else the shortest path that could take all the flows
still waiting, else the widest path. A circuit is bypassed in both directions or in neither.
"""

from collections.abc import Callable, Mapping, Set
from heapq import heappop, heappush
from itertools import groupby, pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import UNLIMITED, Arc, Link, Network, Path
from hitless.planning.paths.shortest import Neighbours, cheapest

MOST_BYPASSES = 8
"""For one direction of a link. Each costs a VLAN, and rules on its switches."""

Choice = dict[Arc, dict[str, Path]]
"""For each direction of a link, the bypass of each flow that has one."""
_Service = list[tuple[Arc, Flow]]
"""A flow, or a circuit's two directions, each with the arc that it crosses."""


class Room(NamedTuple):
    """What the rest of the network offers."""

    network: Network
    neighbours: Neighbours
    spare: Callable[[Arc], int]
    closed: Set[Arc]
    """No bypass may use these."""
    frozen: Set[Arc]
    """Bypasses that are there may go on using these, and no new one may."""
    barred: Callable[[Flow], frozenset[Arc]]
    """What one flow in particular must keep off."""


def pack(
    link: Link, flows: Mapping[Arc, Mapping[str, Flow]], room: Room, present: Choice
) -> Choice:
    """Flows keep their `present` bypasses where they can."""
    packer = _Packer(link, flows, room, present)
    for _, equals in groupby(_services(flows), key=lambda own: own[0][1].terms.priority):
        waiting = [service for service in equals if not packer.keep(service)]
        for service in waiting:
            packer.place(service)
    return packer.choice


def bottlenecks(
    link: Link, exposed: Mapping[Arc, list[Flow]], room: Room, taken: Mapping[Arc, int]
) -> dict[Arc, int]:
    """The arcs that keep these flows from a bypass, each with the spare that would help one.

    `taken` is what the link's other flows need of each arc.
    """
    found: dict[Arc, int] = {}
    for arc, flows in exposed.items():
        demands: dict[frozenset[Arc], set[int]] = {}
        for flow in flows:
            demands.setdefault(room.barred(flow), set()).add(flow.demand)
        for barred, own in demands.items():
            for step, demand in _cut(arc, barred.union(link.arcs, room.closed), own, room, taken):
                found[step] = min(found.get(step, UNLIMITED), demand + taken.get(step, 0))
    return found


def _cut(
    arc: Arc, shut: Set[Arc], demands: Set[int], room: Room, taken: Mapping[Arc, int]
) -> list[tuple[Arc, int]]:
    """The arcs that stop the smallest demand with no way round this arc, each with that demand.

    A smaller one may have a way, and belong to a circuit whose other direction has none.
    """

    def width(step: Arc) -> int:
        return -1 if step in shut else max(room.spare(step) - taken.get(step, 0), 0)

    most, reached = _widest(room.neighbours, arc[0], room.network.head(arc), width)
    if (demand := min((own for own in demands if own > most), default=None)) is None:
        return []
    inside = {switch for switch, own in reached.items() if own >= demand}
    steps = ((switch, hop) for switch in inside for hop in room.neighbours.get(switch, ()))
    return [(step, demand) for step in steps if step not in shut and step[1] not in inside]


def _services(flows: Mapping[Arc, Mapping[str, Flow]]) -> list[_Service]:
    found: dict[str, _Service] = {}
    for arc, own in flows.items():
        for name, flow in own.items():
            found.setdefault(flow.leg.circuit if flow.leg else name, []).append((arc, flow))
    return sorted(found.values(), key=_order)


def _order(service: _Service) -> tuple[int, int, str]:
    flow = service[0][1]
    return -flow.terms.priority, -flow.demand, flow.name


class _Spare(dict[Arc, int]):
    """Looks an arc up when it is first needed, so that packing does not grow with the network."""

    def __init__(self, look_up: Callable[[Arc], int]) -> None:
        self._look_up = look_up

    def __missing__(self, arc: Arc) -> int:
        self[arc] = max(self._look_up(arc), 0)
        return self[arc]


class _Packer:
    def __init__(
        self, link: Link, flows: Mapping[Arc, Mapping[str, Flow]], room: Room, present: Choice
    ) -> None:
        self._link, self._room, self._present = link, room, present
        self._spare = _Spare(room.spare)
        self.choice: Choice = {arc: {} for arc in link.arcs}
        self._waiting = {arc: sum(f.demand for f in own.values()) for arc, own in flows.items()}
        self._bypasses: dict[Arc, dict[Path, list[Arc]]] = {arc: {} for arc in link.arcs}
        for arc in link.arcs:
            for path in dict.fromkeys(present.get(arc, {}).values()):
                if room.closed.isdisjoint(pairwise(path)):
                    self._bypasses[arc][path] = list(pairwise(path))
        self._too_large: dict[tuple[Arc, frozenset[Arc]], int] = {}

    def keep(self, service: _Service) -> bool:
        return self._take_all(service, self._present_bypass)

    def place(self, service: _Service) -> None:
        if not self._take_all(service, self._any_bypass):
            for arc, flow in service:
                self._waiting[arc] -= flow.demand

    def _take_all(self, service: _Service, find: Callable[[Arc, Flow], Path]) -> bool:
        taken: list[tuple[Arc, Flow, Path]] = []
        for arc, flow in service:
            if not (path := find(arc, flow)):
                for undone in taken:
                    self._book(*undone, sign=-1)
                    self._too_large.clear()
                return False
            self._book(arc, flow, path, sign=1)
            taken.append((arc, flow, path))
        return True

    def _book(self, arc: Arc, flow: Flow, path: Path, sign: int) -> None:
        for step in self._bypasses[arc][path]:
            self._spare[step] -= sign * flow.demand
        self._waiting[arc] -= sign * flow.demand
        if sign > 0:
            self.choice[arc][flow.name] = path
        else:
            del self.choice[arc][flow.name]

    def _fits(self, steps: list[Arc], flow: Flow) -> bool:
        has_room = min(map(self._spare.__getitem__, steps)) >= flow.demand
        return has_room and self._room.barred(flow).isdisjoint(steps)

    def _present_bypass(self, arc: Arc, flow: Flow) -> Path:
        path = self._present.get(arc, {}).get(flow.name, ())
        steps = self._bypasses[arc].get(path)
        return path if steps and self._fits(steps, flow) else ()

    def _any_bypass(self, arc: Arc, flow: Flow) -> Path:
        bypasses = self._bypasses[arc]
        for path, steps in bypasses.items():
            if self._fits(steps, flow):
                return path
        key = arc, self._room.barred(flow)
        if flow.demand >= self._too_large.get(key, UNLIMITED):
            return ()
        if len(bypasses) >= MOST_BYPASSES and len(set(self.choice[arc].values())) >= MOST_BYPASSES:
            path = ()
        else:
            path = self._new_bypass(arc, flow)
        if path:
            bypasses[path] = list(pairwise(path))
        else:
            self._too_large[key] = flow.demand
        return path

    def _new_bypass(self, arc: Arc, flow: Flow) -> Path:
        room, barred = self._room, self._room.barred(flow)
        network, own = room.network, self._link.arcs

        def width(step: Arc) -> int:
            is_shut = step in own or step in room.closed or step in room.frozen or step in barred
            return -1 if is_shut else self._spare[step]

        def shortest(least: int) -> Path:
            def cost(step: Arc) -> int | None:
                return None if width(step) < least else step[0] not in network.parallel

            return cheapest(room.neighbours, arc[0], network.head(arc), cost)

        links = network.links_called(self._link.ends)
        beside = [step for link in links for step in link.arcs if step[0] == arc[0]]
        if width(widest := max(beside, key=width)) >= flow.demand:
            return (arc[0], *network.hops(widest))
        if path := shortest(max(self._waiting[arc], flow.demand)):
            return path
        most, _ = _widest(room.neighbours, arc[0], network.head(arc), width)
        return shortest(most) if most >= flow.demand else ()


def _widest(
    neighbours: Neighbours, source: str, target: str, width: Callable[[Arc], int]
) -> tuple[int, dict[str, int]]:
    """The most that any one path has room for, or -1 if there is none.

    With it comes the same for each switch that a wider path reaches.
    """
    reached, heap = dict[str, int](), [(-UNLIMITED, source)]
    while heap:
        negated, switch = heappop(heap)
        if switch == target:
            return -negated, reached
        if switch not in reached:
            reached[switch] = -negated
            for hop in neighbours.get(switch, ()):
                if hop not in reached and (own := width((switch, hop))) >= 0:
                    heappush(heap, (max(negated, -own), hop))
    return -1, reached
