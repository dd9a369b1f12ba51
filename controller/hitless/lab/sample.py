"""Flows for an imported network: those of a traffic matrix, or seeded ones with a reroute."""

import statistics
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from random import Random
from typing import Any

import networkx as nx

from hitless.formats.values import MAX_NAME, MAX_RATE
from hitless.library import load_scenario, plan
from hitless.model.errors import ScenarioError, listing
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.problem import Traffic
from hitless.model.units import count, megabits
from hitless.planning.paths.shortest import occupy, open_links, spare_capacity, with_room


def with_demands(
    data: dict[str, Any],
    rates: Mapping[Arc, int],
    scale: tuple[float, bool],
    report: Callable[[str], None],
) -> dict[str, Any]:
    """Add a flow for each rate, on a shortest path, whether or not it fits.

    `scale` is a factor, or with True the share to which the fullest link is to be filled.
    """
    network = load_scenario(data).network
    capacity, paths = network.capacity, _shortest_paths(network, rates)
    if apart := [arc_text(ends) for ends in rates if ends not in paths]:
        if not paths:
            raise ScenarioError("no links with capacity join the ends of any demand. Add some")
        report(f"left out {count(len(apart), 'demand')} with no path: {listing(apart)}")

    def fullest(demands: Mapping[Arc, int]) -> tuple[Fraction, Arc]:
        load = Counter[Arc]()
        for ends, path in paths.items():
            load.update(dict.fromkeys(network.arcs_on(path), demands[ends]))
        return max((Fraction(rate, capacity[arc]), arc) for arc, rate in load.items())

    factor = Fraction(str(scale[0])) / (fullest(rates)[0] if scale[1] else 1)
    scaled = {ends: int(rates[ends] * factor) for ends in paths}  # Down, so that 100% still fits.
    if not 1 <= max(scaled.values()) <= MAX_RATE:
        raise ScenarioError(
            "the largest demand is not within 1 bit/s to 1000 Tbit/s. Change --scale"
        )
    flows: dict[str, Any] = {}
    for (a, b), path in paths.items():
        name = f"{a}>{b}"[: MAX_NAME - 10]
        name += f"-{len(flows) + 1}" * (name in flows)
        flows[name] = {"demand": megabits(scaled[a, b]), "path": list(path)}
    share, arc = fullest(scaled)
    times = f", scaled by {float(factor):.6g}" * (factor != 1)
    report(f"added {count(len(flows), 'flow')}{times}")
    report(f"the fullest link, {arc_text(arc)}, is at {float(share):.1%}")
    if share > 1:
        report("only `hitless rebalance` reads an overloaded file. --scale 95% makes it fit")
    return {**data, "flows": flows}


def _shortest_paths(network: Network, pairs: Collection[Arc]) -> dict[Arc, Path]:
    """The fewest links, and among such paths the widest links."""
    graph: nx.DiGraph[str] = nx.DiGraph()
    capacity = network.capacity
    narrowest = min(filter(None, capacity.values()), default=0)
    for arc, rate in capacity.items():
        if arc not in network.link:  # The step off a parallel link.
            graph.add_edge(*arc, weight=0)
        elif rate:
            graph.add_edge(*arc, weight=len(capacity) + narrowest / rate)
    trees = {
        a: nx.single_source_dijkstra_path(graph, a) for a in graph.nodes & {a for a, _ in pairs}
    }
    return {(a, b): tuple(trees[a][b]) for a, b in pairs if b in trees.get(a, ())}


def with_flows(
    data: dict[str, Any], flows: int, seed: int, report: Callable[[str], None]
) -> dict[str, Any]:
    """Add flows on shortest paths that fit, and a reroute that has a safe schedule."""
    rng, traffic = Random(seed), load_scenario(data).traffic
    links, spare = open_links(traffic), spare_capacity(traffic)
    rates = [spare[arc] for arc in traffic.network.link]
    if not any(rates):
        raise ScenarioError("the network has no link with capacity. Leave out --flows")
    switches, found = sorted(links.keys() & traffic.network.switches), dict[str, Any]()
    typical = statistics.median(filter(None, rates))
    largest = typical * min(0.3, len(rates) / (flows * 2 * len(switches) ** 0.5))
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
        arcs = traffic.network.arcs_on(flow.path)
        for avoided in rng.sample(arcs, len(arcs)):
            if path := with_room(links, flow.path, spare | {avoided: -1}, flow.demand):
                found[name] = path
                break
        occupy(spare, found.get(name, flow.path), flow.demand)
    return found
