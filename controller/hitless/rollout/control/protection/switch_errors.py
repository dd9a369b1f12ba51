"""What has gone wrong with bypasses lately, so that the next ones are planned round it."""

import logging
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import pairwise
from math import inf
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc
from hitless.rollout.changes import Topic
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import DROP, Group, Key, NextHop, Rule, label_in
from hitless.rollout.rules.probes import BYPASS_END
from hitless.rollout.settings import RETRY
from hitless.rollout.state.ledger import Ledger

log = logging.getLogger("hitless")

_LONGEST_PAUSE = 600.0


class SwitchError(NamedTuple):
    why: str
    until: float


class SwitchErrors:
    def __init__(self, ledger: Ledger, observed: ObservedNetwork) -> None:
        self._book, self._network, self._observed = ledger.bypasses, ledger.network, observed
        self.no_groups: dict[str, SwitchError] = {}
        """The switches at which no bypass can start."""
        self.no_labels: dict[str, SwitchError] = {}
        """Those that take no next-hop rule. No bypass starts there either."""
        self.no_transit: dict[str, SwitchError] = {}
        """Those that no new bypass may pass."""
        self.no_guards: dict[str, SwitchError] = {}
        """Those that would let a host send a new tag in. While there are any, no bypass is made."""
        self._by_switch = self.no_groups, self.no_labels, self.no_transit, self.no_guards
        self.dropping: dict[Arc, tuple[SwitchError, set[Arc]]] = {}
        """By link, the arcs of its bypasses that have dropped probes."""
        self.claimed_tags: set[int] = set()
        """The tags that a flow has since asked for, as its VLAN."""
        self.changed = Topic[str]()
        self._times = Counter[Hashable]()
        self._rivals: dict[str, str] = {}
        self._audited_at: dict[str, float] = {}

    def why_unfit(self, switch: str) -> str | None:
        switch_error = self.no_labels.get(switch) or self.no_groups.get(switch)
        return switch_error.why if switch_error else None

    def is_refusing(self, switch: str) -> bool:
        """Whether it is unfit by its own refusals, and not for another application's rule."""
        return bool(self.why_unfit(switch)) and switch not in self._rivals

    def why_unguardable(self) -> str | None:
        """Why no new bypass can be made anywhere."""
        remembered = (switch_error.why for switch_error in self.no_guards.values())
        return next(remembered, None) or self._observed.guard_refusal()

    @property
    def wake_at(self) -> float:
        switches = (switch_error for found in self._by_switch for switch_error in found.values())
        switch_errors = (*switches, *(switch_error for switch_error, _ in self.dropping.values()))
        return min((switch_error.until for switch_error in switch_errors), default=inf)

    def look(self, now: float) -> None:
        self._forget(now)
        for switch in self._observed.refusals.switches:
            table = self._observed.tables.of[switch]
            for key, error in table.refused.items():
                if key in table.wanted:
                    self._refused(switch, key, error, now)
        self._notice_dropped_probes(now)

    def notice_rivals(self, protected: Mapping[Arc, Mapping[str, Flow]]) -> None:
        """Where another application's rule would take them, flows are kept out of table 1."""
        captures, found = self._observed.captures, dict[str, str]()
        for switch in sorted(captures.in_second_table):
            arcs = self._network.arc_from[switch].values()
            flows = ((flow, arc) for arc in arcs for flow in protected[arc].values())
            rivals = (captures.rival_of_next_hop(*own, wholly=False) for own in flows)
            if rival := next(filter(None, rivals), None):
                found[switch] = f"{rival} would take protected flows' packets"
        if found == self._rivals:
            return
        for switch in self._rivals.keys() - found.keys():
            self.no_labels.pop(switch, None)
        for switch in found.keys() - self._rivals.keys():
            log.warning("%s", found[switch])
        self.no_labels |= {switch: SwitchError(why, inf) for switch, why in found.items()}
        self._rivals = found
        self.changed.announce()

    def _forget(self, now: float) -> None:
        if now < self.wake_at:
            return
        self.changed.announce()
        for found in self._by_switch:
            for switch in [
                switch for switch, switch_error in found.items() if now >= switch_error.until
            ]:
                del found[switch]
        self.dropping = {link: own for link, own in self.dropping.items() if now < own[0].until}

    def _refused(self, switch: str, key: Key, error: str, now: float) -> None:
        table = self._observed.tables.of[switch]
        is_relabelled = label_in(table.wanted[key]) and not table.lacks(key)
        if isinstance(key, Group):
            self._note(self.no_groups, switch, f"switch {switch} refuses groups: {error}", now)
        elif isinstance(key, NextHop) and any(isinstance(k, Group) for k in table.refused):
            return  # It refers to a group that is not there.
        elif isinstance(key, NextHop) or is_relabelled:
            why = f"switch {switch} refuses a second table: {error}"
            self._note(self.no_labels, switch, why, now)
        elif table.wanted[key] == DROP:
            why = f"switch {switch} refuses a rule that keeps hosts out of a bypass: {error}"
            self._note(self.no_guards, switch, why, now)
        elif isinstance(key, Rule) and key != BYPASS_END and self._is_transit(key):
            why = f"switch {switch} refuses a rule for a bypass: {error}"
            self._note(self.no_transit, switch, why, now)

    def _is_transit(self, rule: Rule) -> bool:
        fields = {name: value for name, value, _ in rule.match}
        return "in_port" in fields and fields.get("vlan_vid", 0) & 0xFFF in self._book.tags

    def _note(self, found: dict[str, SwitchError], switch: str, why: str, now: float) -> None:
        if switch not in found:
            what, _, _ = why.partition(": ")  # Each kind of refusal has its own count.
            found[switch] = self._switch_error(what, why, now)

    def _switch_error(self, culprit: Hashable, why: str, now: float) -> SwitchError:
        """Each time, it is longer until the next try."""
        if not self._times[culprit]:
            log.warning("%s", why)
        self._times[culprit] = min(self._times[culprit] + 1, 10)
        self.changed.announce()
        pause = max(self._observed.settings.hold_down, RETRY) * 2 ** self._times[culprit]
        return SwitchError(why, now + min(pause, _LONGEST_PAUSE))

    def _notice_dropped_probes(self, now: float) -> None:
        """First an audit may find a missing rule, or the probes a silent link."""
        observed, timeout = self._observed, self._observed.settings.timeout
        for bypass, seconds in observed.bypasses.late.items():
            if BYPASS_END in observed.tables.of[bypass.path[-1]].refused:
                continue
            for switch in self._network.switches_on(bypass.path):
                if now >= self._audited_at.get(switch, -inf) + timeout:
                    self._audited_at[switch] = now
                    observed.tables.stir(switch).read_again(audit=True)
            link, arcs = self._network.link[bypass.arc], set(pairwise(bypass.path))
            known = self.dropping[link.key][1] if link.key in self.dropping else set()
            is_explained = arcs <= known or not arcs.isdisjoint(observed.links.blocked)
            if seconds >= 2 * max(timeout, RETRY) and not is_explained:
                why = f"the bypass {' → '.join(bypass.path)} passes no probes"
                self.dropping[link.key] = self._switch_error(link.key, why, now), known | arcs
