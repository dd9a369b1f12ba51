"""Graphviz DOT, parsed by pydot."""

import re
import warnings
from collections.abc import Mapping
from itertools import product
from typing import Any

from hitless.formats.importers.attributes import build
from hitless.formats.importers.graph_ports import with_ports_swapped
from hitless.formats.topology import Topology
from hitless.model.errors import ScenarioError, quote

# pydot reads about 500 statements a second.
MAX_CHARACTERS = 2**18
MAX_EDGES = 100_000

_SKIP = r"(?>(?:\s|(?://|#)[^\n]*+|/\*.*?\*/)*)"
_START = re.compile(
    rf'{_SKIP}(?:strict\s+)?(?:di)?graph\b{_SKIP}(?:"[^"]*+"|[\w.]++)?{_SKIP}\{{',
    re.DOTALL | re.IGNORECASE,
)
_ID = re.compile(r'"(?:[^"\\]|\\.)*"|<.*>|[^:]+', re.DOTALL)
_RATE_LABEL = re.compile(r"\d+(\.\d+)? ?([MG]|[kMGT](bps|b/s|bit/s|bE))")

_Attributes = dict[str, str]


def fits(text: str) -> bool:
    return bool(_START.match(text))


def read(text: str) -> Topology:
    first, *others = _parse(text)
    graph = _Graph(first["type"].lower() == "digraph", first["strict"])
    graph.walk(first, {"node": {}, "edge": {}})
    labelled = 0
    for _, _, data in graph.edges.values():
        stated = {"capacity", "bandwidth", "bw", "speed"} & set(map(str.lower, data))
        if not stated and _RATE_LABEL.fullmatch(data.get("label", "")):
            data["capacity"] = data.pop("label")
            labelled += 1
    numbered = sum(_take_id_for_dpid(data) for data in graph.nodes.values())
    topology = build(
        [(name, _named(name, data)) for name, data in graph.nodes.items()],
        graph.edges.values(),
        graph.directed,
        ("tailport", "headport"),
    )
    topology.tally("took the label of {} for its speed", "link", labelled)
    topology.tally("took the id of {} for its dpid", "switch", numbered)
    topology.tally("left out {} after the first", "graph", len(others))
    return topology


