"""Drawing one view of the network as SVG. The figure, the page and the live page all use it."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import count
from typing import NamedTuple

from hitless.model.network import Arc, Link, Network, Path, arc_text
from hitless.model.path_rules import Waypoint
from hitless.model.units import MEGA, rate_text
from hitless.pictures.layout import Layout, Point, short, text_width

_LABELLED_LINKS = 20
_PALETTE = "blue", "orange", "purple", "cyan", "red", "green", "yellow", "pink", "brown", "grey"
_NAMED_COLOURS = {name: number for number, name in enumerate(_PALETTE)} | {"gray": 9}
# Where an arc's load may be written, best first: how far along it, and how many pixels aside.
_SPOTS = [(share, aside) for aside in (0, 12, -12) for share in (0.28, 0.34, 0.22, 0.4)]


class Route(NamedTuple):
    """A flow's paths. `new` is empty for a flow that stays."""

    flow: str
    old: Path
    new: Path = ()
    detour: Path = ()
    via: tuple[Waypoint, ...] = ()
    circuit: str = ""

    @property
    def name(self) -> str:
        """What its user calls it. A circuit's two directions share that, and a colour."""
        return self.circuit or self.flow


@dataclass(frozen=True)
class Panel:
    title: str
    notes: Sequence[str]
    load: Mapping[Arc, int]
    switches: Mapping[str, str] = field(default_factory=dict)
    """A class for each switch that stands out: changing, absent or drained."""
    arcs: Mapping[Arc, str] = field(default_factory=dict)
    """A class for each arc that stands out: blocked, faulty or drained."""
    carrying: Mapping[str, Collection[Arc]] = field(default_factory=dict)
    """The arcs that each flow drawn in the panel may be on."""


def tag(name: str, content: str = "", /, **attributes: object) -> str:
    """An element. Attributes are escaped here; `content` is markup already."""
    shown = (
        (k.rstrip("_").replace("_", "-"), f"{v:.1f}" if isinstance(v, float) else str(v))
        for k, v in attributes.items()
    )
    return f"<{name}{''.join(f' {k}={_quoted(v)}' for k, v in shown)}>{content}</{name}>"


def _quoted(value: str) -> str:
    return f'"{escape(value)}"'


def text(words: str, at: Point, kind: str) -> str:
    return tag("text", escape(words), x=at[0], y=at[1], class_=kind)


def diamond(at: Point, size: float) -> str:
    """The mark round a waypoint."""
    x, y = at
    corners = (x - size, y), (x, y - size), (x + size, y), (x, y + size)
    return tag("path", d=_path(*corners) + "Z", class_="waypoint")


def colours(routes: Sequence[Route]) -> dict[str, int]:
    """Numbers in the palette. A flow that is named for a colour gets that one."""
    names = dict.fromkeys(route.name for route in routes)
    own = {name: _NAMED_COLOURS[name.lower()] for name in names if name.lower() in _NAMED_COLOURS}
    free = (number for number in count() if number not in own.values())
    return {name: own[name] if name in own else next(free) for name in names}


