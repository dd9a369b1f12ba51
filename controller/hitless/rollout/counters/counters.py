"""Reading the switches' counters: which to ask for and when, and whom to tell the answers."""

from collections import deque
from collections.abc import Callable, Collection, Iterable
from math import inf

from hitless.rollout.counters.loss import Loss
from hitless.rollout.counters.rates import Rates
from hitless.rollout.counters.readings import CountRules, MeterCount, RuleCount, passed
from hitless.rollout.counters.watch import WATCH_PERIOD
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.probing.markers import markers_for
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.entries import Meter, Rule
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.rules.fragments import fragments
from hitless.rollout.state.ledger import Ledger

_SHORTEST_PERIOD, _RULES_A_SECOND, _SWITCHES_A_SECOND = 2.0, 4000, 50
_RULES_AT_ONCE, _SWITCHES_AT_ONCE, _BETWEEN_REQUESTS = 2000, 20, 0.03
"""Counts are compared across switches, so all are asked as close together as they can be."""
_MARKERS_LEAD = 0.05
"""A switch that is busy counting holds up markers, whose delay would then be taken for a queue."""


class Counters:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        rates: Rates,
        is_moving: Callable[[str], bool],
    ) -> None:
        self._ledger, self._observed, self._tables = ledger, observed, observed.tables.of
        self.rates = rates
        self.loss = Loss(ledger, observed, self.rates, is_moving)
        self.meters: dict[str, dict[Meter, MeterCount | None]] = {s: {} for s in self._tables}
        self._to_ask = deque[str]()
        self._routine = self._close_look = 0
        """The tokens of the latest routine reading, and of the latest for the watches."""
        self._watched: dict[tuple[str, Rule], list[str]] = {}
        self._fragments: dict[tuple[str, Rule, bool], tuple[int, dict[Rule, RuleCount]]] = {}
        self._ask_at = self._next_routine_at = self._watch_at = -inf
        self._count_watched_at = inf

    @property
    def wake_at(self) -> float:
        watch_at = self._watch_at if self.loss.is_busy else inf
        return min(self._ask_at, watch_at, self._count_watched_at)

    def poll(self, now: float) -> list[CountRules]:
        requests = self._read_routinely(now) if now >= self._ask_at else []
        if now >= self._count_watched_at:
            requests += self._count_watched()
        elif self.loss.is_busy and now >= self._watch_at:
            self._mark_watched(now)
        return [request for request in requests if self._can_count(request.switch)]

    def _can_count(self, switch: str) -> bool:
        return self._tables[switch].current and not self._observed.tables.session[switch].hung

    def _read_routinely(self, now: float) -> list[CountRules]:
        ledger, tables = self._ledger, self._tables
        if not self._to_ask:
            self._begin_routine(now)
        requests, rules = list[CountRules](), 0
        while self._to_ask and rules < _RULES_AT_ONCE and len(requests) < _SWITCHES_AT_ONCE:
            switch = self._to_ask.popleft()
            rules += len(tables[switch].wanted)
            if not tables[switch].unreadable:
                ends = (*ledger.starting[switch], *ledger.ending[switch])
                requests.append(self._request(switch, self._routine, ends, singly=False))
        self._ask_at = now + _BETWEEN_REQUESTS if self._to_ask else self._next_routine_at
        return requests

    def _begin_routine(self, now: float) -> None:
        ledger, self._routine = self._ledger, token()
        for switch in self._tables if len(ledger.pending) < len(ledger.flows) else ():
            names = (*ledger.starting[switch].values(), *ledger.ending[switch].values())
            if any(name not in ledger.pending for name in names):
                self._to_ask.append(switch)
        rules = sum(len(self._tables[switch].wanted) for switch in self._to_ask)
        period = max(rules / _RULES_A_SECOND, len(self._to_ask) / _SWITCHES_A_SECOND)
        self.rates.period = max(_SHORTEST_PERIOD, period)
        self._next_routine_at = now + (self.rates.period if self._to_ask else _SHORTEST_PERIOD / 4)
        self.rates.forget_deleted()
        for switch, table in self._tables.items():
            self.rates.paces.forget_all_but(switch, table.wanted)
        self.loss.forget_deleted()

    def _request(self, switch: str, number: int, rules: Iterable[Rule], singly: bool) -> CountRules:
        has_meters = any(isinstance(key, Meter) for key in self._tables[switch].besides_rules)
        if self._tables[switch].fragmented:
            rules = (part for rule in rules for part in fragments(rule))
        return CountRules(switch, number, tuple(rules), singly, has_meters)

    def _mark_watched(self, now: float) -> None:
        self.loss.review(now)
        self._close_look, self._watched = token(), {}
        # An even beat would keep step with the switches' own or with bursts, and hide their noise.
        self._watch_at = now + WATCH_PERIOD * (0.6 + 0.8 * (now * 997 % 1))
        self._count_watched_at = now + _MARKERS_LEAD
        for watch in self.loss.watches.values():
            headers = markers_for([watch.flow], lambda _: False, self._ledger.network)[:1]
            watch.asked([self._observed.markers.sweep(arc, headers, now) for arc in watch.arcs])

    def _count_watched(self) -> list[CountRules]:
        self._count_watched_at = inf
        rules: dict[str, dict[Rule, None]] = {}
        for name, watch in self.loss.watches.items():
            for switch in watch.switches:
                rule = rule_of(watch.flow, switch)
                rules.setdefault(switch, {})[rule] = None
                self._watched.setdefault((switch, rule), []).append(name)
        return [self._request(s, self._close_look, own, singly=True) for s, own in rules.items()]

    def trace(self, names: Iterable[str], now: float) -> None:
        for name in names:
            watch = self.loss.watch(name, now)
            if watch.kept_until <= now:
                self._observed.probe(((switch, switch) for switch in watch.switches), now)
            watch.kept_until = now + 2 * WATCH_PERIOD

    def counted(self, switch: str, number: int, counts: Collection[RuleCount], now: float) -> None:
        if number not in (self._close_look, self._routine):
            return
        if self._tables[switch].fragmented:
            counts = self._with_fragments_joined(switch, number, counts)
        self.rates.paces.counted(switch, number, counts, now)
        if number == self._close_look:
            self._tell_watches(switch, counts, now)
            return
        starting, ending = self._ledger.starting[switch], self._ledger.ending[switch]
        for count in counts:
            first, last = starting.get(count.rule), ending.get(count.rule)
            if first:
                self.rates.entered(first, count, self.meters[switch], now)
            if last:
                self.rates.left(last, count, now, is_first=bool(first))
            if name := first or last:
                self.loss.counted(name, number, switch, passed(count, self.meters[switch]), now)

    def _with_fragments_joined(
        self, switch: str, number: int, counts: Iterable[RuleCount]
    ) -> list[RuleCount]:
        """A rule's count is that of all its fragments, which may come in several answers."""
        whole = {part: rule for rule in self._tables[switch].fragmented for part in fragments(rule)}
        found = []
        for count in counts:
            if (rule := whole.get(count.rule)) is None:
                found.append(count)
                continue
            key = switch, rule, number == self._routine
            if self._fragments.get(key, (0,))[0] != number:
                self._fragments[key] = number, {}
            (parts := self._fragments[key][1])[count.rule] = count
            if len(parts) == len(fragments(rule)):
                packets = _total([part.packets for part in parts.values()])
                octets = _total([part.octets for part in parts.values()])
                found.append(RuleCount(rule, parts[fragments(rule)[0]].body, packets, octets))
                del self._fragments[key]
        return found

    def _tell_watches(self, switch: str, counts: Iterable[RuleCount], now: float) -> None:
        for count in counts:
            for name in self._watched.pop((switch, count.rule), ()):
                watch = self.loss.watches.get(name)
                if watch and watch.counted(switch, count, self.meters[switch], now):
                    self.loss.judge(watch, now)


def _total(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(filter(None, counts))
