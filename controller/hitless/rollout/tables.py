"""Bringing each switch's table to the rules it should hold, and knowing when it is there.

Rounds, undoing, resending and repair are all one thing here: a rule is wanted, the switch is not
known to hold it, so it is sent. A switch has at most one request open, so two messages about one
rule always have a barrier between them.
"""

from collections.abc import Collection, Iterable, Mapping, Set
from itertools import count
from math import inf
from typing import NamedTuple

from hitless.model.match import ARP, LLDP, Match
from hitless.rollout.rounds import Standing

Rule = tuple[int, Match]
"""What identifies a rule on a switch: its priority and its match."""

COOKIE = 0x4869746C65737300  # "Hitless"
FLOW_PRIORITY = 0x4854
CONTROLLER = 0xFFFFFFFD
UNKNOWN = -1
"""In place of a port: the rule may be in any state."""

CONTROL_RULES: dict[Rule, int] = {
    (7, (("eth_type", kind, 0xFFFF),)): CONTROLLER for kind in (ARP, LLDP)
}

_AUDITED_A_SECOND = 1000
_SECONDS_A_RULE = 0.002
_LONGEST_PAUSE = 10.0

# Unique in the process, so that no answer can be taken for another request's after a reload.
_tokens = count(1)


class Write(NamedTuple):
    """Set each rule's output port, or delete it for None, and then send a barrier."""

    switch: str
    token: int
    changes: Mapping[Rule, int | None]


class Read(NamedTuple):
    switch: str
    token: int


class Table:
    def __init__(self, switch: str, timeout: float) -> None:
        self.switch, self.timeout = switch, timeout
        self.wanted = dict(CONTROL_RULES)
        self.off: dict[Rule, int | None] = {}
        """What the switch holds, for each rule where that is not known to be what is wanted."""
        self.refused: dict[Rule, str] = {}
        self.connected = False
        self.known = False
        """Whether the table has ever been read. Until then `off` means nothing."""
        self.current = False
        """Whether it has been read on this connection."""
        self.request: Write | Read | None = None
        self.sent_at = 0.0
        self.audit_at = self._deadline = self._retry_at = inf
        self._held_before: dict[Rule, int | None] = {}
        self._timeouts = self._refusals = 0

    @property
    def in_sync(self) -> bool:
        return self.current and not self.off and not self._timeouts

    def want(self, rule: Rule, port: int | None) -> None:
        held = self.off.get(rule, self.wanted.get(rule))
        if port is None:
            self.wanted.pop(rule, None)
        else:
            self.wanted[rule] = port
        if self.refused:
            self.refused.pop(rule, None)
        self._holds(rule, held)

    def _holds(self, rule: Rule, port: int | None) -> None:
        if port != self.wanted.get(rule):
            self.off[rule] = port
        else:
            self.off.pop(rule, None)
            if self.refused:
                self.refused.pop(rule, None)

    def reset(self, connected: bool) -> None:
        """A connection opened or closed. Whatever was in flight stays unknown."""
        self.connected, self.current, self.request, self._timeouts = connected, False, None, 0
        self.refused.clear()

    def standing(self, rules: Collection[Rule], needed: bool) -> Standing:
        """Where the switch stands with these rules. If `needed`, it must be present as well."""
        settled = self.known and (not self.off or self.off.keys().isdisjoint(rules))
        if not self.connected:
            return Standing.CONFIRMED if settled and not needed else Standing.ABSENT
        if settled and self.current:
            return Standing.CONFIRMED
        if self.refused and not self.refused.keys().isdisjoint(rules):
            return Standing.REFUSED
        return Standing.SILENT if self._timeouts else Standing.PENDING

    @property
    def wake_at(self) -> float:
        if not self.connected:
            return inf
        if self.request:
            return self._deadline
        return min(self.audit_at, self._retry_at if self.refused else inf)

    def poll(self, now: float) -> Write | Read | None:
        """The request to send now, if any. An overdue one is sent again, under a new token."""
        if not self.connected or (self.request and now < self._deadline):
            return None
        if self.request:
            self._timeouts += 1
        retry = not self.refused or now >= self._retry_at
        rules = [rule for rule in self.off if retry or rule not in self.refused]
        if rules and self.current:
            self._held_before = {rule: self.off[rule] for rule in rules}
            self.off.update(dict.fromkeys(rules, UNKNOWN))
            changes = {rule: self.wanted.get(rule) for rule in rules}
            self.request, size = Write(self.switch, next(_tokens), changes), len(rules)
        elif self.request or not self.current or now >= self.audit_at:
            self.request, size = Read(self.switch, next(_tokens)), len(self.wanted)
        else:
            return None
        # Doubling lets a switch that is merely slow be heard in the end.
        patience = (self.timeout + size * _SECONDS_A_RULE) * 2 ** min(self._timeouts, 3)
        self.sent_at, self._deadline = now, now + patience
        return self.request

    def written(self, token: int, errors: Mapping[Rule, str], now: float) -> bool:
        """Take a barrier reply, with the errors before it. False if it is late or repeated."""
        request = self.request
        if not isinstance(request, Write) or request.token != token:
            return False
        for rule, port in request.changes.items():
            if errors and rule in errors:
                if port == self.wanted.get(rule):
                    self.refused[rule] = errors[rule]
                port = self._held_before[rule]
            self._holds(rule, port)
        self._refusals = min(self._refusals + 1, 10) if errors else 0
        if errors:
            self._retry_at = now + min(0.25 * 2**self._refusals, _LONGEST_PAUSE)
        self.request, self._timeouts = None, 0
        return True

    def read(self, token: int, held: Mapping[Rule, int], spared: Set[Rule]) -> int | None:
        """Take the switch's own list of our rules. Returns how many need an unforeseen repair.

        A `spared` rule that is not wanted yet is left in place: its flow is about to be installed.
        """
        if not isinstance(self.request, Read) or self.request.token != token:
            return None
        foreseen = self.off.keys() if self.known else CONTROL_RULES.keys()
        off = {rule: held.get(rule) for rule, port in self.wanted.items() if held.get(rule) != port}
        for rule, port in held.items():
            if rule not in self.wanted and (
                rule not in spared or (self.known and rule in self.off)
            ):
                off[rule] = port
        self.off, self.refused = off, {r: why for r, why in self.refused.items() if r in off}
        self.known = self.current = True
        self.request, self._timeouts = None, 0
        return len(off.keys() - foreseen)


