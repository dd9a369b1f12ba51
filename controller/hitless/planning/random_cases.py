"""Seeded reroutes on a given topology, with links that are only just large enough."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from math import ceil
from random import Random
from typing import Any, Literal, NamedTuple

import networkx as nx

from hitless.model.errors import ScenarioError
from hitless.model.network import Arc, Network, Path
from hitless.model.units import MEGA, megabits
from hitless.planning.paths.shortest import cheapest

Paths = Literal["short", "any"]
_TRIES = 20


class Recipe(NamedTuple):
    flows: int
    spare: float
    """The share by which a link is larger than its load before or after, whichever is more."""
    paths: Paths
    same_ends: bool
    demand: int | None
    """Of every flow. With None, each gets 1 to 100 Mbit/s."""


class RandomCases:
    def __init__(self, network: Network, recipe: Recipe) -> None:
        self._network, self._recipe = network, recipe
        graph = nx.Graph(link.ends for link in network.links)
        self._neighbours = {switch: sorted(graph[switch]) for switch in graph}
        self._parts = sorted(map(sorted, nx.connected_components(graph)))
        bridges: list[Any] = list(nx.bridges(graph))
        graph.remove_edges_from(bridges)
        if not graph.edges:
            raise ScenarioError("has no ring, so no flow has a second path. Use another topology")
        self._mesh = {s: n for n, own in enumerate(nx.connected_components(graph)) for s in own}
        """Two switches have the same number if they have two paths that share no link."""

    def scenario(self, rng: Random) -> dict[str, Any]:
        recipe, ends = self._recipe, self._ends(rng)
        flows, reroute = dict[str, Any](), dict[str, list[str]]()
        before, after, largest = Counter[Arc](), Counter[Arc](), 0
        for number in range(1, recipe.flows + 1):
            demand = recipe.demand or rng.randint(1, 100) * MEGA
            old, new = self._two_paths(ends if recipe.same_ends else self._ends(rng), rng)
            flows[f"f{number}"] = {"demand": megabits(demand), "path": list(old)}
            reroute[f"f{number}"] = list(new)
            before.update(dict.fromkeys(pairwise(old), demand))
            after.update(dict.fromkeys(pairwise(new), demand))
            largest = max(largest, demand)
        loads, factor = before | after, 1 + Fraction(str(recipe.spare))
        links = [
            {
                "ends": list(link.ends),
                "capacity": [megabits(ceil(loads.get(a, largest) * factor)) for a in link.arcs],
            }
            for link in self._network.links
            if not link.parallel
        ]
        return {"links": links, "flows": flows, "reroute": reroute}

    def _ends(self, rng: Random) -> Arc:
        """Two switches with more than one path between them."""
        while True:
            (part,) = rng.choices(self._parts, [len(own) ** 2 for own in self._parts])
            a, b = rng.sample(part, 2)
            if self._choices_on(cheapest(self._neighbours, a, b, lambda _: 1)):
                return a, b

    def _choices_on(self, path: Path) -> list[Arc]:
        """Its links that another path between its ends could do without."""
        return [(a, b) for a, b in pairwise(path) if self._mesh[a] == self._mesh[b]]

    def _two_paths(self, ends: Arc, rng: Random) -> tuple[Path, Path]:
        if self._recipe.paths == "any":
            old = self._any_path(ends, rng)
            for _ in range(_TRIES):
                if (new := self._any_path(ends, rng)) != old:
                    return old, new
        else:
            old = self._short_path(ends, rng)
        return old, self._short_path(ends, rng, avoided=rng.choice(self._choices_on(old)))

    def _short_path(self, ends: Arc, rng: Random, avoided: Arc | None = None) -> Path:
        """The shortest under random weights."""

        def weight(arc: Arc) -> int | None:
            return None if arc == avoided else rng.randint(10, 100)

        return cheapest(self._neighbours, *ends, weight)

    def _any_path(self, ends: Arc, rng: Random) -> Path:
        """A random walk with its loops erased, which can be any path between the ends."""
        last_exit, switch = {}, ends[0]
        while switch != ends[1]:
            last_exit[switch] = rng.choice(self._neighbours[switch])
            switch = last_exit[switch]
        path = [ends[0]]
        while path[-1] != ends[1]:
            path.append(last_exit[path[-1]])
        return tuple(path)

    def cases(self, name: str, seed: int, count: int) -> Iterator[dict[str, Any]]:
        """Each has a generator of its own, so a larger count only adds cases."""
        for number in range(1, count + 1):
            scenario = self.scenario(Random(f"{seed} {number}"))
            yield {"name": f"{name}-{seed}-{number}", "scenario": scenario}
