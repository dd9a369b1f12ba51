"""Drawing one view of the network as SVG. The figure, the page and the live page all use it."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.units import MEGA, rate_text
from hitless.pictures.layout import Layout, Point, short, text_width

_LABELLED_LINKS = 20
# Where an arc's load may be written, best first: how far along it, and how many pixels aside.
_SPOTS = [(share, aside) for aside in (0, 12, -12) for share in (0.28, 0.34, 0.22, 0.4)]


class Route(NamedTuple):
    """A flow's paths. `new` is empty for a flow that stays."""

    flow: str
    old: Path
    new: Path = ()
    detour: Path = ()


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


class Pen:
    def __init__(self, network: Network, layout: Layout) -> None:
        self.network, self.layout = network, layout
        self._number = {arc: i for i, link in enumerate(network.links) for arc in link.arcs}
        widest = max(network.capacity.values(), default=0)
        self._unit, self.unit_name = (
            (1000 * MEGA, "Gbit/s") if widest >= 10**10 else (MEGA, "Mbit/s")
        )

    def panel(self, panel: Panel, routes: Sequence[Route]) -> str:
        beside: Counter[Arc] = Counter()
        drawn = [self.route(r, i, panel.carrying.get(r.flow), beside) for i, r in enumerate(routes)]
        return "".join((*self._links(panel), *drawn, *self._loads(panel), *self._switches(panel)))

    def route(
        self, route: Route, colour: int, carrying: Collection[Arc] | None, beside: Counter[Arc]
    ) -> str:
        """A flow, right of its links and of the flows `beside` them: old solid, new dashed."""
        strokes, drawn = [], set()
        for kind, path in (("old", route.old), ("new", route.new), ("detour", route.detour)):
            arcs = [arc for arc in pairwise(path) if arc not in drawn]
            drawn.update(arcs)
            for idle in (False, True):
                if chosen := [
                    a for a in arcs if idle == (carrying is not None and a not in carrying)
                ]:
                    lines = "".join(self._line(arc, 7 + 4.5 * beside[arc]) for arc in chosen)
                    strokes.append(tag("path", d=lines, class_=kind + " idle" * idle))
        beside.update(drawn)
        links = " ".join(map(str, sorted({self._number[arc] for arc in drawn})))
        content = tag("title", escape(route.flow)) + "".join(strokes)
        return tag(
            "g", content, class_=f"route colour{colour}", data_flow=route.flow, data_links=links
        )

    def _along(self, arc: Arc, share: float, pixels: float = 0, aside: float = 0) -> Point:
        """The point `share` of the way along an arc, `pixels` further, `aside` to the right."""
        (x, y), (x2, y2) = self.layout.at[arc[0]], self.layout.at[arc[1]]
        length = math.hypot(x2 - x, y2 - y) or 1
        dx, dy, run = (x2 - x) / length, (y2 - y) / length, share * length + pixels
        return x + dx * run - dy * aside, y + dy * run + dx * aside

    def _line(self, arc: Arc, aside: float) -> str:
        gap = self.layout.radius + 4
        return _path(self._along(arc, 0, gap, aside), self._along(arc, 1, -gap, aside))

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
                facts.append(f"{arc_text(arc)}: {rate_text(load)} of {rate_text(capacity)}")
            target = tag(
                "path", d=_path(*(self.layout.at[end] for end in link.ends)), class_="target"
            )
            content = tag("title", escape("\n".join(facts))) + target + "".join(shapes)
            yield tag(
                "g",
                content,
                class_="link",
                data_link=number,
                data_a=link.ends[0],
                data_b=link.ends[1],
            )

    def _loads(self, panel: Panel) -> Iterator[str]:
        few = len(self.network.links) <= _LABELLED_LINKS
        layout = self.layout
        taken = [(at, text_width(short(name))) for name, at in layout.labels.items()]
        taken += [(at, 2 * layout.radius) for at in layout.at.values()]
        for arc, capacity in self.network.capacity.items():
            load, mark = panel.load.get(arc, 0), panel.arcs.get(arc, "")
            alarming = load > capacity or mark == "blocked"
            if mark in ("faulty", "drained") and arc == self.network.link[arc].ends:
                words = "✕" if mark == "faulty" else "drained"
                yield self._pill(words, "load alarm", arc, [self._along(arc, 0.5)], taken)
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
