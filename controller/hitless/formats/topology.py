"""Turning a graph from elsewhere into a scenario: unique names, one link a pair, no self-loops."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hitless.formats.values import MAX_NAME
from hitless.model.errors import ScenarioError, quote
from hitless.model.network import Arc, link_text
from hitless.model.units import count, megabits, rate_text


class Node(NamedTuple):
    label: str | None
    position: tuple[float, float] | None = None


class Edge(NamedTuple):
    source: str
    target: str
    capacity: int | None = None
    delay: float | None = None
    ports: tuple[int, int] | None = None


@dataclass
class Topology:
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    directed: bool = False
    notes: list[str] = field(default_factory=list)
    """What the reader left out or had to assume."""


def to_scenario(topology: Topology, default: int, report: Callable[[str], None]) -> dict[str, Any]:
    """The scenario as a mapping. Every change made on the way is reported."""
    if not topology.nodes:
        raise ScenarioError("holds no switches. Check that it is the right file")
    for note in topology.notes:
        report(note)
    names = _names(topology.nodes, report)
    pairs: dict[Arc, list[Edge]] = {}
    for edge in topology.edges:
        a, b = names[edge.source], names[edge.target]
        if a == b:
            report(f"dropped the self-loop at {a}")
        else:
            pairs.setdefault((b, a) if (b, a) in pairs else (a, b), []).append(
                edge._replace(source=a)
            )
    links: list[dict[str, Any]] = []
    defaults = 0
    for ends, edges in pairs.items():
        groups = [[e for e in edges if not topology.directed or e.source == end] for end in ends]
        known = [[e.capacity for e in group or edges if e.capacity is not None] for group in groups]
        rates = [max(speeds, default=default) for speeds in known]
        defaults += not all(known)
        if (parallel := max(map(len, groups))) > 1:
            report(
                f"merged {parallel} parallel links {link_text(ends)} into "
                f"one of {rate_text(max(rates))}"
            )
        there, back = map(megabits, rates)
        links.append({"ends": list(ends), "capacity": there if there == back else [there, back]})
        if wired := [edge for edge in edges if edge.ports]:
            kept = max(wired, key=lambda edge: edge.capacity or 0)
            links[-1]["ports"] = list(kept.ports or ())[:: 1 if kept.source == ends[0] else -1]
        if delay := max(edge.delay or 0 for edge in edges):
            links[-1]["delay"] = f"{delay * 1000:g}ms"
    if defaults:
        report(f"gave {count(defaults, 'link')} with no speed the default of {rate_text(default)}")
    switches = {
        names[key]: {"position": list(node.position)} if node.position else {}
        for key, node in topology.nodes.items()
    }
    return {"switches": switches, "links": links}


def _names(nodes: dict[str, Node], report: Callable[[str], None]) -> dict[str, str]:
    labels = {key: _clean(node.label or "") for key, node in nodes.items()}
    reserved, names, used = set(labels.values()), {}, set()
    for key, label in labels.items():
        name, copy = label, 1
        if not label or label in used:
            base = label or _clean(key) or "switch"
            name = base
            while name in used or name in reserved:
                copy += 1
                name = f"{base}-{copy}"
            why = f"repeats the label {quote(label)}" if label else "has no label"
            report(f"node {quote(key)} {why}: named it {name}")
        elif label != nodes[key].label:
            report(f"tidied the label {quote(nodes[key].label)} to {name}")
        names[key] = name
        used.add(name)
    spelled: dict[str, str] = {}
    for name in names.values():
        if (first := spelled.setdefault(name.casefold(), name)) != name:
            report(f"kept {first} and {name} as two switches, though only their case differs")
    return names


def _clean(label: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", label))
    return re.sub(" +", " ", printable).strip()[: MAX_NAME - 10].strip()
