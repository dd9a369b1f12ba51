"""GML, as NetworkX and the Topology Zoo write it."""

import re

import networkx as nx

from hitless.formats.importers.attributes import build
from hitless.formats.topology import Topology
from hitless.model.errors import ScenarioError

_START = re.compile(r"^[^#\n\"]*?\bgraph\s*\[", re.MULTILINE)


def fits(text: str) -> bool:
    return bool(_START.search(text))


def read(text: str) -> Topology:
    # Published files repeat links without declaring a multigraph, and are not always ASCII.
    text = _START.sub(lambda found: f"{found[0]} multigraph 1 ", text, count=1)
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
    return build(graph.nodes(data=True), graph.edges(data=True), graph.is_directed())
