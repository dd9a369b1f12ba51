"""Pointing each protected flow's rules at its bypasses, once those are ready.

A rule that changes its label keeps its next hop, so no packet is lost. A flow keeps its old bypass
until the new one is ready, and for as long as its packets depend on it. A bypass is retired once no
flow is left on it.
"""

from collections.abc import Callable, Iterator, Set

from hitless.model.network import Arc
from hitless.rollout.control.protection.lifecycle import Lifecycle
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.rules.entries import Rule, label_in
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.bypasses import Stage
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries

Assignment = dict[str, tuple[Bypass, Rule]]
"""For the flows on one arc: the bypass that each is to have, and its rule on the arc's switch."""


class Labels:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        wanted: WantedEntries,
        lifecycle: Lifecycle,
        keeps: Callable[[str, Bypass, Bypass | None], bool],
        would_drop: Callable[[str, Bypass], bool],
    ) -> None:
        """`keeps` says whether a flow stays on its present bypass, although it is given another.

        A flow is not put on a bypass that `would_drop` it.
        """
        self._ledger, self._book, self._network = ledger, ledger.bypasses, ledger.network
        self._keeps, self._would_drop = keeps, would_drop
        self._observed, self._wanted, self._lifecycle = observed, wanted, lifecycle
        self.outdated: set[Arc] = set()
        """The arcs on which some flow does not have the bypass that it is assigned, for now."""
        self._assigned: dict[Arc, Assignment] = {}
        self._fresh: dict[Arc, None] = {}
        self._waiting: dict[Arc, set[Bypass]] = {}
        """For each arc, the bypasses that flows are waiting for."""
        self._unshown: dict[Arc, list[Rule]] = {}
        """For each arc, the rules whose new labels its switch has yet to show."""

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._unshown)

    def assign(self, arc: Arc, assignment: Assignment) -> bool:
        """True if that is a change."""
        is_change = assignment != self._assigned.get(arc)
        self._assigned[arc], self._fresh[arc] = assignment, None
        return is_change

    def review(self, now: float) -> None:
        """The network has changed, and with it which bypasses the flows depend on."""
        failed = self._observed.links.blocked.keys() | self._book.in_use
        for arc in sorted(self._book.over.keys() & failed):
            self._take_back_unsent(arc, now)
        self._fresh.update(dict.fromkeys(sorted(self.outdated)))

    def _take_back_unsent(self, arc: Arc, now: float) -> None:
        """The link has failed, or is still avoided, while its switch has the old labels."""
        book, table = self._book, self._observed.tables.of[arc[0]]
        usable = (b for b in book.round(arc) if book.records[b].stage is not Stage.REMOVING)
        by_label: dict[int | None, Bypass] = {b.label(self._network): b for b in usable}
        if by_label.keys().isdisjoint(map(label_in, table.differing.values())):
            return
        for name, rule in self._rules_leading_onto(arc).items():
            held = by_label.get(label_in(table.differing.get(rule)))
            new = book.of_flow.get(name, {}).get(arc)
            if held and held != new and self._keeps(name, held, new):
                self._lifecycle.revive(held, now)
                if new:
                    book.leave(name, arc)
                book.join(name, rule, held)
                self._label(arc, rule, held)
                if arc in self._assigned:
                    self.outdated.add(arc)

    def _rules_leading_onto(self, arc: Arc) -> dict[str, Rule]:
        """By flow. After a restart, nothing is assigned yet."""
        names = sorted(self._ledger.crossing([arc], ()))
        rules = {name: rule_of(self._ledger.flows[name], arc[0]) for name in names}
        return rules | {name: rule for name, (_, rule) in self._assigned.get(arc, {}).items()}

    def assigned(self, name: str, arc: Arc) -> Bypass | None:
        found = self._assigned.get(arc, {}).get(name)
        return found[0] if found else None

    def unsettled(self) -> Iterator[Arc]:
        """The arcs that are not yet as they are assigned, and can soon be."""
        is_refused = self._lifecycle.is_refused
        waiting = {arc for arc, own in self._waiting.items() if not all(map(is_refused, own))}
        for arc in waiting | self._unshown.keys():
            if arc[0] not in self._observed.unreachable:
                yield arc

    def waiting_for(self, switches: Set[str]) -> list[Bypass]:
        """The bypasses that cannot be installed, as they pass one of these switches."""
        waiting = (bypass for own in self._waiting.values() for bypass in own)
        return [bypass for bypass in waiting if not switches.isdisjoint(bypass.path)]

    def update(self, now: float) -> bool:
        """True if any arc was looked at."""
        for arc, rules in list(self._unshown.items()):
            while rules and not self._is_awaited(arc[0], rules[-1]):
                rules.pop()
            if not rules or arc[0] in self._observed.unreachable:
                del self._unshown[arc]
        arcs = [*self._fresh, *(self._lifecycle.became_ready & self._waiting.keys())]
        self._fresh, self._lifecycle.became_ready = {}, set()
        for arc in dict.fromkeys(arcs):
            self._relabel(arc, now)
        return bool(arcs)

    def _is_awaited(self, switch: str, rule: Rule) -> bool:
        is_refused = rule in self._observed.tables.of[switch].refused
        return not is_refused and self._observed.may_hold_stray(switch, rule)

    def _relabel(self, arc: Arc, now: float) -> None:
        book, assignment, waiting = self._book, dict(self._assigned[arc]), set()
        present = {
            name: (bypass, rule)
            for bypass in book.over.get(arc, ())
            for name, rule in book.records[bypass].flows.items()
        }
        self.outdated.discard(arc)
        for name, (bypass, rule) in present.items():
            new = self.assigned(name, arc)
            if new != bypass and self._keeps(name, bypass, new):
                assignment[name] = bypass, rule
                self.outdated.add(arc)
            elif name not in assignment or assignment[name][1] != rule:
                self._label(arc, book.leave(name, arc), None)
        for name, (bypass, rule) in assignment.items():
            if present.get(name) == (bypass, rule):
                continue
            if book.records[bypass].stage is not Stage.READY:
                waiting.add(bypass)
                continue
            if self._would_drop(name, bypass):
                self.outdated.add(arc)
                continue
            if arc in book.of_flow.get(name, ()):
                book.leave(name, arc)
            book.join(name, rule, bypass)
            self._label(arc, rule, bypass)
        if waiting:
            self._waiting[arc] = waiting
        else:
            self._waiting.pop(arc, None)
        assigned = {bypass for bypass, _ in self._assigned[arc].values()}
        for bypass in list(book.over.get(arc, ())):
            if not book.records[bypass].flows and bypass not in assigned:
                self._lifecycle.retire(bypass, now)

    def _label(self, arc: Arc, rule: Rule, bypass: Bypass | None) -> None:
        self._wanted.stage_label(arc, rule, bypass.label(self._network) if bypass else None)
        if rule in self._observed.tables.of[arc[0]].wanted:
            self._unshown.setdefault(arc, []).append(rule)
