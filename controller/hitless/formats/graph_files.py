"""Reading topologies: GML, GraphML, node-link JSON, CSV and topohub's names."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from hitless.formats.document import parse_json
from hitless.formats.link_table import read_link_table
from hitless.formats.schema import unknown, within
from hitless.formats.text import read_text, reading
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import parse_coordinate, parse_duration, parse_rate
from hitless.model.errors import ScenarioError, quote

_Data = Mapping[str, Any]


def read_topology(source: str) -> Topology:
    """A file, recognised by its content, or else a topohub name such as topozoo/Abilene."""
    with reading(source):
        if not os.path.exists(source) and (found := _from_topohub(source)):
            return found
        text = read_text(source)
        start = text.lstrip()[:1]
        if start == "<":
            return _graphml(text)
        if start == "{" or source.lower().endswith(".json"):
            return _node_link(parse_json(text))
        if _GML_START.search(text) or source.lower().endswith(".gml"):
            return _gml(text)
        return read_link_table(text)


def _from_topohub(name: str) -> Topology | None:
    import topohub

    data = Path(topohub.__file__).parent / "data"
    known = sorted(p.relative_to(data).with_suffix("").as_posix() for p in data.rglob("*.json"))
    if name not in known:
        if namesakes := [k for k in known if k.lower().endswith(f"/{name.lower()}")]:
            choices = " or ".join(map(quote, namesakes[:3]))
            raise ScenarioError(f"there is no such file. Did you mean {choices}?")
        group = name.partition("/")[0] + "/"
        if not (alike := [k for k in known if "/" in name and k.startswith(group)]):
            return None
        raise ScenarioError(unknown("file or topohub name", name, alike))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        return _node_link(topohub.get(name))


_GML_START = re.compile(r"^[^#\n\"]*?\bgraph\s*\[", re.MULTILINE)


def _gml(text: str) -> Topology:
    # Published files repeat links without declaring a multigraph, and are not always ASCII.
    text = _GML_START.sub(lambda found: f"{found[0]} multigraph 1 ", text, count=1)
    text = re.sub(r'("[^"]*")|\bkey(?=\s)', lambda found: found[1] or "edge_key", text)
    try:
        graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except (
        nx.NetworkXError,
        RecursionError,
        ValueError,
        TypeError,
        AttributeError,
        LookupError,
    ) as error:
        raise ScenarioError(f"is not valid GML ({str(error)[:200]}). Correct it there") from None
    return _build(graph.nodes(data=True), graph.edges(data=True), graph.is_directed())


def _graphml(text: str) -> Topology:
    """NetworkX's reader would merge parallel links that share an id or key, losing their speeds."""
    if "<!ENTITY" in text:
        raise ScenarioError("declares XML entities, which are not read. Remove its DOCTYPE")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ScenarioError(
            f"is not valid XML ({error}). Correct it", line=error.position[0]
        ) from None
    if (graph := root.find("{*}graph")) is None:
        raise ScenarioError("has no <graph> element. Check that it is GraphML")
    keys = {key.get("id"): key for key in root.iterfind("{*}key")}
    names = {name: key.get("attr.name", "") for name, key in keys.items()}

    def data(element: ElementTree.Element, kind: str) -> dict[str, Any]:
        found = {
            names[n]: k.findtext("{*}default")
            for n, k in keys.items()
            if k.get("for") in (kind, "all")
        }
        found |= {names.get(d.get("key"), ""): d.text for d in element.iterfind("{*}data")}
        return {"label": element.findtext(".//{*}NodeLabel")} | {
            k: v for k, v in found.items() if v
        }

    nodes = [(node.get("id"), data(node, "node")) for node in graph.iterfind(".//{*}node")]
    edges = [
        (e.get("source"), e.get("target"), data(e, "edge")) for e in graph.iterfind(".//{*}edge")
    ]
    return _build(nodes, edges, graph.get("edgedefault") == "directed")


def _node_link(data: Any) -> Topology:
    data = data if isinstance(data, dict) else {}
    key = "links" if "links" in data else "edges"
    for name in ("nodes", key):
        items = data.get(name)
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise ScenarioError(
                f"{quote(items)} is not a list of objects. "
                "Give node-link JSON, with 'nodes' and either 'links' or 'edges'",
                (name,),
            )
    # D3 files give no ids, and refer to a node by its place in the list or by its name.
    by_name = any(isinstance(edge.get("source"), str) for edge in data[key])
    nodes = [(n.get("id", n.get("name") if by_name else i), n) for i, n in enumerate(data["nodes"])]
    edges = [(edge.get("source"), edge.get("target"), edge) for edge in data[key]]
    return _build(nodes, edges, data.get("directed") is True)


def _build(
    nodes: Iterable[tuple[Any, _Data]], edges: Iterable[tuple[Any, Any, _Data]], directed: bool
) -> Topology:
    topology = Topology(directed=directed)
    attributes = [(str(key), _lower(data)) for key, data in nodes]
    labels = [data.get("label", data.get("name")) for _, data in attributes]
    # In a file with no labels at all, the ids are the names.
    by_id = all(label is None for label in labels)
    for (key, data), label in zip(attributes, labels, strict=True):
        with within("nodes", key):
            if key in topology.nodes:
                raise ScenarioError(f"the id {quote(key)} is repeated. Give each node its own")
            name = key if by_id else None if label is None else str(label)
            topology.nodes[key] = Node(name, _position(data))
    for index, (source, target, given) in enumerate(edges):
        with within("edges", index):
            for end in (source, target):
                if str(end) not in topology.nodes:
                    raise ScenarioError(unknown("node", end, topology.nodes))
            found = _lower(given)
            delay = found.get("delay")
            timed = isinstance(delay, str) and delay.endswith("s")
            edge = Edge(
                str(source), str(target), _speed(found), parse_duration(delay) if timed else None
            )
        topology.edges.append(edge)
    return topology


def _lower(data: _Data) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in data.items() if value not in (None, "")}


def _speed(data: _Data) -> int | None:
    if "linkspeedraw" in data:
        return parse_rate(f"{data['linkspeedraw']} bit/s") or None
    if "linkspeed" in data and "linkspeedunits" in data:
        return parse_rate(f"{data['linkspeed']} {data['linkspeedunits']}") or None
    for key in ("capacity", "bandwidth", "bw", "speed"):
        if key in data:
            return parse_rate(data[key])
    return None


def _position(data: _Data) -> tuple[float, float] | None:
    drawn = data.get("graphics")
    data = {**drawn, **data} if isinstance(drawn, dict) else data
    pairs = [
        (data.get(x), data.get(y))
        for x, y in (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
    ]
    for pair in (data.get("pos"), data.get("position"), *pairs):
        if isinstance(pair, list | tuple) and len(pair) == 2 and None not in pair:
            return parse_coordinate(pair[0]), parse_coordinate(pair[1])
    return None
