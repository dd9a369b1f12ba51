"""Finding a short path for one flow."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from heapq import heappop, heappush
from itertools import pairwise

from hitless.model.apart import clash
from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import UNLIMITED, Arc, Path
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.problem import Traffic
from hitless.planning.paths.constrained import Allowed, Found, is_constrained, rules_in_words

Neighbours = dict[str, list[str]]
Price = Callable[[Flow, Arc], int | None]
"""What a real arc costs one direction of a flow. None bars it."""

HOP = 1000
"""The cost of a link. Smaller costs break ties between paths of one length."""
_NANOSECOND = 2**21
"""Its cost to a flow that prefers a low delay. The usual costs then only break ties."""
LIGHT = 0.5
"""The share of its capacity up to which a link's load does not matter."""

FULL = "no path with room is left"
NOT_FOUND = "no path with room was found"
CUT_OFF = "no other path avoids what is drained, down or not connected"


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


def toll(load: int, capacity: int) -> int:
    """The cost of a link that would carry `load`: 3 hops at 60%, 28 at 80% and 256 when full."""
    if load <= LIGHT * capacity:
        return HOP
    return int(HOP * 2 ** (16 * (min(load / max(capacity, 1), 2) - LIGHT)))


def directions(traffic: Traffic, flow: Flow) -> list[Flow]:
    """The flow, and a circuit's reverse direction. If `traffic` lacks that, it is made up."""
    if not flow.reverse_name:
        return [flow]
    return [flow, traffic.flows.get(flow.reverse_name) or flow.on(flow.path[::-1])]


def search(
    traffic: Traffic, links: Neighbours, flow: Flow, ends: Arc, price: Price, goal: Path = ()
) -> Found:
    """The cheapest open path that the flow's rules allow. A circuit pays for both directions.

    `links` are the traffic's open ones. The flow must be able to go on from the path to a `goal`.
    """
    cost = cost_of(traffic, flow, ends, price)
    path = cheapest(links, *ends, cost)
    if path and is_constrained(flow):
        allowed = Allowed(flow, traffic.network, goal)
        if path not in allowed:
            return allowed.cheapest(links, ends, cost)
    return Found(path)


def cost_of(traffic: Traffic, flow: Flow, ends: Arc, price: Price) -> Callable[[Arc], int | None]:
    """What a step of a path costs the flow, or both directions of its circuit."""
    network, reverse = traffic.network, directions(traffic, flow)[-1]
    barred = traffic.barred(flow, ends)

    def cost(arc: Arc) -> int | None:
        if arc[0] in network.parallel:
            return 0
        if arc in barred:
            return None
        if (there := price(flow, arc)) is None or not flow.reverse_name:
            return there
        other = network.back.get(arc, arc[::-1])
        back = None if other in traffic.closed else price(reverse, other)
        return None if back is None else there + back

    def delay(arc: Arc) -> int | None:
        if (usual := cost(arc)) is None:
            return None
        return round(network.delay.get(arc, 0) * 1e9) * _NANOSECOND + min(usual, 4 * HOP)

    return delay if flow.terms.prefer else cost


def path_for(traffic: Traffic, flow: Flow, ends: Arc) -> Path:
    """The best open path that leaves headroom and keeps the flow's rules, or () if none is found.

    `traffic.load` leaves out the flow, and for a circuit both directions. If the flow has a path,
    the new one shares what it can with it, and can be reached from it without skipping a waypoint.
    """
    return search(traffic, open_links(traffic), flow, ends, with_headroom(traffic, flow)).path


def why_no_path(traffic: Traffic, flow: Flow, ends: Arc) -> str:
    """Why `path_for` finds none, as a clause: CUT_OFF, FULL, or one that names the rule."""
    return obstacle(traffic, open_links(traffic), flow, ends, with_headroom(traffic, flow))[0]


def obstacle(
    traffic: Traffic, links: Neighbours, flow: Flow, ends: Arc, price: Price
) -> tuple[str, bool]:
    """Why no path has a price, and whether that is proved. Empty if one has."""
    path, certain = search(traffic, links, flow, ends, price)
    if path:
        return "", True
    if partners := traffic.partners.get(flow.service):
        path = search(traffic._replace(partners={}), links, flow, ends, price).path
        if why := clash(path, partners, traffic.network):
            return f"the best path that is left {why}", certain
        traffic = traffic._replace(partners={})
    if narrow := traffic.too_narrow.get(flow.name):
        path = search(traffic._replace(too_narrow={}), links, flow, ends, price).path
        for arc in filter(narrow.__contains__, pairwise(path)):
            link = traffic.network.link[arc]
            return f"the link {link} has too small an MTU for it, unless its 'mtu' is lowered", True

    def under(rules: PathRules, price: Price = lambda *_: HOP) -> Path:
        unplaced = replace(flow, path=(), path_rules=rules)
        return search(traffic, links, unplaced, ends, price).path

    if not under(NO_RULES):
        return CUT_OFF, True
    rules, is_left = flow.path_rules, "is left" if certain else "was found"
    if not is_constrained(flow) or (under(rules) and not under(NO_RULES, price)):
        return FULL, True
    if under(rules, price):
        return f"no path {is_left} that it can reach without slipping past its 'via'", certain
    # If some path keeps the constraints, it is only together with room that they cannot be kept.
    needs_room = bool(under(rules))

    def can_be_kept(constraint: PathRules) -> bool:
        return bool(under(constraint, price) if needs_room else under(constraint))

    in_words = rules_in_words(rules)
    culprits = (words for constraint, words in in_words.items() if not can_be_kept(constraint))
    culprit = next(culprits, None) or listing(in_words.values())
    sought = "path with room" if needs_room else "path"
    return f"no {sought} {is_left} that keeps its {culprit}", certain


def with_headroom(traffic: Traffic, flow: Flow) -> Price:
    shared = {arc for way in directions(traffic, flow) for arc in pairwise(way.path)}

    def price(way: Flow, arc: Arc) -> int | None:
        total, capacity = traffic.load.get(arc, 0) + way.demand, traffic.capacity[arc]
        return toll(total, capacity) - (arc in shared) if total <= capacity else None

    return price


def spare_capacity(traffic: Traffic) -> dict[Arc, int]:
    return {arc: rate - traffic.load.get(arc, 0) for arc, rate in traffic.capacity.items()}


def occupy(spare: dict[Arc, int], path: Iterable[str], demand: int) -> None:
    for arc in pairwise(path):
        spare[arc] -= demand


def with_room(links: Neighbours, like: Path, spare: Mapping[Arc, int], demand: int) -> Path:
    """The shortest path between the ends of `like` that fits, sharing most of its links."""
    own = set(pairwise(like))

    def cost(arc: Arc) -> int | None:
        if spare[arc] > UNLIMITED // 2:  # The step off a parallel link is no hop.
            return 0
        return HOP - (arc in own) if spare[arc] >= demand else None

    return cheapest(links, like[0], like[-1], cost)
