"""The paper's cases: two flows between the same ends, each with an old and a new path."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, permutations, product
from pathlib import Path as File
from random import Random

import networkx as nx
import topohub

from hitless.formats.graph_files import read_topology
from hitless.model.network import Path
from hitless.model.problem import Move, Problem
from hitless.planning.paper.blocks import Fork, split

_MOST_STEPS = 400_000  # of the search for one pair of ends; a network that needs more is left out


def networks() -> list[str]:
    folder = File(topohub.__file__).parent / "data" / "topozoo"
    return sorted(f"topozoo/{path.stem}" for path in folder.glob("*.json"))


def load(source: str) -> "nx.Graph[str]":
    return nx.Graph(edge[:2] for edge in read_topology(source).edges if edge.source != edge.target)


def blocks_of(problem: Problem) -> list[Fork] | None:
    """None if a path pair has a cycle."""
    segments = [split(move) for move in problem.moves]
    return None if any(t for _, t in segments) else [b for blocks, _ in segments for b in blocks]


@dataclass(frozen=True)
class Cases:
    paths: list[list[Path]]
    """All simple paths, for each pair of ends that has two or more."""
    all_ends: bool

    @classmethod
    def of(cls, graph: "nx.Graph[str]", rng: Random, most_ends: int) -> "Cases | None":
        """None for a tree, and for a network with too many paths to list."""
        ends = list(permutations(sorted(graph), 2))
        links = {switch: sorted(graph[switch]) for switch in graph}
        found = []
        for source, target in rng.sample(ends, min(len(ends), most_ends)):
            if (paths := _simple_paths(links, source, target)) is None:
                return None
            if len(paths) > 1:
                found.append(paths)
        return cls(found, len(ends) <= most_ends) if found else None

    @property
    def sizes(self) -> list[int]:
        return [(len(paths) * (len(paths) - 1)) ** 2 for paths in self.paths]

    def draw(self, most: int, rng: Random) -> Iterator[Problem]:
        """Every case if there are at most `most`, or else a uniform sample of that many."""
        if sum(self.sizes) <= most:
            for paths in self.paths:
                for red, blue in product(permutations(paths, 2), repeat=2):
                    yield _problem(*red, *blue)
        else:
            for paths in rng.choices(self.paths, self.sizes, k=most):
                yield _problem(*rng.sample(paths, 2), *rng.sample(paths, 2))


def _simple_paths(links: dict[str, list[str]], source: str, target: str) -> list[Path] | None:
    found: list[Path] = []
    stack: list[Path] = [(source,)]
    for _ in range(_MOST_STEPS):
        if not stack:
            return found
        path = stack.pop()
        for hop in links[path[-1]]:
            if hop == target:
                found.append((*path, hop))
            elif len(links[hop]) > 1 and hop not in path:
                stack.append((*path, hop))
    return None


def _problem(*paths: Path) -> Problem:
    """Minimal capacities: each arc holds just its load before or after, whichever is more."""
    before, after = (Counter(arc for path in paths[i::2] for arc in pairwise(path)) for i in (0, 1))
    moves = Move("red", 1, *paths[:2]), Move("blue", 1, *paths[2:])
    return Problem(moves, dict(before | after), dict(before))
