"""Bringing each switch's table to the rules it should hold, and knowing when it is there.

Rounds, undoing, resending and repair are all one thing here: a rule is wanted, the switch is not
known to hold it, so it is sent. A switch has at most one request open, so two messages about one
rule always have a barrier between them.
"""

from collections.abc import Iterable, Mapping, Set
from math import inf
from typing import NamedTuple

from hitless.rollout.seen.canary import Canary
from hitless.rollout.seen.foreign import ForeignRules
from hitless.rollout.seen.rules import (
    CANARY,
    CONTROL_PRIORITY,
    CONTROLLER,
    DROP,
    LISTENER,
    MIRROR,
    UNKNOWN,
    Action,
    Rule,
)
from hitless.rollout.seen.tokens import token
from hitless.rollout.settings import Settings

TAKEN = "another application has a rule with the same match and priority"

_AUDITED_A_SECOND = 1000
_SECONDS_A_RULE = 0.002
_LONGEST_PAUSE = 10.0


class Write(NamedTuple):
    """Set each rule's action, or delete it for None, and then send a barrier."""

    switch: str
    token: int
    changes: Mapping[Rule, Action | None]

    def batches(self) -> list[list[tuple[Rule, Action | None]]]:
        """The changes, with a barrier between each batch and the next.

        Guards go first, so that a table which is being filled leaks nothing. The canary goes last.
        """
        found: tuple[list[tuple[Rule, Action | None]], ...] = [], [], []
        for change in self.changes.items():
            found[0 if change[1] == DROP else 2 if change[0] is CANARY else 1].append(change)
        return [batch for batch in found if batch]


class Read(NamedTuple):
    switch: str
    token: int
    whole: bool = True
    """False if only other applications' rules are of interest."""