class Tables:
    """Every switch's table, polled only when something happened to it or its time has come."""

    def __init__(self, switches: Iterable[str], timeout: float, audit: float) -> None:
        self.of = {name: Table(name, timeout) for name in switches}
        self.spared: set[Rule] = set()
        self.stirred: dict[str, None] = {}
        self.wake_at = inf
        self._audit = audit
        self._left_alone: dict[Rule, dict[str, None]] = {}

    def want(self, switch: str, rule: Rule, port: int | None) -> None:
        self.of[switch].want(rule, port)
        self.stirred[switch] = None

    def reset(self, switch: str, connected: bool) -> None:
        self.of[switch].reset(connected)
        self.stirred[switch] = None

    def unspare(self, rule: Rule) -> None:
        self.spared.discard(rule)
        for switch in self._left_alone.pop(rule, ()):
            table = self.of[switch]
            if rule not in table.wanted:
                table.off.setdefault(rule, UNKNOWN)
                self.stirred[switch] = None

    def read(self, switch: str, token: int, held: Mapping[Rule, int], now: float) -> int | None:
        table = self.of[switch]
        first = not table.current
        repairs = table.read(token, held, self.spared)
        if repairs is not None:
            for rule in self.spared.intersection(held):
                self._left_alone.setdefault(rule, {})[switch] = None
            rules = sum(len(other.wanted) for other in self.of.values())
            period = max(self._audit, rules / _AUDITED_A_SECOND)
            # Switches that connected together are spread over the period.
            table.audit_at = now + period * (1 - token * 0.618 % 1 * 0.9 if first else 1)
            self.stirred[switch] = None
        return repairs

    def poll(self, now: float) -> tuple[list[Write | Read], Iterable[str]]:
        """The requests to send, and the switches whose standing may have changed."""
        switches, self.stirred = self.stirred, {}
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
