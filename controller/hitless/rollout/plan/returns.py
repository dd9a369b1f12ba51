"""Taking flows back to paths that they had: going home, restoring, and a window's return."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from hitless.model.errors import Refused, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import HITLESS, Request
from hitless.rollout.plan.admission import sharing
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger

Goals = Mapping[str, Path]
"""By the name of each flow or circuit, the path that it is to go back to."""


class Prospects(NamedTuple):
    free: list[str]
    """Those that can go one after another."""
    swapping: list[str]
    """Those that have room only once each other has left. A planner may find a way."""
    staying: dict[str, str]
    """All but the free ones, each with what stands in its way."""


class Returns:
    """For one moment, as its `Constraints` are."""

    def __init__(self, ledger: Ledger, constraints: Constraints) -> None:
        self._ledger, self._constraints = ledger, constraints

    # Requests

    def request(self, goals: Goals, options: Options, why: str, partly: bool = True) -> Request:
        """Who can go is decided when the request's turn comes."""
        origin = HITLESS._replace(why=why)
        return Request(
            "reroute",
            self.both_ways(goals),
            options=options,
            keeps_homes=True,
            partly=partly,
            origin=origin,
        )

    def going_home(self, names: Iterable[str], options: Options) -> Request:
        """Flows that are named must all be able to go. With no names, those go that can."""
        ledger, named = self._ledger, list(names)
        services = map(ledger.services.__getitem__, filter(ledger.flows.__contains__, named))
        away = filter(ledger.is_away, (s.name for s in (services if named else ledger.services)))
        goals = {name: ledger.services[name].home for name in away}
        for name in goals if named else ():
            if why := self.obstacle(ledger.flows[name], goals[name]):
                cure = "Try again when that has changed"
                raise Refused(f"{quote(name)} cannot go home: {why}. {cure}")
        return self.request(goals, options, "going home", partly=not named)

    def restoring(self, drain: Drain, options: Options) -> Request:
        """It ends the drain, and sends back all the flows that are still where that put them."""
        goals = {}
        for name, (old, new) in drain.moved.items():
            flow = self._ledger.flows.get(name)
            if flow and flow.path == new:
                rules = flow.path_rules
                if not (rules.pinned or rules.broken_by(old, self._ledger.network)):
                    goals[name] = old
        return replace(self.request(goals, options, "", partly=False), lifts=drain.id)

    def both_ways(self, goals: Goals) -> dict[str, Path]:
        paths: dict[str, Path] = {}
        for name, path in goals.items():
            paths |= self._ledger.services[name].paths(path, name)
        return paths

    # Who can go

    def obstacle(self, flow: Flow, path: Path) -> str | None:
        """Why the flow should not go back to this path now, room apart."""
        network, constraints = self._ledger.network, self._constraints
        if not path or not network.capacity.keys() >= set(pairwise(path)):
            return "that path is no longer in the network"
        if broken := flow.path_rules.broken_by(path, network):
            return f"that path {broken}"
        why = constraints.obstacle(flow, path) or constraints.loss_on(path)
        why = why or (constraints.loss_on(path[::-1]) if flow.leg else None)
        why = why or constraints.narrowing(flow, path, is_return=True)
        return why or constraints.unreachable_on(path)

    def prospects(self, goals: Goals) -> Prospects:
        """One that stays may be in the way of a partner, which then stays too."""
        ledger, sharers = self._ledger, dict[str, str]()
        while True:
            found = self._prospects({n: path for n, path in goals.items() if n not in sharers})
            going = {name: goals[name] for name in found.free + found.swapping}
            flows = (ledger.flows[n].on(going[n]) for n in sorted(going) if ledger.partner_index)
            clashes = {flow: why for flow in flows if (why := sharing(flow, ledger, going))}
            if not clashes:
                return found._replace(staying=found.staying | sharers)
            # Hold back first a flow whose goal also clashes with where its partners are now.
            flow = min(clashes, key=lambda own: not sharing(own, ledger, {}))
            sharers[flow.name] = f"that path {clashes[flow]}"

    def _prospects(self, goals: Goals) -> Prospects:
        ledger, flows = self._ledger, self._ledger.flows
        staying = {n: why for n, path in goals.items() if (why := self.obstacle(flows[n], path))}
        waiting = sorted(goals.keys() - staying.keys(), key=lambda n: (-flows[n].terms.priority, n))
        shifts = {name: self._shift(name, goals[name]) for name in waiting}
        load, free = Counter(ledger.load), list[str]()
        while True:
            full = {}
            for name in waiting:
                if arc := self._overfull(shifts[name], load, counted=False):
                    full[name] = f"{ledger.network.arc_text(arc)} has no room for it"
                else:
                    load.update(shifts[name])
                    free.append(name)
            if len(full) == len(waiting):
                return Prospects(free, self._swapping(waiting, shifts, load), staying | full)
            waiting = list(full)

    def _swapping(
        self, names: list[str], shifts: Mapping[str, Counter[Arc]], load: Counter[Arc]
    ) -> list[str]:
        """Those that fit once all of them have moved. The least important are left out first."""
        for name in names:
            load.update(shifts[name])
        while True:
            kept = []
            for name in reversed(names):
                if self._overfull(shifts[name], load, counted=True):
                    load.subtract(shifts[name])
                else:
                    kept.append(name)
            if len(kept) == len(names):
                return names
            names = kept[::-1]

    def _shift(self, name: str, goal: Path) -> Counter[Arc]:
        """What its move adds to each arc, or takes away."""
        shift = Counter[Arc]()
        for own, path in self.both_ways({name: goal}).items():
            flow = self._ledger.flows[own]
            shift.update(dict.fromkeys(pairwise(path), flow.demand))
            shift.subtract(dict.fromkeys(pairwise(flow.path), flow.demand))
        return shift

    def _overfull(self, shift: Counter[Arc], load: Counter[Arc], counted: bool) -> Arc | None:
        """An arc that the move overfills. The load may have it `counted` already."""
        capacity = self._ledger.network.capacity
        for arc, more in shift.items():
            if more > 0 and load[arc] + (0 if counted else more) > capacity[arc]:
                return arc
        return None


def staying_text(reasons: Mapping[str, str]) -> list[str]:
    """A sentence for each reason."""
    by_reason: dict[str, list[str]] = {}
    for name, why in sorted(reasons.items()):
        by_reason.setdefault(why, []).append(name)
    return [
        f"{listing(names)} {'stays' if len(names) == 1 else 'stay'} away, as {why}"
        for why, names in by_reason.items()
    ]
