"""Numbers in tables, where a point or a comma may mark decimals or group digits."""

import re
from collections.abc import Iterable

from hitless.model.errors import ScenarioError, quote

_NUMBER = re.compile(r"(\d[\d.,]*+)(\D*)")
_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    ".": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?"),
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells show to stand before decimals, if they agree on one."""
    shown = {marks[0] for cell in cells if len(marks := _marks(cell)) == 1}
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
