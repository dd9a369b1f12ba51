"""Numbers in tables, where a point or a comma may mark decimals or group digits."""

import re

from hitless.model.errors import ScenarioError, quote

_NUMBER = re.compile(r"(\d[\d.,]*+)(\D*)")
_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    ".": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?"),
}


def decimal_mark(cells: list[str], separators: str) -> str | None:
    """The mark that the cells show to stand before decimals, if they agree on one.

    Beside a plain 100, the last zero of 10,000 would not be written if it were a decimal. That
    counts for these `separators`.
    """
    shown = {marks[0] for cell in cells if len(marks := _marks(cell)) == 1}
    if not shown and any(cell.isdigit() for cell in cells):
        rounded = (cell for cell in cells if _EITHER.fullmatch(cell) and cell.endswith("0"))
        shown = {"." if "," in cell else "," for cell in rounded if cell[-4] in separators}
    return shown.pop() if len(shown) == 1 else None


def is_ambiguous(cell: str) -> bool:
    """Whether the cell, taken alone, could be either of two numbers, as 1,500 can."""
    found = _NUMBER.fullmatch(cell)
    return bool(found and _EITHER.fullmatch(found[1]))


def plain_number(cell: str, mark: str | None) -> str:
    """The cell with no grouping and a decimal point. `mark` settles an ambiguous one."""
    if not is_ambiguous(cell):
        mark = next(iter(_marks(cell)), None)
    elif not mark:
        raise ScenarioError(
            f"{quote(cell)} is ambiguous: decimals or thousands? Leave out separators"
        )
    if not mark or not (found := _NUMBER.fullmatch(_GAP.sub("", cell))):
        return cell
    return found[1].replace("," if mark == "." else ".", "").replace(",", ".") + found[2]


def _marks(cell: str) -> list[str]:
    found = _NUMBER.fullmatch(_GAP.sub("", cell))
    return [mark for mark, form in _WITH_MARK.items() if found and form.fullmatch(found[1])]
