"""All that the network has shown, and the questions that the engine asks of it."""

import logging
from collections.abc import Iterable, Mapping
from itertools import pairwise, product
from math import inf
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.landmarks import Renaming
from hitless.model.network import Arc, Network, Path
from hitless.rollout.observed.foreign import foreign_text
from hitless.rollout.observed.links import Links
from hitless.rollout.observed.probes import CountPort, Probe, Probes
from hitless.rollout.observed.requests import Listing, Read, Write
from hitless.rollout.observed.table import TAKEN
from hitless.rollout.observed.tables import Tables
from hitless.rollout.observed.tokens import token
from hitless.rollout.observer import Observer
from hitless.rollout.rules.entries import (
    UNKNOWN,
    Action,
    Rule,
    action_of,
    actions_of,
    rule_of,
    rule_text,
    rules_of,
)
from hitless.rollout.settings import RETRY, Settings

log = logging.getLogger("hitless")

SwitchCommand = Write | Read | Probe | CountPort

_RECONNECT = 8.0  # Open vSwitch's longest pause between attempts to reach a controller
_GRUDGE = 600.0


class Unreachable(NamedTuple):
    since: float
    why: str


class Refusal(NamedTuple):
    at: float
    error: str


class ObservedNetwork:
    def __init__(
        self, network: Network, settings: Settings, observer: Observer, now: float
    ) -> None:
        self.network, self.settings, self._observer = network, settings, observer
        self.tables = Tables(network.switches, settings)
        self.links = Links(network)
        self.probes = Probes(network, self.tables, self.links, settings)
        self.unreachable = {
            name: Unreachable(now, f"switch {name} is not connected") for name in network.switches
        }
        """The switches that cannot be made to change a rule now."""
        self.refusals: dict[Rule, dict[str, Refusal]] = {}
        """Which switches have lately refused to take each rule."""
        self.crowded: set[str] = set()
        """The switches on which other applications' rules might outrank ours."""
        self.confusing_masks: set[str] = set()
        """Those that let a rule evict another whose mask differs."""
        self.unheard = set(network.switches)
        """Those that have yet to connect since the start."""
        self._stirred: set[str] = set()
        self._first_listings: dict[str, Mapping[Rule, Action]] = {}
        self._changes = 0

    @property
    def changes(self) -> int:
        """Grows with every event that may cut a flow off, or open a way for one."""
        return self._changes + self.links.changes

    def inherit(self, earlier: "ObservedNetwork", now: float) -> None:
        """A reload forgets no fault, and starts no hold-down afresh."""
        renaming = Renaming.between(earlier.network, self.network)
        self.links.inherit(earlier.links, renaming.arcs, now)
        for old, new in renaming.switches.items():
            if old in earlier.unreachable:
                self.unreachable[new] = self.unreachable[new]._replace(
                    since=earlier.unreachable[old].since
                )
            if old not in earlier.unheard:
                self.unheard.discard(new)
            table, before = self.tables.of[new], earlier.tables.of[old]
            table.losses, table.unreadable = before.losses, before.unreadable
            table.canary.has_echo = before.canary.has_echo
        for rule, found in earlier.refusals.items():
            kept = found.keys() & renaming.switches.keys()
            self.refusals[rule] = {renaming.switches[old]: found[old] for old in kept}

    # What switches say

    def connected(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        self.unheard.discard(switch)
        self.links.connected(switch, ports, now)
        self._reconnected(switch, True, now)

    def disconnected(self, switch: str, now: float) -> None:
        self._reconnected(switch, False, now)

    def _reconnected(self, switch: str, connected: bool, now: float) -> None:
        self.tables.stir(switch).reset(connected)
        self.probes.forget(switch)
        self.probes.wake(switch, now)
        self._judge(switch, now)

    def port_changed(self, switch: str, port: int, up: bool, now: float) -> None:
        self.links.port_changed((switch, port), up, now)
        if up:
            self.probes.wake(switch, now)

    def ports_listed(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        """An audit has read the ports, as a switch may report a change wrongly or not at all."""
        for port, up in self.links.port_news(switch, ports).items():
            self.port_changed(switch, port, up, now)

    def table_read(self, switch: str, number: int, listing: Listing, now: float) -> None:
        table = self.tables.of[switch]
        first, known, before = not table.current, table.known, table.foreign
        was_readable, was_stable = not table.unreadable, not table.losses.unstable
        if (differing := self.tables.read(switch, number, listing, now)) is None:
            return
        if table.unreadable and was_readable:
            log.warning("%s", self.fault_of(switch))
        if table.known and not known:
            self._first_listings[switch] = listing.ours
        if table.losses.confuses_masks:
            self.confusing_masks.add(switch)
        if table.losses.unstable and was_stable:
            log.warning("%s", self.fault_of(switch))
        (self.crowded.add if table.foreign else self.crowded.discard)(switch)
        self._changes += bool(differing) or table.foreign is not before
        taken = [other for rule in differing if (other := table.foreign.at(rule))]
        for other in taken:
            log.warning("%s has replaced one of ours", foreign_text(switch, other))
        if len(differing) > len(taken):
            self._observer.repairing(switch, len(differing) - len(taken))
        if first:
            self.probes.wake(switch, now)
        self._judge(switch, now)

    def written(self, switch: str, number: int, errors: Mapping[Rule, str], now: float) -> None:
        table = self.tables.stir(switch)
        request, had_canary = table.request, table.canary.installed
        if not table.written(number, errors, now, self.tables.patience):
            return
        assert isinstance(request, Write)
        self._observer.barrier_answered(switch, now - table.sent_at)
        if errors or self.refusals:
            added = [rule for rule, action in request.changes.items() if action is not None]
            for rule in added:
                self.refusals.get(rule, {}).pop(switch, None)
            self._note_refusals(switch, {r: errors[r] for r in added if r in errors}, now)
        if switch in self.unreachable or table.canary.installed != had_canary:
            self.probes.wake(switch, now)
        self.probes.look_for_canary(switch, now)
        self._judge(switch, now)

    def _note_refusals(self, switch: str, errors: Mapping[Rule, str], now: float) -> None:
        for rule, error in errors.items():
            self.refusals.setdefault(rule, {})[switch] = Refusal(now, error)
            self._changes += 1
        if errors:
            self.refusals = {
                rule: kept
                for rule, found in self.refusals.items()
                if (kept := {s: r for s, r in found.items() if now < r.at + _GRUDGE})
            }

    def _judge(self, switch: str, now: float) -> None:
        table, before = self.tables.of[switch], self.unreachable.pop(switch, None)
        why = ""
        if not table.connected:
            why = f"switch {switch} is not connected"
        elif table.hung:
            why = f"switch {switch} does not answer"
        elif table.canary.stuck:
            why = f"switch {switch} does not forward by its new rules yet"
        if why:
            self.unreachable[switch] = Unreachable(before.since if before else now, why)
        self._changes += bool(why) != bool(before)
        self._stirred.add(switch)

    # What is asked of them

    def want(self, switch: str, rule: Rule, action: Action | None) -> None:
        self.tables.stir(switch).want(rule, action)
        self._stirred.add(switch)

    def read_again(self, switches: Iterable[str]) -> int:
        """Returns a mark for `has_read`."""
        mark = token()
        for switch in switches if self.settings.probes else ():
            self.tables.stir(switch).read_again()
        return mark

    def has_read(self, switch: str, mark: int) -> bool:
        """Whether its table has been read since the mark, or waiting for that is no use."""
        skipped = switch in self.unreachable or not self.settings.probes
        return skipped or self.tables.of[switch].last_read > mark

    def probe(self, arcs: Iterable[Arc], now: float) -> int:
        """Returns a mark for `Probes.crossed`."""
        mark = token()
        for arc in arcs if self.settings.probes else ():
            self.probes.hurry(arc, mark, now)
        return mark

    @property
    def wake_at(self) -> float:
        return -inf if self._stirred else min(self.tables.wake_at, self.probes.wake_at)

    def poll(self, now: float) -> list[SwitchCommand]:
        probes = self.probes.poll(now)
        requests, switches = self.tables.poll(now)
        for switch in switches:
            table = self.tables.of[switch]
            self._note_refusals(switch, table.take_silent_refusals(), now)
            if (table.hung or table.canary.stuck) != (
                table.connected and switch in self.unreachable
            ):
                self._judge(switch, now)
            elif table.refused:
                self._stirred.add(switch)
        return [*requests, *probes]

    def take_stirred(self) -> set[str]:
        """The switches whose tables have changed since the last call."""
        stirred, self._stirred = self._stirred, set()
        return stirred

    def take_first_listings(self) -> dict[str, Mapping[Rule, Action]]:
        """Our rules on each switch that has been read for the first time since the last call."""
        listings, self._first_listings = self._first_listings, {}
        return listings

    # Switches

    def fault_of(self, switch: str) -> str | None:
        """What is wrong with the switch or its table."""
        table = self.tables.of[switch]
        if table.unreadable:
            return f"the table of switch {switch} cannot be read: {table.unreadable}"
        if switch in self.unreachable:
            return self.unreachable[switch].why
        for rule, why in table.losses.unstable.items():
            return f"switch {switch} does not keep a rule ({rule_text(rule)}): {why}"
        for rule in table.refused:
            why = self.refusal_text(switch, rule) or ""
            return f"switch {switch} refuses a rule ({rule_text(rule)}): {why}"
        return None

    def may_hold_stray(self, switch: str, rule: Rule) -> bool:
        """Whether the switch may still forward by a version of this rule that is not wanted."""
        table = self.tables.of[switch]
        if rule in table.off or not (table.was_listed and table.has_listed({rule})):
            return True
        if self.tables.is_left_alone(switch, rule):
            return True
        return table.is_unproved(rule) and not (table.connected and self.why_timed(switch))

    def is_catching_up(self, switch: str, rule: Rule, now: float) -> bool:
        """Whether a change to the rule is on its way, at a switch that will soon show it."""
        table = self.tables.of[switch]
        if (
            switch in self.unreachable
            or self.why_timed(switch)
            or self.probes.doubts_switch(switch, now)
        ):
            return False
        is_unanswered = table.off.get(rule) == UNKNOWN and rule not in table.refused
        return is_unanswered or table.is_unproved(rule)

    def why_timed(self, switch: str) -> str | None:
        """Why rounds on this switch wait for a timer, if they do."""
        if not self.settings.probes:
            return "probes are turned off"
        if refusal := self.tables.of[switch].canary.refusal:
            return f"it refuses the probe rule: {refusal}"
        if switch in self.probes.mute:
            return "it returns no probes"
        if switch not in self.unreachable and not self.probes.can_witness(switch):
            return "no neighbour can probe it"
        return None

    def expects(self, switches: Iterable[str], now: float) -> bool:
        """Whether one of these has gone away so lately that its probes are worth waiting for."""
        since = (
            self.unreachable[switch].since for switch in switches if switch in self.unreachable
        )
        return self.settings.probes and now < max(since, default=-inf) + self.settings.timeout

    def may_be_probed(self, switch: str, now: float) -> bool:
        """Whether it lacks only a neighbour, and one is expected."""
        arcs = (
            arc for arc in self.network.arc_from[switch].values() if arc not in self.links.blocked
        )
        return self.probes.hears(switch, hoping=True) and self.expects(
            map(self.network.head, arcs), now
        )

    def given_up(self, now: float) -> set[str]:
        """The switches that have been away for the hold-down, and had time to connect at all."""
        late = now - self.settings.hold_down
        unreachable = self.unreachable.items()
        return {
            s for s, (since, _) in unreachable if since + _RECONNECT * (s in self.unheard) <= late
        }

    def lifeless(self, now: float) -> dict[str, str]:
        """The switches that are away, with nothing to show that they still forward."""
        return {
            switch: f"{why}, and nothing shows that it forwards"
            for switch, (since, why) in self.unreachable.items()
            if now >= since + self.settings.timeout and not self.probes.shows_life(switch)
        }

    # Paths

    def obstacle(self, flow: Flow, path: Path) -> str | None:
        """Why the flow may not be turned onto this path."""
        for arc in self.network.arcs_on(path) if self.links.faults else ():
            if (link := self.network.link[arc]).key in self.links.faults:
                return f"the link {link} {self.links.faults[link.key]}"
        for switch, rule, _, _ in self._crowded_hops(flow, path):
            if other := self.tables.of[switch].foreign.at(rule):
                return f"{foreign_text(switch, other)} stands in the place of its own"
        return self.captured(flow, path)

    def blockage(self, flow: Flow, path: Path) -> str | None:
        """Why none of the flow's packets can get to the end of this path."""
        blocked = self.links.blocked
        for arc in pairwise(path if blocked else ()):
            if arc in blocked:
                return blocked[arc]
        return self.captured(flow, path)

    def captured(self, flow: Flow, path: Path) -> str | None:
        for switch, rule, inward, action in self._crowded_hops(flow, path):
            if other := self.tables.of[switch].foreign.capturing(rule, inward, action):
                return f"{foreign_text(switch, other)} takes its packets"
        return None

    def capturing_arcs(self, flows: Iterable[Flow]) -> set[Arc]:
        """The arcs at whose end another application's rule awaits one of these flows."""
        network, found = self.network, set()
        for flow, switch in product(flows, self.crowded) if self.crowded else ():
            is_last = switch == flow.terminals(network)[1].switch
            action = action_of(flow, switch, None, network) if is_last else UNKNOWN
            foreign, rule = self.tables.of[switch].foreign, rule_of(flow, switch)
            for port, arc in network.arc_from[switch].items():
                if foreign.at(rule) or foreign.capturing(rule, port, action):
                    found.add(network.back[arc])
        return found

    def warnings(self, flow: Flow, path: Path) -> list[str]:
        return [
            f"{foreign_text(switch, other)} may take some of the packets of {flow.name}"
            for switch, rule, inward, action in self._crowded_hops(flow, path)
            if (other := self.tables.of[switch].foreign.overlapping(rule, inward, action))
        ]

    def _crowded_hops(self, flow: Flow, path: Path) -> list[tuple[str, Rule, int, Action]]:
        """Each switch on the path that has foreign rules, with our rule, port in and action."""
        if self.crowded.isdisjoint(path):
            return []
        network = self.network
        inward = [flow.terminals(network)[0].port]
        inward += (network.port[network.back[arc]] for arc in network.arcs_on(path))
        hops = zip(actions_of(flow.on(path), network).items(), inward, strict=True)
        return [(s, rule_of(flow, s), port, act) for (s, act), port in hops if s in self.crowded]

    def refusing(self, flow: Flow, now: float) -> dict[str, Refusal]:
        """The switches that have refused the flow too recently to be asked again."""
        since = now - max(self.settings.hold_down, RETRY)
        return {s: refusal for s, refusal in self.refusals_of(flow).items() if refusal.at > since}

    def refusals_of(self, flow: Flow) -> dict[str, Refusal]:
        """The switches that have lately refused one of the flow's rules."""
        found = (self.refusals.get(rule, {}) for rule in rules_of(flow) if self.refusals)
        return {switch: refusal for some in found for switch, refusal in some.items()}

    def unguarded(self) -> set[str]:
        """The switches that have yet to answer for a rule that guards circuits, and soon will."""
        tables = (item for item in self.tables.of.items() if item[0] not in self.unreachable)
        return {s for s, t in tables if not (t.current and t.refused.keys() >= {*t.missing_guards})}

    def guard_refusal(self) -> str | None:
        """Why no circuit may be added now."""
        for switch, table in self.tables.of.items():
            for rule in table.refused.keys() & table.missing_guards if table.refused else ():
                why = self.refusal_text(switch, rule)
                return f"switch {switch} refused a rule that keeps circuits apart: {why}"
        return None

    def refusal_text(self, switch: str, rule: Rule) -> str | None:
        """What the switch has against a rule that it should hold."""
        table = self.tables.of[switch]
        error = table.refused.get(rule)
        if error == TAKEN and (other := table.foreign.at(rule)):
            return f"{foreign_text(switch, other)} stands in its place"
        return error
