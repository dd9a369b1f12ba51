"""Rules that a switch acknowledges, and then does not keep.

A rule that is found wrong is simply written again. That would go on for ever, and look healthy,
if the switch drops the rule each time, if two rules evict each other, or if another controller
keeps changing it back. So the losses are counted, and the third makes a fault.
"""

from collections.abc import Container, Iterable
from math import inf
from typing import NamedTuple

from hitless.rollout.rules.entries import Key, Rule

NOT_KEPT = "it acknowledges the change, and its table does not show it"

_CHANGES_BACK = "it is found changed again after every repair"
_MOST_LOSSES = 3


class _Record(NamedTuple):
    times: int
    last_at: float


class Losses:
    def __init__(self, timeout: float) -> None:
        self._timeout, self._added, self._added_at = timeout, list[Key](), -inf
        self._records: dict[Key, _Record] = {}
        self._evicts: dict[Key, Key] = {}
        """For each rule that has pushed another out of the table, that other rule."""
        self.unstable: dict[Key, str] = {}
        """The rules that the switch cannot be trusted to hold, each with the cause."""
        self.confuses_masks = False
        """Whether the switch has taken two rules for one, although their masks differ."""

    def note(self, rule: Key, now: float) -> bool:
        """The rule was found wrong. True if that has now happened too often."""
        earlier = self._records[rule].times if rule in self._records else 0
        self._records[rule] = _Record(earlier + 1, now)
        if earlier + 1 >= _MOST_LOSSES:
            self.unstable.setdefault(rule, _CHANGES_BACK)
        return rule in self.unstable

    def changes_back(self, rule: Key) -> bool:
        """Whether the rule cannot be trusted even while it is as it should be."""
        return self.unstable.get(rule) == _CHANGES_BACK

    def kept(self, rules: Iterable[Key]) -> None:
        """These were read back as they were written. That says nothing of one that changes back."""
        for rule in rules if self.unstable else ():
            if rule in self.unstable and not self.changes_back(rule):
                del self.unstable[rule], self._records[rule]

    def added(self, rules: list[Key], now: float) -> None:
        """Remember these new rules, as on a slow switch an eviction shows in a later listing."""
        if rules:
            self._added, self._added_at = rules, now

    def blame(self, vanished: Iterable[Key], now: float) -> list[Key]:
        """Returns the rules just added that have evicted one of those that vanished."""
        victims: dict[object, list[Key]] = {}
        for rule in vanished:
            victims.setdefault(_fields(rule), []).append(rule)
        culprits = []
        for rule in self._added if victims and now < self._added_at + self._timeout else ():
            alike = victims.get(_fields(rule), ())
            if victim := next((other for other in alike if _masks(other) != _masks(rule)), None):
                self._evicts[rule] = victim
                self.confuses_masks = True
                culprits.append(rule)
        return culprits

    def eviction(self, rule: Key, wanted: Container[Key], now: float) -> str | None:
        """Why the rule must not be written, if it would evict one that is still wanted."""
        victim = self._evicts.get(rule)
        if victim is None or victim not in wanted:
            return None
        self._records[rule] = _Record(_MOST_LOSSES, now)
        self.unstable[rule] = f"it evicts the rule {victim}, whose mask differs"
        return self.unstable[rule]

    def forget(self, before: float) -> None:
        """Trust the rules again that have not been found wrong since this time."""
        for rule, record in list(self._records.items()):
            if record.last_at < before:
                del self._records[rule]
                self.unstable.pop(rule, None)


def _fields(key: Key) -> object:
    if not isinstance(key, Rule):
        return key
    return key.priority, tuple(name for name, _, _ in key.match)


def _masks(key: Key) -> list[int]:
    return [mask for _, _, mask in key.match] if isinstance(key, Rule) else []