class Table:
    def __init__(self, switch: str, settings: Settings) -> None:
        self.switch, self._timeout, self._probing = switch, settings.timeout, settings.probes
        self.wanted: dict[Rule, Action] = {} if settings.probes else {LISTENER: CONTROLLER}
        self.off: dict[Rule, Action | None] = {}
        """What the switch holds, for each rule where that is not known to be what is wanted."""
        self.refused: dict[Rule, str] = {}
        self.withheld: set[Rule] = set()
        """Rules that are not to be repaired yet, as a flow may be using them."""
        self.foreign = ForeignRules()
        self.canary = Canary(settings.timeout)
        self.connected = False
        self.known = False
        """Whether the table has ever been read. Until then `off` means nothing."""
        self.current = False
        """Whether it has been read on this connection."""
        self.last_read = 0
        self.request: Write | Read | None = None
        self.sent_at = self.expected_at = 0.0
        self.audit_at = self._deadline = self._retry_at = inf
        self._held_before: dict[Rule, Action | None] = {}
        self._unproved: dict[Rule, int] = {}
        self._read_after, self._wrote_last = 0, False
        self._timeouts = self._refusals = 0

    @property
    def hung(self) -> bool:
        return self._timeouts > 0

    @property
    def in_sync(self) -> bool:
        return self.current and not self.off and not self._timeouts

    @property
    def missing_guards(self) -> list[Rule]:
        return [rule for rule in self.off if self.wanted.get(rule) == DROP]

    def held(self, rule: Rule) -> Action | None:
        """The rule's action as the switch has confirmed it. None if it has no such rule."""
        return self.off.get(rule, self.wanted.get(rule)) if self.known else UNKNOWN

    def holds(self, rules: Set[Rule]) -> bool:
        """Whether the switch was last known to have these rules as they are wanted."""
        return self.known and (not self.off or self.off.keys().isdisjoint(rules))

    def want(self, rule: Rule, port: Action | None) -> None:
        held = self.off.get(rule, self.wanted.get(rule))
        if port is None:
            self.wanted.pop(rule, None)
        else:
            self.wanted[rule] = port
        if self.refused:
            self.refused.pop(rule, None)
        self._holds(rule, held)

    def _holds(self, rule: Rule, port: Action | None) -> None:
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
        self._unproved.clear()
        if connected and self._probing:
            self.canary.reset()

    def read_again(self, whole: bool = False) -> None:
        self._read_after = token()
        if whole:
            self.audit_at = -inf

    def showed(self, version: int, now: float) -> None:
        """A probe that came in over a link bears this version."""
        if self.canary.showed(version, now):
            # A newer canary must not vouch for rules that were lost with the older one.
            self.off.update(dict.fromkeys(self._unproved, UNKNOWN))
        elif self._unproved:
            proved = self.canary.proved
            self._unproved = {rule: at for rule, at in self._unproved.items() if at > proved}

    @property
    def wake_at(self) -> float:
        if not self.connected:
            return inf
        if self.request:
            return self._deadline
        return min(self.audit_at, self.canary.due_at, self._retry_at if self.refused else inf)

    def poll(self, now: float) -> Write | Read | None:
        """The request to send now, if any. An overdue one is sent again, under a new token."""
        if not self.connected or (self.request and now < self._deadline):
            return None
        overdue = self.request is not None
        self._timeouts += overdue
        rules = self._to_write(now) if self.current else []
        to_write = self.current and (rules or now >= self.canary.due_at)
        asked = self._read_after > self.last_read
        # Reads and writes take turns, so that neither starves the other.
        if to_write and not (asked and self._wrote_last and not overdue):
            self._held_before = {rule: self.off[rule] for rule in rules}
            self.off.update(dict.fromkeys(rules, UNKNOWN))
            number, changes = token(), {rule: self.wanted.get(rule) for rule in rules}
            if self._probing:
                changes |= self.canary.join(number, bool(rules), now)
            self.request, size = Write(self.switch, number, changes), len(rules)
        elif overdue or asked or not self.current or now >= self.audit_at:
            whole = not self.current or now >= self.audit_at
            self.request, size = Read(self.switch, token(), whole), len(self.wanted)
        else:
            return None
        self._wrote_last = isinstance(self.request, Write)
        self.sent_at, self.expected_at = now, now + size * _SECONDS_A_RULE
        # Doubling lets a switch that is merely slow be heard in the end.
        patience = (self._timeout + size * _SECONDS_A_RULE) * 2 ** min(self._timeouts, 3)
        self._deadline = now + patience
        return self.request

    def _to_write(self, now: float) -> list[Rule]:
        retry = not self.refused or now >= self._retry_at
        rules = [rule for rule in self.off if retry or rule not in self.refused]
        if self.withheld:
            rules = [rule for rule in rules if rule not in self.withheld]
        # An ADD ignores cookies, and would replace the other application's rule.
        taken = (
            [r for r in rules if r in self.wanted and self.foreign.at(r)] if self.foreign else []
        )
        if taken:
            self.refused.update(dict.fromkeys(taken, TAKEN))
            self._retry_at = now + _LONGEST_PAUSE
        return [rule for rule in rules if rule not in taken]

    def written(self, number: int, errors: Mapping[Rule, str], now: float) -> bool:
        """Take a barrier reply, with the errors before it. False if it is late or repeated."""
        request = self.request
        if not isinstance(request, Write) or request.token != number:
            return False
        if self._probing:
            self.canary.written(request.changes.keys(), errors, now)
        refused = False
        for rule, before in self._held_before.items():
            port = request.changes[rule]
            if errors and rule in errors:
                if port == self.wanted.get(rule):
                    self.refused[rule] = errors[rule]
                port, refused = before, True
            elif self.canary.installed:
                self._unproved[rule] = number
            self._holds(rule, port)
        if refused:
            self._refusals = min(self._refusals + 1, 10)
            self._retry_at = now + min(0.25 * 2**self._refusals, _LONGEST_PAUSE)
        elif self._held_before:
            self._refusals = 0
        self.request, self._timeouts = None, 0
        return True

    def read(
        self, number: int, held: Mapping[Rule, Action], foreign: ForeignRules, spared: Set[Rule]
    ) -> list[Rule] | None:
        """Take the switch's own list of its rules. Returns ours that unforeseenly differ.

        A `spared` rule that is not wanted yet is left in place: its flow is about to be installed.
        """
        if not isinstance(self.request, Read) or self.request.token != number:
            return None
        whole, self.request, self._timeouts, self.last_read = self.request.whole, None, 0, number
        if foreign.digest != self.foreign.digest:
            self.foreign, self._retry_at = foreign, self.sent_at
            self.audit_at = self.audit_at if whole else -inf  # One may have replaced ours.
        if not whole:
            return []
        foreseen, first = self.off.keys(), not self.known
        off = {rule: held.get(rule) for rule, port in self.wanted.items() if held.get(rule) != port}
        for rule in held.keys() - self.wanted.keys():
            if rule not in spared or (self.known and rule in self.off):
                off[rule] = held[rule]
        if self._probing:
            off.pop(CANARY, None)
            off.pop(MIRROR, None)
            self.canary.listed(held, self.sent_at)
        # A switch that is behind its barriers may list what is on its way to being replaced.
        for rule in self._unproved if self.sent_at < self.canary.since + self._timeout else ():
            off.pop(rule, None)
            if rule in self.off:
                off[rule] = self.off[rule]
        if self.sent_at >= self.canary.since + self._timeout:
            self._unproved.clear()
        self.off, self.refused = off, {r: why for r, why in self.refused.items() if r in off}
        self.known = self.current = True
        if first:
            flows = (r for r in off if DROP not in (self.wanted.get(r), held.get(r)))
            return [rule for rule in flows if rule[0] not in (CONTROL_PRIORITY, CANARY[0])]
        return [rule for rule in off if rule not in foreseen]


