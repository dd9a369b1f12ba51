"""Choosing paths on outside demand sets: drains, rebalancing, and one flow at a time."""

import csv
import json
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import networkx as nx

import hitless
from hitless.model.flow import Flow, load_of
from hitless.model.network import Arc
from hitless.model.problem import Options, Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.drains import plan_drain
from hitless.planning.paths.rebalance import plan_rebalance
from hitless.planning.paths.shortest import HOP, cheapest, open_links, path_for, with_room
from scripts.benchmarks.timing import compare, duration, median_time, say, timed

_START = 0.98  # the fullest link, to which every matrix is scaled
_LIMIT = Options().time_limit

_Links = Mapping[Arc, tuple[int, int]]
"""Each arc's capacity and routing weight."""


def outside_sets() -> Path | None:
    if folder := os.environ.get("HITLESS_TEST_SETS"):
        return Path(folder)
    say("skipped: HITLESS_TEST_SETS does not name a folder of outside test sets")
    return None


def _peak(traffic: Traffic) -> float:
    return max(load / traffic.capacity[arc] for arc, load in traffic.load.items())


def _routed(links: _Links, demands: list[tuple[str, str, float]]) -> Traffic:
    """The demands on the paths that the network's own routing weights give them."""
    graph = nx.DiGraph([(*arc, {"weight": weight}) for arc, (_, weight) in links.items()])
    shortest = dict(nx.all_pairs_dijkstra_path(graph))
    capacity = {arc: rate for arc, (rate, _) in links.items()}

    def scaled(factor: float) -> Traffic:
        flows = {
            f"f{i}": Flow(f"f{i}", round(rate * factor), tuple(shortest[a][b]), a, b, ())
            for i, (a, b, rate) in enumerate(demands)
            if rate and a != b
        }
        return Traffic(flows, capacity, load_of(flows.values()))

    return scaled(1e6 * _START / _peak(scaled(1e6)))


def abilene_matrices(sets: Path, step: int) -> Iterator[Traffic]:
    links = {}
    rows = csv.reader((sets / "abilene-traffic/links.csv").read_text().splitlines()[1:])
    for a, b, weight, rate in rows:
        links[a, b] = links[b, a] = int(rate) * 10**6, int(weight)
    heading, *day = csv.reader((sets / "abilene-traffic/demands.csv").read_text().splitlines())
    pairs = [pair.split(">") for pair in heading[1:]]
    for _, *rates in day[::step]:
        demands = [(a, b, float(rate)) for (a, b), rate in zip(pairs, rates, strict=True)]
        yield _routed(links, demands)


def repetita_matrix(file: Path) -> Traffic:
    links: dict[Arc, tuple[int, int]] = {}
    edges = file.with_name(f"{file.name.partition('.')[0]}.graph").read_text().partition("EDGES")[2]
    for _, a, b, weight, rate, _ in map(str.split, edges.strip().splitlines()[2:]):
        links[a, b] = max(links.get((a, b), (0, 0)), (int(rate) * 1000, int(weight)))
    rows = map(str.split, file.read_text().strip().splitlines()[2:])
    return _routed(links, [(a, b, float(rate)) for _, a, b, rate in rows])


def plain_search(traffic: Traffic, seconds: float = _LIMIT) -> tuple[float, int]:
    """The baseline: move the largest flow that can leave the fullest link, and repeat.

    Returns the fullest link's share, and the number of flows that moved.
    """
    links, capacity = open_links(traffic), traffic.capacity
    load = {arc: traffic.load.get(arc, 0) for arc in capacity}
    flows = sorted(traffic.flows.values(), key=lambda flow: -flow.demand)
    paths = {flow.name: flow.path for flow in flows}
    arcs = {flow.name: set(pairwise(flow.path)) for flow in flows}
    deadline = time.monotonic() + seconds
    while True:
        hot = max(load, key=lambda arc: load[arc] / capacity[arc])
        peak = load[hot] / capacity[hot]
        for flow in (f for f in flows if hot in arcs[f.name] and time.monotonic() < deadline):
            own = arcs[flow.name]

            def cost(
                arc: Arc, own: set[Arc] = own, d: int = flow.demand, p: float = peak, h: Arc = hot
            ) -> int | None:
                fits = arc != h and (arc in own or (load[arc] + d) / capacity[arc] < p)
                return HOP - (arc in own) if fits else None

            if path := cheapest(links, *flow.ends, cost):
                paths[flow.name], arcs[flow.name] = path, set(pairwise(path))
                for arc in own ^ arcs[flow.name]:
                    load[arc] += -flow.demand if arc in own else flow.demand
                break
        else:
            return peak, sum(paths[flow.name] != flow.path for flow in flows)


