"""Panels put together: as one SVG figure, as HTML to step through, or as a whole page."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from hitless.model.errors import Refused
from hitless.model.network import Network
from hitless.pictures.drawing import Panel, Pen, Route, colours, diamond, tag, text
from hitless.pictures.layout import lay_out, short, text_width

ASSETS = Path(__file__).with_name("static")
MAX_PANELS = 200
_LINE = 16


class Figure:
    def __init__(
        self,
        network: Network,
        panels: Sequence[Panel],
        shown: Sequence[Route],
        routes: Sequence[Route],
    ) -> None:
        """`shown` are drawn in every panel. In HTML any of `routes` can be brought into focus."""
        if len(panels) > MAX_PANELS:
            raise Refused(f"pictures hold up to {MAX_PANELS - 2} rounds. Use JSON for this plan")
        self._layout = lay_out(network)
        self._pen = Pen(network, self._layout)
        self._panels, self._shown, self._routes = panels, shown, routes

    def svg(self) -> str:
        layout, panels = self._layout, self._panels
        columns = min(len(panels), 3 if layout.width < 600 else 2)
        width = max(layout.width, 360 if columns > 1 else 640)
        notes = [textwrap.wrap(" ".join(p.notes), int((width - 30) / 6.6)) for p in panels]
        head = 30 + _LINE * max(map(len, notes))
        height = head + layout.height
        legend, top = self._legend(width * columns, self._shown)
        parts = [legend]
        for i, (panel, lines) in enumerate(zip(panels, notes, strict=True)):
            caption = [text(line, (16, 38 + _LINE * n), "note") for n, line in enumerate(lines)]
            shift = f"translate({(width - layout.width) / 2:.0f} {head})"
            body = tag("g", self._pen.panel(panel, self._shown), transform=shift)
            frame = tag(
                "rect", x=4, y=2, width=width - 8.0, height=height - 6.0, rx=8, class_="frame"
            )
            corner = f"translate({i % columns * width:.0f} {top + i // columns * height:.0f})"
            content = frame + text(panel.title, (16, 19), "title") + "".join(caption) + body
            parts.append(tag("g", content, transform=corner, class_="panel"))
        size = (
            math.ceil(width * columns),
            math.ceil(top + math.ceil(len(panels) / columns) * height),
        )
        paper = tag("rect", width=size[0], height=size[1], class_="paper")
        return _svg(tag("style", _asset("picture.css")) + paper + "".join(parts), *size) + "\n"

    def fragment(self) -> str:
        """HTML for `viewer.js` to bring to life."""
        layout, pen = self._layout, self._pen
        size = layout.width, layout.height
        captions = (
            tag(
                "p",
                tag("b", escape(p.title)) + " " + escape(" ".join(p.notes)),
                class_="caption",
                data_title=p.title,
            )
            for p in self._panels
        )
        sheets = [tag("g", pen.panel(panel, self._shown), class_="sheet") for panel in self._panels]
        hidden = (
            pen.route(route, 0, None, Counter())
            for route in self._routes
            if route not in self._shown
        )
        drawing = _svg("".join(sheets) + tag("g", "".join(hidden), class_="others"), *size)
        legend, height = self._legend(760, self._routes)
        key = tag("div", _svg(legend, 760, height), class_="legend")
        return tag(
            "div", "".join(captions) + tag("div", drawing, class_="stage") + key, class_="viewer"
        )

    def page(self, title: str) -> str:
        """A page that needs no other file."""
        return (
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{tag('title', escape(title))}"
            f"{tag('style', _asset('picture.css') + _asset('page.css'))}"
            f"<body>{tag('h1', escape(title))}{tag('section', self.fragment())}"
            f"<script>{_asset('viewer.js')}\nnew "
            "Viewer(document.querySelector('.viewer'));</script>"
            "</body></html>\n"
        )

    def _legend(self, width: float, routes: Sequence[Route]) -> tuple[str, float]:
        x, y, parts = 12.0, 16.0, []
        for sample, words in self._keys(routes):
            needed = 44 + text_width(words) * 0.95
            if x + needed > width and x > 12:
                x, y = 12.0, y + 20
            content = sample + text(words, (30, 0), "note")
            parts.append(tag("g", content, transform=f"translate({x:.0f} {y:.0f})"))
            x += needed
        return "".join(parts), y + 16

    def _keys(self, routes: Sequence[Route]) -> Iterator[tuple[str, str]]:
        def line(colour: str, kind: str) -> str:
            return tag("g", tag("path", d="M0 0H24", class_=kind), class_=f"key {colour}")

        circuits = {route.circuit for route in self._shown}
        for name, colour in colours(self._shown).items():
            yield line(f"colour{colour}", "old"), short(name) + ", both ways" * (name in circuits)
        if any(route.new for route in routes):
            yield line("plain", "old"), "old path"
            yield line("plain", "new"), "new path"
            if any(panel.carrying for panel in self._panels):
                yield line("plain", "old idle"), "not in use"
        if any(route.detour for route in routes):
            yield line("plain", "detour"), "detour"
        if any(route.via for route in routes):
            yield tag("g", diamond((14, 0), 7), class_="key plain"), "waypoint"
        for mark in sorted({mark for panel in self._panels for mark in panel.switches.values()}):
            yield tag("g", tag("circle", cx=14, r=7), class_=f"switch {mark}"), mark
        ramp = (tag("path", d=f"M{6 * i} -4h6v8h-6Z", class_=f"arc use{i + 1}") for i in range(4))
        yield "".join(ramp), f"worst-case load/capacity in {self._pen.unit_name}, low to full"
        if any("blocked" in panel.arcs.values() for panel in self._panels):
            yield tag("path", d="M0 -4h24v8h-24Z", class_="arc blocked"), "! in the conflict"


def _svg(content: str, width: float, height: float) -> str:
    box = {
        "viewBox": f"0 0 {width:.0f} {height:.0f}",
        "width": round(width),
        "height": round(height),
    }
    return tag("svg", content, xmlns="http://www.w3.org/2000/svg", class_="picture", **box)


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")
