"""Node-link JSON, as NetworkX, D3 and topohub write it."""

from typing import Any

from hitless.formats.importers.attributes import build
from hitless.formats.topology import Topology


def fits(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    nodes, edges = data.get("nodes"), data.get(_edges_key(data))
    return (
        isinstance(nodes, list)
        and isinstance(edges, list)
        and all(isinstance(item, dict) for item in nodes + edges)
        and (not edges or any("source" in edge and "target" in edge for edge in edges))
    )


def read(data: dict[str, Any]) -> Topology:
    key = _edges_key(data)
    # D3 files give no ids, and refer to a node by its place in the list or by its name.
    by_name = any(isinstance(edge.get("source"), str) for edge in data[key])
    nodes = [(n.get("id", n.get("name") if by_name else i), n) for i, n in enumerate(data["nodes"])]
    edges = [(edge.get("source"), edge.get("target"), edge) for edge in data[key]]
    topology = build(nodes, edges, str(data.get("directed")).lower() == "true")
    known = ("nodes", key, "directed", "multigraph", "graph")
    topology.ignore("section", (name for name in data if name not in known))
    if isinstance(data.get("graph"), dict) and data["graph"].get("demands"):
        topology.notes.append("left out the demands")
    return topology


def _edges_key(data: dict[str, Any]) -> str:
    return "links" if "links" in data else "edges"
