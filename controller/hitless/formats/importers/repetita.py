"""REPETITA's .graph and .demands files: counted tables of nodes, directed edges and demands."""

import re

from hitless.formats.topology import Demand, Edge, Node, Topology
from hitless.formats.values import parse_coordinate, parse_duration, parse_integer, parse_rate
from hitless.model.errors import ScenarioError, quote
from hitless.model.units import count

_START = re.compile(r"^(?:NODES|DEMANDS)[ \t]+\d+\s*\n[ \t]*label\s", re.MULTILINE)
_COLUMNS = {"NODES": ["label"], "EDGES": ["src", "dest", "bw"], "DEMANDS": ["src", "dest", "bw"]}

_Rows = list[tuple[int, dict[str, str]]]


def fits(text: str) -> bool:
    return bool(_START.search(text))


def read(text: str) -> Topology:
    tables = _tables(text)
    if "NODES" not in tables:
        raise ScenarioError(
            "holds REPETITA demands and no network. Import its .graph file, with this as --demands"
        )
    topology = Topology(directed=True, name_fields={("column", "label")})
    topology.notes.append("read bw as kbit/s and delay as microseconds, as REPETITA has them")
    for name, add in (("NODES", _add_node), ("EDGES", _add_edge)):
        for number, row in tables.get(name, ()):
            try:
                add(topology, row)
            except ScenarioError as error:
                raise ScenarioError(error.problem, line=number) from None
            topology.ignore("column", row)
    if demands := tables.get("DEMANDS"):
        topology.demands_left = f"left out {count(len(demands), 'demand')}"
    return topology


def read_demands(text: str) -> list[Demand]:
    demands = []
    for number, row in _tables(text).get("DEMANDS", ()):
        try:
            source, target = (parse_integer(row[end], 0, 10**9) for end in ("src", "dest"))
            demands.append(Demand(source, target, parse_rate(f"{row['bw']} kbit/s"), number))
        except ScenarioError as error:
            raise ScenarioError(error.problem, line=number) from None
    return demands


def _add_node(topology: Topology, row: dict[str, str]) -> None:
    position = None
    if "x" in row and "y" in row:
        position = parse_coordinate(row.pop("x")), parse_coordinate(row.pop("y"))
    topology.nodes[str(len(topology.nodes))] = Node(row.pop("label"), position)


def _add_edge(topology: Topology, row: dict[str, str]) -> None:
    source, target = (
        str(parse_integer(row.pop(end), 0, len(topology.nodes) - 1)) for end in ("src", "dest")
    )
    delay = parse_duration(f"{row.pop('delay')}us") if "delay" in row else None
    capacity = parse_rate(f"{row.pop('bw')} kbit/s")
    topology.edges.append(Edge(source, target, capacity, delay, name=row.get("label", "")))


def _tables(text: str) -> dict[str, _Rows]:
    tables: dict[str, _Rows] = {}
    promised: dict[str, int] = {}
    name, heading = "", list[str]()
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        if len(words) == 2 and words[0] in _COLUMNS and re.fullmatch("[0-9]{1,9}", words[1]):
            name, heading = words[0], []
            promised[name] = int(words[1])
            tables.setdefault(name, [])
        elif name and not heading:
            heading = words
            if missing := [column for column in _COLUMNS[name] if column not in heading]:
                problem = f"the headings of {name} lack {quote(missing[0])}. Add that column"
                raise ScenarioError(problem, line=number)
        elif len(words) == len(heading):
            tables[name].append((number, dict(zip(heading, words, strict=True))))
        else:
            cure = f"Give one value each for {' '.join(heading)[:200]}" if name else "Remove it"
            raise ScenarioError(f"{quote(line)} is no row of a table. {cure}", line=number)
    for name, rows in tables.items():
        if len(rows) != promised[name]:
            raise ScenarioError(
                f"{name} says {promised[name]}, but has {count(len(rows), 'row')}. "
                "Check that the file is whole, or correct the number"
            )
    return tables