class Tables:
    """Every switch's table, polled only when something happened to it or its time has come."""

    def __init__(self, switches: Iterable[str], settings: Settings) -> None:
        self.of = {name: Table(name, settings) for name in switches}
        self.wake_at = inf
        self._audit = settings.audit
        self._stirred: dict[str, None] = {}
        self._spared: set[Rule] = set()
        self._left_alone: dict[Rule, dict[str, None]] = {}

    def stir(self, switch: str) -> Table:
        """The table, for a change that may call for a request."""
        self._stirred[switch] = None
        return self.of[switch]

    def spare(self, rule: Rule) -> None:
        """Leave this rule wherever it is found, as its flow may be using it."""
        self._spared.add(rule)

    def unspare(self, rule: Rule) -> Iterable[str]:
        """Returns the switches that must now lose it, unless it is wanted there."""
        self._spared.discard(rule)
        switches = self._left_alone.pop(rule, ())
        for switch in switches:
            if rule not in (table := self.stir(switch)).wanted:
                table.off.setdefault(rule, UNKNOWN)
        return switches

    def read(
        self,
        switch: str,
        number: int,
        held: Mapping[Rule, Action],
        foreign: ForeignRules,
        now: float,
    ) -> list[Rule] | None:
        table = self.stir(switch)
        first, whole = not table.current, isinstance(table.request, Read) and table.request.whole
        differing = table.read(number, held, foreign, self._spared)
        if differing is not None and whole:
            for rule in self._spared.intersection(held) if self._spared else ():
                self._left_alone.setdefault(rule, {})[switch] = None
            rules = sum(len(other.wanted) for other in self.of.values())
            period = max(self._audit, rules / _AUDITED_A_SECOND)
            # Switches that are read together are spread over the period.
            spread = first or table.audit_at == -inf
            table.audit_at = now + period * (1 - number * 0.618 % 1 * 0.9 if spread else 1)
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
