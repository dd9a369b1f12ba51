"""Paths for the flows and circuits of a scenario that were given none."""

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

    firsts = (f for f in flows.values() if not f.path and not (f.leg and f.leg.back))
    for flow in sorted(firsts, key=lambda flow: -flow.demand):
        first, last = flow.terminals(scenario.network)
        ends = first.switch, last.switch
        path = path_for(traffic, flow, ends)
        if not path and not must_fit:
            path = search(traffic, open_links(traffic), flow, ends, crowded).path
        if not path:
            place = "circuits" if flow.leg else "flows", flow.name
            raise ScenarioError(_refusal(traffic, flow, ends), place)
        for way, own in zip(directions(traffic, flow), (path, path[::-1]), strict=False):
            flows[way.name] = way.on(own)
            for arc in pairwise(own):
                load[arc] = load.get(arc, 0) + way.demand
    return replace(scenario, flows=flows)


def _refusal(traffic: Traffic, flow: Flow, ends: tuple[str, str]) -> str:
    why, between = why_no_path(traffic, flow, ends), " and ".join(ends)
    if why == CUT_OFF:
        return f"no links join {between}. Add a link, or change an end"
    if why == FULL:
        free = "free both ways" if flow.leg else "free"
        return (
            f"no path between {between} has {rate_text(flow.demand)} {free}. "
            "Lower its demand, raise a capacity, or give the paths"
        )
    return f"between {between}, {why}. Change the rule or the network, or give it a path"
