"""Reading a schedule that anyone may have written."""

from collections.abc import Mapping
from typing import Any

from hitless.formats.schema import Name, Strict, validate
from hitless.model.errors import ScenarioError
from hitless.model.schedule import Action, Rounds, Update


class UpdateSpec(Strict):
    switch: Name
    flow: Name
    action: Action
    next: Name | None = None


class _ScheduleSpec(Strict):
    rounds: list[list[UpdateSpec]]


def parse_rounds(data: Any) -> Rounds:
    """The rounds of a plan in its JSON form. What else the plan claims is not read."""
    if not isinstance(data, Mapping) or "rounds" not in data:
        raise ScenarioError("'rounds' is missing. Give a plan as `hitless plan --json` prints it")
    spec = validate(_ScheduleSpec, {"rounds": data["rounds"]})
    return [[Update(u.switch, u.flow, u.action, u.next) for u in step] for step in spec.rounds]
