"""Which switches have lately refused which entries, so that flows can be kept away from them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.rollout.changes import Topic
from hitless.rollout.rules.entries import Key
from hitless.rollout.rules.flows import rules_of
from hitless.rollout.settings import RETRY, Settings

_REMEMBERED = 600.0


class Refusal(NamedTuple):
    at: float
    error: str


class Refusals:
    def __init__(self, settings: Settings) -> None:
        self._pause = max(settings.hold_down, RETRY)
        self._by_key: dict[Key, dict[str, Refusal]] = {}
        self.changed = Topic[str]()

    def __bool__(self) -> bool:
        return bool(self._by_key)

    @property
    def switches(self) -> set[str]:
        return {switch for found in self._by_key.values() for switch in found}

    def inherit(self, earlier: "Refusals", names: Mapping[str, str]) -> None:
        for key, found in earlier._by_key.items():
            self._by_key[key] = {names[old]: found[old] for old in found if old in names}

    def accepted(self, switch: str, keys: Iterable[Key]) -> None:
        for key in keys:
            if self._by_key.get(key, {}).pop(switch, None):
                self.changed.announce([switch])

    def note(self, switch: str, errors: Mapping[Key, str], now: float) -> None:
        if not errors:
            return
        for key, error in errors.items():
            self._by_key.setdefault(key, {})[switch] = Refusal(now, error)
        self.changed.announce([switch])
        for key, found in list(self._by_key.items()):
            self._by_key[key] = {s: r for s, r in found.items() if now < r.at + _REMEMBERED}
            if not self._by_key[key]:
                del self._by_key[key]

    def of(self, flow: Flow) -> dict[str, Refusal]:
        """By switch, the refusals of the flow's rules that are still remembered."""
        found: dict[str, Refusal] = {}
        if self._by_key:
            for rule in rules_of(flow):
                found |= self._by_key.get(rule, {})
        return found

    def fresh(self, flow: Flow, now: float) -> dict[str, Refusal]:
        """Those that are too recent for the switch to be asked again."""
        return {s: r for s, r in self.of(flow).items() if r.at > now - self._pause}
