"""Reading a schedule that anyone may have written."""

from collections.abc import Mapping
from typing import Any

from hitless.formats.document import open_document
from hitless.formats.schema import Name, Strict, validate
from hitless.formats.text import FilePath
from hitless.model.errors import ScenarioError
from hitless.model.schedule import Action, Rounds, Update


class UpdateSpec(Strict):
    example = "{switch: a, flow: f, action: change, next: b}"
    switch: Name
    flow: Name
    action: Action
    next: Name | None = None


class _ScheduleSpec(Strict):
    rounds: list[list[UpdateSpec]]


def parse_rounds(data: Any) -> Rounds:
    """From a list of rounds, or a plan in its JSON form. What else a plan claims is not read."""
    if isinstance(data, list | tuple):
        data = {"rounds": [list(map(_as_mapping, own)) if _is_list(own) else own for own in data]}
    if not isinstance(data, Mapping) or "rounds" not in data:
        raise ScenarioError("'rounds' is missing. Give a plan as `hitless plan --json` prints it")
    return to_rounds(validate(_ScheduleSpec, {"rounds": data["rounds"]}).rounds)


def read_rounds(path: FilePath) -> Rounds:
    with open_document(path) as data:
        return parse_rounds(data)


def to_rounds(specs: list[list[UpdateSpec]]) -> Rounds:
    return [[Update(u.switch, u.flow, u.action, u.next) for u in step] for step in specs]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset)


def _as_mapping(update: object) -> object:
    return update._asdict() if isinstance(update, Update) else update
