"""All that the network has shown: taking in what switches say, and asking them for more."""

import logging
from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from hitless.model.landmarks import Renaming
from hitless.model.network import Arc, Network
from hitless.rollout.changes import News, Topic
from hitless.rollout.observed.captures import Captures
from hitless.rollout.observed.links import Links, Port
from hitless.rollout.observed.lossy_links import LossyLinks
from hitless.rollout.observed.mtus import Mtus
from hitless.rollout.observed.probing.bypass_probes import BypassProbe, BypassProbes
from hitless.rollout.observed.probing.lines import DOUBT
from hitless.rollout.observed.probing.markers import Marker, Markers
from hitless.rollout.observed.probing.pacing import Probe
from hitless.rollout.observed.probing.probes import CountPort, Probes
from hitless.rollout.observed.probing.sizing import Sizing
from hitless.rollout.observed.refusals import Refusals
from hitless.rollout.observed.switches import RECONNECT, Switches, SwitchState
from hitless.rollout.observed.tables.foreign import foreign_text
from hitless.rollout.observed.tables.requests import Listing, Read, Write
from hitless.rollout.observed.tables.tables import Tables
from hitless.rollout.observed.tables.writable import TAKEN
from hitless.rollout.observed.tokens import token
from hitless.rollout.observer import Observer
from hitless.rollout.rules.entries import UNKNOWN, Body, Key
from hitless.rollout.settings import TIMER, Settings

log = logging.getLogger("hitless")

SwitchCommand = Write | Read | Probe | CountPort | BypassProbe | Marker


