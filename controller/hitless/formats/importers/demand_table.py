"""A traffic matrix as a table: a list of pairs, or a square with a row for each source."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from hitless.formats.importers.table_headings import columns_of, unit_in
from hitless.formats.importers.table_numbers import decimal_mark, is_ambiguous, plain_number
from hitless.formats.importers.table_rows import Row, split_rows
from hitless.formats.topology import Demand
from hitless.formats.values import parse_rate
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.units import count

_RATE = re.compile(r"(?:demand|traffic|volume|load|value|amount)s?", re.IGNORECASE)
_UNIT = re.compile(r"\b(?:[kmgt](?:b|bits?|bytes?)|bits?|bytes?)(?:ps|/s)\b|\bbps\b", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum):?", re.IGNORECASE)
_NOTHING = ("", "-", "–", "—")
_UNKNOWN = ("n/a", "na", "#n/a", "null")
_SHAPES = "Give the columns source, target and demand, or a square with the same names on two sides"


class _Cell(NamedTuple):
    source: str
    target: str
    text: str
    unit: str
    line: int


def read(text: str, report: Callable[[str], None]) -> list[Demand]:
    delimiter, rows = split_rows(text)
    top, cells = _as_square(rows) or _as_list(rows)
    used = {cell.line for cell in cells} | {row.line for row in rows[top : top + 1]}
    if skipped := [f"line {row.line}" for row in rows if row.line not in used]:
        report(f"skipped {count(len(skipped), 'row')} with no demand: {listing(skipped)}")
    above = (cell for row in rows[: top + 1] for cell in row.cells)
    stated = next((unit_in(found[0], "capacity") for c in above if (found := _UNIT.search(c))), "")
    if unknown := [f"line {cell.line}" for cell in cells if cell.text.lower() in _UNKNOWN]:
        report(f"left out {count(len(unknown), 'demand')} with no value: {listing(unknown)}")
    cells = [cell for cell in cells if cell.text.lower() not in _NOTHING + _UNKNOWN]
    texts = [unicodedata.normalize("NFKC", cell.text) for cell in cells]
    # Only where commas are kept free for decimals is a point in doubt.
    mark = decimal_mark(texts, ",." if delimiter == ";" else ",")
    demands, bare = [], False
    for cell, value in zip(cells, texts, strict=True):
        point = is_ambiguous(value) and "." in value and delimiter != ";" and mark != ","
        try:
            value = plain_number(value, "." if point else mark)
            unit = (cell.unit or stated) if value[-1].isdigit() else ""
            bare = bare or (value[-1].isdigit() and not unit)
            rate = parse_rate(f"{value} {unit}".strip())
        except ScenarioError as error:
            raise ScenarioError(error.problem, line=cell.line) from None
        demands.append(Demand(cell.source, cell.target, rate, cell.line))
    if bare:
        report("took the demands for Mbit/s: no unit is given")
    return demands


def _as_square(rows: list[Row]) -> tuple[int, list[_Cell]] | None:
    """The heading's place and the cells, if rows below some row start with the names in it."""
    for top, heading in enumerate(rows[:30]):
        names = [cell for cell in heading.cells[1:] if cell and not _TOTAL.fullmatch(cell)]
        body = [row for row in rows[top + 1 :] if _has_data(row, 0)]
        starts = [row.cells[0] for row in body]
        # In a list, the same switch starts many rows, and the third cell names none.
        shared = len({*map(str.casefold, names)} & {*map(str.casefold, starts)})
        if 2 * shared <= len(names) or len(set(starts)) < len(starts) or _columns(heading):
            continue
        cells = heading.cells
        if len(cells) == 3 and cells[0].isdigit() and all(len(row.cells) == 3 for row in body):
            continue  # A list whose switches go by number.
        if cells[0] in starts:
            if any(len(row.cells) <= len(cells) for row in body):
                continue
            cells = ["", *cells]  # It has no corner, as where spaces separate.
        found = []
        for row in body:
            if len(row.cells) < len(cells) - cells[1:].count("") or any(row.cells[len(cells) :]):
                raise ScenarioError(
                    f"the row of {quote(row.cells[0])} has {count(len(row.cells), 'cell')}, and "
                    f"the heading has {len(cells)}. Give one for each, and 0 for no traffic",
                    line=row.line,
                )
            found += [
                _Cell(row.cells[0], target, text, "", row.line)
                for target, text in zip(cells[1:], row.cells[1:], strict=False)
                if (target or text) and not _TOTAL.fullmatch(target)
            ]
        return top, found
    return None


def _as_list(rows: list[Row]) -> tuple[int, list[_Cell]]:
    headings = ((top, roles) for top, row in enumerate(rows[:30]) if (roles := _columns(row)))
    top, (source, target, rate, unit, units) = next(headings, (-1, (0, 1, 2, "", None)))
    width = len(rows[top].cells) if top >= 0 else 3
    found = []
    for row in rows[top + 1 :]:
        if not _has_data(row, source) or (top >= 0 and row.cells == rows[top].cells):
            continue
        cells = row.cells + [""] * (width - len(row.cells))
        if not (cells[source] or cells[target]) and unit_in(cells[rate], "capacity"):
            unit = unit_in(cells[rate], "capacity")
        elif not (cells[source] and cells[target] and cells[rate]) or any(cells[width:]):
            problem = f"{quote(' '.join(row.cells))} is no demand. {_SHAPES}"
            raise ScenarioError(problem, line=row.line)
        else:
            own = "" if units is None else cells[units]
            found.append(_Cell(cells[source], cells[target], cells[rate], own or unit, row.line))
    if top < 0 and found and not any(character.isdigit() for character in found[0].text):
        raise ScenarioError(f"these headings are not known. {_SHAPES}", line=found[0].line)
    return top, found


def _columns(row: Row) -> tuple[int, int, int, str, int | None] | None:
    """A list's columns of source, target and rate, the rate's unit, and any column of units."""
    cells = [_RATE.sub("rate", cell).replace("rate rate", "rate") for cell in row.cells]
    found = columns_of(cells)
    if not {"source", "target", "capacity"} <= found.keys():
        return None
    rate, units = found["capacity"], found.get("capacity unit")
    ends = found["source"].number, found["target"].number
    return *ends, rate.number, rate.unit, None if units is None else units.number


def _has_data(row: Row, first: int) -> bool:
    """Not a comment, a total, or a lone remark."""
    filled = [cell for cell in row.cells if cell]
    if row.is_comment or any(map(_TOTAL.fullmatch, row.cells[: first + 1])):
        return False
    return len(filled) > 1 or bool(unit_in(filled[0], "capacity") and not row.cells[first])
