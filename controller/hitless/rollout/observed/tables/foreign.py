"""Other applications' rules on one switch, and which of them would take a flow's packets."""

from typing import NamedTuple

from hitless.model.match import Match
from hitless.rollout.rules.entries import Action, Key, Rule

_Shape = tuple[tuple[str, int], ...]
_Values = tuple[int, ...]
_ANY_PORT = 0xFFFFFFFF


class ForeignRule(NamedTuple):
    priority: int
    match: Match
    """It may test fields that no flow can, such as `in_port`."""
    cookie: int = 0
    port: Action | None = None
    """What it does, if one of our rules could do the same."""


class ForeignRules:
    """Rules are grouped by the bits they test, so a search does not grow with their number."""

    def __init__(self) -> None:
        self._groups: dict[_Shape, dict[_Values, list[ForeignRule]]] = {}
        self._views: dict[tuple[_Shape, _Values], dict[_Values, ForeignRule]] = {}
        self.digest = 0
        """The same for the same rules, in any order."""
        self.count = 0
        """How many there are, with those too low to matter, which are not kept."""

    def __bool__(self) -> bool:
        return bool(self._groups)

    def add(self, rule: ForeignRule) -> None:
        shape, values = _split(rule.match)
        self._groups.setdefault(shape, {}).setdefault(values, []).append(rule)
        self.digest += hash(rule)

    def at(self, rule: Key) -> ForeignRule | None:
        """The one with this very priority and match, which an ADD would replace."""
        if not isinstance(rule, Rule):
            return None
        shape, values = _split(rule[1])
        same = self._groups.get(shape, {}).get(values, ())
        return next((other for other in same if other.priority == rule[0]), None)

    def capturing(self, rule: Rule, in_port: int, action: Action) -> ForeignRule | None:
        """One that takes all of the rule's packets, and does something else with them."""
        fields = _fields(rule[1], in_port)
        found: list[ForeignRule] = []
        for shape, group in self._groups.items():
            if all(fields.get(name, (0, 0))[1] & mask == mask for name, mask in shape):
                found += group.get(tuple(fields[name][0] & mask for name, mask in shape), ())
        top = max(found, key=lambda other: other.priority, default=None)
        return top if top and top.priority >= rule[0] and top.port != action else None

    def overlapping(self, rule: Rule, in_port: int, action: Action) -> ForeignRule | None:
        """One that may take some of the rule's packets."""
        fields = _fields(rule[1], in_port)
        for shape in self._groups:
            own = [fields.get(name, (0, 0)) for name, _ in shape]
            shared = tuple(mask & tested for (_, mask), (_, tested) in zip(shape, own, strict=True))
            key = tuple(value & mask for (value, _), mask in zip(own, shared, strict=True))
            other = self._view(shape, shared).get(key)
            if other and other.priority >= rule[0] and other.port != action:
                return other
        return None

    def _view(self, shape: _Shape, shared: _Values) -> dict[_Values, ForeignRule]:
        """The highest rule of a group for each value of the shared bits."""
        if (shape, shared) not in self._views:
            view = self._views[shape, shared] = {}
            for values, rules in self._groups[shape].items():
                key = tuple(map(int.__and__, values, shared))
                for rule in rules:
                    if key not in view or view[key].priority < rule.priority:
                        view[key] = rule
        return self._views[shape, shared]


def foreign_text(switch: str, rule: ForeignRule, table: int = 0) -> str:
    text = f"table={table}," * bool(table) + str(Rule(rule.priority, rule.match))
    return f"another application's rule on {switch} (cookie={rule.cookie:#x},{text})"


def _split(match: Match) -> tuple[_Shape, _Values]:
    return tuple([(name, mask) for name, _, mask in match]), tuple([value for _, value, _ in match])


def _fields(match: Match, in_port: int) -> dict[str, tuple[int, int]]:
    return {"in_port": (in_port, _ANY_PORT), **{name: (v, mask) for name, v, mask in match}}
