"""The paths that one flow's rules allow it. Path choice knows of `via`, `avoid` and `max_delay`
only through this.

The cheapest path past waypoints is NP-hard, as it may visit no switch twice. So the search finds
the cheapest walk, forbids a second visit to the switches that it repeats, and tries again.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from heapq import heappop, heappush
from itertools import count, pairwise, product
from math import inf
from typing import NamedTuple

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, Path, link_text
from hitless.model.path_rules import PathRules, waypoint_text
from hitless.model.problem import Move
from hitless.planning.exact.waypoint_tangles import WaypointTangle, split_at_waypoints
from hitless.planning.waypoints import passed_after

Cost = Callable[[Arc], float | None]
"""Of a real arc. None bars it."""

_Links = Mapping[str, Sequence[str]]
_State = tuple[str, int]
"""A switch, and the number of waypoints passed once a packet is through it."""

_EFFORT = 20_000  # walks extended in one search
_FEW = 4  # walks kept for each state, once the exact search has given up


class Found(NamedTuple):
    """With no path, `certain` says that there is none."""

    path: Path
    certain: bool = True


def is_constrained(flow: Flow) -> bool:
    rules = flow.path_rules
    return bool(rules.via or rules.avoid) or rules.max_delay is not None


def rules_in_words(rules: PathRules) -> dict[PathRules, str]:
    """Each of the rules that limit a path, alone, and how to name it."""
    via = ", then ".join(map(waypoint_text, rules.via))
    avoid = listing(item if isinstance(item, str) else link_text(item) for item in rules.avoid)
    each = {
        PathRules(via=rules.via): f"'via' ({via})",
        PathRules(avoid=rules.avoid): f"'avoid' ({avoid})",
        PathRules(max_delay=rules.max_delay): f"'max_delay' ({(rules.max_delay or 0) * 1000:g} ms)",
    }
    return {rule: words for rule, words in each.items() if rule}


class Allowed:
    """A path is allowed if it keeps the rules, and the flow can reach it past its waypoints.

    Given a `goal`, the flow must be able to go on from there to that path as well.
    """

    def __init__(
        self, flow: Flow, network: Network, goal: Path = (), barred: Set[Arc] = frozenset()
    ) -> None:
        self._stops = [path for path in dict.fromkeys((flow.path, goal)) if path]
        self.flow, self.rules, self.network = flow, flow.path_rules, network
        self.barred = self.rules.barred(network).union(barred)
        self._verdicts: dict[Path, bool] = {}

    def __contains__(self, path: Path) -> bool:
        if path not in self._verdicts:
            is_barred = not self.barred.isdisjoint(pairwise(path))
            broken = is_barred or self.rules.broken_by(path, self.network)
            self._verdicts[path] = not broken and not self._impasse(path)
        return self._verdicts[path]

    def _impasse(self, path: Path) -> set[Arc]:
        """The arcs of a stretch of the path onto which no order of changes is safe."""
        flow, via = self.flow, self.rules.via
        stops = [stop for stop in self._stops if via and (stop[0], stop[-1]) == (path[0], path[-1])]
        # A safe order is safe backwards, so it does not matter which path comes first.
        for stop, step in product(stops, (1, -1) if flow.reverse_name else (1,)):
            move = Move(flow.name, flow.demand, stop[::step], path[::step])
            for tangle in split_at_waypoints(move, via[::step], self.network)[1]:
                if isinstance(tangle, WaypointTangle) and tangle.order() == (None, True):
                    return {arc for fork in tangle for arc in pairwise(fork.new[::step])}
        return set()

    def cheapest(self, links: _Links, ends: Arc, cost: Cost) -> Found:
        """Any path but an unreachable one lacks one of its arcs, so each is banned in turn."""
        search, numbers, certain = _Search(self, links, ends, cost), count(), True
        seen: set[frozenset[Arc]] = set()
        # Bans outside the stretch that is in the way seldom help, so they come last.
        heap: list[tuple[int, float, int, frozenset[Arc], Path]] = [(0, 0, 0, frozenset(), ())]
        while heap:
            idle, price, _, banned, path = heappop(heap)
            if not path:
                path, sure = search.path(banned) if search.effort > 0 else Found((), False)
                certain = certain and sure
                if path:
                    heappush(heap, (idle, search.price(path), -next(numbers), banned, path))
            elif not (impasse := self._impasse(path)):
                return Found(path)
            else:
                for arc in self.network.arcs_on(path):
                    if (more := banned | {arc}) not in seen:
                        seen.add(more)
                        entry = idle + (arc not in impasse), price, next(numbers), more, ()
                        heappush(heap, entry)
        return Found((), certain)


class _Step(NamedTuple):
    hop: str
    state: _State
    cost: float
    delay: float


class _Search:
    """A* over states, guided by the cheapest and the quickest walk from each to the end."""

    def __init__(self, allowed: Allowed, links: _Links, ends: Arc, cost: Cost) -> None:
        self._rules, self._network = allowed.rules, allowed.network
        via, (source, target) = self._rules.via, ends
        self._start, self._end = (source, passed_after(via, 0, [source])), (target, len(via))
        self._costs = {
            arc: price
            for arc in ((a, b) for a in links if a not in self._network.parallel for b in links[a])
            if arc not in allowed.barred and (price := cost(arc)) is not None
        }
        self._steps = self._explore(links)
        self._cheapest = self._to_end(lambda step: step.cost)
        timed = self._rules.max_delay is not None
        self._quickest = self._to_end(lambda step: step.delay) if timed else {}
        self._once: dict[str, int] = {}
        """A bit for each switch that a walk may visit only once."""
        self.effort = _EFFORT

    def _explore(self, links: _Links) -> dict[_State, list[_Step]]:
        via, network, timed = self._rules.via, self._network, self._rules.max_delay is not None
        # A switch that alone serves a waypoint must be saved for its turn, as must the two ends.
        turns = [(names[0], i) for i, names in enumerate(via) if len(names) == 1]
        turns += [(self._start[0], -1), (self._end[0], len(via) - 1)]
        first, last = dict(sorted(turns, reverse=True)), dict(sorted(turns))
        first[self._end[0]] = len(via)
        steps: dict[_State, list[_Step]] = {self._start: []}
        for switch, passed in (todo := [self._start]):
            if switch == self._end[0]:
                continue
            for hop in links.get(switch, ()):
                if (arc := (switch, hop)) not in self._costs:
                    continue
                far = network.reaches(switch, hop)
                state = far, passed_after(via, passed, [far])
                if far not in first or (passed <= first[far] and state[1] > last[far]):
                    delay = network.delay.get(arc, 0.0) if timed else 0.0
                    steps[switch, passed].append(_Step(hop, state, self._costs[arc], delay))
                    if state not in steps:
                        steps[state] = []
                        todo.append(state)
        return steps

    def _to_end(self, length: Callable[[_Step], float]) -> dict[_State, float]:
        inward: dict[_State, list[tuple[float, _State]]] = {}
        for state, steps in self._steps.items():
            for step in steps:
                inward.setdefault(step.state, []).append((length(step), state))
        found: dict[_State, float] = {}
        heap: list[tuple[float, _State]] = [(0, self._end)]
        while heap:
            so_far, state = heappop(heap)
            if state not in found:
                found[state] = so_far
                for more, earlier in inward.get(state, ()):
                    if earlier not in found:
                        heappush(heap, (so_far + more, earlier))
        return found

    def price(self, path: Path) -> float:
        return sum(map(self._costs.__getitem__, self._network.arcs_on(path)))

    def path(self, banned: Set[Arc]) -> Found:
        once = self._once
        while (walk := self._walk(banned, once, inf)) is not None:
            twice = [s for s, n in Counter(self._network.switches_on(walk)).items() if n > 1]
            if not twice:
                return Found(walk)
            for switch in twice:
                once[switch] = 1 << len(once)
        self.effort = _EFFORT
        every = {switch: 1 << i for i, switch in enumerate({s for s, _ in self._steps})}
        walk = self._walk(banned, every, _FEW)
        self.effort = 0
        return Found(walk or (), False)

    def _walk(self, banned: Set[Arc], once: Mapping[str, int], most: float) -> Path | None:
        """The cheapest walk, () if there is none, or None if the effort is spent.

        A walk is dropped if a cheaper one to its state is no slower and has used up no more.
        """
        ahead, quickest = self._cheapest, self._quickest
        kept: dict[_State, list[tuple[float, int]]] = {}
        heap: list[tuple[float, float, float, Path, _State, int]] = [
            (0, 0, 0, self._start[:1], self._start, 0)
        ]
        while heap:
            total, rest, delay, walk, state, visited = heappop(heap)
            if state == self._end:
                return walk
            rivals = kept.setdefault(state, [])
            if len(rivals) >= most or any(d <= delay and not v & ~visited for d, v in rivals):
                continue
            rivals.append((delay, visited))
            self.effort -= 1 + len(rivals) // 16
            if self.effort < 0:
                return None
            for hop, to, cost, lag in self._steps[state]:
                bit = once.get(to[0], 0)
                if visited & bit or to not in ahead or (state[0], hop) in banned:
                    continue
                if self._rules.allows_delay(delay + lag + quickest.get(to, 0)):
                    longer = (*walk, hop) if hop == to[0] else (*walk, hop, to[0])
                    estimate = total - rest + cost + ahead[to]
                    heappush(heap, (estimate, ahead[to], delay + lag, longer, to, visited | bit))
        return ()
