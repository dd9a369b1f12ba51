"""Holding flows to their demands, with a meter on each one's first switch.

A meter is written first, and the flow's rule refers to it once the switch has shown it. So a
switch that refuses meters still carries the flow. A meter's id is not stored: it is read from the
rule that an earlier controller has left, so a restart rewrites nothing.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf

from hitless.model.flow import Flow
from hitless.rollout.counters.rates import Rates
from hitless.rollout.execute.runner import Runner
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import METERS, Band, Body, Entry, Key, Meter, Rule, meter_in
from hitless.rollout.rules.flows import band_of, rule_of
from hitless.rollout.settings import RETRY
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries

log = logging.getLogger("hitless")

_LOOK_AGAIN = 0.1
_GRACE = 10.0
"""After a change to a meter, the measured rate still shows what went before."""
_FAR_ABOVE = 1.25


@dataclass(slots=True)
class _Policed:
    switch: str
    rule: Rule
    meter: Meter
    band: Band
    changed_at: float
    is_referred_to: bool = False
    """Whether the flow's rule is to refer to the meter."""
    is_being_lowered: bool = False
    """Whether the meter may still pass more than is reserved for the flow."""


class Policing:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        wanted: WantedEntries,
        runner: Runner,
        rates: Rates,
    ) -> None:
        self._ledger, self._observed, self._wanted = ledger, observed, wanted
        self._runner, self._placements, self._rates = runner, runner.placements, rates
        self._touched = self._placements.subscribe()
        self._flows: dict[str, _Policed] = {}
        self._meters: dict[str, set[Meter]] = {name: set() for name in ledger.network.switches}
        self._unsettled: dict[str, None] = {}
        """The flows whose meter or rule their switch has yet to show."""
        self._without_ids: set[str] = set()
        self._ignored: dict[str, str] = {}
        """For each switch that lets a flow pass its meter, that flow."""
        self._due_at = self._check_at = inf
        self._refusals_seen = -1

    def is_asked_for(self, flow: Flow) -> bool:
        return flow.terms.is_policed(self._observed.settings.police)

    @property
    def is_busy(self) -> bool:
        switches = {self._flows[name].switch for name in self._unsettled}
        return not switches <= self._observed.unreachable.keys()

    # Meters that are there already

    def notice(self, first_listings: Mapping[str, Mapping[Key, Body]], now: float) -> None:
        """Call this before anything is written to a table that has just been read."""
        for switch, held in first_listings.items():
            starting = self._ledger.starting[switch]
            for rule in starting.keys() & held.keys():
                meter, flow = meter_in(held[rule]), self._goal(starting[rule])
                if meter in held and meter not in self._meters[switch] and meter and flow:
                    own = self._take(flow, meter, now)
                    found, own.is_referred_to = held[meter], True
                    own.is_being_lowered = not (isinstance(found, Band) and found <= own.band)
                    self._wanted.keep_meter(switch, rule, meter, own.band)
            self._touched.update(dict.fromkeys(starting.values()))

    # Keeping up with the flows

    @property
    def wake_at(self) -> float:
        is_asked = any(run.awaited_meters is None for run in self._runner.awaiting_meters)
        return -inf if self._touched or is_asked else min(self._due_at, self._check_at)

    def look(self, now: float) -> None:
        for name in self._touched:
            self._follow(name, now)
        self._touched.clear()
        if self._refusals_seen != self._observed.refusals.changes or now >= self._check_at:
            self._refusals_seen = self._observed.refusals.changes
            self._reconsider_refused()
        for name in list(self._unsettled):
            self._settle(name)
        unsettled = (self._flows[name] for name in self._unsettled)
        lowering = {o.switch for o in unsettled if o.is_being_lowered and not self._is_refused(o)}
        for run in list(self._runner.awaiting_meters):
            own = (self._flows[name] for name in self._unsettled.keys() & run.schedule.changes)
            needed = {policed.switch for policed in own if not self._is_refused(policed)}
            needed -= self._observed.unreachable.keys() - lowering
            # Other flows may be taking the room that a lowered demand has left.
            needed |= lowering - self._observed.unreachable.keys()
            self._runner.set_awaited_meters(run, needed)
        self._due_at = now + _LOOK_AGAIN if self._unsettled else inf
        if now >= self._check_at or (self._flows and self._check_at == inf):
            self._check_at = now + 2 * RETRY if self._flows else inf
            self._check_ignored(now)

    def _goal(self, name: str) -> Flow | None:
        """The flow as it is to be policed. A job reserves for its new demand from its start."""
        flow, run = self._ledger.flows.get(name), self._placements.holder.get(name)
        if flow and run:
            flow = run.schedule.changes[name].after or flow
        return flow if flow and self.is_asked_for(flow) else None

    def _follow(self, name: str, now: float) -> None:
        flow, own = self._goal(name), self._flows.get(name)
        if own and not (flow and (own.switch, own.rule) == _entry_of(flow)):
            self._drop(name)
            own = None
        self._without_ids.discard(name)
        if flow is None or not self._observed.tables.of[flow.ends[0]].known:
            return
        if own is None:
            if (meter := next(self._free_meters(flow.ends[0]), None)) is None:
                self._without_ids.add(name)
                return
            own = self._take(flow, meter, now)
        elif own.band == band_of(flow):
            return
        own.is_being_lowered |= band_of(flow) < own.band
        own.band, own.changed_at, self._unsettled[name] = band_of(flow), now, None
        self._wanted.stage_entries([Entry(own.switch, own.meter, own.band)])

    def _free_meters(self, switch: str) -> Iterator[Meter]:
        """One that the switch may still hold may still be referred to."""
        taken, lingering = self._meters[switch], self._observed.tables.of[switch].besides_rules
        for step in range(len(METERS)):
            meter = Meter(METERS[(len(taken) + step) % len(METERS)])
            if meter not in taken and meter not in lingering:
                yield meter

    def _take(self, flow: Flow, meter: Meter, now: float) -> _Policed:
        own = self._flows[flow.name] = _Policed(*_entry_of(flow), meter, band_of(flow), now)
        self._meters[own.switch].add(meter)
        self._unsettled[flow.name] = None
        return own

    def _drop(self, name: str) -> None:
        own = self._flows.pop(name)
        self._meters[own.switch].remove(own.meter)
        self._unsettled.pop(name, None)
        self._wanted.stage_meter(own.switch, own.rule, None)
        self._wanted.stage_entries([Entry(own.switch, own.meter, None)])

    def _settle(self, name: str) -> None:
        own = self._flows[name]
        table = self._observed.tables.of[own.switch]
        if table.held(own.meter) is None and own.meter in table.refused:
            self._refer(own, False)
            del self._unsettled[name]
        elif table.held(own.meter) != own.band or not table.has_listed({own.meter}):
            return
        elif not own.is_referred_to:
            self._refer(own, True)
        elif self._is_in_effect(own):
            own.is_being_lowered = False
            del self._unsettled[name]

    def _is_in_effect(self, own: _Policed) -> bool:
        """A rule that is not there yet will be written after its meter."""
        table = self._observed.tables.of[own.switch]
        if own.rule in table.refused or own.rule not in table.wanted:
            return True
        is_unproved = table.is_unproved(own.meter) or table.is_unproved(own.rule)
        return self._is_shown(own) and not (
            is_unproved and not self._observed.why_timed(own.switch)
        )

    def _refer(self, own: _Policed, is_referred_to: bool) -> None:
        if own.is_referred_to != is_referred_to:
            own.is_referred_to = is_referred_to
            self._wanted.stage_meter(own.switch, own.rule, own.meter if is_referred_to else None)

    def _is_refused(self, own: _Policed) -> bool:
        return own.meter in self._observed.tables.of[own.switch].refused

    # Switches that do not play along

    def _reconsider_refused(self) -> None:
        """A switch may have come to refuse a meter, or to accept it."""
        tables, refusing = self._observed.tables.of, self._observed.refusals.switches
        for name, own in self._flows.items():
            is_in_doubt = own.switch in refusing or not own.is_referred_to
            if is_in_doubt and own.is_referred_to == (tables[own.switch].held(own.meter) is None):
                self._unsettled[name] = None

    def _check_ignored(self, now: float) -> None:
        self._ignored = {s: name for s, name in self._ignored.items() if name in self._flows}
        for name, rate in self._rates.above_demand(now).items():
            policed = self._flows.get(name)
            if policed and policed.switch not in self._ignored and self._passes(policed, rate, now):
                self._ignored[policed.switch] = name
                log.warning("%s", self.fault_of(policed.switch))

    def _passes(self, own: _Policed, rate: int, now: float) -> bool:
        """Whether the rate is more than the flow's meter can have let through."""
        most = 1000 * (_FAR_ABOVE * own.band.kilobits + own.band.burst_kilobits / 2)
        is_settled = now >= own.changed_at + _GRACE + 2 * self._rates.period
        return rate > most and is_settled and self._is_shown(own)

    def _is_shown(self, own: _Policed) -> bool:
        table = self._observed.tables.of[own.switch]
        is_held = table.held(own.meter) == own.band and meter_in(table.held(own.rule)) == own.meter
        return is_held and table.has_listed({own.meter, own.rule})

    # What to tell operators

    def fault_of(self, switch: str) -> str | None:
        if name := self._ignored.get(switch):
            return f"switch {switch} ignores meters: it has let {name} send more than its demand"
        return None

    def why_unpoliced(self, flow: Flow) -> str | None:
        """For a flow that asks to be policed."""
        if flow.name in self._without_ids:
            return f"switch {flow.ends[0]} has no meter id left"
        if (own := self._flows.get(flow.name)) is None:
            return "its meter is not in place yet"
        if error := self._observed.tables.of[own.switch].refused.get(own.meter):
            return f"switch {own.switch} refuses its meter: {error}"
        if not self._is_shown(own):
            return "its meter is not in place yet"
        return self.fault_of(own.switch)


def _entry_of(flow: Flow) -> tuple[str, Rule]:
    return flow.ends[0], rule_of(flow, flow.ends[0])
