"""GraphML. NetworkX's reader would merge parallel links that share an id, losing their speeds."""

from typing import Any
from xml.etree.ElementTree import Element

from hitless.formats.importers.attributes import build
from hitless.formats.importers.xml_tree import tag_of
from hitless.formats.topology import Topology, UnknownFormat
from hitless.model.errors import quote


def read(root: Element) -> Topology:
    graphs = root.findall("{*}graph")
    if not graphs:
        raise UnknownFormat(f"is XML, but its {quote(tag_of(root))} element holds no graph")
    graph = graphs[0]
    keys = {key.get("id", ""): key for key in root.iterfind("{*}key")}
    names = {name: key.get("attr.name", name) for name, key in keys.items()}
    defaults = {
        kind: {
            names[name]: key.findtext("{*}default")
            for name, key in keys.items()
            if key.get("for", "all") in (kind, "all")
        }
        for kind in ("node", "edge")
    }

    def data(element: Element) -> dict[str, Any]:
        found = defaults[tag_of(element)] | element.attrib
        for item in element.iterfind("{*}data"):
            found[names.get(key := item.get("key", ""), key)] = item.text
        stated = {key: value for key, value in found.items() if value and not value.isspace()}
        return {"label": element.findtext(".//{*}NodeLabel")} | stated

    edges = graph.findall(".//{*}edge")
    default = "true" if graph.get("edgedefault") == "directed" else "false"
    directed = {edge.get("directed", default) in ("true", "1") for edge in edges}
    topology = build(
        [(node.get("id"), data(node)) for node in graph.iterfind(".//{*}node")],
        [(e.get("source"), e.get("target"), data(e)) for e in edges],
        None if len(directed) > 1 else True in directed,
        ("sourceport", "targetport"),
    )
    topology.tally("left out {} after the first", "graph", len(graphs) - 1)
    topology.tally("left out {}", "hyperedge", len(graph.findall(".//{*}hyperedge")))
    return topology
