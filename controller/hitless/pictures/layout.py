"""Where switches and their names go in a picture. The same network always looks the same."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hitless.model.errors import Refused
from hitless.model.network import Link, Network

MAX_SWITCHES = 1000
FONT = 12
_LONGEST_LABEL = 22
_BETWEEN_PARALLELS = 70

Point = tuple[float, float]
_Result = TypeVar("_Result")
_Points = NDArray[np.float64]


@dataclass(frozen=True)
class Layout:
    width: float
    height: float
    radius: float
    at: dict[str, Point]
    labels: dict[str, Point]
    """The centre of each switch's name."""
    middles: dict[Link, Point]
    """Where each link's two halves meet. Parallel links bend apart there."""


def short(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def text_width(text: str) -> float:
    return sum(FONT * (0.62 if ord(letter) < 0x2E80 else 1.0) for letter in text)


def _remembered(work: Callable[[Network], _Result]) -> Callable[[Network], _Result]:
    """Keep the answer for the last network, which cannot be hashed."""
    last: list[tuple[Network, _Result]] = []

    def answer(network: Network) -> _Result:
        known = last[:]
        if not known or known[0][0] is not network:
            known = last[:] = [(network, work(network))]
        return known[0][1]

    return answer


def _holds_names(network: Network) -> bool:
    """Whether names fit inside the switches' circles."""
    return max(map(len, network.switches)) <= 2 and len(network.switches) <= 16


@_remembered
def positions(network: Network) -> dict[str, Point]:
    """Where each switch goes, in pixels right and down."""
    size = len(network.switches)
    if size > MAX_SWITCHES:
        raise Refused(f"pictures hold up to {MAX_SWITCHES:,} switches, not {size:,}. Use JSON")
    if not size:
        return {}
    placed = sum(switch.position is not None for switch in network.switches.values())
    points = _given(network) if 2 * placed >= size else _by_distance(network)
    points -= points.min(axis=0)
    side = 175 * math.sqrt(size) * (1 if _holds_names(network) else 1.25 if size <= 16 else 0.72)
    points = _apart(points * side / max(points.max(), 1e-9), 110 if size <= 16 else 52)
    return {name: (x, y) for name, (x, y) in zip(network.switches, points.tolist(), strict=True)}


@_remembered
def lay_out(network: Network) -> Layout:
    if not (names := list(network.switches)):
        return Layout(300, 100, 8, {}, {}, {})
    points, inside = np.array(list(positions(network).values())), _holds_names(network)
    radius = 15 if inside else 8
    bends = _middles(network, points)
    centres = points.copy() if inside else _place_labels(network, points, bends, radius)
    half = np.array([(max(text_width(short(name)) / 2, radius), radius) for name in names])
    low = np.vstack([points - radius, centres - half, bends]).min(axis=0) - 26
    high = np.vstack([points + radius, centres + half, bends]).max(axis=0) + 26
    at, labels = (
        {n: (x, y) for n, (x, y) in zip(names, (p - low).tolist(), strict=True)}
        for p in (points, centres)
    )
    width, height = (high - low).tolist()
    middles = {k: (x, y) for k, (x, y) in zip(network.links, (bends - low).tolist(), strict=True)}
    return Layout(width, height, radius, at, labels, middles)


def _middles(network: Network, points: _Points) -> _Points:
    edges = np.sort(_edges(network), axis=1)
    near, far = points[edges[:, 0]], points[edges[:, 1]]
    across = (far - near)[:, ::-1] * (-1, 1)
    lengths = np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-9)
    aside = np.zeros((len(edges), 1))
    for i, link in enumerate(network.links):
        bundle = network.links_called(link.ends)
        gap = min(_BETWEEN_PARALLELS, 0.4 * lengths[i, 0]) * min(1, 3 / len(bundle))
        aside[i] = (bundle.index(link) - (len(bundle) - 1) / 2) * gap
    return np.asarray((near + far) / 2 + across / lengths * aside)


def _edges(network: Network) -> NDArray[np.intp]:
    index = {name: i for i, name in enumerate(network.switches)}
    return np.array([[index[end] for end in link.ends] for link in network.links], np.intp).reshape(
        -1, 2
    )


