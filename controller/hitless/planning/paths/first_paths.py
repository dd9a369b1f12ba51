"""Paths for the flows and circuits of a scenario that were given none."""

from dataclasses import replace

from hitless.model.apart import group_of
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Path
from hitless.model.problem import Traffic
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text
from hitless.planning.budget import UNTIMED
from hitless.planning.paths.shortest import (
    CUT_OFF,
    FULL,
    open_links,
    path_for,
    search,
    toll,
    why_no_path,
)
from hitless.planning.paths.together import occupy, paths_together


def with_paths(scenario: Scenario, must_fit: bool = True) -> Scenario:
    """Largest first, each takes its best path. Without `must_fit`, it may overload links."""
    if all(flow.path for flow in scenario.flows.values()):
        return scenario
    flows, load = dict(scenario.flows), dict(scenario.traffic.load)
    traffic = scenario.traffic._replace(flows=flows, load=load)

    def crowded(way: Flow, arc: tuple[str, str]) -> int:
        return toll(load.get(arc, 0) + way.demand, traffic.capacity[arc])

    firsts = (f for f in flows.values() if not f.path and not (f.leg and f.leg.back))
    waiting = {flow.name: flow for flow in sorted(firsts, key=lambda flow: -flow.demand)}
    for flow in list(waiting.values()):
        if flow.name not in waiting:
            continue
        first, last = flow.terminals(scenario.network)
        ends, paths = (first.switch, last.switch), dict[str, Path]()
        if flow.name in traffic.partners:
            group = [waiting[name] for name in group_of(flow.name, traffic.partners, waiting)]
            paths = paths_together(traffic, group, UNTIMED)
            if not (paths or must_fit):
                paths = paths_together(traffic._replace(load={}), group, UNTIMED)
        elif path := path_for(traffic, flow, ends):
            paths = {flow.name: path}
        elif not must_fit:
            paths = {flow.name: search(traffic, open_links(traffic), flow, ends, crowded).path}
        if not paths.get(flow.name):
            place = "circuits" if flow.leg else "flows", flow.name
            raise ScenarioError(_refusal(traffic, flow, ends), place)
        for name, path in paths.items():
            occupy(load, waiting[name], path)
            for own, way in waiting.pop(name).paths_both_ways(path).items():
                flows[own] = flows[own].on(way)
    return replace(scenario, flows=flows)


def _refusal(traffic: Traffic, flow: Flow, ends: tuple[str, str]) -> str:
    why, between = why_no_path(traffic, flow, ends), " and ".join(ends)
    if not why:
        partners = listing(map(quote, traffic.partners[flow.name]))
        return f"no paths with room keep it apart from {partners}. Add a link, or change an end"
    if why == CUT_OFF:
        return f"no links join {between}. Add a link, or change an end"
    if why == FULL:
        free = "free both ways" if flow.leg else "free"
        return (
            f"no path between {between} has {rate_text(flow.demand)} {free}. "
            "Lower its demand, raise a capacity, or give the paths"
        )
    return f"between {between}, {why}. Change the rule or the network, or give it a path"
