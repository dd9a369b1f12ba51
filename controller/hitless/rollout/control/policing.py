"""Holding flows to their demands, with a meter on each one's first switch.

A meter is written first, and the flow's rule refers to it once the switch has shown it. So a
switch that refuses meters still carries the flow. A meter's id is not stored: it is read from the
rule that an earlier controller has left, so a restart rewrites nothing.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from math import inf

from hitless.model.circuit import spoken
from hitless.model.flow import Flow
from hitless.rollout.changes import Inbox, News
from hitless.rollout.counters.rates import Rates
from hitless.rollout.execute.run import Run
from hitless.rollout.execute.runner import Runner
from hitless.rollout.execute.stages import Stage
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import Band, Body, Entry, Key, Meter, Rule, meter_in
from hitless.rollout.rules.flows import band_of, rule_of
from hitless.rollout.settings import RETRY
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries

log = logging.getLogger("hitless")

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
        self._changed = Inbox(self._placements.changed)
        self._job_held = News(runner.held)
        self._refusals = News(observed.refusals.changed)
        self._flows: dict[str, _Policed] = {}
        self._meters: dict[str, set[Meter]] = {name: set() for name in ledger.network.switches}
        self._unsettled: dict[str, None] = {}
        """The flows whose meter or rule their switch has yet to show."""
        self._without_ids: set[str] = set()
        self._ignored: dict[str, str] = {}
        """For each switch that lets a flow pass its meter, that flow."""
        self._check_at = inf

    def is_asked_for(self, flow: Flow) -> bool:
        return flow.terms.is_policed(self._observed.settings.police)

    @property
    def is_busy(self) -> bool:
        return any(self._is_awaited(self._flows[name]) for name in self._unsettled)

    # Meters that are there already

    def notice(self, first_listings: Mapping[str, Mapping[Key, Body]], now: float) -> None:
        """Call this before anything is written to a table that has just been read."""
        for switch, held in first_listings.items():
            starting = self._ledger.starting[switch]
            ids = self._observed.tables.session[switch].ids.meters
            for rule in starting.keys() & held.keys():
                meter, flow = meter_in(held[rule]), self._goal(starting[rule], now)
                is_usable = meter and meter in held and meter.number in ids
                if is_usable and meter not in self._meters[switch] and meter and flow:
                    own = self._take(flow, meter, now)
                    found, own.is_referred_to = held[meter], True
                    own.is_being_lowered = not (isinstance(found, Band) and found <= own.band)
                    self._wanted.keep_meter(switch, rule, meter, own.band)
            self._changed.add(dict.fromkeys(starting.values()))

    # Keeping up with the flows

    @property
    def wake_at(self) -> float:
        has_news = self._changed or self._refusals or self._job_held
        return -inf if has_news else self._check_at

    def look(self, now: float) -> None:
        """Every answer of a switch brings a step, so the unsettled meters need no timer."""
        for name in self._changed.take():
            self._follow(name, now)
        if now >= self._check_at:
            self._changed.add(dict.fromkeys(sorted(self._without_ids)))
        if self._refusals.take() or now >= self._check_at:
            self._reconsider_refused()
        for name in list(self._unsettled):
            self._settle(name)
        self._job_held.take()
        for run in list(self._runner.at_gate[Stage.POLICING]):
            if switches := self._awaited_by(run):
                self._runner.hold(run, Stage.POLICING, switches)
            else:
                self._runner.let_pass(run, Stage.POLICING)
        if now >= self._check_at or (self._flows and self._check_at == inf):
            self._check_at = now + 2 * RETRY if self._flows else inf
            self._check_ignored(now)

    def _awaited_by(self, run: Run) -> set[str]:
        """The switches that have yet to confirm a meter which the job counts on."""
        found, changes = set(), run.schedule.changes
        for name in self._unsettled:
            own = self._flows[name]
            if name in changes:
                is_awaited = self._is_awaited(own) or (
                    own.is_being_lowered and not self._is_refused(own)
                )
            else:  # The job may be taking the room that this flow's lowered demand has left.
                is_lowering = own.is_being_lowered and self._is_awaited(own)
                is_awaited = is_lowering and self._shares_a_link(name, run)
            if is_awaited:
                found.add(own.switch)
        return found

    def _shares_a_link(self, name: str, run: Run) -> bool:
        placement = self._ledger.placement(name)
        arcs = set(self._ledger.booked_arcs(placement) if placement else ())
        goals = {after.path for _, after in run.schedule.changes.values() if after}
        return any(not arcs.isdisjoint(pairwise(p)) for p in chain(goals, *run.detours.values()))

    def _is_awaited(self, own: _Policed) -> bool:
        return not (self._is_refused(own) or own.switch in self._observed.unreachable)

    def _is_refused(self, own: _Policed) -> bool:
        return own.meter in self._observed.tables.of[own.switch].refused

    def _goal(self, name: str, now: float) -> Flow | None:
        """The flow as it is to be policed. A job reserves for its new demand from its start.

        If the job turns back, the old demand holds again once the flow is on its old path.
        """
        flow, run = self._ledger.flows.get(name), self._placements.holder.get(name)
        if flow and run:
            here = self._placements.footprints(now).placement(name) if run.abort else None
            is_back = here and not here.unconfirmed and here.flow.path == flow.path
            flow = flow if is_back else run.schedule.changes[name].after or flow
        return flow if flow and self.is_asked_for(flow) else None

    def _follow(self, name: str, now: float) -> None:
        flow, own = self._goal(name, now), self._flows.get(name)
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
        taken, session = self._meters[switch], self._observed.tables.session[switch]
        free = session.ids.free_meters(session.table.besides_rules, start=len(taken))
        return (meter for meter in free if meter not in taken)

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
        period = max(self._rates.period, self._rates.slow_pace(own.switch))
        is_settled = now >= own.changed_at + _GRACE + 2 * period
        return rate > most and is_settled and self._is_shown(own)

    def _is_shown(self, own: _Policed) -> bool:
        table = self._observed.tables.of[own.switch]
        is_held = table.held(own.meter) == own.band and meter_in(table.held(own.rule)) == own.meter
        return is_held and table.has_listed({own.meter, own.rule})

    # What to tell operators

    def fault_of(self, switch: str) -> str | None:
        if name := self._ignored.get(switch):
            what = f"it has let {spoken(name)} send more than its demand"
            return f"switch {switch} ignores meters: {what}"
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
