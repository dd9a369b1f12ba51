"""Splitting a table's text into cells, whatever separates them."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from hitless.formats.importers.table_headings import columns_of
from hitless.model.errors import ScenarioError

_SAMPLE = 2**15
_COMMENT = re.compile("#|%|//")
_RULE = re.compile(r"[-=:+|]{3}[-=:+| ]*")
# A quoted name, or a word. NetworkX's {attributes} are one word, and a unit joins the word before.
_WORD = re.compile(
    r'"([^"]*+)"|(\{.*|(?:#|//)\s.*|\S++'
    r"(?:\s++(?:[(\[][^\s)\]]*+[)\]]|[kKMGT]?b(?:ps|it/s|/s)|(?<=\d )[mu]s)(?!\S))?)"
)
# A comma between a word and a number may still be part of a list that spaces separate.
_HARMLESS = re.compile(r"\{.*|\s(?:#|//)\s.*|,\+|(?<=\s)\d+(?:,\d+)+\s*$")
_NAME = r"(?>(?:[^\s,;|]|,\+)+)"
_PLAIN_LINK = re.compile(rf"{_NAME}\s++{_NAME}\s++(?:[\d.,]++[kMG]?|\{{.*)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


def split_rows(text: str) -> tuple[str, list[Row]]:
    """The delimiter, and the rows that hold anything. A space stands for any white space."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return declared[1], _rows(text, declared[1])[1:]
    sample = text if len(text) <= _SAMPLE else text[: text.rfind("\n", 0, _SAMPLE)]
    lines = [line.strip() for line in sample.split("\n")]
    lines = [line for line in lines if line and not _COMMENT.match(line)]

    def merit(delimiter: str) -> tuple[bool, int]:
        if delimiter != " ":
            rows = [row for row in _rows(sample, delimiter) if not row.is_comment]
        else:
            plain = (x for x in lines if not re.search("[\t,;|]", _HARMLESS.sub("", x)))
            rows = _rows("\n".join(plain), " ")
        split = [row.cells for row in rows if len(row.cells) > 1]
        headed = any({"source", "target"} <= columns_of(cells).keys() for cells in split[:30])
        return headed and len(split) > 1, len(split)

    if any(" " in line for line in lines) and all(map(_PLAIN_LINK.fullmatch, lines)):
        return " ", _rows(text, " ")
    best = max("\t;,| ", key=merit)
    return best, _rows(text, best)


def _rows(text: str, delimiter: str) -> list[Row]:
    rows = _spaced(text) if delimiter == " " else _delimited(text, delimiter)
    return [row for row in rows if any(row.cells) and not _RULE.fullmatch("".join(row.cells))]


def _delimited(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise ScenarioError(
            f"is not valid CSV ({error}). Check its quotes", line=reader.line_num
        ) from None


def _words(line: str) -> list[str]:
    words = [quoted or bare for quoted, bare in _WORD.findall(line)]
    return words[:-1] if words and re.match(r"(#|//)\s", words[-1]) else words


def _spaced(text: str) -> Iterator[Row]:
    lines = [line.strip() for line in text.split("\n")]
    words = list(map(_words, lines))
    aligned = [re.split(r"\s{2,}|\t", line) for line in lines]
    filled = [n for n, line in enumerate(lines) if line and not _COMMENT.match(line)]
    # Where only the wider gaps give every row the same columns, names have spaces in them.
    widths = {len(aligned[n]) for n in filled}
    wide = len(widths) == 1 and widths != {1} and len({len(words[n]) for n in filled}) > 1
    for number, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            first, *rest = _words(line[mark.end() :]) or [""]
            yield Row(number + 1, [f"{mark[0]} {first}", *rest])
        else:
            yield Row(number + 1, (aligned if wide else words)[number])
