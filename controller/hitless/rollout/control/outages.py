"""Keeping the record of when each flow or circuit was not delivered. Nothing here repairs one.

A flow is judged by its footprint, whenever something near it has changed. The journal also gets
the time once a second. So a controller that starts knows for how long nobody was watching, and
records that time as unknown.
"""

from collections import defaultdict
from collections.abc import Iterable, Sized
from itertools import filterfalse, islice, pairwise
from math import inf

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Path
from hitless.rollout.changes import Inbox
from hitless.rollout.conditions import WATCHED, Condition, Span
from hitless.rollout.execute.footprints import Footprint, Footprints
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import Happening
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.state.ledger import Ledger

_HEARTBEAT = 1.0
_LONGEST_PAUSE = 3.0
"""After a longer time without a look, nothing is known of that time."""
_PATROL, _SECONDS_PER_FLOW = 0.25, 0.0005
_FLOWS_A_STEP = 200
_NAMED = 5


class Outages:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        earlier: "Outages | None",
    ) -> None:
        """`earlier` is the one before a reload, which leaves no gap in the record."""
        self._ledger, self._observed, self._records = ledger, observed, records
        self._runner, self._conditions = runner, records.conditions
        self._arcs = Inbox(observed.links.changed)
        self._switches = Inbox(observed.switches.changed, observed.surprises)
        self._came_to_rest = Inbox(runner.placements.came_to_rest)
        self._started, self._deleted = Inbox(runner.held), Inbox(runner.placements.deleted)
        self._queue: dict[str, float] = {}
        """The flows to judge when there is time, each with the moment that gave the reason."""
        self._patrol_at = self._heartbeat_at = -inf
        self._looked_at: float | None = earlier._looked_at if earlier else None
        self._unknown_since: dict[str, float] = earlier._unknown_since if earlier else {}
        self._routes: dict[str, tuple[Path, ...]] = earlier._routes if earlier else {}
        """The ways by which each was last seen to be delivered."""
        self._silent_since: dict[tuple[Path, ...], float] = {}
        """From when probes have gone unanswered on those ways. It holds for one look."""
        self._has_looked = False
        self._watchlist: set[str] = set()
        """Those that are down, or that could not be judged yet."""
        self._ended: dict[Span, list[str]] = defaultdict(list)
        self._begun: dict[tuple[float, str], list[str]] = defaultdict(list)

    # Questions

    def unknown_since(self, name: str, now: float) -> float | None:
        """The time of day from which the flow's condition is not known, if it is not."""
        return self._unknown_since.get(name) or self._start_of_gap(now)

    def _start_of_gap(self, now: float) -> float | None:
        if self._looked_at is None:
            return self._conditions.of[WATCHED].since if WATCHED in self._conditions.of else None
        is_late = now > self._looked_at + _LONGEST_PAUSE
        return self._looked_at + self._records.epoch if is_late else None

    # Choosing the flows to judge

    @property
    def wake_at(self) -> float:
        if self._arcs or self._switches or self._came_to_rest:
            return -inf
        return min(self._queue_due_at if self._queue else self._patrol_at, self._heartbeat_at)

    @property
    def _queue_due_at(self) -> float:
        """While flows are being healed, a long queue waits a moment so as not to slow them."""
        runs = self._runner.runs.values() if len(self._queue) >= _FLOWS_A_STEP else ()
        if any(run.request.kind == "heal" for run in runs):
            return next(iter(self._queue.values())) + _PATROL
        return -inf

    def look(self, now: float) -> None:
        self._notice_gap(now)
        started = self._started.take()
        for run in self._runner.runs.values():
            # A delete ends an outage as it starts. Taking a circuit off may begin one at any step.
            if run.request.takes_off or (run.request.kind == "delete" and run.id in started):
                self._enqueue(self._services(run.schedule.changes), now)
        if now < self.wake_at:
            return
        for name in sorted(self._deleted.take()):
            self._retire(name, self._conditions.of.get(("flow", name)), now + self._records.epoch)
        footprints = self._runner.placements.footprints(now)
        # These cannot wait, as a heal or a repair may soon hide that they were down.
        self._silent_since.clear()
        for name in self._services(self._near_changes(footprints)) - self._unknown_since.keys():
            self._judge(name, now, footprints, now)
        self._enqueue(self._services(self._came_to_rest.take()), now)
        if now >= self._patrol_at and not self._queue:
            self._patrol(now)
        for name in list(islice(self._queue, _FLOWS_A_STEP)) if now >= self._queue_due_at else ():
            self._judge(name, self._queue.pop(name), footprints, now)
        self._write_down(now)

    def _notice_gap(self, now: float) -> None:
        start, self._looked_at = self._start_of_gap(now), now
        if start is None and self._has_looked:
            return
        self._has_looked = True
        recorded = {name for kind, name in self._conditions.of if kind == "flow"}
        if start is not None:
            self._unknown_since = dict.fromkeys(recorded, start) | self._unknown_since
        self._watchlist = recorded | self._services(self._ledger.flows)
        self._patrol_at = now

    def _near_changes(self, footprints: Footprints) -> set[str]:
        observed, captures = self._observed, self._observed.captures
        arcs, switches = self._arcs.take(), self._switches.take()
        troubled = [
            switch
            for switch in switches
            if not observed.is_in_sync(switch)
            or observed.links.has_a_port_down(switch)
            or switch in captures.switches
            or captures.in_second_table
        ]
        return footprints.near(arcs, troubled) if arcs or troubled else set()

    def _patrol(self, now: float) -> None:
        """Look at the flows whose fate may change with no event to mark that."""
        ledger, unreachable = self._ledger, self._observed.unreachable
        names = ledger.crossing((), unreachable).union(ledger.bypassing, ledger.unconfirmed)
        names.update(*(run.schedule.changes for run in self._runner.stalled))
        watched = filterfalse(self._waits_for_a_link, self._watchlist)
        self._enqueue(self._services(names).union(watched), now)
        names = set(self._queue) | self._watchlist
        self._patrol_at = now + (_pause_for(names) if names else _HEARTBEAT)

    def _waits_for_a_link(self, name: str) -> bool:
        """Whether it is down on a failed link. Only a repair or a job can then bring it back."""
        flow, old = self._ledger.flows.get(name), self._conditions.of.get(("flow", name))
        if not (flow and old and old.state == "down") or name in self._unknown_since:
            return False
        if name in self._runner.placements.holder or name in self._ledger.bypasses.of_flow:
            return False
        return not self._observed.links.blocked.keys().isdisjoint(pairwise(flow.path))

    def _enqueue(self, names: Iterable[str], now: float) -> None:
        self._queue.update(dict.fromkeys(sorted(names), now))

    def _services(self, names: Iterable[str]) -> set[str]:
        """By their own names. Those that are waiting to be installed at all are left out."""
        flows, pending, known = self._ledger.flows, self._ledger.pending, self._conditions.of
        found = set()
        for name in names:
            service = flows[name].service if name in flows else name
            if name not in pending or ("flow", service) in known:
                found.add(service)
        return found

    # Judging one

    def _judge(self, name: str, at: float, footprints: Footprints, now: float) -> None:
        """Whatever has changed is dated `at`, unless probes show that it began earlier."""
        old, service = self._conditions.of.get(("flow", name)), self._ledger.services.get(name)
        time = max(at + self._records.epoch, old.since if old else -inf)
        is_deleted = service is None or service.name != name
        is_starting = now < self._observed.has_heard_all_at
        if is_starting and not is_deleted and self._waits_for_a_table(name, footprints):
            self._watchlist.add(name)
            return
        found, cause = list[Footprint | None](), None
        for own in map(footprints.of, service.directions if service else ()):
            found.append(own)
            if own and not own.verdict.route:
                cause = cause or own.verdict.cause
            if cause and old:
                break  # A circuit is down if either direction is.
        run = self._runner.placements.holder.get(name)
        if is_deleted or (cause and run and run.request.kind == "delete"):
            self._retire(name, old, time)
            return
        delivered = list(filter(None, found))
        is_news = old is None or old.state == "down" or name in self._unknown_since
        is_new = old is None and not all(own and own.now.installed for own in found)
        if is_new or (not cause and is_news and not self._is_confirmed(delivered, now)):
            self._watchlist.add(name)
            return
        self._end_unknown_time(name, time)
        if cause:
            self._watchlist.add(name)
            self._note_down(name, old, time, cause)
            return
        self._watchlist.discard(name)
        self._routes[name] = tuple([own.verdict.route for own in delivered])
        if old is None or old.state == "down":
            self._end_outage(name, old, time)
            first_seen = old.first_seen if old else time
            self._conditions.put(("flow", name), Condition("up", time, "", first_seen))

    def _waits_for_a_table(self, name: str, footprints: Footprints) -> bool:
        """Switches go on forwarding through a restart, and it takes a while to read them again."""
        flow, observed = self._ledger.flows.get(name), self._observed
        if flow is None:
            return False
        tables = [observed.tables.of[s] for s in self._ledger.network.switches_on(flow.path)]
        if all(table.known for table in tables):
            return False
        is_resting = name not in self._runner.placements.holder
        if is_resting and any(t.was_last_seen_missing(rule_of(flow, t.switch)) for t in tables):
            return False
        return not footprints.deliveries.cut_off(flow, flow.path)

    def _is_confirmed(self, directions: list[Footprint], now: float) -> bool:
        """Nothing being known against a route does not show that it works."""
        observed, network = self._observed, self._ledger.network
        is_starting, routes = now < observed.has_heard_all_at, [d.verdict.route for d in directions]
        if any(self._has_rules_on_their_way(own.now.flow, now) for own in directions):
            return False
        for switch in network.switches_on(routes[0]):
            is_awaited = is_starting or observed.is_connected(switch)
            table = observed.tables.of[switch]
            if is_awaited and not (table.current or table.unreadable):
                return False
        arcs = (arc for route in routes for arc in network.arcs_on(route))
        is_probing = is_starting and observed.settings.probes
        return not is_probing or all(observed.probes.crossed(arc, 0) for arc in arcs)

    def _has_rules_on_their_way(self, flow: Flow, now: float) -> bool:
        for switch in self._ledger.network.switches_on(flow.path):
            table, rule = self._observed.tables.of[switch], rule_of(flow, switch)
            is_late = table.is_unproved(rule) and self._observed.is_catching_up(switch, rule, now)
            if is_late or rule in table.unread:
                return True
        return False

    def _note_down(self, name: str, old: Condition | None, time: float, cause: str) -> None:
        if old and old.state == "down":
            return
        if (routes := self._routes.get(name, ())) not in self._silent_since:
            arcs = (arc for route in routes for arc in self._ledger.network.arcs_on(route))
            since = min(map(self._observed.probes.unanswered_since, arcs), default=inf)
            self._silent_since[routes] = since + self._records.epoch
        silent_since = self._silent_since[routes]
        start = max(min(time, silent_since), old.since) if old else time
        first_seen = old.first_seen if old else start
        self._conditions.put(("flow", name), Condition("down", start, cause, first_seen))
        self._begun[start, cause].append(name)

    def _end_outage(self, name: str, old: Condition | None, time: float) -> None:
        if old and old.state == "down":
            self._ended[Span("down", old.since, time, old.cause)].append(name)

    def _end_unknown_time(self, name: str, time: float) -> None:
        if (start := self._unknown_since.pop(name, None)) is not None:
            self._ended[Span("unknown", start, time)].append(name)

    def _retire(self, name: str, old: Condition | None, time: float) -> None:
        self._watchlist.discard(name)
        self._routes.pop(name, None)
        if old:
            self._end_unknown_time(name, time)
            self._end_outage(name, old, time)
            self._ended[Span("in service", old.first_seen, time)].append(name)
            self._conditions.forget(("flow", name))

    # Writing it down

    def _write_down(self, now: float) -> None:
        """Flows that have fared alike share their event, and their rows."""
        history, epoch = self._records.history, self._records.epoch
        for (start, cause), names in self._begun.items():
            text = f"{_listed(names)} {'is' if len(names) == 1 else 'are'} down, as {cause}"
            history.note(Happening("down", text, flows=tuple(sorted(names))), start - epoch)
            # The heals of many flows need the time more than a patrol does.
            not_before = max(self._patrol_at, now + _SECONDS_PER_FLOW * len(names))
            self._patrol_at = min(not_before, now + _pause_for(self._watchlist))
        for span, names in self._ended.items():
            self._conditions.keep(span._replace(names=names))
            if span.kind == "down":
                text = f"the outage of {_listed(names)} ends after {span.end - span.start:.2f} s"
                what = Happening("up", f"{text}. It began as {span.cause}")
                history.note(what._replace(flows=tuple(sorted(names))), span.end - epoch)
        self._begun.clear()
        self._ended.clear()
        if now >= self._heartbeat_at or self._conditions.unsaved:
            self._heartbeat_at = now + _HEARTBEAT
            if self._ledger.flows and not self._unknown_since:
                self._conditions.put(WATCHED, Condition("", now + epoch))


def _pause_for(names: Sized) -> float:
    """Between patrols. It keeps them to a small share of the time that heals need."""
    return max(_PATROL, _SECONDS_PER_FLOW * len(names))


def _listed(names: list[str]) -> str:
    return listing(sorted(names), _NAMED)
