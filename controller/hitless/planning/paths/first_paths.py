"""Paths for the circuits of a scenario that were given none."""

from dataclasses import replace
from itertools import pairwise

from hitless.model.errors import ScenarioError
from hitless.model.flow import Flow
from hitless.model.problem import Traffic
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text
from hitless.planning.paths.shortest import (
    CUT_OFF,
    FULL,
    directions,
    open_links,
    path_for,
    search,
    toll,
    why_no_path,
)


def with_paths(scenario: Scenario, must_fit: bool = True) -> Scenario:
    """Largest first, each takes its best path. Without `must_fit`, it may overload links."""
    if all(flow.path for flow in scenario.flows.values()):
        return scenario
    flows, load = dict(scenario.flows), dict(scenario.traffic.load)
    traffic = scenario.traffic._replace(flows=flows, load=load)

    def crowded(way: Flow, arc: tuple[str, str]) -> int:
        return toll(load.get(arc, 0) + way.demand, traffic.capacity[arc])

    firsts = (f for f in flows.values() if not f.path and f.leg and not f.leg.back)
    for flow in sorted(firsts, key=lambda flow: -flow.demand):
        path = path_for(traffic, flow, flow.ends)
        if not path and not must_fit:
            path = search(traffic, open_links(traffic), flow, flow.ends, crowded).path
        if not path:
            raise ScenarioError(_refusal(traffic, flow), ("circuits", flow.name))
        for way, own in zip(directions(traffic, flow), (path, path[::-1]), strict=True):
            flows[way.name] = way.on(own)
            for arc in pairwise(own):
                load[arc] = load.get(arc, 0) + way.demand
    return replace(scenario, flows=flows)


def _refusal(traffic: Traffic, flow: Flow) -> str:
    why, between = why_no_path(traffic, flow, flow.ends), " and ".join(flow.ends)
    if why == CUT_OFF:
        return f"no links join {between}. Add a link, or change an end"
    if why == FULL:
        return (
            f"no path between {between} has {rate_text(flow.demand)} free both ways. "
            "Lower its demand, raise a capacity, or give the circuits their paths"
        )
    return f"between {between}, {why}. Change the rule or the network, or give it a path"