class ObservedNetwork:
    def __init__(
        self, network: Network, settings: Settings, observer: Observer, now: float
    ) -> None:
        self.network, self.settings, self._observer = network, settings, observer
        self.switches = Switches(network.switches, now)
        self.unreachable = self.switches.unreachable
        self.tables = Tables(network.switches, settings)
        self.links = Links(network, settings.hold_down)
        self.probes = Probes(network, self.tables, self.links, settings)
        self.bypasses = BypassProbes(network, self.probes.routes, settings.probes)
        self.mtus, self.lossy = Mtus(network), LossyLinks(network)
        routes, pacer = self.probes.routes, self.probes.pacer
        self.markers = Markers(network, routes, pacer, settings.timeout)
        self.sizing = Sizing(network, routes, pacer, self.mtus, settings.timeout)
        self.refusals = Refusals(settings)
        self.captures = Captures(network, self.tables)
        self.confusing_masks: set[str] = set()
        """The switches that let a rule evict another whose mask differs."""
        self._stirred: set[str] = set()
        self._first_listings: dict[str, Mapping[Key, Body]] = {}
        self.surprises = Topic[str]()
        """It names each switch whose table or edge ports are not as they were."""
        self._link_news = News(self.links.changed)
        self._started_at = self.watched_since = now
        """When the controller started. A reload does not count."""
        self.has_heard_all_at = now + RECONNECT + settings.timeout
        """By then every switch that works has connected, and its links have been probed."""
        self._unprobed: set[str] | None = None
        """While proofs are put off, the switches that have been written to."""

    @property
    def topics(self) -> list[Topic[Any]]:
        """They announce every event that may cut a flow off, or open a way for one."""
        owners = self.links, self.switches, self.refusals, self.mtus, self.lossy
        return [self.surprises, *(owner.changed for owner in owners)]

    def inherit(self, earlier: "ObservedNetwork", now: float) -> None:
        """A reload forgets no fault, and starts no hold-down afresh."""
        self.watched_since = earlier.watched_since
        renaming = Renaming.between(earlier.network, self.network)
        self.links.inherit(earlier.links, renaming.arcs, now)
        self.mtus.inherit(earlier.mtus, renaming.arcs)
        self.lossy.inherit(earlier.lossy, renaming.arcs)
        self.switches.inherit(earlier.switches, renaming.switches)
        self.refusals.inherit(earlier.refusals, renaming.switches)
        for old, new in renaming.switches.items():
            table, before = self.tables.of[new], earlier.tables.of[old]
            table.losses, table.unreadable = before.losses, before.unreadable
            table.canary.has_echo, table.canary.lag = before.canary.has_echo, before.canary.lag

    # What switches say

    def connected(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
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
        if not self.links.arc_at((switch, port)):
            self.surprises.announce([switch])
        if up:
            self.probes.wake(switch, now)
            self.sizing.wake(switch, now)

    def ports_listed(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        """An audit has read the ports, as a switch may report a change wrongly or not at all."""
        for port, up in self.links.port_news(switch, ports).items():
            self.port_changed(switch, port, up, now)

    def table_read(self, switch: str, number: int, listing: Listing, now: float) -> None:
        table, session = self.tables.of[switch], self.tables.session[switch]
        second_table = session.second_table
        listing = self.tables.with_fragments_joined(switch, session.as_meant(number, listing))
        was_current, was_known, foreign = table.current, table.known, table.foreign
        was_readable, was_stable = not table.unreadable, not table.losses.unstable
        if (differing := self.tables.listed(switch, number, listing, now)) is None:
            return
        if (table.unreadable and was_readable) or (table.losses.unstable and was_stable):
            log.warning("%s", self.fault_of(switch))
        if table.known and not was_known:
            self._first_listings[switch] = listing.ours
        if table.losses.confuses_masks:
            self.confusing_masks.add(switch)
        self.captures.table_read(switch)
        self.refusals.note(switch, table.take_silent_refusals(), now)
        has_other_rivals = table.foreign is not foreign or session.second_table is not second_table
        is_behind = table.current and not was_current and table.differing
        if differing or has_other_rivals or is_behind:
            self.surprises.announce([switch])
        taken = [other for key in differing if (other := table.foreign.at(key))]
        for other in taken:
            log.warning("%s has replaced one of ours", foreign_text(switch, other))
        if len(differing) > len(taken):
            self._observer.repairing(switch, len(differing) - len(taken))
        if not was_current:
            self.probes.wake(switch, now)
        self._judge(switch, now)

    def written(self, switch: str, number: int, errors: Mapping[Key, str], now: float) -> None:
        session = self.tables.stir(switch)
        request, canary = session.request, session.table.canary
        had_canary = canary.installed
        patience = self.tables.patience if self._unprobed is None else self.settings.timeout
        if not session.written(number, errors, now, patience):
            return
        assert isinstance(request, Write)
        self._observer.barrier_answered(switch, now - session.sent_at)
        if errors or self.refusals:
            added = [key for key, body in request.changes.items() if body is not None]
            self.refusals.accepted(switch, added)
            errors = {**session.table.refused, **errors} if session.table.fragmented else errors
            self.refusals.note(switch, {key: errors[key] for key in added if key in errors}, now)
        if switch in self.unreachable or canary.installed != had_canary:
            self.probes.wake(switch, now)
        if self._unprobed is None:
            self.probes.look_for_canary(switch, now)
        else:
            self._unprobed.add(switch)
        self._judge(switch, now)

    def probe_returned(self, number: int, where: Port, version: int | None, now: float) -> bool:
        """False if it was a routine probe, which has shown nothing new."""
        wake_at = self.probes.wake_at
        for kind in (self.bypasses, self.markers, self.sizing):
            if start := kind.returned(number, where, now):
                self._stirred.add(start)
                return True
        canary = self.tables.of[where[0]].canary
        caught_markers = canary.catches_markers
        self.probes.returned(number, where, version, now)
        if canary.catches_markers and not caught_markers:
            self.sizing.wake(where[0], now)
        is_sooner = self.probes.wake_at < wake_at
        return self._link_news.take() or self.probes.has_answers or is_sooner

    def _judge(self, switch: str, now: float) -> None:
        self.switches.judge(switch, self.tables.session[switch], now)
        self._stirred.add(switch)

    # What is asked of them

    def want(self, switch: str, key: Key, body: Body | None) -> None:
        """Only `WantedEntries` calls this."""
        self.tables.want(switch, key, body)
        self._stirred.add(switch)

    def put_off_proofs(self, put_off: bool, now: float) -> None:
        """While no job waits for a canary, one probe had better follow several writes."""
        if put_off and self._unprobed is None:
            self._unprobed = set()
        elif not put_off and self._unprobed is not None:
            for switch in self._unprobed:
                self.probes.look_for_canary(switch, now)
            self._unprobed = None

    def read_again(self, switches: Iterable[str]) -> int:
        """Returns a mark for `has_read`."""
        mark = token()
        if self.settings.probes:
            for switch in switches:
                self.tables.stir(switch).read_again()
        return mark

    def has_read(self, switch: str, mark: int) -> bool:
        """Whether its table has been read since the mark, or waiting for that is no use."""
        skipped = switch in self.unreachable or not self.settings.probes
        return skipped or self.tables.session[switch].last_read > mark

    def probe(self, arcs: Iterable[Arc], now: float) -> int:
        """Returns a mark for `Probes.crossed`."""
        mark = token()
        if self.settings.probes:
            for arc in arcs:
                self.probes.hurry(arc, mark, now)
        return mark

    @property
    def wake_at(self) -> float:
        if self._stirred:
            return -inf
        parts = self.tables, self.probes, self.bypasses, self.markers, self.sizing, self.lossy
        return min([part.wake_at for part in parts])

    def poll(self, now: float) -> list[SwitchCommand]:
        probes = self.probes.poll(now)
        requests, switches = self.tables.poll(now)
        for switch in switches:
            session = self.tables.session[switch]
            self.refusals.note(switch, session.table.take_silent_refusals(), now)
            if self.switches.judge(switch, session, now) or session.table.refused:
                self._stirred.add(switch)
        self.lossy.expire(now)
        markers = *self.markers.poll(now), *self.sizing.poll(now)
        return [*requests, *probes, *self.bypasses.poll(now), *markers]

    def take_stirred(self) -> set[str]:
        """The switches whose tables have changed since the last call."""
        stirred, self._stirred = self._stirred, set()
        return stirred

    def take_first_listings(self) -> dict[str, Mapping[Key, Body]]:
        """Our entries on each switch that has been read for the first time since the last call."""
        listings, self._first_listings = self._first_listings, {}
        return listings

    # What follows from all that

    def is_connected(self, switch: str) -> bool:
        return self.tables.session[switch].connected

    def is_in_sync(self, switch: str) -> bool:
        return self.switches.state[switch] is SwitchState.READY and self.tables.of[switch].in_sync

    def fault_of(self, switch: str) -> str | None:
        """What is wrong with the switch or its table."""
        table = self.tables.of[switch]
        if table.unreadable:
            return f"the table of switch {switch} cannot be read: {table.unreadable}"
        if switch in self.unreachable:
            return self.unreachable[switch].why
        for key, why in table.losses.unstable.items():
            return f"switch {switch} does not keep a rule ({key}): {why}"
        for key in table.refused:
            return f"switch {switch} refuses a rule ({key}): {self.refusal_text(switch, key) or ''}"
        return None

    def refusal_text(self, switch: str, key: Key) -> str | None:
        """What the switch has against an entry that it should hold."""
        table = self.tables.of[switch]
        error = table.refused.get(key)
        if error == TAKEN and (other := table.foreign.at(key)):
            return f"{foreign_text(switch, other)} stands in its place"
        return error

    def may_hold_stray(self, switch: str, key: Key) -> bool:
        """Whether the switch may still forward by a version of this entry that is not wanted."""
        table = self.tables.of[switch]
        was_looked_for = table.was_listed or (table.known and key in table.wanted)
        if key in table.differing or not (was_looked_for and table.has_listed({key})):
            return True
        if key in table.spared:
            return True
        is_on_a_timer = self.is_connected(switch) and self.why_timed(switch)
        return table.is_unproved(key) and not is_on_a_timer

    def is_catching_up(self, switch: str, key: Key, now: float) -> bool:
        """Whether a change to the entry is on its way, at a switch that will soon show it."""
        if switch in self.unreachable or self.why_timed(switch):
            return False
        if self.probes.doubts_switch(switch, now):
            return False
        table = self.tables.of[switch]
        is_unanswered = table.differing.get(key) == UNKNOWN and key not in table.refused
        return is_unanswered or table.is_unproved(key)

    def why_timed(self, switch: str) -> str | None:
        """Why rounds on this switch wait for a timer, if they do."""
        if not self.settings.probes:
            return "probes are turned off"
        if refusal := self.tables.of[switch].canary.refusal:
            return f"it refuses the probe rule: {refusal}"
        if switch in self.probes.routes.mute:
            return "it returns no probes"
        if switch not in self.unreachable and not self.probes.routes.can_witness(switch):
            return "no neighbour can probe it"
        return None

    def time_to_take_effect(self, switch: str) -> float:
        """For a switch on the timer. A long wait costs little once all its links have failed."""
        lag, arcs = self.tables.of[switch].canary.lag, self.network.arc_from[switch].values()
        if lag is None and self.settings.probes and arcs and all(map(self.links.is_down, arcs)):
            return self.settings.timeout
        return max(TIMER, lag or 0)

    def expects(self, switches: Iterable[str], now: float) -> bool:
        """Whether one of these has gone away so lately that its probes are worth waiting for."""
        times = [self.unreachable[s].since for s in switches if s in self.unreachable]
        return self.settings.probes and now < max(times, default=-inf) + self.settings.timeout

    def may_be_probed(self, switch: str, now: float) -> bool:
        """Whether it lacks only a neighbour, and one is expected."""
        arcs = self.network.arc_from[switch].values()
        neighbours = [self.network.head(arc) for arc in arcs if arc not in self.links.blocked]
        return self.probes.routes.hears(switch, hoping=True) and self.expects(neighbours, now)

    def awaits_switches_until(self) -> float:
        """Until then, a switch that has not connected since a start or reload is not missed."""
        is_awaiting = any(since == self._started_at for since, _ in self.unreachable.values())
        return self._started_at + self.settings.timeout if is_awaiting else -inf

    def is_expected(self, switch: str) -> bool:
        """Whether the switch is worth waiting for. It is not if it went away before a reload."""
        away = self.unreachable.get(switch)
        is_unheard = self.switches.state[switch] is SwitchState.UNHEARD
        return away is None or is_unheard or away.since >= self._started_at

    def lifeless(self, now: float) -> dict[str, str]:
        """The switches that are unreachable, with nothing to show that they still forward."""
        return {
            switch: f"{why}, and nothing shows that it forwards"
            for switch, (since, why) in self.unreachable.items()
            if now >= since + DOUBT and self._is_lifeless(switch, since, now)
        }

    def _is_lifeless(self, switch: str, since: float, now: float) -> bool:
        """Its neighbours' probes come back from its echo rule. If none can, it gets a timeout."""
        arcs = (self.network.back[arc] for arc in self.network.arc_from[switch].values())
        probed = [a for a in arcs if a not in self.links.blocked and self.probes.can_cross(a)]
        if not probed:
            return now >= since + self.settings.timeout
        return all(self.probes.doubts(arc, now) for arc in probed)

    def unguarded(self) -> set[str]:
        """The switches that have yet to answer for a rule that guards circuits, and soon will."""
        found = set()
        for switch, table in self.tables.of.items():
            has_answered = table.current and table.refused.keys() >= set(table.missing_guards)
            if not has_answered and switch not in self.unreachable:
                found.add(switch)
        return found

    def guard_refusal(self) -> str | None:
        """Why no circuit may be added now."""
        for switch, table in self.tables.of.items():
            for key in table.refused:
                if switch not in self.unreachable and key in table.missing_guards:
                    why = self.refusal_text(switch, key)
                    return f"switch {switch} refused a rule that keeps circuits apart: {why}"
        return None
