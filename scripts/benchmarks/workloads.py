"""Seeded scenarios for benchmarks and tests."""

import math
import os
import random
import time
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, islice, pairwise
from pathlib import Path
from typing import Any

import networkx as nx
import topohub

FIVE = Path(__file__).parents[2] / "topologies" / "five-switches.yaml"


def topology(name: str) -> "nx.Graph[str]":
    edges = topohub.get(name)["edges"]
    return nx.Graph((f"n{edge['source']}", f"n{edge['target']}") for edge in edges)


def backbone(graph: "nx.Graph[str]", flows: int, spare: float, seed: int) -> dict[str, Any]:
    """Flows that all move, from one of their 3 shortest paths to another of their 8 shortest.

    Demands are 1 to 20 Mbit/s. A link has `spare` more capacity than its load before or after.
    """
    rng = random.Random(seed)

    @cache
    def short_paths(source: str, target: str) -> list[list[str]]:
        return list(islice(nx.shortest_simple_paths(graph, source, target), 8))

    nodes = sorted(graph)
    data: dict[str, Any] = {"flows": {}, "reroute": {}}
    before: Counter[tuple[str, str]] = Counter()
    after: Counter[tuple[str, str]] = Counter()
    while len(data["flows"]) < flows:
        paths = short_paths(*rng.sample(nodes, 2))
        old, new = rng.choice(paths[:3]), rng.choice(paths)
        if old != new:
            name, demand = f"f{len(data['flows'])}", rng.randint(1, 20)
            data["flows"][name], data["reroute"][name] = {"demand": demand, "path": old}, new
            before.update(dict.fromkeys(pairwise(old), demand))
            after.update(dict.fromkeys(pairwise(new), demand))

    def capacity(arc: tuple[str, str]) -> int:
        return max(1, math.ceil(max(before[arc], after[arc]) * (1 + spare)))

    data["links"] = [
        {"ends": [a, b], "capacity": [capacity((a, b)), capacity((b, a))]} for a, b in graph.edges
    ]
    return data


def chain(hops: int) -> dict[str, Any]:
    """Two flows on paths of about `hops` links, whose blocks all form one dependency chain.

    Stage i has links i and i + 1. Its flow leaves the first for the second, which the other
    flow holds until its own stage i + 1 has moved.
    """
    links = {}
    paths: dict[str, tuple[list[str], list[str]]] = {"red": (["r"], ["r"]), "blue": (["b"], ["b"])}
    for stage in range(2 * (hops // 3)):
        for side, path in enumerate(paths["blue" if stage % 2 else "red"]):
            path += [f"x{stage + side}", f"y{stage + side}", f"j{stage}"]
            links.update(dict.fromkeys(pairwise(path[-4:]), 1))
    return {
        "links": [{"ends": list(ends), "capacity": rate} for ends, rate in links.items()],
        "flows": {name: {"demand": 1, "path": old} for name, (old, _) in paths.items()},
        "reroute": {name: new for name, (_, new) in paths.items()},
    }


def ring(
    switches: int,
    flows: int,
    moving: int,
    old: Sequence[int] = (1, 1, 2, 2, 1),
    new: Sequence[int] = (2, 1, 2, 2),
) -> dict[str, Any]:
    """Switches linked to the next two round a ring. `old` and `new` are each path's strides."""

    def path(start: int, strides: Sequence[int]) -> list[str]:
        return [f"s{at % switches}" for at in accumulate(strides, initial=start)]

    return {
        "links": [
            {"ends": path(i, [n]), "capacity": "1T"} for i in range(switches) for n in (1, 2)
        ],
        "flows": {f"f{i}": {"demand": 1, "path": path(i, old)} for i in range(flows)},
        "reroute": {f"f{i}": path(i, new) for i in range(moving)},
    }


def peak_megabytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) // 1024


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def processor_share(pid: int, seconds: float) -> float:
    """The share of one core that a process uses over the next so many seconds."""
    before = processor_seconds(pid)
    time.sleep(seconds)
    return (processor_seconds(pid) - before) / seconds
