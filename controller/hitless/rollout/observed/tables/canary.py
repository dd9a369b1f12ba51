"""How far a switch's data plane has caught up with its table.

Every write ends with a barrier and a new version of the canary rule, which is the write's token.
A switch applies rules in the order of its barriers, even if late. So once a probe that came in
over a link shows that version, the switch forwards by everything written up to it.

Open vSwitch renews its cache in sweeps, and a sweep may reach the canary before a flow's entry.
A second version, written after the first has shown, needs a later sweep and closes that gap.
Quick sweeps are no reason to leave it out: any sweep can lose the processor halfway.
"""

from collections.abc import Mapping, Set
from math import inf

from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.entries import CONTROLLER, IN_PORT, Body, Key
from hitless.rollout.rules.probes import CANARY, ECHO, MARKER_RULES

_TRY_AGAIN = 2.0
"""Links into a switch that has refused the canary are untested, so it is soon offered again."""


class Canary:
    def __init__(self, timeout: float) -> None:
        self.installed = self.has_echo = False
        """Whether the switch was last known to hold the canary, and the echo rule."""
        self.marker_rules: set[Key] = set()
        """Those that it was last known to hold."""
        self.refusal = ""
        self.due_at = inf
        """From when the switch needs a write for the canary's own sake."""
        self.changed = self.proved = 0
        """The tokens of the last write that changed a rule, and the last one proved in effect."""
        self.connected = 0
        """A token from when the connection opened. Until it is proved, no listing is."""
        self.stuck = False
        """Whether probes have kept showing an old version for longer than the timeout."""
        self.since = 0.0
        """When the wait for a new version began."""
        self.lag: float | None = None
        """The shortest time yet from writing a version until a probe has shown it."""
        self._timeout, self._written_at = timeout, 0.0
        self._written = self._shown = self._marker_rules_written = 0
        self._resend_at = inf
        self._first: tuple[int, int] | None = None

    @property
    def awaited(self) -> bool:
        """Whether a version has been written that a probe should look for."""
        return self.installed and self.proved < self.changed and self._shown < self._written

    @property
    def catches_markers(self) -> bool:
        """Whether the rules for markers are proved to be in effect, so that none gets past."""
        is_proved = self.proved >= max(self.connected, self._marker_rules_written)
        return is_proved and self.marker_rules == MARKER_RULES

    def reset(self) -> None:
        """On a new connection nothing is proved: an earlier write may still be on its way."""
        self.connected = self.changed = token()
        self._shown, self.due_at = self._written, -inf
        self.refusal, self.stuck, self._first = "", False, None

    def listed(self, held: Mapping[Key, Body], now: float) -> None:
        """The switch's own listing has these of our rules."""
        self.has_echo = held.get(ECHO) == IN_PORT
        self.marker_rules = {rule for rule in MARKER_RULES if held.get(rule) == CONTROLLER}
        is_whole = self.has_echo and self.marker_rules == MARKER_RULES
        if not (self.refusal or (is_whole and held.get(CANARY) == CONTROLLER)):
            self.due_at = min(self.due_at, now)

    def join(self, write: int, changes: bool, now: float) -> Mapping[Key, int]:
        """The rules to add to a write."""
        if not self.awaited:
            self.since, self._resend_at = now, now + self._timeout
        if changes:
            self.changed = write
        if self.refusal and now < self.due_at:
            return {}
        self._written, self._written_at, self.due_at = write, now, -inf
        rules: dict[Key, int] = {} if self.has_echo else {ECHO: IN_PORT}
        missing = sorted(MARKER_RULES.difference(self.marker_rules))
        return rules | dict.fromkeys([*missing, CANARY], CONTROLLER)

    def written(self, rules: Set[Key], errors: Mapping[Key, str], now: float) -> None:
        if ECHO in rules:
            self.has_echo = ECHO not in errors
        if added := MARKER_RULES.intersection(rules).difference(errors):
            self.marker_rules |= added
            self.changed = self._marker_rules_written = max(self.changed, self._written)
        if CANARY in rules:
            self.refusal = errors.get(CANARY, "")
            self.installed = not self.refusal
            second = self._first is not None and self._written < self._first[1]
            self.due_at = now + _TRY_AGAIN if self.refusal else now if second else inf

    def showed(self, version: int, now: float) -> bool:
        """Take a probe's version. True if the unproved rules should be written again."""
        if not self._shown < version <= self._written:
            if not self.awaited or now < self._resend_at:
                return False
            self.stuck, self.due_at, self._resend_at = True, now, now + self._timeout
            return True
        if version == self._written:
            self.lag = min(now - self._written_at, self._timeout if self.lag is None else self.lag)
        self._shown, self.stuck = version, False
        self.since, self._resend_at = now, now + self._timeout
        if self._first and version > self._first[1]:
            self.proved, self._first = self._first[0], None
        if self._first is None and self.proved < self.changed:
            self._first, self.due_at = (version, token()), now
        return False
