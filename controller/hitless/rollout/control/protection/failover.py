"""Keeping flows on their bypasses while a link has failed, and taking them back once it is sound.

A group fails over by itself when its port dies. It cannot see a silent link, and it would go back
the moment that the port is live. So a fault also has the link's own bucket taken out of its
groups. That lasts until the link has passed its hold-down, and a probe if one can cross it.

The hold-down is cut short if a bypass has failed too, or if no group has been changed yet. The link
keeps its bucket if the bypass's own rules would drop every flow.
"""

import logging
from dataclasses import dataclass
from math import inf

from hitless.model.flow import Flow
from hitless.model.network import Arc
from hitless.rollout.control.protection.lifecycle import Lifecycle
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger

log = logging.getLogger("hitless")

_LOOK_AGAIN = 0.1


@dataclass(slots=True)
class _Failure:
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
        self._failures: dict[Arc, _Failure] = {}
        self.wake_at = inf

    @property
    def failed_links(self) -> set[Arc]:
        return {self._network.link[arc].key for arc in self._failures}

    def restore(self) -> None:
        """A link that was failed over before a restart must pass a hold-down after it.

        After a reload, so must one that has just failed and whose failover was not saved yet.
        """
        blocked = self._observed.links.blocked
        for bypass, record in self._book.records.items():
            has_failed = record.failed_over or (bypass.path and bypass.arc in blocked)
            if has_failed and bypass.arc in self._network.link:
                self._failures[bypass.arc] = _Failure(self._observed.watched_since)
        self._book_load()

    def look(self, now: float) -> None:
        blocked = self._observed.links.blocked
        deliveries = Deliveries(self._ledger, self._observed, now)
        for arc in blocked:
            is_news = arc not in self._failures or self._failures[arc].ended_at
            if is_news and self._book.round(arc):
                self._failures[arc] = _Failure(now)
        for switch in sorted(self._observed.refusals.switches):
            # It may be refusing to change its groups back, from before a restart.
            for arc in self._network.arc_from[switch].values():
                if arc not in self._failures and self._is_stuck(arc, deliveries):
                    self._failures[arc] = _Failure(now, ended_at=now)
        for arc, failure in list(self._failures.items()):
            if arc in blocked:
                failure.faulty_at, failure.mark = now, 0
            elif failure.ended_at is None and self._may_return(arc, failure, deliveries, now):
                failure.ended_at = now
                log.info("flows are returning to the link %s", self._network.link[arc])
            self._set_groups(arc, failure.ended_at is None, deliveries)
            if not self._book.round(arc) or self._has_emptied(arc, failure, deliveries, now):
                del self._failures[arc]
        self._book_load()
        is_returning = not self._failures.keys() <= blocked.keys()
        self.wake_at = now + _LOOK_AGAIN if is_returning else inf

    def _book_load(self) -> None:
        """A switch that has lost every link sends nothing into its bypasses."""
        blocked, links_of = self._observed.links.blocked.keys(), self._network.arc_from
        self._book.in_use = {
            arc for arc in self._failures if not blocked >= set(links_of[arc[0]].values())
        }
        self._ledger.book_bypasses()

    def _flows_of(self, bypass: Bypass) -> list[Flow]:
        return list(filter(None, map(self._ledger.flows.get, self._book.records[bypass].flows)))

    def _set_groups(self, arc: Arc, failed_over: bool, deliveries: Deliveries) -> None:
        blocked = self._observed.links.blocked
        for bypass in self._book.round(arc):
            record, flows = self._book.records[bypass], self._flows_of(bypass)
            # The link may be back before that is known, so nothing is forced onto a dead end.
            is_dead_end = bool(flows) and all(deliveries.why_dropped(f, bypass) for f in flows)
            is_on_the_link = not (arc in blocked or deliveries.has_switched_over(bypass))
            wanted = failed_over and not (is_dead_end or is_on_the_link)
            if record.failed_over != wanted:
                self._lifecycle.set_failed_over(bypass, wanted)

    def _may_return(self, arc: Arc, failure: _Failure, deliveries: Deliveries, now: float) -> bool:
        """A link that may be flapping is still better than a bypass that has failed too."""
        observed, link = self._observed, self._network.link[arc]
        if not any(map(deliveries.has_switched_over, self._book.round(arc))):
            return True  # It is back before its groups were changed, so its flows are on it.
        riding = ((f, bypass) for bypass in self._book.round(arc) for f in self._flows_of(bypass))
        held_until = observed.links.held_until.get(link.key, -inf)
        is_held_down = now < max(failure.faulty_at + observed.settings.hold_down, held_until)
        if is_held_down and not any(deliveries.bypass_fault(*own) for own in riding):
            return False
        if not failure.mark:
            failure.mark = observed.probe([arc], now)
        if observed.probes.crossed(arc, failure.mark):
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

    def _is_stuck(self, arc: Arc, deliveries: Deliveries) -> bool:
        refused = self._observed.tables.of[arc[0]].refused.keys()
        stuck = (own for own in self._book.round(arc) if not refused.isdisjoint(own.groups))
        return any(map(deliveries.may_be_failed_over, stuck))

    def _has_emptied(self, arc: Arc, failure: _Failure, deliveries: Deliveries, now: float) -> bool:
        if failure.ended_at is None:
            return False
        if any(map(deliveries.may_be_failed_over, self._book.round(arc))):
            failure.ended_at = now  # Its groups have not been changed back yet.
        return now >= failure.ended_at + self._observed.settings.timeout
