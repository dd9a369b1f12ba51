"""Reading a CSV of links, as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Iterator

from hitless.formats.table_headings import Column, columns_of
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import parse_duration, parse_port, parse_rate
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import link_text
from hitless.model.units import count

_NO_VALUE = ("", "-", "n/a", "na", "#n/a", "null")
_UNHEADED = {"source": Column(0), "target": Column(1), "capacity": Column(2)}
_NAME_THEM = "call them source, target and capacity"

_Rows = list[tuple[int, list[str]]]


def read_link_table(text: str) -> Topology:
    """Columns are found by their headings. Without headings: two switches, then a capacity."""
    delimiter, rows = _rows(text)
    heading, columns, rows = _headings(rows)
    rows = [(line, cells) for line, cells in rows if cells != heading]
    topology = Topology()
    for line, cells in rows:
        try:
            _add(topology, cells, columns, delimiter, len(heading))
        except ScenarioError as error:
            problem = error.problem
            if not heading and line == rows[0][0] and not any(map(_is_number, cells)):
                problem = (
                    f"{quote(delimiter.join(cells))} is no link, and no known headings. "
                    f"If they are headings, {_NAME_THEM}"
                )
            raise ScenarioError(problem, line=line) from None
    topology.notes += _left_out(heading, columns, rows, topology.edges)
    return topology


def _is_number(cell: str) -> bool:
    return cell[:1].isdigit()


def _headings(rows: _Rows) -> tuple[list[str], dict[str, Column], _Rows]:
    """The row of headings, if there is one, the columns, and the rows below it."""
    for index, (_, cells) in enumerate(rows[:10]):
        columns = columns_of(cells)
        # Switches may be called a and b, so a row that also holds a number is no heading.
        named = {"source", "target"} <= columns.keys() and not any(map(_is_number, cells))
        if named and ("capacity" in columns or cells[:2] not in (["a", "b"], ["A", "B"])):
            return cells, columns, rows[index + 1 :]
    return [], _UNHEADED, rows


def _left_out(
    heading: list[str], columns: dict[str, Column], rows: _Rows, edges: list[Edge]
) -> Iterator[str]:
    if edges and not heading and edges[0].capacity is None:
        yield f"took {link_text(edges[0][:2])} for a link. If those are headings, {_NAME_THEM}"
    used = {column.number for column in columns.values()}
    filled = {number for _, cells in rows for number, cell in enumerate(cells) if cell}
    if ignored := ["".join(heading[n : n + 1]) or n + 1 for n in sorted(filled - used)]:
        yield f"ignored {count(len(ignored), 'column')}: {listing(map(quote, ignored))}"
    unwired = sum(edge.ports is None for edge in edges)
    if unwired and columns.keys() & {"source port", "target port"}:
        yield f"left out the ports of {count(unwired, 'link')}: both must be OpenFlow port numbers"


def _rows(text: str) -> tuple[str, _Rows]:
    """The delimiter, and the numbered rows that hold anything."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    tables = {}
    for delimiter in declared[1] if declared else "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise ScenarioError(
                f"is not valid CSV ({error}). Check its quotes", line=reader.line_num
            ) from None
        kept = rows[bool(declared) :]
        tables[delimiter] = [(n, c) for n, c in kept if any(c) and not c[0].startswith("#")]
    best = max(tables, key=lambda d: sum(len(cells) > 1 for _, cells in tables[d]))
    return best, tables[best]


def _add(
    topology: Topology, cells: list[str], columns: dict[str, Column], delimiter: str, width: int
) -> None:
    def cell(name: str) -> str:
        return "".join(cells[columns[name].number :][:1]) if name in columns else ""

    def quantity(name: str) -> str | None:
        value = cell(name)
        if value.lower() in _NO_VALUE:
            return None
        # Where cells are not split by commas, a comma marks decimals. Three digits after a
        # separator could as well be thousands; the parser refuses those that keep their comma.
        if delimiter == ";" and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}\D*", value):
            raise ScenarioError(
                f"{quote(value)} is ambiguous: decimals or thousands? Leave out separators"
            )
        if not re.fullmatch(r"[1-9]\d{0,2},\d{3}\D*", value):
            value = re.sub(r"^(\d+),(\d+\D*)$", r"\1.\2", value)
        unit = cell(f"{name} unit") or columns[name].unit
        return f"{value} {unit}".strip() if value[-1].isdigit() else value

    ends = cell("source"), cell("target")
    if not all(ends):
        raise ScenarioError(
            f"{quote(delimiter.join(cells))} does not name two switches. Complete the row"
        )
    if width and any(cells[width:]):
        raise ScenarioError(
            f"{quote(delimiter.join(cells))} has more cells than there are headings. "
            f"Put quotes round a value that contains {quote(delimiter)}"
        )
    rate, delay = quantity("capacity"), quantity("delay")
    for end in ends:
        topology.nodes.setdefault(end, Node(end))
    capacity = None if rate is None else parse_rate(rate)
    seconds = None if delay is None else parse_duration(delay)
    try:
        ports = parse_port(cell("source port")), parse_port(cell("target port"))
    except ScenarioError:
        ports = None
    topology.edges.append(Edge(*ends, capacity, seconds, ports))
