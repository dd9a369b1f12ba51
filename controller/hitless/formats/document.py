"""YAML and JSON as plain data, within limits, with line numbers for errors.

Every YAML scalar stays text. The field that receives it decides what it means, so `no` is a
name and `00:00:00:00:00:01` an address.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import yaml

from hitless.formats.text import FilePath, read_text, reading
from hitless.model.errors import Place, ScenarioError, quote

MAX_DEPTH = 32
MAX_VALUES = 4_000_000
MAX_ALIASED_VALUES = 500_000

_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_TOO_DEEP = f"nesting is deeper than the limit of {MAX_DEPTH}. Flatten it"
_TOO_MANY = f"holds more than the limit of {MAX_VALUES:,} values. Split it"
_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_COMMENT = r"//[^\n]*+|/\*.*?(?:\*/|\Z)"
_STRING = r'"(?>(?:[^"\\\n]|\\.)*)"?'
_GAP = rf"(?>(?:\s|{_COMMENT})*)"
_JSON_START = re.compile(rf'{_GAP}(?:\{{{_GAP}["}}]|\[{_GAP}[]{{])', re.DOTALL)


@contextmanager
def open_document(path: FilePath) -> Iterator[Any]:
    """Yield the file's data. An error raised inside gains the file's name and line."""
    text = read_text(path)
    with reading(path), document(text) as data:
        yield data


@contextmanager
def document(text: str) -> Iterator[Any]:
    """Yield the text's data. An error raised inside gains its line."""
    data, text = _parse(text)
    try:
        yield data
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.place, "", _line(text, error.place)) from None


def looks_like_json(text: str) -> bool:
    return bool(_JSON_START.match(text))


def parse_json(text: str | bytes) -> Any:
    """Strict JSON: no repeated keys, and no more values or nesting than the limits."""
    try:
        text = text if isinstance(text, str) else text.decode(json.detect_encoding(text))
        if text.count(",") + text.count("[") + text.count("{") > MAX_VALUES:
            raise ScenarioError(_TOO_MANY)
        data = json.loads(text, object_pairs_hook=_unique)
    except RecursionError:
        raise ScenarioError(_TOO_DEEP) from None
    except ScenarioError:
        raise
    except ValueError as error:
        raise ScenarioError(f"is not valid JSON ({error}). Correct it there") from None
    level = [data]
    for _ in range(MAX_DEPTH + 1):
        inner = (v.values() if type(v) is dict else v for v in level if type(v) in (dict, list))
        level = [value for values in inner for value in values if type(value) in (dict, list)]
    if level:
        raise ScenarioError(_TOO_DEEP)
    return data


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ScenarioError(_repeated(key))
        found[key] = value
    return found


def _repeated(key: str) -> str:
    return f"the key {quote(key)} is repeated. Remove or rename one of them"


def _parse(text: str) -> tuple[Any, str]:
    """The data, and the text that gave it, which has the same lines."""
    if text.count(",") + text.count("\n") > MAX_VALUES:
        raise ScenarioError(_TOO_MANY)
    if not looks_like_json(text):
        return _parse_yaml(text), text
    try:
        return parse_json(text), text
    except ScenarioError as error:
        if "limit" in error.problem:
            raise
    text = _blank(r",(?=\s*+[]}])", _blank(rf"(?<![:\w])(?:{_COMMENT})", text))
    try:
        return parse_json(text), text
    except ScenarioError as error:
        problem, line = error.problem, getattr(error.__context__, "lineno", 0)
    # It may be YAML in flow style. That parser also names the line of a repeated key.
    try:
        return _parse_yaml(text), text
    except ScenarioError as error:
        if line and "valid YAML" in error.problem:
            raise ScenarioError(problem, line=line) from None
        raise


def _blank(pattern: str, text: str) -> str:
    """Remove what JSON does not allow but people type, outside strings, keeping the lines."""
    found = re.compile(f"({_STRING})|{pattern}", re.DOTALL)
    return found.sub(lambda part: part[1] or "\n" * part[0].count("\n") or " ", text)


