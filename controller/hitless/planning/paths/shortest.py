"""Finding a short path for one flow."""

from collections.abc import Callable, Iterable, Mapping
from heapq import heappop, heappush
from itertools import pairwise

from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic

Neighbours = dict[str, list[str]]

HOP = 1000
"""The cost of a link. Smaller costs break ties between paths of one length."""
LIGHT = 0.5
"""The share of its capacity up to which a link's load does not matter."""


def open_links(traffic: Traffic) -> Neighbours:
    found: Neighbours = {}
    for arc in traffic.capacity:
        if arc not in traffic.closed:
            found.setdefault(arc[0], []).append(arc[1])
    return found


def cheapest(
    links: Neighbours, source: str, target: str, cost: Callable[[Arc], int | None]
) -> Path:
    """The cheapest path over the arcs that have a cost, or () if there is none."""
    came: dict[str, str] = {}
    heap = [(0, source, source)]
    while heap:
        so_far, switch, previous = heappop(heap)
        if switch in came:
            continue
        came[switch] = previous
        if switch == target:
            path = [target]
            while path[-1] != source:
                path.append(came[path[-1]])
            return tuple(reversed(path))
        for hop in links.get(switch, ()):
            if hop not in came and (step := cost((switch, hop))) is not None:
                heappush(heap, (so_far + step, hop, switch))
    return ()


def fitting(links: Neighbours, like: Path, fits: Callable[[Arc], bool]) -> Path:
    """The shortest path between the ends of `like` that fits, sharing most of its links."""
    own = set(pairwise(like))
    return cheapest(links, like[0], like[-1], lambda arc: HOP - (arc in own) if fits(arc) else None)


def toll(load: int, capacity: int) -> int:
    """The cost of a link that would carry `load`: 3 hops at 60%, 28 at 80% and 256 when full."""
    if load <= LIGHT * capacity:
        return HOP
    return int(HOP * 2 ** (16 * (min(load / max(capacity, 1), 2) - LIGHT)))


def best_path(
    links: Neighbours,
    like: Path,
    demand: int,
    load: Callable[[Arc], int],
    capacity: Mapping[Arc, int],
    usable: Callable[[Arc], bool],
) -> Path:
    """A short path between the ends of `like` that leaves headroom, or () if none has room.

    `load` leaves out this flow. Among equal paths, the one that shares most links with `like` wins.
    """
    own = set(pairwise(like))

    def cost(arc: Arc) -> int | None:
        total = load(arc) + demand
        if total > capacity[arc] or not usable(arc):
            return None
        return toll(total, capacity[arc]) - (arc in own)

    return cheapest(links, like[0], like[-1], cost)


def spare_capacity(traffic: Traffic) -> dict[Arc, int]:
    return {arc: rate - traffic.load.get(arc, 0) for arc, rate in traffic.capacity.items()}


def occupy(spare: dict[Arc, int], path: Iterable[str], demand: int) -> None:
    for arc in pairwise(path):
        spare[arc] -= demand


def with_room(links: Neighbours, like: Path, spare: Mapping[Arc, int], demand: int) -> Path:
    return fitting(links, like, lambda arc: spare[arc] >= demand)