class Pen:
    def __init__(self, network: Network, layout: Layout) -> None:
        self.network, self.layout = network, layout
        self._number = {arc: i for i, link in enumerate(network.links) for arc in link.arcs}
        widest = max((max(link.capacity) for link in network.links), default=0)
        self._unit, self.unit_name = (
            (1000 * MEGA, "Gbit/s") if widest >= 10**10 else (MEGA, "Mbit/s")
        )

    def panel(self, panel: Panel, routes: Sequence[Route]) -> str:
        beside: Counter[Arc] = Counter()
        colour = colours(routes)
        drawn = [self.route(r, colour[r.name], panel.carrying.get(r.flow), beside) for r in routes]
        return "".join((*self._links(panel), *drawn, *self._loads(panel), *self._switches(panel)))

    def route(
        self, route: Route, colour: int, carrying: Collection[Arc] | None, beside: Counter[Arc]
    ) -> str:
        """A flow, right of its links and of the flows `beside` them: old solid, new dashed."""
        strokes, drawn = [], set()
        for kind, path in (("old", route.old), ("new", route.new), ("detour", route.detour)):
            arcs = [arc for arc in self.network.arcs_on(path) if arc not in drawn]
            drawn.update(arcs)
            for idle in (False, True):
                if chosen := [
                    a for a in arcs if idle == (carrying is not None and a not in carrying)
                ]:
                    lines = "".join(self._line(arc, 7 + 4.5 * beside[arc]) for arc in chosen)
                    strokes.append(tag("path", d=lines, class_=kind + " idle" * idle))
        beside.update(drawn)
        for switch in dict.fromkeys(name for waypoint in route.via for name in waypoint):
            size = self.layout.radius * 1.42 + 5 + 4 * colour
            strokes.append(diamond(self.layout.at[switch], size))
        links = " ".join(map(str, sorted({self._number[arc] for arc in drawn})))
        content = tag("title", escape(route.name)) + "".join(strokes)
        return tag(
            "g", content, class_=f"route colour{colour}", data_flow=route.name, data_links=links
        )

    def _along(self, arc: Arc, share: float, pixels: float = 0, aside: float = 0) -> Point:
        """The point `share` of the way along an arc, `pixels` further, `aside` to the right."""
        middle = self.layout.middles[self.network.link[arc]]
        near, far = self.layout.at[arc[0]], self.layout.at[self.network.back[arc][0]]
        (x, y), (x2, y2) = (near, middle) if share <= 0.5 else (middle, far)
        length = math.hypot(x2 - x, y2 - y) or 1
        dx, dy = (x2 - x) / length, (y2 - y) / length
        run = (2 * share - (share > 0.5)) * length + pixels
        return x + dx * run - dy * aside, y + dy * run + dx * aside

    def _line(self, arc: Arc, aside: float) -> str:
        gap = self.layout.radius + 4
        bend = [self._along(arc, 0.5, 0, aside)] * self._is_bundled(self.network.link[arc])
        return _path(self._along(arc, 0, gap, aside), *bend, self._along(arc, 1, -gap, aside))

    def _is_bundled(self, link: Link) -> bool:
        return len(self.network.links_called(link.ends)) > 1

    def _links(self, panel: Panel) -> Iterator[str]:
        """Each link is two arrows that meet in the middle, each shaded by its own load."""
        for number, link in enumerate(self.network.links):
            shapes, facts = [], []
            for arc, capacity in zip(link.arcs, link.capacity, strict=True):
                load = panel.load.get(arc, 0)
                level = "over" if load > capacity else f"use{load and 1 + 3 * load // capacity}"
                half = 3.5 if load or arc in panel.arcs else 1.5
                corners = [
                    (0, 0, half),
                    (0.5, -7, half),
                    (0.5, -1, 0),
                    (0.5, -7, -half),
                    (0, 0, -half),
                ]
                outline = _path(*(self._along(arc, *corner) for corner in corners)) + "Z"
                shapes.append(
                    tag("path", d=outline, class_=f"arc {level} {panel.arcs.get(arc, '')}")
                )
                way = arc_text((arc[0], self.network.back[arc][0]))
                way += f" by {link.name}" * bool(link.name)
                facts.append(f"{way}: {rate_text(load)} of {rate_text(capacity)}")
            near, far = (self.layout.at[end] for end in link.ends)
            bend = [self.layout.middles[link]] * self._is_bundled(link)
            target = tag("path", d=_path(near, *bend, far), class_="target")
            content = tag("title", escape("\n".join(facts))) + target + "".join(shapes)
            yield tag(
                "g",
                content,
                class_="link",
                data_link=number,
                data_a=link.ends[0],
                data_b=link.ends[1],
                **({"data_name": link.name} if link.name else {}),
            )

    def _loads(self, panel: Panel) -> Iterator[str]:
        few = len(self.network.links) <= _LABELLED_LINKS
        layout = self.layout
        taken = [(at, text_width(short(name))) for name, at in layout.labels.items()]
        taken += [(at, 2 * layout.radius) for at in layout.at.values()]
        for link in filter(self._is_bundled, self.network.links) if few else ():
            if link.name:
                spots = [layout.middles[link]]
                yield self._pill(short(link.name), "load tag", link.arcs[0], spots, taken)
        for arc, link in self.network.link.items():
            capacity = self.network.capacity[arc]
            load, mark = panel.load.get(arc, 0), panel.arcs.get(arc, "")
            alarming = load > capacity or mark == "blocked"
            if mark in ("faulty", "drained") and arc == link.arcs[0]:
                words = "✕" if mark == "faulty" else "drained"
                spots = [self._along(way, at) for at in (0.5, 0.3) for way in link.arcs]
                spots = spots if self._is_bundled(link) else spots[:1]
                yield self._pill(words, "load alarm", arc, spots, taken)
            if alarming or (load and few):
                words = f"{'! ' * alarming}{load / self._unit:g}/{capacity / self._unit:g}"
                spots = [self._along(arc, share, layout.radius / 3, by) for share, by in _SPOTS]
                yield self._pill(words, "load alarm" if alarming else "load", arc, spots, taken)

    def _pill(
        self, words: str, kind: str, arc: Arc, spots: list[Point], taken: list[tuple[Point, float]]
    ) -> str:
        """A label, on the first of the spots that cover least of what is `taken`."""
        width = text_width(words) * 0.86 + 6

        def covered(at: Point) -> float:
            return sum(
                max(0, (width + other) / 2 + 2 - abs(at[0] - x)) * (16 - abs(at[1] - y))
                for (x, y), other in taken
                if abs(at[1] - y) < 16
            )

        at = min(spots, key=covered)
        taken.append((at, width))
        box = tag("rect", x=at[0] - width / 2, y=at[1] - 7, width=width, height=14, rx=7)
        return tag("g", box + text(words, at, "value"), class_=kind, data_of=self._number[arc])

    def _switches(self, panel: Panel) -> Iterator[str]:
        layout = self.layout
        for name, (x, y) in layout.at.items():
            mark = panel.switches.get(name, "")
            title = tag("title", escape(f"{name}: {mark}" if mark else name))
            circle = tag("circle", cx=x, cy=y, r=layout.radius)
            place = "name inside" if layout.labels[name] == (x, y) else "name"
            label = text(short(name), layout.labels[name], place)
            yield tag("g", title + circle + label, class_=f"switch {mark}", data_switch=name)


def _path(*points: Point) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)
