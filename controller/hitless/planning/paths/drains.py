"""Choosing new paths, so that some links and switches are left empty."""

from collections.abc import Callable, Mapping, Sequence, Set
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options, Traffic
from hitless.model.schedule import Conflict, Plan
from hitless.planning.budget import Budget
from hitless.planning.paths.shortest import (
    HOP,
    cheapest,
    fitting,
    occupy,
    open_links,
    spare_capacity,
    with_room,
)
from hitless.planning.planner import plan_reroute

METHOD = "path-choice"
_EXACT_SIZE = 30_000  # flows times arcs, up to which the solver looks for the best choice
FULL = "no path with room is left"
NOT_FOUND = "no path with room was found"
CUT_OFF = "no other path avoids what is drained, down or not connected"

_Test = Callable[[str, str], bool]


class Proposal(NamedTuple):
    """New paths and the plan for reaching them."""

    paths: Mapping[str, Path]
    plan: Plan
    stranded: tuple[str, ...] = ()
    """Flows that stay where they are for want of a path, when the rest move anyway."""


def crosses(path: Path, arcs: Set[Arc], switches: Set[str]) -> bool:
    return not (switches.isdisjoint(path) and arcs.isdisjoint(pairwise(path)))


def end_among(flow: Flow, switches: Set[str]) -> str:
    own = [end for end in (flow.path[0], flow.path[-1]) if end in switches]
    return (
        f"a flow cannot leave {own[0]}, where it starts or ends, so delete it first" if own else ""
    )


def plan_drain(
    traffic: Traffic,
    arcs: Set[Arc],
    switches: Set[str],
    options: Options,
    budget: Budget,
    partly: bool = False,
) -> Proposal:
    """Move every flow off `arcs` and `switches`, or with `partly` as many as can go.

    `arcs` must include the switches' own links.
    """
    traffic = traffic._replace(closed={*traffic.closed, *arcs})
    evicted = [flow for flow in traffic.flows.values() if crosses(flow.path, arcs, switches)]
    links = open_links(traffic)

    def obstacle(flow: Flow) -> str:
        if why := end_among(flow, switches):
            return why
        if with_room(links, flow.path, traffic.capacity, flow.demand):
            return ""
        narrow = with_room(links, flow.path, traffic.capacity, 0)
        return FULL if narrow else CUT_OFF

    hopeless = {flow.name: why for flow in evicted if (why := obstacle(flow))}
    if hopeless and not partly:
        return nowhere(hopeless, proved=True)
    evicted = [flow for flow in evicted if flow.name not in hopeless]
    paths, homeless, proved = _choose(traffic, evicted, budget)
    if (homeless and not partly) or (not paths and (homeless or hopeless)):
        why = FULL if proved else NOT_FOUND
        return nowhere(hopeless | dict.fromkeys(homeless, why), proved or not homeless)
    plan = plan_reroute(traffic, paths, options, budget)
    if not plan.has_schedule:
        # Paths that fit beside all of today's load wait for nobody, so they cannot deadlock.
        roomy, left = _Placement(traffic, evicted, patient=False).run(evicted, budget)
        if roomy and (partly or not left):
            paths, homeless, plan = roomy, left, plan_reroute(traffic, roomy, options, budget)
    return Proposal(paths, plan, (*hopeless, *homeless))


def _choose(
    traffic: Traffic, evicted: list[Flow], budget: Budget
) -> tuple[dict[str, Path], tuple[str, ...], bool]:
    """Paths, the flows left without one, and whether it is proved that some must be."""
    placement = _Placement(traffic, evicted, patient=True)
    paths, homeless = placement.run(evicted, budget)
    small = len(traffic.flows) * len(traffic.capacity) <= _EXACT_SIZE
    if (not homeless and len(paths) == len(evicted)) or not small:
        return paths, homeless, any(map(placement.is_cut_off, homeless[:10]))
    from hitless.planning.paths.flow_model import choose_exactly

    return choose_exactly(traffic, evicted, paths, homeless, budget)


def nowhere_text(names: Sequence[str], why: str) -> str:
    return f"{listing(names)} {'has' if len(names) == 1 else 'have'} nowhere to go: {why}."


