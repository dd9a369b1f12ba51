"""Node-link JSON, as NetworkX, D3 and topohub write it."""

from typing import Any

from hitless.formats.importers.attributes import build
from hitless.formats.schema import within
from hitless.formats.topology import Demand, Topology
from hitless.formats.values import parse_rate
from hitless.model.errors import ScenarioError, quote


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
    directed, multigraph = (str(data.get(k)).lower() == "true" for k in ("directed", "multigraph"))
    # Only in a multigraph is b to a, after a to b, sure to be a second link.
    topology = build(nodes, edges, directed or (False if multigraph else None))
    known = ("nodes", key, "directed", "multigraph", "graph")
    topology.ignore("section", (name for name in data if name not in known))
    if isinstance(data.get("graph"), dict) and data["graph"].get("demands"):
        topology.demands_left = "left out the demands"
    return topology


def read_demands(data: dict[str, Any]) -> list[Demand]:
    """topohub's `graph.demands`: for each source's id, the rate to each target's id."""
    graph = data.get("graph")
    matrix = (graph.get("demands") if isinstance(graph, dict) else None) or {}
    if not isinstance(matrix, dict) or not all(isinstance(row, dict) for row in matrix.values()):
        problem = f"{quote(matrix)} is no matrix. Write it as {{source: {{target: rate}}}}"
        raise ScenarioError(problem, ("graph", "demands"))
    names = [(str(n.get("id")), n.get("label", n.get("name"))) for n in data["nodes"]]
    # Names also fit a network from another file, but only ids tell namesakes apart.
    label = {key: str(name) for key, name in names if name is not None}
    label = label if len(set(label.values())) == len(names) else {}
    demands = []
    for source, row in matrix.items():
        for target, rate in row.items():
            with within("graph", "demands", str(source), str(target)):
                a, b = (label.get(str(end), str(end)) for end in (source, target))
                demands.append(Demand(a, b, parse_rate(rate)))
    return demands


def _edges_key(data: dict[str, Any]) -> str:
    return "links" if "links" in data else "edges"
