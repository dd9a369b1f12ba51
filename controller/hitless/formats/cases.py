"""Cases for an experiment: JSON Lines with a `name` and a `scenario` each, or scenario files."""

import json
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from hitless.formats.document import document, open_document
from hitless.formats.text import read_lines
from hitless.model.errors import ScenarioError


class Case(NamedTuple):
    """It is not parsed yet, so that a bad one spoils no other."""

    source: str
    line: int = 0
    text: str = ""
    """Empty for a case that is a whole file."""

    @property
    def place(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source

    def read(self) -> tuple[str, Any]:
        """Its name, and its scenario as plain data."""
        with document(self.text) if self.text else open_document(self.source) as data:
            if not isinstance(data, Mapping):
                raise ScenarioError('is not a case. Write it as {"name": …, "scenario": …}')
        return str(data.get("name") or self.place), data.get("scenario", data)


def cases_in(source: str) -> Iterator[Case]:
    has_lines = source == "-" or PurePath(source).suffix.lower() in (".jsonl", ".ndjson")
    is_first = source != "-"
    for number, line in enumerate(read_lines(source), 1):
        if not (text := line.strip()) or text.startswith(("#", "//", "```")):
            continue
        if is_first and text.startswith("["):
            yield from _listed(source)
            return
        is_first = False
        has_lines = has_lines or (text[0] + text[-1] == "{}" and '"scenario"' in text)
        if not has_lines:
            yield Case(source)
            return
        yield Case(source, number, text)


def _listed(source: str) -> list[Case]:
    """From a file that is one JSON list. A case's place is then its number."""
    with open_document(source) as data:
        return [Case(source, number, json.dumps(own)) for number, own in enumerate(data, 1)]