def nowhere(reasons: Mapping[str, str], proved: bool) -> Proposal:
    groups: dict[str, list[str]] = {}
    for name, why in reasons.items():
        groups.setdefault(why, []).append(name)
    sentences = (nowhere_text(names, why) for why, names in groups.items())
    conflict = Conflict(" ".join(sentences), tuple(reasons))
    return Proposal({}, Plan("infeasible" if proved else "unknown", [], 0, METHOD, conflict))


class _Placement:
    """Greedy path choice, largest demand first.

    If `patient`, it counts on the capacity that moving flows give up, and moves bystanders.
    """

    def __init__(self, traffic: Traffic, evicted: list[Flow], patient: bool) -> None:
        self.traffic, self.patient = traffic, patient
        self.links, self.spare = open_links(traffic), spare_capacity(traffic)
        self.paths: dict[str, Path] = {}
        self.evicted = {flow.name for flow in evicted}
        for flow in evicted if patient else ():
            occupy(self.spare, flow.path, -flow.demand)

    def run(self, flows: list[Flow], budget: Budget) -> tuple[dict[str, Path], tuple[str, ...]]:
        unplaced = [f for f in sorted(flows, key=lambda f: -f.demand) if not self._place(f)]
        homeless = [f for f in unplaced if not (self.patient and budget.left() and self._shove(f))]
        return self.paths, tuple(flow.name for flow in homeless)

    def is_cut_off(self, name: str) -> bool:
        """Whether the full links round one end of a flow cannot carry all that must cross."""
        flow = self.traffic.flows[name]
        ahead = self._reach(flow.path[0], lambda a, b: self.spare[a, b] >= flow.demand)
        behind = self._reach(flow.path[-1], lambda a, b: self.spare[b, a] >= flow.demand)
        if self._too_narrow(lambda a, b: a in ahead and b not in ahead):
            return True
        return self._too_narrow(lambda a, b: b in behind and a not in behind)

    def _reach(self, start: str, passable: _Test) -> set[str]:
        region = [start]
        for a in region:
            region += [b for b in self.links.get(a, ()) if passable(a, b) and b not in region]
        return set(region)

    def _too_narrow(self, across: _Test) -> bool:
        flows, capacity, _, closed = self.traffic
        room = sum(rate for arc, rate in capacity.items() if across(*arc) and arc not in closed)
        return sum(f.demand for f in flows.values() if across(f.path[0], f.path[-1])) > room

    def _place(self, flow: Flow) -> bool:
        held = set() if self.patient else set(pairwise(flow.path))
        path = fitting(self.links, flow.path, lambda a: a in held or self.spare[a] >= flow.demand)
        for arc in pairwise(path):
            self.spare[arc] -= 0 if arc in held else flow.demand
        if path:
            self.paths[flow.name] = path
        return bool(path)

    def _shove(self, flow: Flow) -> bool:
        """Take the path with the fewest full links, and move other flows off those."""
        capacity, spare = self.traffic.capacity, self.spare

        def cost(arc: Arc) -> int | None:
            if capacity[arc] < flow.demand:
                return None
            return HOP if spare[arc] >= flow.demand else 100 * HOP

        before = dict(spare), dict(self.paths)
        path = self.paths[flow.name] = cheapest(self.links, flow.path[0], flow.path[-1], cost)
        occupy(spare, path, flow.demand)
        if all(self._clear(arc, flow) for arc in pairwise(path)):
            return True
        self.spare, self.paths = before
        return False

    def _clear(self, arc: Arc, newcomer: Flow) -> bool:
        if self.spare[arc] >= 0:
            return True
        stays = {n: f for n, f in self.traffic.flows.items() if n not in self.evicted}
        where = stays | {n: self.traffic.flows[n].on(path) for n, path in self.paths.items()}
        others = [f for n, f in where.items() if n != newcomer.name and arc in pairwise(f.path)]
        # One that moves anyway costs nothing; then the smallest that is enough; then the largest.
        lack = -self.spare[arc]
        others.sort(key=lambda f: (f.name not in self.paths, f.demand < lack, abs(f.demand - lack)))
        for other in others:
            occupy(self.spare, other.path, -other.demand)
            if not self._place(other):
                occupy(self.spare, other.path, other.demand)
            if self.spare[arc] >= 0:
                return True
        return False
