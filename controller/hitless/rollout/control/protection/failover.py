"""Keeping flows on their bypasses while a link has failed, and taking them back once it is sound.

A group fails over by itself when its port dies. It cannot see a silent link, and it would go back
the moment that the port is live. So every fault also has the link's own bucket taken out of its
groups, until the link has passed its hold-down and a probe.
"""

import logging
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from math import inf

from hitless.model.network import Arc
from hitless.rollout.control.protection.lifecycle import Lifecycle
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.state.bypasses import ON_THE_SWITCHES
from hitless.rollout.state.ledger import Ledger

log = logging.getLogger("hitless")

_LOOK_AGAIN = 0.1


@dataclass(slots=True)
class _Outage:
    """The time from an arc's failure until the last packets have left its bypasses."""

    faulty_at: float
    """When it was last known to be faulty."""
    mark: int = 0
    """Of the probe that must cross it, once its hold-down is over."""
    ended_at: float | None = None


class Failover:
    def __init__(self, ledger: Ledger, observed: ObservedNetwork, lifecycle: Lifecycle) -> None:
        self._ledger, self._book, self._network = ledger, ledger.bypasses, ledger.network
        self._observed, self._lifecycle = observed, lifecycle
        self._outages: dict[Arc, _Outage] = {}
        self._booked = Counter[Arc]()
        self.wake_at = inf

    @property
    def failed_links(self) -> set[Arc]:
        return {self._network.link[arc].key for arc in self._outages}

    def restore(self, now: float) -> None:
        """A link that was failed over before a restart must pass a hold-down after it."""
        for bypass, record in self._book.records.items():
            if record.failed_over and record.stage in ON_THE_SWITCHES:
                self._outages[bypass.arc] = _Outage(now)

    def look(self, now: float) -> None:
        blocked = self._observed.links.blocked
        for arc in blocked:
            if self._bypasses(arc) and (arc not in self._outages or self._outages[arc].ended_at):
                self._outages[arc] = _Outage(now)
        for arc, outage in list(self._outages.items()):
            if arc in blocked:
                outage.faulty_at, outage.mark = now, 0
            elif outage.ended_at is None and self._may_return(arc, outage, now):
                outage.ended_at = now
                log.info("flows are back on the link %s", self._network.link[arc])
            self._set_groups(arc, failed_over=outage.ended_at is None)
            if not self._bypasses(arc) or self._has_emptied(arc, outage, now):
                del self._outages[arc]
        self._take_stock()
        is_returning = not self._outages.keys() <= blocked.keys()
        self.wake_at = now + _LOOK_AGAIN if is_returning else inf

    def _bypasses(self, arc: Arc) -> list[Bypass]:
        return [bypass for bypass in self._book.over.get(arc, ()) if bypass.path]

    def _set_groups(self, arc: Arc, failed_over: bool) -> None:
        for bypass in self._bypasses(arc):
            record = self._book.records[bypass]
            names = record.flows.keys() & self._ledger.flows.keys()
            # The link may be back before that is known, so nothing is forced onto a dead end.
            is_dead_end = bool(names) and all(self._is_dropped(n, bypass) for n in names)
            if record.failed_over != (wanted := failed_over and not is_dead_end):
                self._lifecycle.set_failed_over(bypass, wanted)

    def _may_return(self, arc: Arc, outage: _Outage, now: float) -> bool:
        """A link that may be flapping is still better than a bypass that has failed too."""
        observed, link = self._observed, self._network.link[arc]
        in_use = [bypass for bypass in self._bypasses(arc) if self._book.records[bypass].flows]
        held_until = observed.links.held_until.get(link.key, -inf)
        is_held_down = now < max(outage.faulty_at + observed.settings.hold_down, held_until)
        if is_held_down and all(map(self._carries_all, in_use)):
            return False
        if not outage.mark:
            outage.mark = observed.probe([arc], now)
        if observed.probes.crossed(arc, outage.mark):
            return self._has_its_rules(self._network.head(arc))
        can_be_known = observed.unreachable.keys().isdisjoint(link.ends)
        is_sound = can_be_known and self._has_its_rules(self._network.head(arc))
        return is_sound and not observed.probes.can_cross(arc)

    def _has_its_rules(self, switch: str) -> bool:
        """A switch that has restarted has live ports before it has a table."""
        table = self._observed.tables.of[switch]
        if switch in self._observed.unreachable:
            return True  # The probe came back from its echo rule, so it has kept its table.
        missing = (key for key, held in table.differing.items() if held is None)
        return table.current and all(key in table.refused for key in missing)

    def _has_emptied(self, arc: Arc, outage: _Outage, now: float) -> bool:
        if outage.ended_at is None:
            return False
        if not self._observed.is_in_sync(arc[0]) and arc[0] in self._observed.unreachable:
            outage.ended_at = now  # Its groups have not been changed back yet.
        return now >= outage.ended_at + self._observed.settings.timeout

    def _carries_all(self, bypass: Bypass) -> bool:
        names = self._book.records[bypass].flows.keys() & self._ledger.flows.keys()
        return not (self._is_cut(bypass) or any(self._is_dropped(n, bypass) for n in names))

    def _is_cut(self, bypass: Bypass) -> bool:
        return not self._observed.links.blocked.keys().isdisjoint(pairwise(bypass.path))

    def _take_stock(self) -> None:
        """Note which flows are going round a link, and book what that adds to the others."""
        seen, flows = self._observed.bypasses, self._ledger.flows
        if not (self._outages or seen.in_use):
            return
        seen.in_use = {arc: self._bypasses(arc) for arc in self._outages}
        seen.delivered, self._book.carrying, booked = {}, {}, Counter[Arc]()
        for arc, bypasses in seen.in_use.items():
            delivered = seen.delivered[arc] = set()
            for bypass in bypasses:
                names = [name for name in self._book.records[bypass].flows if name in flows]
                steps = list(pairwise(bypass.path))
                if self._is_working(bypass):
                    delivered.update(n for n in names if not self._is_dropped(n, bypass))
                for name in names:
                    self._book.carrying.setdefault(name, []).extend(steps)
                booked.update(dict.fromkeys(steps, sum(flows[name].demand for name in names)))
        if booked != self._booked:
            self._ledger.reserve(self._booked, -1)
            self._ledger.reserve(booked)
            self._booked = booked

    def _is_working(self, bypass: Bypass) -> bool:
        """Whether the group has failed over, or is about to, onto a bypass that works."""
        observed, switch = self._observed, bypass.arc[0]
        if self._is_cut(bypass):
            return False
        if switch not in observed.unreachable or observed.links.is_down(bypass.arc):
            return True
        keys = {key for at, key, _ in self._lifecycle.entries(bypass) if at == switch}
        return observed.tables.of[switch].holds(keys)

    def _is_dropped(self, name: str, bypass: Bypass) -> bool:
        """Whether a foreign rule takes the flow, or it must turn back at the end and cannot."""
        if self._observed.captures.takes_on(self._ledger.flows[name], bypass.path):
            return True
        back = self._network.back[self._network.arcs_on(bypass.path)[-1]]
        if back in self._book.of_flow[name]:
            return False
        return back in pairwise(self._ledger.flows[name].path)