def _parse(text: str) -> list[Mapping[str, Any]]:
    if len(text) > MAX_CHARACTERS:
        raise ScenarioError(
            f"is larger than the limit for DOT of {MAX_CHARACTERS >> 10} KiB. "
            "Convert it to GML with Graphviz's gv2gml"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydot uses names that pyparsing has deprecated.
        from pydot.dot_parser import graphparser
    from pyparsing import ParseBaseException

    graphparser.enable_packrat()  # Or else each level of subgraphs doubles the time.
    try:
        return [graph.obj_dict for graph in graphparser.parse_string(text, parse_all=True)]
    except RecursionError:
        raise ScenarioError("its subgraphs are nested too deeply. Flatten them") from None
    except ParseBaseException as error:
        raise ScenarioError(
            f"{quote(error.line.strip())} is not valid DOT. "
            "Check its brackets, and put quotes round names with hyphens or spaces",
            line=error.lineno,
        ) from None


def _take_id_for_dpid(data: _Attributes) -> bool:
    """Frenetic, and the tools that grew from it, write a switch as `[type=switch, id=7]`."""
    is_numbered = data.get("type", "").lower() == "switch" and data.get("id", "").isdecimal()
    if not is_numbered or "dpid" in map(str.lower, data):
        return False
    data["dpid"] = data.pop("id")
    return True


def _named(name: str, data: _Attributes) -> _Attributes:
    """A label names a node whose id is a mere number. Other ids are what people call them."""
    rest = dict(data)
    label = rest.pop("label", "\\N")
    if label in ("\\N", name):
        return {**rest, "label": name}
    if re.fullmatch(r"\d+", name):
        return {**rest, "label": re.sub(r"\\[nlr]", " ", label).replace("\\N", name)}
    return {**rest, "label": name, "drawn label": label}


class _Graph:
    """The nodes and edges that statements make, with defaults applied as Graphviz does."""

    def __init__(self, directed: bool, strict: bool) -> None:
        self.directed, self.strict = directed, strict
        self.nodes: dict[str, _Attributes] = {}
        self.edges: dict[object, tuple[str, str, _Attributes]] = {}
        self._made = 0
        self._members: dict[str, list[str]] = {}
        self._groups: dict[int, list[str]] = {}

    def walk(self, graph: Mapping[str, Any], outer: dict[str, _Attributes]) -> list[str]:
        """Take in a graph or subgraph, and return the nodes that it mentions."""
        defaults = {kind: dict(given) for kind, given in outer.items()}
        statements = [
            (kind, statement)
            for kind in ("nodes", "edges", "subgraphs")
            for alike in graph[kind].values()
            for statement in alike
        ]
        members: list[str] = []
        for kind, statement in sorted(statements, key=lambda each: each[1]["sequence"]):
            if kind == "subgraphs":
                members += self.walk(statement, defaults)
            elif kind == "edges":
                members += self._connect(statement, defaults)
            elif (keyword := statement["name"].lower()) in ("node", "edge", "graph"):
                defaults.get(keyword, {}).update(_attributes(statement))
            else:
                (name,), _ = self._end(statement["name"], defaults)
                self.nodes[name].update(_attributes(statement))
                members.append(name)
        if name := _unquoted(graph["name"]):  # Subgraphs with one name are one subgraph.
            members = self._members[name] = self._members.get(name, []) + members
        return list(dict.fromkeys(members))

    def _end(self, end: Any, defaults: dict[str, _Attributes]) -> tuple[list[str], str]:
        """The nodes at one end of an edge, and the port."""
        if not isinstance(end, str):
            # In a -- {b c} -- d, two edges share the group.
            if id(end) not in self._groups:
                self._groups[id(end)] = self.walk(end, defaults)
            return self._groups[id(end)], ""
        name, port, *_ = *map(_unquoted, _ID.findall(end)), "", ""
        self.nodes.setdefault(name, dict(defaults["node"]))
        return [name], port

    def _connect(self, statement: Mapping[str, Any], defaults: dict[str, _Attributes]) -> list[str]:
        (tails, tail_port), (heads, head_port) = (
            self._end(end, defaults) for end in statement["points"]
        )
        self._made += len(tails) * len(heads)
        if self._made > MAX_EDGES:
            raise ScenarioError(f"has more than the limit of {MAX_EDGES:,} edges. Split it")
        for tail, head in product(tails, heads):
            key: object = len(self.edges)
            if self.strict:  # A repeated edge is the same edge.
                key = (tail, head) if self.directed else frozenset((tail, head))
            first, _, data = self.edges.setdefault(key, (tail, head, dict(defaults["edge"])))
            ports = (tail_port, head_port) if first == tail else (head_port, tail_port)
            data |= {
                k: port for k, port in zip(("tailport", "headport"), ports, strict=True) if port
            }
            stated = _attributes(statement)
            data |= stated if first == tail else with_ports_swapped(stated)
        return tails + heads


def _attributes(statement: Mapping[str, Any]) -> _Attributes:
    found: _Attributes = {}
    for key, value in statement["attributes"].items():
        if value is not None:
            found[_unquoted(key)] = _unquoted(value)
        elif found and (last := next(reversed(found))) and found[last][-1:].isdigit():
            # pydot ends the value in `speed=10G` after its digits.
            raise ScenarioError(
                f"{quote(f'{last}={found[last]}{key}')} is not valid DOT. Put the value in quotes"
            )
    return found


def _unquoted(word: str) -> str:
    return word[1:-1].replace('\\"', '"') if word.startswith('"') else word
