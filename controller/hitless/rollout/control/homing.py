"""Taking flows back to their homes: the paths that they were last given on purpose."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from math import inf

from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options
from hitless.rollout.control.launch import Launcher
from hitless.rollout.control.queue import Queue
from hitless.rollout.intent.jobs import HITLESS, Origin, Request
from hitless.rollout.settings import RETRY
from hitless.rollout.state.constraints import Cause, Constraints

_LONGEST_PAUSE = 300.0


class Homing:
    def __init__(self, launcher: Launcher, queue: Queue) -> None:
        self._launcher, self._ledger, self._queue = launcher, launcher.ledger, queue
        self._observed, self._records = launcher.observed, launcher.records
        self._touched = launcher.placements.subscribe()
        self._away: dict[str, None] = {}
        self._healthy_since: dict[Path, float] = {}
        self._changes, self._due_at = -1, inf
        self._job, self._not_before, self._pause = "", -inf, RETRY

    @property
    def away(self) -> list[str]:
        """The flows and circuits that are on the switches, and not at home."""
        for name in self._touched:
            service, flow = self._ledger.services.get(name), self._ledger.flows.get(name)
            if service and flow and name == service.name and flow.path != service.home:
                self._away[name] = None
            else:
                self._away.pop(name, None)
        self._touched.clear()
        return [name for name in self._away if name not in self._ledger.pending]

    def obstacle(self, flow: Flow, path: Path, constraints: Constraints, lifting: str = "") -> str:
        """Why the flow should not go back to this path now, room apart."""
        network = self._ledger.network
        if not path or not network.capacity.keys() >= set(pairwise(path)):
            return "that path is no longer in the network"
        if broken := flow.path_rules.broken_by(path, network):
            return f"that path {broken}"
        why = constraints.obstacle(flow, path, lifting) or constraints.loss_on(path)
        why = why or constraints.narrowing(flow, path, is_return=True)
        unreachable = (self._observed.unreachable.get(switch) for switch in path)
        return why or next((switch.why for switch in unreachable if switch), "")

    def with_room(self, goals: Mapping[str, Path]) -> tuple[dict[str, Path], dict[str, str]]:
        """Those that fit one after another, in both directions; and why the others do not."""
        ledger, load, chosen = self._ledger, dict(self._ledger.load), dict[str, Path]()
        waiting = sorted(goals, key=lambda name: -ledger.flows[name].terms.priority)
        while True:
            full = {}
            for name in waiting:
                paths = ledger.services[name].paths(goals[name], name)
                if arc := self._take_room(paths, load):
                    full[name] = f"{ledger.network.arc_text(arc)} has no room for it"
                else:
                    chosen |= paths
            if len(full) == len(waiting):
                return chosen, full
            waiting = list(full)

    def _take_room(self, paths: Mapping[str, Path], load: dict[Arc, int]) -> Arc | None:
        """Move the flows in `load`, or return an arc that is too full."""
        flows, capacity = self._ledger.flows, self._ledger.network.capacity
        for name, path in paths.items():
            for arc in set(pairwise(path)).difference(pairwise(flows[name].path)):
                if load[arc] + flows[name].demand > capacity[arc]:
                    return arc
        for name, path in paths.items():
            for sign, own in ((-1, flows[name].path), (1, path)):
                for arc in pairwise(own):
                    load[arc] += sign * flows[name].demand
        return None

    def request(self, names: Iterable[str] | None, options: Options, now: float) -> Request:
        """Flows that are named must all be able to go. With None, those that can go do."""
        ledger, constraints = self._ledger, self._launcher.constraints(now)
        goals, away = {}, self.away
        for name in away if names is None else filter(set(away).__contains__, names):
            home = ledger.services[name].home
            if not (why := self.obstacle(ledger.flows[name], home, constraints)):
                goals[name] = home
            elif names is not None:
                raise Refused(
                    f"{quote(name)} cannot go home: {why}. Try again when that has changed"
                )
        paths, full = self.with_room(goals)
        for name in full if names is not None else ():
            paths |= ledger.services[name].paths(goals[name])  # The planner has the last word.
        return going_back(paths, Origin(why="going home"), options)

    # By itself

    @property
    def wake_at(self) -> float:
        return self._due_at

    def look(self, now: float) -> None:
        patience = self._observed.settings.revert
        is_news = self._touched or self._changes != self._observed.changes
        if patience is None or not (is_news or now >= self._due_at):
            return
        if self._launcher.runner.runs and self._changes == self._observed.changes:
            self._due_at = now + RETRY / 4  # Looking at every step of a large job would slow it.
            return
        self._changes, ledger = self._observed.changes, self._ledger
        constraints, healthy_since, goals = self._launcher.constraints(now), {}, {}
        held_down = constraints.closed(Cause.HOLD_DOWN) | ledger.network.arcs_of(
            constraints.held_down, ()
        )
        for name in (away := self.away):
            home = ledger.services[name].home
            if not self.obstacle(ledger.flows[name], home, constraints):
                since = healthy_since[home] = self._healthy_since.get(home, now)
                is_free = not self._launcher.placements.is_moving(name)
                if now >= since + patience and is_free and held_down.isdisjoint(pairwise(home)):
                    goals[name] = home
        self._healthy_since, self._due_at = healthy_since, now + RETRY if away else inf
        if not goals:
            self._pause = RETRY
        elif (
            now >= self._not_before and not self._queue.jobs and self._job not in self._records.live
        ):
            self._send_home(goals, now)

    def _send_home(self, goals: Mapping[str, Path], now: float) -> None:
        if paths := self.with_room(goals)[0]:
            origin = HITLESS._replace(why="going home")
            job = self._records.open(going_back(paths, origin, Options(detours=True)), now)
            self._queue.add(job)
            # The pause grows for as long as the same flows are left, as their job has then failed.
            self._job, self._not_before = job.id, now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)


def going_back(paths: Mapping[str, Path], origin: Origin, options: Options) -> Request:
    return Request("reroute", paths, options=options, keeps_homes=True, origin=origin)