def real_drains() -> None:
    """The outside drains: each has a known set of paths that works, or a proof that none does."""
    if not (sets := outside_sets()):
        return
    for case in map(json.loads, (sets / "cases/real-demands.jsonl").read_text().splitlines()):
        if drain := case.get("drain"):
            scenario, switches = hitless.load_scenario(case["scenario"]), set(drain["switches"])
            arcs = scenario.network.arcs_of(map(tuple, drain["links"]), switches)
            budget = Budget(_LIMIT, time.monotonic)
            seconds, (paths, plan, _) = timed(
                plan_drain, scenario.traffic, arcs, switches, Options(), budget
            )
            ours, known = plan.status, case.get("proof")
            if plan.fullest:
                ours += f", fullest {plan.fullest.after.share:.1%}, {len(paths)} moves"
                ours += f", {len(plan.rounds)} rounds"
            known = known or f"{case['witness_peak']:.1%}, {len(case['witness'])} moves"
            say(f"{case['name']}: {ours}, in {duration(seconds)}; known: {known}")


class _Result(NamedTuple):
    """Fullest links as multiples of the bound, and moves as shares of the flows."""

    peak: float
    moves: float
    plain_peak: float
    plain_moves: float
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.peak:.4f} times the bound, moving {self.moves:.1%}, "
            f"in {duration(self.seconds)}; "
            f"plain local search: {self.plain_peak:.4f}, moving {self.plain_moves:.1%}"
        )


def _rebalance(traffic: Traffic) -> _Result:
    budget, flows = Budget(_LIMIT, time.monotonic), len(traffic.flows)
    seconds, (paths, plan, _) = timed(plan_rebalance, traffic, Options(), budget)
    peak, moves = plain_search(traffic)
    bound, ours = plan.fullest.bound, _peak(traffic.after(paths))
    return _Result(ours / bound, len(paths) / flows, peak / bound, moves / flows, seconds)


def _summarise(results: list[_Result]) -> None:
    say(f"mean of {len(results)}: {_Result(*map(mean, zip(*results, strict=True)))}")
    worse = [r.peak / r.plain_peak - 1 for r in results if r.peak > r.plain_peak]
    by = f", by at most {max(worse):.4%}" if worse else ""
    say(f"fuller than the plain local search in {len(worse)}{by}")
    say(f"worst: {max(results).peak:.4f}; slowest: {duration(max(r.seconds for r in results))}")


def abilene_day() -> None:
    """Every fourth of the day's 288 measured matrices."""
    if sets := outside_sets():
        _summarise([_rebalance(traffic) for traffic in abilene_matrices(sets, step=4)])


def repetita() -> None:
    """The first matrix of each network. GtsCe has over 20,000 flows."""
    if not (sets := outside_sets()):
        return
    results = []
    for file in sorted(sets.glob("repetita/*.0000.demands")):
        results.append(_rebalance(traffic := repetita_matrix(file)))
        say(f"{file.name.partition('.')[0]}, {len(traffic.flows):,} flows: {results[-1]}")
    _summarise(results)


def one_path() -> None:
    """One search for a heal or a new flow, on Abilene with its fullest link at 98%."""
    if not (sets := outside_sets()):
        return
    traffic = next(abilene_matrices(sets, step=1))
    links = open_links(traffic)
    spare = {arc: rate - traffic.load.get(arc, 0) for arc, rate in traffic.capacity.items()}
    flows = [(replace(flow, demand=1, path=()), flow.ends) for flow in traffic.flows.values()]

    def best() -> None:
        for flow, ends in flows:
            path_for(traffic, flow, ends)

    def shortest() -> None:
        for _, ends in flows:
            with_room(links, ends, spare, 1)

    ours, plain = (median_time(15, work) / len(flows) for work in (best, shortest))
    compare("a path with headroom", ours, "the shortest that fits", plain)
