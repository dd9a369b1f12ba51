"""Bringing one switch's table to the rules it should hold, and knowing when it is there.

Rounds, undoing, resending and repair are all one thing here: a rule is wanted, the switch is not
known to hold it, so it is sent. A switch has at most one request open, so two messages about one
rule always have a barrier between them.

A barrier reply only acknowledges a write. Each rule is then read back, and counts as *unread*
until the switch has listed it. In a large table only those rules are listed. The others are
counted, which shows whether the write has pushed one out.
"""

from collections.abc import Collection, Iterable, Mapping, Set
from math import inf
from typing import NamedTuple

from hitless.rollout.observed.canary import Canary
from hitless.rollout.observed.foreign import ForeignRules
from hitless.rollout.observed.losses import NOT_KEPT, Losses
from hitless.rollout.observed.requests import Counts, Listing, Read, Write
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.entries import (
    CANARY,
    CONTROL_PRIORITY,
    CONTROLLER,
    DROP,
    ECHO,
    LISTENER,
    UNKNOWN,
    Action,
    Rule,
)
from hitless.rollout.settings import Settings

TAKEN = "another application has a rule with the same match and priority"

_SECONDS_A_RULE = 0.002
_LONGEST_PAUSE = 10.0
_REREAD_PAUSE = 0.05
_SMALL_TABLE, _MOST_SINGLY = 100, 8
"""A switch searches its whole table for each rule that is asked for, so only a few are."""


