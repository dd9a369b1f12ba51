"""The independent check of `via` and `avoid`, for both verifiers. No planner shares its code."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from hitless.model.errors import quote
from hitless.model.network import Arc, Network, link_text
from hitless.model.path_rules import PathRules, Waypoint, waypoint_text

Exits = Callable[[str], Iterable[tuple[str, str]]]
"""Each next hop that a switch may have for a flow, with the switch that it leads to."""


class Breach(NamedTuple):
    """A way from the source that breaks a rule, and how, to follow the flow's name."""

    way: list[Arc]
    reason: str


class Watch:
    """The rules that bind one flow while it moves.

    Those that it breaks at the `start` do not, or it could never reach a path that keeps them.
    """

    def __init__(self, rules: PathRules, ends: Arc, start: Exits, network: Network) -> None:
        self._source, self._target = ends
        self._via = () if self._skipping(rules.via, start) else rules.via
        self._barred: dict[Arc, str | Arc] = {}
        for item in rules.avoid:
            arcs = dict.fromkeys(PathRules(avoid=(item,)).barred(network), item)
            if not self._touching(arcs, start):
                self._barred |= arcs

    def breach(self, exits: Exits) -> Breach | None:
        """The exits must form no loop, so that every way through them is one a packet can take."""
        return self._touching(self._barred, exits) or self._skipping(self._via, exits)

    def _touching(self, barred: dict[Arc, str | Arc], exits: Exits) -> Breach | None:
        ways: dict[str, list[Arc]] = {self._source: []}
        for switch in (todo := [self._source] if barred else []):
            for hop, following in exits(switch):
                way = [*ways[switch], (switch, hop)]
                if item := barred.get(way[-1]):
                    what = quote(item) if isinstance(item, str) else f"the link {link_text(item)}"
                    return Breach(way, f"uses {what}, which 'avoid' rules out")
                if following not in ways:
                    ways[following] = way
                    todo.append(following)
        return None

    def _skipping(self, via: tuple[Waypoint, ...], exits: Exits) -> Breach | None:
        """A state is a switch, and the number of waypoints passed before it."""
        came: dict[tuple[str, int], tuple[tuple[str, int], str]] = {}
        for state in (todo := [(self._source, 0)]):
            switch, passed = state
            while passed < len(via) and switch in via[passed]:
                passed += 1
            if passed == len(via):
                continue
            if switch == self._target:
                way = []
                while state != todo[0]:
                    state, hop = came[state]
                    way.append((state[0], hop))
                after = f" after {waypoint_text(via[passed - 1])}" if passed else ""
                missed = f"without passing {waypoint_text(via[passed])}{after}"
                return Breach(way[::-1], f"reaches {switch} {missed}, which 'via' requires")
            for hop, following in exits(switch):
                if (following, passed) not in came:
                    came[following, passed] = state, hop
                    todo.append((following, passed))
        return None
