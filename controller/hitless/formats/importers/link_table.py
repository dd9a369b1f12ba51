"""A table of links: CSV as a spreadsheet saves it, or an edge list."""

import ast
import re
import unicodedata
from collections.abc import Iterator

from hitless.formats.importers.attributes import build, read_delay, read_ports
from hitless.formats.importers.table_headings import name_column
from hitless.formats.importers.table_layout import QUANTITIES, Layout, find_layout
from hitless.formats.importers.table_numbers import decimal_mark, is_ambiguous, plain_number
from hitless.formats.importers.table_rows import Row, split_rows
from hitless.formats.topology import Edge, Node, Topology, UnknownFormat
from hitless.formats.values import parse_dpid, parse_rate
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import link_text
from hitless.model.units import count

_NO_VALUE = ("", "-", "n/a", "na", "#n/a", "null")
# Words that show lines of a few words to be some other language: `key: 1`, `x = 1`, `*Edges 9`.
_SYNTAX = re.compile(r".*:|[-=<>]+|\*.*")
_NAME_THEM = "call them source, target and capacity"


def read(text: str) -> Topology:
    delimiter, rows = split_rows(text)
    table = find_layout(rows)
    if not table.heading and table.links and table.cell(table.links[0], "capacity")[:1] == "{":
        return _with_attributes(table)
    reader = _Reader(table, delimiter)
    for row in table.links:
        try:
            reader.add(row)
        except ScenarioError as error:
            numeric = table.cell(row, "capacity").lstrip("-+.")[:1].isdigit()
            if (
                table.heading
                or (numeric and not reader.foreign(row))
                or any(edge.capacity for edge in reader.topology.edges)
            ):
                raise ScenarioError(error.problem, line=row.line) from None
            raise UnknownFormat(
                f"{quote(delimiter.join(row.cells))} is no link, and no known headings. "
                f"If they are headings, {_NAME_THEM}",
                line=row.line,
            ) from None
    topology = reader.topology
    topology.notes += _remarks(table, delimiter, topology.edges)
    used = {column.number for column in table.columns.values()}
    filled = {number for row in table.links for number, cell in enumerate(row.cells) if cell}
    topology.ignore(
        "column", ("".join(table.heading[n : n + 1]) or n + 1 for n in sorted(filled - used))
    )
    return topology


def _with_attributes(table: Layout) -> Topology:
    """NetworkX's edge list, with a Python dictionary after each pair."""
    edges = []
    for row in table.links:
        try:
            source, target, *rest = row.cells
            data = dict(ast.literal_eval(",".join(rest)[:10_000] or "{}"))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            raise ScenarioError(
                f"{quote(' '.join(row.cells))} is no link. Write it as a b {{'capacity': 10}}",
                line=row.line,
            ) from None
        edges.append((source, target, data))
    names = dict.fromkeys(end for edge in edges for end in edge[:2])
    topology = build([(name, {}) for name in names], edges, directed=None)
    topology.notes += _remarks(table, " ", [])
    return topology


def _remarks(table: Layout, delimiter: str, edges: list[Edge]) -> Iterator[str]:
    yield from table.notes
    if table.skipped:
        shown = (
            f"line {row.line} ({quote(' '.join(filter(None, row.cells)))})"
            for row in sorted(table.skipped)
        )
        yield f"skipped {count(len(table.skipped), 'row')} with no link: {listing(shown)}"
    if edges and not table.heading:
        if edges[0].capacity is None:
            yield f"took {link_text(edges[0][:2])} for a link. If those are headings, {_NAME_THEM}"
        if delimiter == " " and any(edge.capacity for edge in edges):
            yield "took the third column for capacity, in Mbit/s unless it gives a unit"


class _Reader:
    def __init__(self, table: Layout, delimiter: str) -> None:
        self.table, self.delimiter, self.topology = table, delimiter, Topology(directed=None)
        self.name = name_column(table.heading, table.columns)
        if self.name is not None:
            self.topology.name_fields.add(("column", table.heading[self.name]))
        # Only where commas are kept free for decimals is a point in doubt.
        self.doubtful = ",." if delimiter == ";" else ","
        self.marks = {
            role: decimal_mark([table.cell(row, role) for row in table.links], self.doubtful)
            for role in QUANTITIES
        }

    def foreign(self, row: Row) -> bool:
        bare = self.delimiter == " " and not self.table.heading
        return bare and any(map(_SYNTAX.fullmatch, self.table.ends(row)))

    def add(self, row: Row) -> None:
        table, topology, ends = self.table, self.topology, self.table.ends(row)
        shown = quote(self.delimiter.join(row.cells))
        if not all(ends) or self.foreign(row):
            raise ScenarioError(f"{shown} does not name two switches. Complete the row")
        if table.heading and any(row.cells[len(table.heading) :]):
            raise ScenarioError(
                f"{shown} has more cells than there are headings. "
                f"Put quotes round a value that contains {quote(self.delimiter)}"
            )
        for role, end in zip(("source", "target"), ends, strict=True):
            self._add_node(end, table.cell(row, f"{role} dpid"))
        rate, delay = (self._quantity(row, role) for role in QUANTITIES)
        ports = table.cell(row, "source port"), table.cell(row, "target port")
        topology.edges.append(
            Edge(
                *ends,
                None if rate is None else parse_rate(rate),
                None if delay is None else read_delay(topology, delay),
                read_ports(topology, *ports),
                "" if self.name is None else "".join(row.cells[self.name : self.name + 1]),
                ports,
            )
        )

    def _add_node(self, name: str, stated: str) -> None:
        known = self.topology.nodes.get(name, Node(name))
        dpid = parse_dpid(stated) if stated else known.dpid
        if known.dpid not in (None, dpid):
            raise ScenarioError(
                f"{quote(name)} has the dpid {quote(stated)} here, and another above. Correct one"
            )
        self.topology.nodes[name] = Node(name, dpid=dpid)

    def _quantity(self, row: Row, role: str) -> str | None:
        cell, mark = unicodedata.normalize("NFKC", self.table.cell(row, role)), self.marks[role]
        if cell.lower() in _NO_VALUE:
            return None
        if is_ambiguous(cell):
            if "." in cell and "." not in self.doubtful and mark != ",":
                mark = "."
            elif mark:
                note = f"took {quote(mark)} for the decimal mark in {{}}, going by the other cells"
                self.topology.tally(note, "cell")
        value = plain_number(cell, mark)
        unit = self.table.cell(row, f"{role} unit") or self.table.columns[role].unit
        return f"{value} {unit}".strip() if value[-1].isdigit() else value