class _Acknowledged(NamedTuple):
    """A change that has passed its barrier, and has not been read back."""

    action: Action | None
    token: int
    at: float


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
        self.losses = Losses()
        self.connected = False
        self.known = False
        """Whether the table has ever been read. Until then `off` means nothing."""
        self.was_listed = False
        """Whether it has ever been read whole, so that no rule of ours can be hiding in it."""
        self.current = False
        """Whether it has been read on this connection."""
        self.unreadable = ""
        """Why the last listing of the whole table was not believed. Rules are then read singly."""
        self.last_read = 0
        """The token of the last read that told of other applications' rules."""
        self.request: Write | Read | None = None
        self.sent_at = self.expected_at = 0.0
        self.audit_at = self._deadline = self._retry_at = self._read_back_at = inf
        self._held_before: dict[Rule, Action | None] = {}
        self._unproved: dict[Rule, int] = {}
        self._unread: dict[Rule, _Acknowledged] = {}
        self._silent_refusals: dict[Rule, str] = {}
        self._read_after, self._wrote_last = 0, False
        self._can_count, self._count_differs, self._foreign_count = True, False, 0
        self._timeouts = self._refusals = 0

    # What is known

    @property
    def hung(self) -> bool:
        return self._timeouts > 0

    @property
    def in_sync(self) -> bool:
        troubled = self._timeouts or self.unreadable or self.unstable
        return self.current and not (self.off or self._unread or troubled)

    @property
    def unsettled(self) -> Set[Rule]:
        """The rules that the switch has not listed as they are wanted."""
        return self.off.keys() | self._unread.keys()

    @property
    def unstable(self) -> list[Rule]:
        """The rules that are wanted, or wanted gone, and that the switch does not keep so."""
        return list(filter(self.is_unstable, self.losses.unstable))

    def is_unstable(self, rule: Rule) -> bool:
        is_unsettled = rule in self.off or rule in self._unread
        return (is_unsettled and rule in self.losses.unstable) or self.losses.changes_back(rule)

    @property
    def missing_guards(self) -> list[Rule]:
        return [rule for rule in self.unsettled if self.wanted.get(rule) == DROP]

    def held(self, rule: Rule) -> Action | None:
        """The rule's action as the switch has confirmed it. None if it has no such rule."""
        return self.off.get(rule, self.wanted.get(rule)) if self.known else UNKNOWN

    def holds(self, rules: Set[Rule]) -> bool:
        """Whether the switch has acknowledged these rules as they are wanted."""
        return self.known and (not self.off or self.off.keys().isdisjoint(rules))

    def has_listed(self, rules: Set[Rule]) -> bool:
        """Whether every acknowledged change to these rules has been read back."""
        return self._unread.keys().isdisjoint(rules)

    def is_unproved(self, rule: Rule) -> bool:
        """Whether a change to the rule may still be on its way to the data plane."""
        return rule in self._unproved or self.canary.proved < self.canary.connected

    def take_silent_refusals(self) -> dict[Rule, str]:
        """The rules newly found not to stay, although the switch sent no error."""
        found, self._silent_refusals = self._silent_refusals, {}
        return found

    # What is wanted

    def want(self, rule: Rule, action: Action | None) -> None:
        held = self.off.get(rule, self.wanted.get(rule))
        if action is None:
            self.wanted.pop(rule, None)
        else:
            self.wanted[rule] = action
        if self.refused:
            self.refused.pop(rule, None)
        self._holds(rule, held)

    def _holds(self, rule: Rule, action: Action | None) -> None:
        if action != self.wanted.get(rule):
            self.off[rule] = action
        else:
            self.off.pop(rule, None)
            if self.refused:
                self.refused.pop(rule, None)

    def reset(self, connected: bool) -> None:
        """A connection opened or closed. Whatever was in flight stays unknown."""
        self.connected, self.current, self.request, self._timeouts = connected, False, None, 0
        self.refused.clear()
        if connected and self._probing:
            self._unproved.clear()
            self.canary.reset()

    def read_again(self, audit: bool = False) -> None:
        self._read_after = token()
        if audit and not self.unreadable:
            self.audit_at = -inf

    def read_back_now(self) -> None:
        if self._unread:
            self._read_back_at = -inf

    def showed(self, version: int, now: float) -> None:
        """A probe that came in over a link bears this version."""
        if self.canary.showed(version, now):
            # A newer canary must not vouch for rules that were lost with the older one.
            self.off.update(dict.fromkeys(self._unproved, UNKNOWN))
        elif self._unproved:
            proved = self.canary.proved
            self._unproved = {rule: at for rule, at in self._unproved.items() if at > proved}

    # Sending

    @property
    def wake_at(self) -> float:
        if not self.connected:
            return inf
        if self.request:
            return self._deadline
        retry_at = self._retry_at if self.refused else inf
        return min(self.audit_at, self.canary.due_at, self._read_back_at, retry_at)

    def poll(self, now: float) -> Write | Read | None:
        """The request to send now, if any. An overdue one is sent again, under a new token."""
        if not self.connected or (self.request and now < self._deadline):
            return None
        overdue = self.request is not None
        self._timeouts += overdue
        rules = self._to_write(now) if self.current else []
        to_write = self.current and (rules or now >= self.canary.due_at)
        to_read = self._read_after > self.last_read or now >= self._read_back_at
        # Reads and writes take turns, so that neither starves the other.
        if to_write and not (to_read and self._wrote_last and not overdue):
            self.request, size = self._write(rules, now), len(rules)
        elif overdue or to_read or not self.current or now >= self.audit_at:
            self.request, size = self._read(now), len(self.wanted)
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
        old_guards = {rule for rule in rules if self.off[rule] == DROP}
        if old_guards and self.missing_guards:
            # One mask may be giving way to several, and it guards their tags until they are there.
            rules = [rule for rule in rules if rule not in old_guards]
        if not (self.foreign or self.losses.confuses_masks):
            return rules
        barred = {rule: why for rule in rules if (why := self._would_replace(rule, now))}
        if barred:
            self.refused.update(barred)
            self._retry_at = now + _LONGEST_PAUSE
        return [rule for rule in rules if rule not in barred]

    def _would_replace(self, rule: Rule, now: float) -> str | None:
        """Why adding the rule would destroy another."""
        if rule not in self.wanted:
            return None
        if self.foreign.at(rule):
            return TAKEN  # An ADD ignores cookies.
        if why := self.losses.eviction(rule, self.wanted, now):
            self._silent_refusals[rule] = why
        return why

    def _write(self, rules: list[Rule], now: float) -> Write:
        self._held_before = {rule: self.off[rule] for rule in rules}
        self.off.update(dict.fromkeys(rules, UNKNOWN))
        for rule in rules if self._unread else ():
            if self._unread.pop(rule, None):
                self._held_before[rule] = UNKNOWN  # The last change was only acknowledged.
        number, changes = token(), {rule: self.wanted.get(rule) for rule in rules}
        if self._probing:
            changes |= self.canary.join(number, bool(rules), now)
        return Write(self.switch, number, changes)

    def _read(self, now: float) -> Read:
        """The cheapest read that tells what must be known now."""
        if self.unreadable and not self.current:
            every = {**self.wanted, **self.off, **self._unread, CANARY: None, ECHO: None}
            return Read(self.switch, token(), tuple(every), foreign=False, ports=True)
        if not self.current or now >= self.audit_at:
            return Read(self.switch, token(), ports=True)
        foreign = self._read_after > self.last_read
        if self.unreadable:
            return Read(self.switch, token(), tuple(self._unread), foreign=False)
        if self._is_worth_counting(foreign):
            only = self._unread_but_deleted()
            return Read(self.switch, token(), only, foreign=False, singly=len(only) <= _MOST_SINGLY)
        return Read(self.switch, token(), foreign=foreign)

    def _is_worth_counting(self, foreign: bool) -> bool:
        if not self._can_count or self._count_differs:
            return False
        if foreign and self.foreign:
            return False  # A count cannot show that one of those rules has changed.
        listed = len(self.wanted) + (self._foreign_count if foreign else 0)
        return listed > _SMALL_TABLE

    def _unread_but_deleted(self) -> tuple[Rule, ...]:
        """That a rule is gone shows in the count."""
        return tuple(rule for rule, change in self._unread.items() if change.action is not None)

    # Answers

    def written(self, number: int, errors: Mapping[Rule, str], now: float, patience: float) -> bool:
        """Take a barrier reply, with the errors before it. False if it is late or repeated.

        If many rules are to be read back, that may wait `patience` for further writes.
        """
        request = self.request
        if not isinstance(request, Write) or request.token != number:
            return False
        if self._probing:
            self.canary.written(request.changes.keys(), errors, now)
        for rule, before in self._held_before.items():
            action = request.changes[rule]
            if errors and rule in errors:
                if action == self.wanted.get(rule):
                    self.refused[rule] = errors[rule]
                self._holds(rule, before)
                continue
            if self._probing:
                self._unread[rule] = _Acknowledged(action, number, now)
            if self.canary.installed:
                self._unproved[rule] = number
            self._holds(rule, action)
        if errors and not errors.keys().isdisjoint(self._held_before):
            self._back_off(now)
        elif self._held_before and not self.losses.unstable:
            self._refusals = 0
        if self._held_before and self._unread:
            pause = patience if len(self._unread) > _MOST_SINGLY else 0.0
            self._read_back_at = min(self._read_back_at, now + pause)
        self.request, self._timeouts = None, 0
        return True

    def _back_off(self, now: float) -> None:
        self._refusals = min(self._refusals + 1, 10)
        self._retry_at = now + min(0.25 * 2**self._refusals, _LONGEST_PAUSE)

    def read(
        self, number: int, listing: Listing, spared: Set[Rule], now: float
    ) -> list[Rule] | None:
        """Take the switch's listing. Returns the rules that unforeseenly differ, or None if late.

        A `spared` rule that is not wanted yet is left in place: its flow is about to be installed.
        """
        request = self.request
        if not isinstance(request, Read) or request.token != number:
            return None
        self.request, self._timeouts = None, 0
        if listing.fault:
            self.unreadable = listing.fault
            return []
        if request.only is None:
            self.unreadable, self._count_differs, self.was_listed = "", False, True
        elif not self.unreadable and not self._counts_agree(listing.counts):
            return []
        if request.foreign:
            self._take_foreign(listing.foreign)
        if request.foreign or self.unreadable or (request.only is not None and not self.foreign):
            self.last_read = number
        held = listing.ours
        if request.only is None:
            rules = self._suspects(held, spared)
        else:
            rules = dict.fromkeys([*request.only, *self._unread])
        if self._probing and (request.only is None or CANARY in request.only):
            self.canary.listed(held, self.sent_at)
        differing = self._compare(rules, held, now)
        first = not self.known
        self.known = self.current = True
        if first:
            flows = (r for r in self.off if DROP not in (self.wanted.get(r), held.get(r)))
            return [rule for rule in flows if rule[0] not in (CONTROL_PRIORITY, CANARY[0])]
        return differing

    def _counts_agree(self, counts: Counts | None) -> bool:
        """If they do not, the next read lists the table."""
        probe_rules = self.canary.installed + self.canary.has_echo
        missing = sum(held is None for held in self.off.values())
        stray = sum(rule not in self.wanted for rule in self.off)
        expected = Counts(len(self.wanted) + probe_rules - missing + stray, self._foreign_count)
        self._can_count = counts is not None
        self._count_differs = counts != expected
        if counts and counts.foreign != expected.foreign:
            self.read_again()
        return counts == expected

    def _take_foreign(self, foreign: ForeignRules) -> None:
        self._foreign_count = foreign.count
        if foreign.digest != self.foreign.digest:
            self.foreign, self._retry_at = foreign, self.sent_at

    def _suspects(self, held: Mapping[Rule, Action], spared: Set[Rule]) -> Collection[Rule]:
        """The rules of a whole listing that may have news."""
        differing = {rule for rule, _ in self.wanted.items() ^ held.items()}
        found = sorted(rule for rule in differing if rule in self.wanted or rule not in spared)
        return dict.fromkeys([*found, *self.off, *self._unread])

    def _compare(
        self, rules: Iterable[Rule], held: Mapping[Rule, Action], now: float
    ) -> list[Rule]:
        """Believe what the listing says of these rules. Returns those that it was not to say."""
        differing, arrived, dropped = [], [], []
        if self.sent_at >= self.canary.since + self._timeout:
            self._unproved.clear()
        for rule in rules:
            if self._probing and rule in (CANARY, ECHO):
                continue
            action, change = held.get(rule), self._unread.get(rule)
            if change and change.action == action:
                del self._unread[rule]
                arrived.append(rule)
                continue
            if self._may_be_late(rule):
                continue
            if change:
                del self._unread[rule]
                differing.append(rule)
                dropped.append(rule)
            elif rule not in self.off and action != self.wanted.get(rule):
                differing.append(rule)
            self._holds(rule, action)
        self.losses.kept(arrived)
        self._read_back_at = now + _REREAD_PAUSE if self._unread else inf
        if differing and self.current:  # A switch that has restarted has lost its rules honestly.
            self._count_losses(differing, set(dropped), [r for r in arrived if r in held], now)
        return differing

    def _may_be_late(self, rule: Rule) -> bool:
        """A switch that is behind its barriers may list what is on its way to being replaced."""
        if (change := self._unread.get(rule)) is None:
            return rule in self._unproved
        is_recent = self.sent_at < change.at + self._timeout or self.canary.stuck
        return self.current and is_recent and self.canary.proved < change.token

    def _count_losses(
        self, differing: list[Rule], dropped: Set[Rule], added: list[Rule], now: float
    ) -> None:
        vanished = [r for r in differing if r not in dropped and self.held(r) is None]
        if culprits := self.losses.blame(vanished, added):
            # The older rules are repaired, and that will evict these in turn.
            self.off.update(dict.fromkeys(culprits, UNKNOWN))
            return
        given_up = [r for r in differing if self.losses.note(r, now) and r in dropped]
        for rule in given_up:
            if rule in self.off:
                self.refused[rule] = self._silent_refusals[rule] = NOT_KEPT
                self.losses.unstable[rule] = NOT_KEPT
        if given_up:
            self._back_off(now)
