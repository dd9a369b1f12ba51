"""Reading a CSV of links, as a spreadsheet saves it."""

import csv
import io
import re
from typing import NamedTuple

from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import parse_duration, parse_rate
from hitless.model.errors import ScenarioError, quote

_NOUN = r"(?:switch|node|site|end|router|device|city)"
_HEADINGS = {
    "source": rf"(?:source|src|from|a|start){_NOUN}?|{_NOUN}[a1]",
    "target": rf"(?:target|dst|dest|destination|to|b|z){_NOUN}?|{_NOUN}[bz2]|end",
    "capacity": r"(?:link)?(?:capacity|bandwidth|bw|speed|rate)(?:in)?(?P<unit>[kmgt]?b.*|[kmgt])?"
    r"|(?P<bare>[kmgt]b(?:ps|its?))",
    "delay": r"(?:delay|latency)(?:in)?(?P<unit>ms|us|s)?",
}
_NO_VALUE = ("", "-", "n/a", "na", "#n/a", "null")


class _Column(NamedTuple):
    number: int
    unit: str = ""


def read_link_table(text: str) -> Topology:
    """Columns are found by their headings. Without headings: two switches, then a capacity."""
    delimiter, rows = _rows(text)
    for index, (_, cells) in enumerate(rows[:10]):
        columns = _columns(cells)
        # Switches may be called a and b, so a row that also holds a number is no heading.
        named = {"source", "target"} <= columns.keys() and not any(c[:1].isdigit() for c in cells)
        if named and ("capacity" in columns or cells[:2] not in (["a", "b"], ["A", "B"])):
            heading, rows = cells, rows[index + 1 :]
            break
    else:
        heading, columns = [], {"source": _Column(0), "target": _Column(1), "capacity": _Column(2)}
    topology = Topology()
    for line, cells in rows:
        try:
            if cells != heading:
                _add(topology, cells, columns, delimiter, len(heading))
        except ScenarioError as error:
            hint = (
                ""
                if heading
                else ". If the table has headings, call them source, target and capacity"
            )
            raise ScenarioError(error.problem + hint, line=line) from None
    return topology


def _rows(text: str) -> tuple[str, list[tuple[int, list[str]]]]:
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


def _columns(cells: list[str]) -> dict[str, _Column]:
    found: dict[str, _Column] = {}
    for number, cell in enumerate(cells):
        word = re.sub(r"[^a-z0-9]", "", cell.lower())
        for name, pattern in _HEADINGS.items():
            if match := re.fullmatch(pattern, word):
                unit = next(filter(None, match.groups()), "")
                if name == "capacity" and unit:
                    in_bytes = re.search(r"[kKMGT]B(?!(?i:it))(?!PS)|(?i:byte)", cell)
                    unit = unit[0].strip("b") + ("B/s" if in_bytes else "bit/s")
                found.setdefault(name, _Column(number, unit))
    return found


def _add(
    topology: Topology, cells: list[str], columns: dict[str, _Column], delimiter: str, width: int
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
        return f"{value} {columns[name].unit}".strip() if value[-1].isdigit() else value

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
    topology.edges.append(Edge(*ends, capacity, None if delay is None else parse_duration(delay)))