def _given(network: Network) -> _Points:
    """Positions from the file, y upwards. A switch without one goes among its neighbours."""
    stated = [switch.position for switch in network.switches.values()]
    loose = np.array([position is None for position in stated])
    points = np.array([position or (0, 0) for position in stated], np.float64) * (1, -1)
    points[loose] = points[~loose].mean(axis=0)
    edges = _edges(network)
    for _ in range(20 if loose.any() else 0):
        total, count = points.copy(), np.ones(len(points))
        for near, far in (edges.T, edges.T[::-1]):
            np.add.at(total, near, points[far])
            np.add.at(count, near, 1)
        points[loose] = (total / count[:, None])[loose]
    return points


def _by_distance(network: Network) -> _Points:
    """Stress majorisation: distances on the page follow distances in hops.

    NetworkX's layouts of this kind need SciPy, which nothing else here does.
    """
    import networkx as nx  # It is slow to import, and most controllers never draw.

    size = len(network.switches)
    graph: nx.Graph[int] = nx.empty_graph(size)
    graph.add_edges_from(_edges(network).tolist())
    hops = np.full((size, size), np.nan)
    for source, lengths in nx.all_pairs_shortest_path_length(graph):
        hops[source, list(lengths)] = list(lengths.values())
    hops = np.nan_to_num(hops, nan=np.nanmax(hops) + 1)
    weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0)
    # Start from each switch's distances to switches that are far apart.
    far = [int(hops[0].argmax())]
    for _ in range(3):
        far.append(int(hops[far].min(axis=0).argmax()))
    z = hops[far[1]] - hops[far[0]] + 1j * (hops[far[2]] - hops[far[3]]) + _nudges(size) * 0.1
    pull, total = weights * hops, np.maximum(weights.sum(axis=1), 1e-9)
    for _ in range(300 if size < 150 else 40):
        towards = z[:, None] - z
        wanted = weights * z + towards * (pull / np.maximum(abs(towards), 1e-9))
        z = (z + wanted.sum(axis=1) / total) / 2
    z -= z.mean()
    z *= np.exp(-0.5j * np.angle((z**2).sum()))  # Lay the long axis flat,
    return np.column_stack([-z.real if z[0].real > 0 else z.real, z.imag])  # first switch leftmost.


def _nudges(size: int) -> NDArray[np.complex128]:
    return np.asarray(np.exp(2.399963j * np.arange(size)))


def _apart(points: _Points, least: float) -> _Points:
    z = points[:, 0] + 1j * points[:, 1] + _nudges(len(points)) * 0.01
    for _ in range(200 if len(z) < 150 else 30):
        away = z[:, None] - z
        distance = np.maximum(abs(away), 1e-9)
        push = (away / distance * np.maximum(least - distance, 0)).sum(axis=1)
        if abs(push).max() < 0.5:
            break
        z += push * 0.3
    return np.column_stack([z.real, z.imag])


def _place_labels(network: Network, points: _Points, middles: _Points, radius: float) -> _Points:
    """Put each name, longest first, where it covers the fewest links, switches and names."""
    edges, steps = _edges(network), np.linspace(0, 1, 40)[:, None, None]
    near, far = points[edges[:, 0]], points[edges[:, 1]]
    bend = (middles - (near + far) / 2) * (1 - abs(2 * steps - 1))
    wires = (near * steps + far * (1 - steps) + bend).reshape(-1, 2)
    halves = np.array(
        [(text_width(short(name)) / 2 + 2, FONT / 2 + 2) for name in network.switches]
    )
    centres = np.full_like(points, -1e6)
    for i in np.argsort(-halves[:, 0], kind="stable"):
        close = wires[abs(wires - points[i]).max(axis=1) < 2 * halves[i, 0] + 50]
        options = np.array(list(_around(points[i], halves[i], radius)))[:, None]
        cost = (
            (abs(close - options) < halves[i] + 4).all(axis=2).sum(axis=1)
            + (abs(points - options) < halves[i] + radius).all(axis=2).sum(axis=1) * 60
            + (abs(centres - options) < halves[i] + halves).all(axis=2).sum(axis=1) * 100
        )
        centres[i] = options[(cost + np.arange(len(options)) * 0.05).argmin(), 0]
    return centres


def _around(point: _Points, half: _Points, radius: float) -> Iterator[_Points]:
    for gap in (radius + 4, radius + 12):
        for x, y in ((0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)):
            yield point + (x, y) * (half + gap * (0.7 if x and y else 1))
        for slide, y in ((0.6, -1), (-0.6, -1), (0.6, 1), (-0.6, 1)):
            yield point + np.array([slide * half[0], y * (half[1] + gap)])
