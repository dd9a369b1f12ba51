"""Which flows lose packets, and on which link.

The counters at a flow's two ends are read as a routine. A flow is a *suspect* if the gap between
them reaches a new high, or has grown twice in a row. A few suspects at a time are watched at every
hop, and only a watch finds a loss. Other suspects that cross a link which has been found to lose
packets are then taken at their word.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf

from hitless.model.circuit import spoken
from hitless.model.flow import Flow
from hitless.model.network import Arc, Link
from hitless.model.units import percent
from hitless.rollout.counters import gaps
from hitless.rollout.counters.rates import Rates
from hitless.rollout.counters.segments import Tally, can_compare, comparable
from hitless.rollout.counters.watch import Watch
from hitless.rollout.observed.lossy_links import LossCause
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.ledger import Ledger

log = logging.getLogger("hitless")

_MOST_WATCHES = 12
_WATCH_FOR = 20.0
_LASTS = 6.0
"""For how long a loss is still reported once no reading has confirmed it."""
_NEARLY_FULL = 0.95
_LOGGED = 10


@dataclass(slots=True)
class _Ends:
    """A flow's routine readings, since it last moved."""

    flow: Flow
    token: int = 0
    counts: dict[str, Tally | None] = field(default_factory=dict)
    """At its first and last switch, in the reading with that token so far."""
    compared: tuple[Tally, Tally] | None = None
    compared_at: float = 0.0
    gap: int = 0
    """By how much the gap between those two has grown, since the first comparison."""
    widest: int = 0
    rises: int = 0
    """How many readings in a row have widened it."""
    share: float | None = None
    until: float = 0.0
    """How long a `share` above 0 holds."""


