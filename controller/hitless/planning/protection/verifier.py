"""Following every flow through every single link failure. It shares no code with the planner.

A flow with a bypass must get from one end of the failed link to the other without it, and without
touching what it avoids. No arc that gains load may end up over its capacity. Flows that the failure
cuts off still count on the rest of their paths, so no verdict rests on their being dropped.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

from hitless.model.errors import HitlessError
from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Network, Path, arc_text
from hitless.model.units import rate_text

Bypasses = Mapping[Arc, Mapping[str, Path]]
"""For each arc, the bypass of each flow that has one."""


class UnsafeBypass(HitlessError):
    def __init__(self, link: Link, problem: str) -> None:
        super().__init__(f"if the link {link} fails, {problem}")


def verify_protection(network: Network, flows: Iterable[Flow], bypasses: Bypasses) -> None:
    """Raises UnsafeBypass for the first failure that is not ridden out as promised."""
    load: dict[Arc, int] = {}
    crossing: dict[Arc, dict[str, Flow]] = {arc: {} for arc in network.capacity}
    for flow in flows:
        for arc in pairwise(flow.path):
            load[arc] = load.get(arc, 0) + flow.demand
            crossing[arc][flow.name] = flow
    for link in network.links:
        verify_failure(network, link, crossing, lambda arc: load.get(arc, 0), bypasses)


def verify_failure(
    network: Network,
    link: Link,
    crossing: Mapping[Arc, Mapping[str, Flow]],
    load: Callable[[Arc], int],
    bypasses: Bypasses,
) -> None:
    """`crossing` has the flows on each arc, and `load` what an arc carries before the failure."""
    gained: dict[Arc, int] = {}
    for arc, far_end in zip(link.arcs, reversed(link.ends), strict=True):
        demands: dict[Path, int] = {}
        for name, path in bypasses.get(arc, {}).items():
            if (flow := crossing[arc].get(name)) is None:
                raise UnsafeBypass(link, f"{name} has a bypass, although it is not on the link")
            if path not in demands and (problem := _follow(network, link, arc[0], far_end, path)):
                raise UnsafeBypass(link, f"the bypass of {name} {problem}")
            if flow.path_rules.avoid and _touches(network, path, flow.path_rules.avoid):
                raise UnsafeBypass(link, f"the bypass of {name} breaks its 'avoid'")
            demands[path] = demands.get(path, 0) + flow.demand
        for path, demand in demands.items():
            for step in pairwise(path):
                gained[step] = gained.get(step, 0) + demand
    for step, gain in gained.items():
        total, capacity = load(step) + gain, network.capacity[step]
        if gain and total > capacity:
            rates = f"{rate_text(total)} of {rate_text(capacity)}"
            raise UnsafeBypass(link, f"{arc_text(step)} carries {rates}")


def _follow(network: Network, link: Link, start: str, end: str, path: Path) -> str:
    """What becomes of a packet on this bypass, unless it arrives."""
    if path[:1] != (start,):
        return f"does not start at {start}"
    for step in pairwise(path):
        if step not in network.capacity:
            return f"takes {arc_text(step)}, which is no link"
        if step in link.arcs:
            return "crosses the failed link"
    if len(set(path)) < len(path):
        return "has a loop"
    return "" if path[-1] == end else f"does not arrive at {end}"


def _touches(network: Network, path: Path, avoided: Iterable[str | Arc]) -> bool:
    links = [network.link[step] for step in pairwise(path) if step in network.link]
    for item in avoided:
        if item in path or any(item in (k.name, k.ends, k.ends[::-1]) for k in links):
            return True
    return False
