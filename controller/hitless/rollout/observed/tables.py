"""Every switch's table: which of them to poll, when to audit them, and which rules to spare."""

from collections.abc import Iterable
from math import inf

from hitless.rollout.observed.requests import Listing, Read, Write
from hitless.rollout.observed.table import Table
from hitless.rollout.rules.entries import UNKNOWN, Rule
from hitless.rollout.settings import Settings

_AUDITED_A_SECOND = 1000
_PATIENCE_A_RULE = 0.00003
_CLEAN_AUDITS = 2.5
"""For how many audit periods a rule must stay right before its losses are forgotten."""


class Tables:
    """A table is polled only when something happened to it, or its time has come."""

    def __init__(self, switches: Iterable[str], settings: Settings) -> None:
        self.of = {name: Table(name, settings) for name in switches}
        self.wake_at = inf
        self.patience = 0.0
        """How long a table may wait to be read back."""
        self._audit = settings.audit
        self._stirred: dict[str, None] = {}
        self._spared: set[Rule] = set()
        self._left_alone: dict[Rule, dict[str, None]] = {}

    def stir(self, switch: str) -> Table:
        """The table, for a change that may call for a request."""
        self._stirred[switch] = None
        return self.of[switch]

    def expect_more(self, more: bool) -> None:
        """While more writes are on their way, one listing had better serve several of them."""
        if more and not self.patience:
            self.patience = _PATIENCE_A_RULE * sum(len(table.wanted) for table in self.of.values())
        elif self.patience and not more:
            self.patience = 0.0
            for switch in self.of:
                self.stir(switch).read_back_now()

    def spare(self, rule: Rule) -> None:
        """Leave this rule wherever it is found, as its flow may be using it."""
        self._spared.add(rule)

    def is_left_alone(self, switch: str, rule: Rule) -> bool:
        """Whether this spared rule was found on the switch."""
        return switch in self._left_alone.get(rule, ())

    def unspare(self, rule: Rule) -> None:
        """Have the rule removed wherever it was found and is not wanted."""
        self._spared.discard(rule)
        for switch in self._left_alone.pop(rule, ()):
            if rule not in (table := self.stir(switch)).wanted:
                table.off.setdefault(rule, UNKNOWN)

    def read(self, switch: str, number: int, listing: Listing, now: float) -> list[Rule] | None:
        """As `Table.read`."""
        table = self.stir(switch)
        first, request = not table.current, table.request
        differing = table.read(number, listing, self._spared, now)
        if differing is None or not isinstance(request, Read):
            return None
        for rule in self._spared.intersection(listing.ours) if self._spared else ():
            self._left_alone.setdefault(rule, {})[switch] = None
        if request.ports:
            rules = sum(len(other.wanted) for other in self.of.values())
            period = max(self._audit, rules / _AUDITED_A_SECOND)
            table.losses.forget(before=now - _CLEAN_AUDITS * period)
            if first or table.audit_at == -inf:
                # Switches that are read together are spread over the period.
                period *= 1 - 0.9 * (number * 0.618 % 1)
            table.audit_at = now + period
        return differing

    def poll(self, now: float) -> tuple[list[Write | Read], Iterable[str]]:
        """The requests to send, and the switches whose standing may have changed."""
        switches, self._stirred = self._stirred, {}
        if now >= self.wake_at:
            self.wake_at = inf
            for name, table in self.of.items():
                if table.wake_at <= now:
                    switches[name] = None
                elif name not in switches:
                    self.wake_at = min(self.wake_at, table.wake_at)
        requests = []
        for name in switches:
            table = self.of[name]
            if request := table.poll(now):
                requests.append(request)
            self.wake_at = min(self.wake_at, table.wake_at)
        return requests, switches