class Loss:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        rates: Rates,
        is_moving: Callable[[str], bool],
    ) -> None:
        self._ledger, self._observed, self._rates = ledger, observed, rates
        self._is_moving, self._lossy = is_moving, observed.lossy
        self._ends: dict[str, _Ends] = {}
        self._suspects: dict[str, tuple[int, float]] = {}
        """Each with its `rises`, and the share that its latest readings would mean."""
        self._losing: set[str] = set()
        self._vouched_until: dict[Arc, float] = {}
        self.watches: dict[str, Watch] = {}

    def share(self, name: str, now: float) -> float | None:
        own = self._ends.get(name)
        if own is None or own.share is None or self._rates.delivered(name, now) is None:
            return None
        if self.why_unknown(name, now):
            return None
        if not own.share:
            return 0.0
        if own.flow is not self._ledger.flows.get(name):
            return None
        return own.share if now < own.until else 0.0

    def why_unknown(self, name: str, now: float) -> str | None:
        """If that is for want of a counter."""
        own, watch = self._ends.get(name), self.watches.get(name)
        for switch in (s for s, tally in own.counts.items() if tally is None) if own else ():
            if self._rates.paces.counts_packets(switch):
                return f"switch {switch} does not count what its meters drop"
            return f"switch {switch} does not count packets"
        if own and own.compared and not can_compare(*own.compared):
            first, last = own.flow.ends
            return f"switch {first} does not count bytes, and {last} may be counting merged packets"
        if watch and (switch := watch.never_renewed(now) or ""):
            return f"the counters of switch {switch} have not been seen to change"
        return None

    def is_vouched_for(self, link: Link, now: float) -> bool:
        """Whether a flow has lately sent packets over the link, and lost none."""
        return now < self._vouched_until.get(link.key, -inf) + 2 * self._rates.period

    def _vouch(self, own: _Ends, now: float) -> None:
        own.share = own.share or 0.0
        if now >= own.until:
            network = self._ledger.network
            for arc in network.arcs_on(own.flow.path):
                self._vouched_until[network.link[arc].key] = now + self._lasting(own.flow)

    def losing_arc(self, flow: Flow) -> Arc | None:
        return next((arc for arc in pairwise(flow.path) if arc in self._lossy.of), None)

    # The routine

    def counted(self, name: str, number: int, switch: str, tally: Tally | None, now: float) -> None:
        """Take the count at one end of a flow, or at both if it passes only one switch."""
        flow, own = self._ledger.flows[name], self._ends.get(name)
        if own is None or own.flow is not flow:
            own = self._ends[name] = _Ends(flow, share=0.0 if own and own.share == 0 else None)
        is_second = own.token == number or flow.path[0] == flow.path[-1]
        own.token, own.counts[switch] = number, tally
        sent, arrived = own.counts.get(flow.path[0]), own.counts.get(flow.path[-1])
        if not (is_second and sent and arrived):
            return
        if own.compared == (sent, arrived):
            own.share, own.rises = own.share or 0.0, 0
        elif not self._is_out_of_date(own, sent, arrived, now):
            self._compare(own, sent, arrived, now)

    def _is_out_of_date(self, own: _Ends, sent: Tally, arrived: Tally, now: float) -> bool:
        """Whether a switch that is slow to renew its counters has yet to do so."""
        paces = [self._rates.slow_pace(switch) for switch in own.flow.ends]
        if not (own.compared and any(paces)) or now >= own.compared_at + 2 * max(paces):
            return False
        ends = zip(paces, own.compared, (sent, arrived), strict=True)
        return any(pace and old == new for pace, old, new in ends)

    def _compare(self, own: _Ends, sent: Tally, arrived: Tally, now: float) -> None:
        name, before = own.flow.name, own.compared
        own.compared, own.compared_at = (sent, arrived), now
        was_reset = before and (
            sent.packets < before[0].packets or arrived.packets < before[1].packets
        )
        if before is None or was_reset or self._is_moving(name) or not can_compare(sent, arrived):
            own.gap = own.widest = own.rises = 0
            return
        at_first, at_last = comparable([before[0], sent], [before[1], arrived])
        more = at_first[1] - at_first[0]
        growth = more - (at_last[1] - at_last[0])
        own.gap += growth
        own.rises = own.rises + 1 if growth >= gaps.LEAST_SHARE * more > 0 else 0
        # One reading that was out of step can set a high which a small loss takes minutes to pass.
        is_suspect = own.rises >= (1 if own.gap > own.widest else 2)
        own.widest = max(own.widest, own.gap)
        if name in self.watches:
            return
        if not is_suspect:
            self._vouch(own, now)
            return
        share, arc = min(growth / more, 1.0), self.losing_arc(own.flow)
        if arc and now < self._lossy.of[arc].found_at + self._lasting(own.flow):
            # One pair of readings is noisy, so it counts for no more than the links lose.
            on_links = (self._lossy.of.get(arc) for arc in pairwise(own.flow.path))
            self._report(own, min(share, sum(loss.share for loss in on_links if loss)), now)
        else:
            self._suspects[name] = own.rises, share

    def _report(self, own: _Ends, share: float, now: float) -> None:
        own.share, own.until = share, now + max(self._lasting(own.flow), 2 * self._rates.period)
        if own.flow.name not in self._losing:
            self._losing.add(own.flow.name)
            if len(self._losing) <= _LOGGED:
                log.warning(
                    "flow %s loses %s of its packets", spoken(own.flow.name), percent(share)
                )

    def _lasting(self, flow: Flow) -> float:
        return _LASTS + 2 * max(map(self._rates.slow_pace, flow.ends))

    def forget_deleted(self) -> None:
        for name in [name for name in self._ends if name not in self._ledger.flows]:
            del self._ends[name]

    # Watches

    def watch(self, name: str, now: float) -> Watch:
        flow = self._ledger.flows[name]
        if name not in self.watches or self.watches[name].flow is not flow:
            self.watches[name] = Watch(flow, self._ledger.network, self._rates.paces, now)
        return self.watches[name]

    @property
    def is_busy(self) -> bool:
        return bool(self.watches or self._suspects or self._losing)

    def review(self, now: float) -> None:
        """End the watches that have had their time, and begin others."""
        for name in [name for name in self._losing if not self.share(name, now)]:
            self._losing.remove(name)
            if len(self._losing) < _LOGGED:
                log.warning("flow %s is no longer seen to lose packets", spoken(name))
        for name, watch in list(self.watches.items()):
            if watch.flow is not self._ledger.flows.get(name) or (
                now >= watch.kept_until and not self._is_worth_keeping(watch, now)
            ):
                del self.watches[name]
        ranked = sorted(self._suspects, key=self._suspects.__getitem__) if self._suspects else []
        while ranked and len(self.watches) < _MOST_WATCHES:
            if (name := ranked.pop()) in self._ledger.flows and not self._is_moving(name):
                self.watch(name, now)
        self._suspects.clear()

    def _is_worth_keeping(self, watch: Watch, now: float) -> bool:
        name = watch.flow.name
        if self._is_moving(name):
            return False
        if now < watch.since + _WATCH_FOR * watch.slowness:
            return True
        if watch.never_renewed(now) and len(self.watches) < _MOST_WATCHES:
            return True
        if name in self._losing:
            # One flow is enough to keep an eye on each link.
            others = (w for w in self.watches.values() if w.flow.name in self._losing)
            arc = self.losing_arc(watch.flow)
            is_first = next(w for w in others if self.losing_arc(w.flow) == arc) is watch
            return is_first or len(self.watches) < _MOST_WATCHES
        samples = watch.samples(0, len(watch.arcs))[-gaps.FEWEST_SAMPLES :]
        is_growing = samples and samples[-1].gap > max(
            s.gap for s in samples[: 1 + len(samples) // 2]
        )
        return bool(is_growing) and now < watch.since + 2 * _WATCH_FOR * watch.slowness

    def judge(self, watch: Watch, now: float) -> None:
        """The watch has a new reading."""
        flow, own = watch.flow, self._ends.get(watch.flow.name)
        samples = watch.samples(0, len(watch.arcs))
        if len(samples) < gaps.FEWEST_SAMPLES or own is None or own.flow is not flow:
            return
        if not (share := gaps.lost_share(samples)):
            self._vouch(own, now)
            self._acquit_links(watch, now)
        elif not self._is_robbed_by_a_narrower_flow(flow):
            self._report(own, share, now)
            self._blame_links(watch, share, now)

    def _is_robbed_by_a_narrower_flow(self, flow: Flow) -> bool:
        """Packets that another flow's rule takes on the way are not lost."""
        ledger = self._ledger
        others = ledger.crossing((), flow.path[1:]) if ledger.matches.has_nesting else ()
        elsewhere = (f for name in others if (f := ledger.flows[name]).path[0] != flow.path[0])
        return any(flow.name in ledger.matches.wider(f.match) for f in elsewhere if not f.leg)

    def _blame_links(self, watch: Watch, flow_share: float, now: float) -> None:
        observed = self._observed
        if observed.captures.warnings(watch.flow, watch.flow.path):
            return  # Another application's rule may be taking them.
        for number, arc in enumerate(watch.arcs):
            is_sound = arc not in observed.links.blocked and arc not in self._ledger.bypasses.in_use
            share = gaps.lost_share(watch.samples(number, number + 1)) if is_sound else 0
            # If far more reach the flow's end than passed this link, segments were only merged.
            turn_up_again = 1 - flow_share > 2 * (1 - share)
            if share and not turn_up_again:
                self._lossy.found(arc, share, self._cause(arc, now), now)

    def _cause(self, arc: Arc, now: float) -> LossCause:
        ledger, offered = self._ledger, 0
        bypassed = (name for name, arcs in ledger.bypassing.items() if arc in arcs)
        for name in ledger.crossing([arc], ()).union(bypassed) & ledger.flows.keys():
            rate = self._rates.measured(name, now)
            offered += ledger.flows[name].demand if rate is None else rate
        is_full = offered >= _NEARLY_FULL * ledger.network.capacity[arc]
        # A rate is a mean over seconds, so it falls only after an overload has ended.
        known = self._lossy.of.get(arc)
        return "overload" if is_full or (known and known.cause == "overload") else "link"

    def _acquit_links(self, watch: Watch, now: float) -> None:
        for number, arc in enumerate(watch.arcs):
            loss = self._lossy.of.get(arc)
            is_old = loss and now >= loss.found_at + _LASTS
            samples = watch.samples(number, number + 1) if is_old else ()
            recent = [sample for sample in samples if loss and sample.at > loss.found_at]
            if len(recent) >= gaps.FEWEST_SAMPLES and gaps.is_steady(recent):
                self._lossy.clear(arc)
