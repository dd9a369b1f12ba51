"""The one writer of the entries that each switch should hold.

The entries of flows and bypasses are *staged* here, and go to the tables once the journal has the
step that they belong to. The other entries follow from the ledger.
"""

from collections.abc import Iterable, Mapping

from hitless.model.flow import Flow
from hitless.model.network import Arc
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import (
    CONTROLLER,
    Action,
    Band,
    Body,
    Entry,
    Key,
    Labelled,
    Meter,
    Metered,
    Retag,
    Rule,
    action_in,
    label_in,
)
from hitless.rollout.rules.flows import actions_of, port_of, rule_of, rules_of
from hitless.rollout.rules.probes import LISTENER
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement


class WantedEntries:
    def __init__(self, ledger: Ledger, observed: ObservedNetwork) -> None:
        self._ledger, self._observed = ledger, observed
        self._staged: list[Entry] = []
        self._unspared: list[Rule] = []
        self._labels: dict[tuple[str, Rule, int], int] = {}
        """For a flow's rule on a switch, and a port, the label to write in place of that port."""
        self._staged_labels: list[tuple[Arc, Rule, int | None]] = []
        self._meters: dict[tuple[str, Rule], Meter] = {}
        self._staged_meters: list[tuple[str, Rule, Meter | None]] = []
        if not observed.settings.probes:
            self._want(Entry(switch, LISTENER, CONTROLLER) for switch in ledger.network.switches)

    # Flows

    @property
    def has_staged(self) -> bool:
        return bool(self._staged or self._unspared or self._staged_labels or self._staged_meters)

    def stage(self, switch: str, rule: Rule, action: Action | None) -> None:
        self._staged.append(Entry(switch, rule, action))
        table = self._observed.tables.of[switch]
        if rule in table.differing and table.held_action(rule) == action:
            table.recalled.add(rule)

    def stage_flow(self, flow: Flow, placement: Placement | None, others: Iterable[str]) -> None:
        """Want the flow's rule wherever it stands, and on none of the `others`."""
        actions = dict[str, Action | None].fromkeys(others)
        if placement and placement.installed:
            actions |= actions_of(placement.flow, self._ledger.network, placement.unconfirmed)
        for switch, action in actions.items():
            self.stage(switch, rule_of(flow, switch), action)

    def stage_entries(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._ledger.borrowed_ids.note(entry.switch, entry.key, self._observed)
            self._staged.append(entry)
            table = self._observed.tables.of[entry.switch]
            if entry.key in table.differing and table.held(entry.key) == entry.body:
                table.recalled.add(entry.key)

    def stage_label(self, arc: Arc, rule: Rule, label: int | None) -> None:
        """Whenever the rule leads onto this arc, it is to do so by the label. No job need know."""
        self._staged_labels.append((arc, rule, label))
        table = self._observed.tables.of[arc[0]]
        if label and label_in(table.differing.get(rule)) == label and not table.lacks(rule):
            table.recalled.add(rule)

    def stage_meter(self, switch: str, rule: Rule, meter: Meter | None) -> None:
        """Wherever the rule leads, it is to pass this meter first. No job need know."""
        self._staged_meters.append((switch, rule, meter))

    def keep_meter(self, switch: str, rule: Rule, meter: Meter, band: Band) -> None:
        """The switch's first listing has the rule refer to this meter, and so it is to stay."""
        self._meters[switch, rule] = meter
        self._observed.want(switch, meter, band)
        self._refresh(switch, rule)

    def spare(self, flow: Flow) -> None:
        """Leave a pending flow's rules wherever an earlier controller has put them."""
        for rule in rules_of(flow):
            self._observed.tables.spare(rule)

    def stop_removing(self, flow: Flow) -> None:
        """The flow is to be installed again, so the old rules that are left may stay."""
        for rule in rules_of(flow):
            self._observed.tables.stop_removing(rule)

    def stop_sparing(self, flow: Flow) -> None:
        """Once this step is saved, those that are not wanted are strays."""
        self._unspared += rules_of(flow)

    def publish(self) -> bool:
        """Let the tables have what was staged, now that it is saved. True if there was any."""
        staged, self._staged = self._staged, []
        unspared, self._unspared = self._unspared, []
        self._want(self._ledger.neighbours.take_changes())
        has_labels, has_meters = self._publish_labels(), self._publish_meters()
        self._want(
            map(self._with_label_and_meter, staged) if self._labels or self._meters else staged
        )
        for rule in unspared:
            self._observed.tables.unspare(rule)
        return bool(staged) or has_labels or has_meters

    def _publish_labels(self) -> bool:
        staged, self._staged_labels = self._staged_labels, []
        for arc, rule, label in staged:
            switch, port = arc[0], self._ledger.network.port[arc]
            if label is None:
                self._labels.pop((switch, rule, port), None)
            else:
                self._labels[switch, rule, port] = label
            self._refresh(switch, rule)
        return bool(staged)

    def _publish_meters(self) -> bool:
        staged, self._staged_meters = self._staged_meters, []
        for switch, rule, meter in staged:
            if meter is None:
                self._meters.pop((switch, rule), None)
            else:
                self._meters[switch, rule] = meter
            self._refresh(switch, rule)
        return bool(staged)

    def _refresh(self, switch: str, rule: Rule) -> None:
        if (body := self._observed.tables.of[switch].wanted.get(rule)) is not None:
            entry = self._with_label_and_meter(Entry(switch, rule, action_in(body)))
            if entry.body != body:
                self._observed.want(*entry)

    def _with_label_and_meter(self, entry: Entry) -> Entry:
        """A flow's rule with the label and the meter that it is to have."""
        switch, key, action = entry
        if not (isinstance(key, Rule) and isinstance(action, int | Retag)):
            return entry
        label = self._labels.get((switch, key, port_of(action)))
        body = action if label is None else Labelled(action, label)
        meter = self._meters.get((switch, key))
        return Entry(switch, key, body if meter is None else Metered(body, meter))

    # Other entries

    def update_guards(self, first_listings: Mapping[str, Mapping[Key, Body]]) -> None:
        """Call this before anything is written to a table that has just been read."""
        guards = self._ledger.guards
        self._want(guards.take_changes(self._observed))
        if first_listings:
            for switch, held in first_listings.items():
                guards.first_listed(switch, held)
            self._want(guards.take_changes(self._observed))

    def drop_neighbour_rules(self) -> None:
        self._want(Entry(switch, rule, None) for switch, rule in self._ledger.neighbours.rules)

    def _want(self, entries: Iterable[Entry]) -> None:
        for switch, key, body in entries:
            self._observed.want(switch, key, body)
