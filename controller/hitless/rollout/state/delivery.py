"""The one answer to whether a flow's packets get along a path, and by which way."""

from enum import Enum, auto
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.rules.bypasses import Bypass, entries_of
from hitless.rollout.rules.entries import DROP, Group, NextHop, Rule, action_in, label_in
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.bypasses import ON_THE_SWITCHES
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

NOT_IN_PLACE = "its bypass is not in place yet"
CANNOT_U_TURN = "its packets would have to make a U-turn at the end of its bypass"


class Delivery(Enum):
    DELIVERED = auto()
    ON_A_BYPASS = auto()
    DOWN = auto()
    UNKNOWN = auto()
    """It may be down, as a switch has yet to confirm which way it sends the packets."""


class Verdict(NamedTuple):
    delivery: Delivery
    cause: str | None = None
    """What keeps it from being simply delivered."""
    route: Path = ()
    """The way that its packets take, bypasses included, if they arrive."""


class _Unconfirmed(NamedTuple):
    switch: str
    why: str


class Deliveries:
    """For one moment, as it remembers what it has found of each path and bypass."""

    def __init__(self, ledger: Ledger, observed: ObservedNetwork, now: float) -> None:
        self._network, self._book = ledger.network, ledger.bypasses
        self._observed, self._blocked, self._now = observed, observed.links.blocked, now
        self._unconfirmed: dict[Bypass, _Unconfirmed | None] = {}
        self._switched_over: dict[Bypass, bool] = {}
        self._by_path: dict[Path, Verdict] = {}
        self._lost: dict[Bypass, str | None] = {}

    @cached_property
    def lifeless(self) -> dict[str, str]:
        return self._observed.lifeless(self._now)

    def of(self, placement: Placement, is_moving: bool) -> Verdict:
        """For a flow that is installed. One that `is_moving` has rules on their way."""
        flow = placement.flow
        verdict = self._along(flow, flow.path)
        if verdict.delivery is Delivery.DOWN:
            return verdict
        if why := self._switch_fault(flow, is_settled=not (is_moving or placement.unconfirmed)):
            return Verdict(Delivery.DOWN, why)
        failed = [self._blocked[arc] for arc in placement.unconfirmed if arc in self._blocked]
        if failed and not is_moving and self._lacks_a_rule(flow):
            return Verdict(Delivery.UNKNOWN, f"it may be where {failed[0]}")
        return verdict

    def cut_off(self, flow: Flow, path: Path) -> str | None:
        """Why none of the flow's packets would get along this path, even with its rules there."""
        verdict = self._along(flow, path)
        return verdict.cause if verdict.delivery is Delivery.DOWN else None

    def is_broken(self, flow: Flow, path: Path) -> bool:
        """Whether it is cut off there, or a switch there has lost its rule for good."""
        return bool(self.cut_off(flow, path) or self.lost_at(flow.on(path)))

    def is_down(self, placement: Placement) -> bool:
        """Whether it stays down unless it is moved. A rule that is on its way does not count."""
        flow = placement.flow
        if not placement.installed or self.is_broken(flow, flow.path):
            return True
        return bool(self.lifeless) and any(self.lifeless.keys() & arc for arc in placement.arcs)

    def lost_at(self, flow: Flow) -> list[str]:
        """The switches on its path that lack its rule, and refuse it or cannot be given it."""
        tables, unreachable, found = self._observed.tables.of, self._observed.unreachable, []
        for switch in self._network.switches_on(flow.path):
            table = tables[switch]
            stuck = table.differing if switch in unreachable else table.refused
            if stuck and (rule := rule_of(flow, switch)) in stuck and table.held(rule) is None:
                found.append(switch)
        return found

    # Links

    def _along(self, flow: Flow, path: Path) -> Verdict:
        if flow.name in self._book.of_flow or self._observed.captures.switches:
            return self._walk(flow, path)
        # With no bypass and no foreign rule, all the flows of a path fare alike.
        if path not in self._by_path:
            self._by_path[path] = self._walk(flow, path)
        return self._by_path[path]

    def _walk(self, flow: Flow, path: Path) -> Verdict:
        verdict = Verdict(Delivery.DELIVERED, None, path)
        for arc in pairwise(path) if self._blocked or self._book.in_use else ():
            bypass = self.bypass_taken(flow, arc)
            if arc not in self._blocked and not bypass:
                continue
            cause = self._blocked.get(arc) or f"the link {self._network.link[arc]} is held down"
            if not bypass or self.bypass_fault(flow, bypass):
                return Verdict(Delivery.DOWN, cause)
            if arc in self._blocked and (unconfirmed := self._unconfirmed_for(flow, bypass)):
                if unconfirmed.switch in self._observed.unreachable:
                    return Verdict(Delivery.DOWN, cause)
                verdict = Verdict(Delivery.UNKNOWN, cause)
            elif verdict.route:
                route = _with_bypass(verdict.route, path, bypass)
                verdict = Verdict(Delivery.ON_A_BYPASS, verdict.cause or cause, route)
        captured = self._observed.captures.captured(flow, path)
        return Verdict(Delivery.DOWN, captured) if captured else verdict

    def bypass_taken(self, flow: Flow, arc: Arc) -> Bypass | None:
        """A link that is up again is still left alone until its groups have been changed back."""
        if arc not in self._blocked and arc not in self._book.in_use:
            return None
        bypass = self._book.of_flow.get(flow.name, {}).get(arc)
        if not (bypass and bypass.path):
            return None
        if arc in self._blocked:
            return bypass
        is_taken = self.has_switched_over(bypass) and self._leads_to(flow, arc, is_in_use=True)
        return bypass if is_taken else None

    # Bypasses

    def why_not_round(self, flow: Flow, bypass: Bypass) -> str | None:
        """Why the switches would not take the flow round the link, if that failed now."""
        unconfirmed = self._unconfirmed_for(flow, bypass)
        return self.bypass_fault(flow, bypass) or (unconfirmed and unconfirmed.why)

    def bypass_fault(self, flow: Flow, bypass: Bypass) -> str | None:
        """What is known to keep the flow from getting through."""
        for arc in filter(self._blocked.__contains__, pairwise(bypass.path)):
            return f"its bypass is cut, as {self._blocked[arc]}"
        if self._observed.bypasses.late.get(bypass, 0) >= self._observed.settings.timeout:
            return "its bypass passes no probes"
        return self.why_dropped(flow, bypass)

    def why_dropped(self, flow: Flow, bypass: Bypass) -> str | None:
        """Why this flow would not get through, even where others do."""
        if self._observed.captures.takes_on(flow, bypass.path):
            return "another application's rule would take its packets inside its bypass"
        if switch := self._lost_on(bypass):
            return f"switch {switch} refuses a rule for its bypass"
        back = self._u_turn(flow, bypass)
        if back and back in self._blocked:  # A U-turn passes no group.
            return f"its packets would make a U-turn where {self._blocked[back]}"
        return CANNOT_U_TURN if back and back not in self._book.of_flow[flow.name] else None

    def _lost_on(self, bypass: Bypass) -> str | None:
        """A switch on its way that lacks its rule, and refuses to take it."""
        if bypass not in self._lost:
            tables, entries = self._observed.tables.of, entries_of(bypass, False, self._network)
            refused = ((s, key) for s, key, _ in entries if key in tables[s].refused)
            lost = (s for s, key in refused if isinstance(key, Rule) and not tables[s].held(key))
            self._lost[bypass] = next(lost, None)
        return self._lost[bypass]

    def _u_turn(self, flow: Flow, bypass: Bypass) -> Arc | None:
        """The arc by which the flow goes on, if that starts at the port where its bypass ends."""
        back = bypass.way_back(self._network)
        return back if back in pairwise(flow.path) else None

    def _unconfirmed_for(self, flow: Flow, bypass: Bypass) -> _Unconfirmed | None:
        is_in_use = bypass.arc in self._blocked
        for arc in (bypass.arc, self._u_turn(flow, bypass)):
            if arc and not self._leads_to(flow, arc, is_in_use):
                return _Unconfirmed(arc[0], NOT_IN_PLACE)
        if bypass not in self._unconfirmed:
            self._unconfirmed[bypass] = self._find_unconfirmed(bypass)
        return self._unconfirmed[bypass]

    def _find_unconfirmed(self, bypass: Bypass) -> _Unconfirmed | None:
        is_down = self._observed.links.is_down(bypass.arc)
        failed_over = bypass.arc in self._blocked or self._book.records[bypass].failed_over
        for switch, key, body in entries_of(bypass, failed_over, self._network):
            table = self._observed.tables.of[switch]
            # A group fails over by itself while its port is down, whichever version it has.
            is_either_right = is_down and table.known and table.held(key) is not None
            if table.held(key) != body and not is_either_right:
                return _Unconfirmed(switch, f"switch {switch} has not confirmed its bypass")
        return None

    def has_switched_over(self, bypass: Bypass) -> bool:
        """Unless its first switch has confirmed groups that prefer the link."""
        if bypass not in self._switched_over:
            table = self._observed.tables.of[bypass.arc[0]]
            usual = (
                e for e in entries_of(bypass, False, self._network) if e.switch == table.switch
            )
            self._switched_over[bypass] = any(table.held(e.key) != e.body for e in usual)
        return self._switched_over[bypass]

    def may_be_failed_over(self, bypass: Bypass) -> bool:
        """Whether its first switch may hold a group that uses only the bypass."""
        table = self._observed.tables.of[bypass.arc[0]]
        usual = (e for e in entries_of(bypass, False, self._network) if isinstance(e.key, Group))
        return any(table.held(key) not in (None, body) for _, key, body in usual)

    def _leads_to(self, flow: Flow, arc: Arc, is_in_use: bool) -> bool:
        """Whether the switch has confirmed the flow's rule with its label.

        While a bypass is in use, a rule that is changing from one label to another also counts,
        unless the old label may lead into a bypass that is cut.
        """
        if (bypass := self._book.of_flow.get(flow.name, {}).get(arc)) is None:
            return False
        rule, table = self._book.records[bypass].flows[flow.name], self._observed.tables.of[arc[0]]
        # An arc's lowest label leads to no bypass. It serves only for U-turns.
        must_go_round = bypass.path and arc in self._blocked
        too_low = Bypass(arc).label(self._network) if must_go_round else 0
        if not table.known or table.least_label(rule) <= too_low:
            return False
        if rule not in table.differing and rule not in table.unread:
            return True
        return is_in_use and not (table.lacks(rule) or self._has_a_cut_bypass(arc))

    def _has_a_cut_bypass(self, arc: Arc) -> bool:
        bypasses = self._book.round(arc) if arc in self._blocked else []
        usable = (own for own in bypasses if self._book.records[own].stage in ON_THE_SWITCHES)
        return any(step in self._blocked for own in usable for step in pairwise(own.path))

    # Switches

    def _switch_fault(self, flow: Flow, is_settled: bool) -> str | None:
        observed, links = self._observed, self._observed.links
        for switch in self._network.switches_on(flow.path):
            if switch in self.lifeless:
                return self.lifeless[switch]
            table = observed.tables.of[switch]
            is_behind = table.differing or (is_settled and table.unread)
            is_in_doubt = is_behind or table.unreadable or table.losses.unstable
            if is_in_doubt and (why := self._table_fault(flow, table, is_settled)):
                return why
        for arc in self._network.arcs_on(flow.path) if observed.captures.in_second_table else ():
            is_labelled = label_in(observed.tables.of[arc[0]].held(rule_of(flow, arc[0])))
            if is_labelled and (
                rival := observed.captures.rival_of_next_hop(flow, arc, wholly=True)
            ):
                return f"{rival} takes its packets"
        first, last = flow.terminals(self._network)
        return links.end_fault(last) or links.end_fault(first)

    def _table_fault(self, flow: Flow, table: Table, is_settled: bool) -> str | None:
        switch, rule = table.switch, rule_of(flow, table.switch)
        if table.unreadable and not table.known:
            return self._observed.fault_of(switch)
        is_overdue = is_settled or table.was_last_seen_missing(rule)
        is_unstable = is_overdue and table.is_unstable(rule) and rule not in table.mislabelled
        if is_unstable or table.losses.changes_back(rule):
            return f"switch {switch} does not keep its rule: {table.losses.unstable[rule]}"
        if flow.leg and any(table.wanted.get(other) == DROP for other in table.unstable):
            return f"switch {switch} does not keep a rule that keeps circuits apart"
        if table.differing and _lacks_next_hop(table, rule):
            return f"switch {switch} lacks the next-hop rule that its rule leads to"
        if (is_settled and table.is_not_back_yet(rule)) or (table.lacks(rule) and is_overdue):
            other = table.foreign.at(rule)
            if not (other and other.port == action_in(table.wanted.get(rule))):
                refusal = self._observed.refusal_text(switch, rule)
                return f"switch {switch} lacks its rule" + (f": {refusal}" if refusal else "")
        return None

    def _lacks_a_rule(self, flow: Flow) -> bool:
        switches = self._network.switches_on(flow.path)
        return any(self._observed.tables.of[s].lacks(rule_of(flow, s)) for s in switches)


def _with_bypass(route: Path, path: Path, bypass: Bypass) -> Path:
    """`route` is the path with its earlier bypasses, so from this one on the two end alike."""
    rest = path[path.index(bypass.arc[0]) :]
    return route[: -len(rest)] + bypass.path + rest[rest.index(bypass.path[-1]) + 1 :]


def _lacks_next_hop(table: Table, rule: Rule) -> bool:
    label = label_in(table.held(rule))
    return label is not None and table.held(NextHop(label, 0)) is None
