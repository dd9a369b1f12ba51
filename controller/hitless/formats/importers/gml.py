"""GML, as NetworkX and the Topology Zoo write it."""

import re
from typing import Any

import networkx as nx

from hitless.formats.importers.attributes import build
from hitless.formats.importers.graph_ports import has_ports
from hitless.formats.topology import Topology
from hitless.model.errors import ScenarioError

_START = re.compile(r"^[^#\n\"]*?\bgraph\s*\[", re.MULTILINE)
_STRING_OR_SOURCE = re.compile(r'"[^"]*"|#.*|\bsource(?>(?:\s|#.*)+)("[^"]*"|[^\s\[\]"#]+)')
# NetworkX forgets which end of an undirected edge was its source, so this attribute repeats it.
_SOURCE_COPY = "hitless_source"


def fits(text: str) -> bool:
    return bool(_START.search(text))


def read(text: str) -> Topology:
    # Published files repeat links without declaring a multigraph, and are not always ASCII.
    text = _START.sub(lambda found: f"{found[0]} multigraph 1 ", text, count=1)
    text = re.sub(r'("[^"]*")|\bkey(?=\s)', lambda found: found[1] or "edge_key", text)
    text = _STRING_OR_SOURCE.sub(_copy_source, text)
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
    for _, data in graph.nodes(data=True):
        data.pop(_SOURCE_COPY, None)
    edges = [_source_first(*edge) for edge in graph.edges(data=True)]
    return build(graph.nodes(data=True), edges, graph.is_directed())


def _copy_source(found: re.Match[str]) -> str:
    source = found[1]
    if source is None:
        return found[0]
    # NetworkX takes a bare word for text only after `source` and a few other keys.
    if source[0].isalpha():
        source = f'"{source}"'
    return f"{found[0]} {_SOURCE_COPY} {source}"


def _source_first(a: Any, b: Any, data: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """An edge with ports gets its ends in the file's order, as the ports follow that order."""
    source = data.pop(_SOURCE_COPY, a)
    if source == b and has_ports(data):
        return b, a, data
    return a, b, data
