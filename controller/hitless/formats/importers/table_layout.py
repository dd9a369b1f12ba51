"""Finding the links in a table, among its titles, headings, units, totals and footnotes."""

import re
from collections import Counter
from typing import NamedTuple

from hitless.formats.importers.table_headings import Column, columns_of, unit_in
from hitless.formats.importers.table_rows import Row
from hitless.model.errors import ScenarioError, quote

QUANTITIES = ("capacity", "delay")

_MOST_TITLES = 30
_UNHEADED = {"source": Column(0), "target": Column(1), "capacity": Column(2)}
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|average|mean|count|合计|合計|итого)"
    r"(?: capacity| bandwidth| links| ?\(.*)?\W*$",
    re.IGNORECASE,
)
_TITLE_UNIT = re.compile(r"(?:\bin |\()([kmgt]b(?:ps|it/s|/s))", re.IGNORECASE)


class Layout(NamedTuple):
    heading: list[str]
    columns: dict[str, Column]
    links: list[Row]
    skipped: list[Row]
    notes: list[str]

    def cell(self, row: Row, role: str) -> str:
        column = self.columns.get(role)
        return "".join(row.cells[column.number : column.number + 1]) if column else ""

    def ends(self, row: Row) -> tuple[str, str]:
        return self.cell(row, "source"), self.cell(row, "target")


def find_layout(rows: list[Row]) -> Layout:
    """Columns are found by their headings. Without headings: two switches, then a capacity."""
    table, titles, body = _headed(rows)
    # A comment starts with its mark and a space. '#3' and '#N/A' may have been meant as cells.
    table.skipped.extend(row for row in titles if not row.is_comment)
    table.skipped.extend(
        row for row in body if re.match(r"#\w", row.cells[0]) and all(table.ends(row))
    )
    body = [row for row in body if not row.is_comment and row.cells != table.heading]
    if table.heading and body and _take_units(table, body[0]):
        del body[0]
    _take_title_unit(table, titles)
    degree = Counter(end for row in body if all(ends := table.ends(row)) for end in set(ends))
    for index, row in enumerate(body):
        aside = _is_total(table, row, degree, row is body[-1]) or _is_text(table, row, degree)
        aside = aside or (index == 0 and _is_size(table, body))
        (table.skipped if aside else table.links).append(row)
    return table


def _headed(rows: list[Row]) -> tuple[Layout, list[Row], list[Row]]:
    """An empty layout, and the rows above and below the headings."""
    for index, row in enumerate(rows[:_MOST_TITLES]):
        cells, below = row.cells, rows[index + 1 :]
        columns = columns_of(cells)
        if not {"source", "target"} <= columns.keys() or any(c[:1].isdigit() for c in cells):
            continue
        table = Layout(cells, columns, [], [], [])
        others = [other for other in below if other.cells != cells and not other.is_comment]
        if others and (row.is_comment or len(cells) > 3):
            # Prose can hold 'from' and 'to' too, but it does not line up with the rows.
            width = max(len(other.cells) for other in others)
            last = max(columns[end].number for end in ("source", "target"))
            if last >= width or (row.is_comment and len(cells) != width):
                continue
        if len(columns) == 2:
            # Switches may be called a and b, or node1 and node2.
            ends = set(table.ends(row))
            if cells[:2] in (["a", "b"], ["A", "B"]) or any(ends & {*o.cells} for o in others):
                continue
            if not {end.lower() for end in ends} & {"source", "src", "from"}:
                table.notes.append(f"took line {row.line}, {quote(cells)}, for headings")
        return table, rows[:index], below
    return Layout([], dict(_UNHEADED), [], [], []), [], rows


def _take_units(table: Layout, row: Row) -> bool:
    """Read a row of units under the headings, if it is one."""
    units = {role: unit for role in QUANTITIES if (unit := unit_in(table.cell(row, role), role))}
    for role, unit in units.items():
        if table.columns[role].unit not in ("", unit):
            raise ScenarioError(
                f"the unit {quote(table.cell(row, role))} differs from its heading's. Remove one",
                line=row.line,
            )
        table.columns[role] = table.columns[role]._replace(unit=unit)
    return bool(units)


def _take_title_unit(table: Layout, titles: list[Row]) -> None:
    column = table.columns.get("capacity")
    for row in titles:
        if column and not column.unit and (found := _TITLE_UNIT.search(" ".join(row.cells))):
            table.columns["capacity"] = column._replace(unit=unit_in(found[1], "capacity"))
            table.notes.append(f"took the unit {found[1]} from line {row.line}")
            return


def _is_total(table: Layout, row: Row, degree: Counter[str], last: bool) -> bool:
    """A switch may be called Total too, but then it is linked to a switch of another row."""
    ends = table.ends(row)
    if not any(ends):
        return last or any(map(_TOTAL.match, row.cells))
    if not all(ends):
        return any(map(_TOTAL.match, row.cells))
    return any(map(_TOTAL.match, ends)) and all(degree[e] == 1 or _TOTAL.match(e) for e in ends)


def _is_text(table: Layout, row: Row, degree: Counter[str]) -> bool:
    """A title or footnote: one cell, with no word that names a switch at its start."""
    filled = list(filter(None, row.cells))
    if len(filled) > 1 or not degree or filled[0] in degree or filled[0].split()[0] in degree:
        return False
    return " " in filled[0] or not table.links


def _is_size(table: Layout, body: list[Row]) -> bool:
    """Edge lists often start with their numbers of nodes and of edges."""
    if table.heading or body[0].cells[1:] != [str(len(body) - 1)]:
        return False
    return body[0].cells[0] == str(len({end for row in body[1:] for end in table.ends(row)}))
