"""Seeded flows and a reroute for any network, so that it can be tried at once."""

import statistics
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from random import Random
from typing import Any

from hitless.formats.scenario import load_scenario
from hitless.library import plan
from hitless.model.errors import ScenarioError
from hitless.model.network import Path
from hitless.model.problem import Traffic
from hitless.model.units import megabits
from hitless.planning.paths.shortest import occupy, open_links, spare_capacity, with_room


def with_flows(
    data: dict[str, Any], flows: int, seed: int, report: Callable[[str], None]
) -> dict[str, Any]:
    """Add flows on shortest paths that fit, and a reroute that has a safe schedule."""
    rng, traffic = Random(seed), load_scenario(data).traffic
    links, spare = open_links(traffic), spare_capacity(traffic)
    if not any(spare.values()):
        raise ScenarioError("the network has no link with capacity. Leave out --flows")
    switches, found = sorted(links), dict[str, Any]()
    typical = statistics.median(rate for rate in spare.values() if rate)
    largest = typical * min(0.3, len(spare) / (flows * 2 * len(switches) ** 0.5))
    while len(found) < flows:
        demand = max(1, int(float(f"{largest * rng.uniform(0.3, 1):.2g}")))
        ends = tuple(rng.sample(switches, 2))
        if path := with_room(links, ends, spare, demand):
            occupy(spare, path, demand)
            found[f"f{len(found) + 1}"] = {"demand": megabits(demand), "path": list(path)}
        elif with_room(links, ends, traffic.capacity, 1):
            largest *= 0.95
            if largest < 0.5:
                raise ScenarioError(f"{flows} flows do not fit in the network. Ask for fewer")
    data = {**data, "flows": found}
    scenario = load_scenario(data)
    reroute = _other_paths(scenario.traffic, rng)
    while not (result := plan(replace(scenario, reroute=reroute))).has_schedule:
        for name in result.conflict.flows if result.conflict else list(reroute)[::2]:
            reroute.pop(name, None)
    if not reroute:
        report("no flow has a second path with room, so there is no reroute")
    return {**data, "reroute": {name: list(path) for name, path in reroute.items()}}


def _other_paths(traffic: Traffic, rng: Random) -> dict[str, Path]:
    links, spare = open_links(traffic), spare_capacity(traffic)
    found = {}
    for name, flow in traffic.flows.items():
        occupy(spare, flow.path, -flow.demand)
        arcs = list(pairwise(flow.path))
        for avoided in rng.sample(arcs, len(arcs)):
            if path := with_room(links, flow.path, spare | {avoided: -1}, flow.demand):
                found[name] = path
                break
        occupy(spare, found.get(name, flow.path), flow.demand)
    return found
