"""Paths for the flows of a scenario that were given none."""

from collections import Counter
from dataclasses import replace

from hitless.model.errors import ScenarioError
from hitless.model.scenario import Scenario
from hitless.planning.paths.shortest import best_path, open_links


def with_paths(scenario: Scenario) -> Scenario:
    traffic = scenario.traffic
    if all(flow.path for flow in traffic.flows.values()):
        return scenario
    links = open_links(traffic)
    for name in scenario.flows:
        if not (flow := traffic.flows[name]).path:
            path = best_path(
                links,
                flow.ends,
                flow.demand,
                Counter(traffic.load).__getitem__,
                traffic.capacity,
                bool,
            )
            if not path:
                raise ScenarioError("no path has room", ("circuits", name))
            traffic = traffic.after({name: path, **({flow.twin: path[::-1]} if flow.twin else {})})
    return replace(scenario, flows=traffic.flows)
