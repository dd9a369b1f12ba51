"""Which hosts may look for each other, as flows come and go, and the rules that this needs."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from hitless.model.flow import Flow
from hitless.model.match import Match
from hitless.model.network import Host, Network
from hitless.rollout.rules.entries import CONTROLLER, Entry, Rule
from hitless.rollout.rules.neighbours import exchanges, rule_for

_Port = tuple[str, int]


class Neighbours:
    def __init__(self, network: Network) -> None:
        self._hosts = network.hosts
        self._ways = defaultdict[_Port, Counter[tuple[Match, Host]]](Counter)
        self._rules = Counter[tuple[str, Rule]]()
        self._changed: dict[tuple[str, Rule], None] = {}

    def count(self, flow: Flow, sign: int) -> None:
        """Add a flow's share, or with -1 take it away."""
        source, target = self._hosts[flow.source], self._hosts[flow.target]
        for near, match, far in exchanges(flow, source, target):
            key = near.switch, rule_for(near, match)
            _count(self._ways[near.switch, near.port], (match, far), sign)
            _count(self._rules, key, sign)
            self._changed[key] = None

    def take_changes(self) -> list[Entry]:
        changed, self._changed = self._changed, {}
        return [Entry(*key, CONTROLLER if key in self._rules else None) for key in changed]

    @property
    def rules(self) -> list[tuple[str, Rule]]:
        return list(self._rules)

    def addressees(self, port: _Port, fields: Mapping[str, int]) -> list[Host]:
        """The hosts that a frame with these header fields, from this port, may be meant for."""
        found = (
            far
            for match, far in self._ways.get(port, ())
            if all(fields.get(name, 0) & mask == value for name, value, mask in match)
        )
        return list(dict.fromkeys(found))


def _count(counter: Counter[Any], key: object, sign: int) -> None:
    counter[key] += sign
    if not counter[key]:
        del counter[key]