def _parse_yaml(text: str) -> Any:
    try:
        return _Builder().build(text)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 0
        if foreign := re.search(r"^[ \t]*(//|/\*)", text, re.MULTILINE):
            problem = f"{quote(foreign[1])} does not start a comment in YAML. Use #"
            raise ScenarioError(problem, line=text.count("\n", 0, foreign.start()) + 1) from None
        shown = "".join(text.split("\n")[line - 1 : line])
        cure = "Indent with spaces, not tabs" if "\t" in shown else "Check its brackets and indent"
        problem = f"{quote(shown.strip())} is not valid YAML ({error.problem}). {cure}"
        raise ScenarioError(problem, line=line) from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise ScenarioError("holds a control character. Remove it", line=line) from None


@dataclass(slots=True)
class _Open:
    """A list or mapping whose end has not been read yet."""

    value: Any
    anchor: str | None = None
    values_before: int = 0
    key: str | None = None
    merged: list[Any] = field(default_factory=list)


class _Builder:
    """Builds data from parser events, which keeps depth and aliases countable as they come."""

    def __init__(self) -> None:
        self.stack = [_Open([])]
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = self.aliased = 0

    def build(self, text: str) -> Any:
        events: Iterator[Any] = yaml.parse(text, _Parser)
        for event in events:
            try:
                self._take(event)
            except ScenarioError as error:
                raise ScenarioError(error.problem, line=event.start_mark.line + 1) from None
        documents = [document for document in self.stack[0].value if document != ""]
        if len(documents) > 1:
            raise ScenarioError("holds several YAML documents. Remove the '---' between them")
        return documents[0] if documents else None

    def _take(self, event: Any) -> None:
        kind = type(event)
        if kind is yaml.ScalarEvent:
            if event.anchor:
                self.anchors[event.anchor] = event.value, 1
            absent = self.stack[-1].key is not None and not event.style and event.value in _NULLS
            self._add(None if absent else event.value)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            if len(self.stack) > MAX_DEPTH:
                raise ScenarioError(_TOO_DEEP)
            empty: Any = {} if kind is yaml.MappingStartEvent else []
            self.stack.append(_Open(empty, event.anchor, self.values))
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            self._close(self.stack.pop())
        elif kind is yaml.AliasEvent:
            self._alias(event.anchor)

    def _close(self, done: _Open) -> None:
        for other in done.merged:
            if not isinstance(other, dict):
                raise ScenarioError(f"'<<' merges mappings, not {quote(other)}. Name a mapping")
            for key, value in other.items():
                done.value.setdefault(key, value)
        if done.anchor:
            self.anchors[done.anchor] = done.value, self.values - done.values_before + 1
        self._add(done.value)

    def _alias(self, anchor: str) -> None:
        if anchor not in self.anchors:
            raise ScenarioError(f"the alias {quote(anchor)} has no anchor. Define it further up")
        value, size = self.anchors[anchor]
        self.values += size
        self.aliased += size
        if self.aliased > MAX_ALIASED_VALUES:
            raise ScenarioError(
                f"aliases expand past the limit of {MAX_ALIASED_VALUES:,} values. Use fewer"
            )
        self._add(value)

    def _add(self, value: Any) -> None:
        self.values += 1
        if self.values > MAX_VALUES:
            raise ScenarioError(_TOO_MANY)
        top = self.stack[-1]
        if type(top.value) is list:
            top.value.append(value)
        elif top.key is None:
            if not isinstance(value, str):
                raise ScenarioError(f"the key {quote(value)} is not text. Put it in quotes")
            if value in top.value:
                raise ScenarioError(_repeated(value))
            top.key = value
        else:
            if top.key == "<<":
                top.merged += value if isinstance(value, list) else [value]
            else:
                top.value[top.key] = value
            top.key = None


def _line(text: str, place: Place) -> int:
    """The line of the value at `place`, or of the nearest value that encloses it."""
    try:
        node = yaml.compose(text, _Parser)
    except yaml.YAMLError:
        return 0
    line: int = node.start_mark.line if node else 0
    for step in place:
        if isinstance(node, yaml.MappingNode):
            found = [pair for pair in node.value if str(pair[0].value).strip() == step]
        elif isinstance(node, yaml.SequenceNode) and isinstance(step, int):
            found = [(item, item) for item in node.value[step : step + 1]]
        else:
            break
        if not found:
            break
        line, node = found[-1][0].start_mark.line, found[-1][1]
    return line + 1
