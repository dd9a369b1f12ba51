"""Turning a request into planning work, against the flows as a ledger has them."""

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from hitless.formats.path import check_elements, check_new_paths, check_path
from hitless.formats.schema import within
from hitless.model.errors import Refused, ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path, arc_text
from hitless.model.problem import Move, Options, Traffic
from hitless.model.schedule import Plan, Rounds
from hitless.model.units import rate_text
from hitless.planning.budget import Budget
from hitless.planning.in_order import in_order, side_by_side
from hitless.planning.paper.blocks import split
from hitless.planning.paths.drains import (
    NOT_FOUND,
    Proposal,
    crosses,
    end_among,
    nowhere,
    plan_drain,
)
from hitless.planning.paths.rebalance import plan_rebalance
from hitless.planning.paths.shortest import best_path, open_links
from hitless.planning.planner import plan_reroute
from hitless.rollout.jobs import Request
from hitless.rollout.ledger import Ledger
from hitless.rollout.seen.sight import Sight

_LIGHT_HOPS = 2000

_Work = Callable[[Budget], Proposal]
_Paths = Mapping[str, Path]


class Task(NamedTuple):
    """Planning that can be pickled. A light task is too quick to be worth a worker process."""

    work: _Work
    time_limit: float
    light: bool


class Compute(NamedTuple):
    """Run the task in a worker and then `finish` off the hub. `Engine.planned` takes the result."""

    name: str
    task: Task
    finish: Callable[[Proposal], object] = lambda proposal: proposal
    urgent: bool = False


class Tasks:
    """`busy` flows belong to other jobs, and are never chosen to make room."""

    def __init__(self, ledger: Ledger, sight: Sight, busy: Set[str], now: float) -> None:
        self._ledger, self._sight, self._busy, self._now = ledger, sight, busy, now
        self._network = ledger.network

    def of(self, request: Request) -> Task:
        """Raises a HitlessError if the request makes no sense any more."""
        flows = self._ledger.flows
        if request.kind == "drain":
            check_elements(request.links, request.switches, self._network)
            return self._drain(request)
        if request.kind == "rebalance":
            traffic, options = self.traffic(self.closed()), request.options
            work = partial(plan_rebalance, traffic, options, max_moves=request.max_moves)
            return Task(work, options.time_limit, light=False)
        if request.kind == "delete":
            return self.in_order({name: () for name in request.names if name in flows})
        if request.flow:
            return self._put(flow_to_put(request, self._ledger), request)
        with within("paths"):
            paths = check_new_paths(request.paths, flows, self._network)
        return self._reroute(paths, flows, request)

    def check_open(self, flow: Flow, path: Path, lifting: str = "") -> None:
        if why := self._ledger.drained(path, lifting) or self._sight.obstacle(flow, path):
            raise Refused(f"{quote(flow.name)} cannot take that path: {why}. Choose another")

    def closed(self) -> set[Arc]:
        """The arcs that Hitless will not choose by itself."""
        links, switches = self._ledger.drained_elements()
        arcs = self._network.arcs_of(links, switches | self._sight.away.keys())
        return arcs | self._sight.shunned_links(self._now)

    def traffic(self, closed: Set[Arc]) -> Traffic:
        """With every flow that a planner is free to move."""
        ledger = self._ledger
        fixed = ledger.pending.keys() | ledger.loose.keys() | self._busy
        fixed.update(filter(self._is_odd, ledger.flows if ledger.matches.has_nesting else ()))
        free = {name: flow for name, flow in ledger.flows.items() if name not in fixed}
        return Traffic(free, self._network.capacity, dict(ledger.load), closed)

    def in_order(self, paths: _Paths) -> Task:
        """Move each flow by itself, by a schedule that is safe from wherever it stands."""
        rounds = self._rounds_in_order(paths)
        return _fixed(Proposal(paths, Plan("feasible", rounds, min(len(rounds), 1), "in-order")))

    def quickly(self, flow: Flow, path: Path) -> Task:
        """Move one flow to a path with room, with no search."""
        move = Move(flow.name, flow.demand, flow.path, path)
        if self._is_odd(flow.name) or not _is_simple([move]):
            return self.in_order({flow.name: path})
        traffic = Traffic({flow.name: flow}, self._network.capacity, self._ledger.load)
        return Task(partial(_propose, traffic, {flow.name: path}, Options()), 0, light=True)

    def _is_odd(self, name: str) -> bool:
        """Whether a flow is not simply on one path from one switch, as the planners need."""
        ledger = self._ledger
        if name in ledger.pending or name in ledger.loose or name not in ledger.flows:
            return True
        return ledger.is_exposed(ledger.flows[name], whole_life=False)

    def _rounds_in_order(self, paths: _Paths) -> Rounds:
        schedules, fresh = [], True
        for name, path in paths.items():
            stance = self._ledger.stance(name)
            old = stance.flow.path if stance and stance.installed else ()
            exposed = stance is not None and self._ledger.is_exposed(stance.flow, not path)
            schedules.append(in_order(name, old, stance.loose if stance else (), path, exposed))
            fresh = fresh and not old
        return side_by_side(schedules, end_together=fresh)

    def _occupy(self, load: dict[Arc, int], flow: Flow, path: Path) -> None:
        """Count an odd flow on a new path as well, or raise Refused if it does not fit."""
        stance = self._ledger.stance(flow.name)
        for arc in set(pairwise(path)).difference(stance.arcs if stance else ()):
            load[arc] += flow.demand
            if load[arc] > self._network.capacity[arc]:
                raise Refused(
                    f"{quote(flow.name)} does not fit: {arc_text(arc)} would carry "
                    f"{rate_text(load[arc])} of {rate_text(self._network.capacity[arc])}. "
                    "Choose another path"
                )

    def _reroute(self, paths: _Paths, flows: Mapping[str, Flow], request: Request) -> Task:
        ledger, options = self._ledger, request.options
        for name, path in paths.items():
            if path != flows[name].path or name in ledger.pending:
                self.check_open(flows[name], path, request.lifts)
        odd = {name: path for name, path in paths.items() if self._is_odd(name)}
        plain = {name: path for name, path in paths.items() if name not in odd}
        # Detours may park any flow that is free to move.
        traffic = self.traffic(self.closed()) if options.detours else None
        load = dict(ledger.load)
        for name in paths:
            stance, demand = ledger.stance(name), flows[name].demand
            if stance and (stance.flow.demand != demand or not stance.installed):
                for arc in stance.arcs:
                    load[arc] += demand * stance.installed - stance.flow.demand
                for arc in (
                    () if stance.installed else set(stance.arcs) & set(pairwise(paths[name]))
                ):
                    load[arc] += demand
        for name, path in odd.items():
            self._occupy(load, flows[name], path)
        if odd and not plain:
            return self.in_order(odd)
        moving = {name: flows[name] for name in plain}
        if traffic:
            traffic = traffic._replace(flows={**traffic.flows, **moving}, load=load)
        traffic = traffic or Traffic(moving, self._network.capacity, load)
        moves = [move for move in traffic.problem(plain).moves if move.old != move.new]
        light = options.method not in ("exact", "mip") and not options.detours and _is_simple(moves)
        work = self._beside(partial(_propose, traffic, plain, options), odd)
        return Task(work, options.time_limit, light)

    def _beside(self, work: _Work, odd: _Paths) -> _Work:
        return partial(_with_others, work, odd, self._rounds_in_order(odd)) if odd else work

    def _drain(self, request: Request) -> Task:
        ledger, switches = self._ledger, set(request.switches)
        arcs = self._network.arcs_of(request.links, switches)
        evicted = sorted(ledger.crossing(arcs, switches) - ledger.pending.keys() - self._busy)
        traffic = self.traffic(self.closed() | arcs | self._captured(evicted))
        load, links, odd = dict(traffic.load), open_links(traffic), {}
        for name in filter(self._is_odd, evicted):
            flow = ledger.flows[name]
            path = flow.path
            if crosses(path, arcs, switches) and not (
                path := self._path_for(flow, path, links, load)
            ):
                return _fixed(nowhere({name: end_among(flow, switches) or NOT_FOUND}, proved=False))
            self._occupy(load, flow, path)
            odd[name] = path
        work = partial(plan_drain, traffic._replace(load=load), arcs, switches, request.options)
        return Task(self._beside(work, odd), request.options.time_limit, light=False)

    def _captured(self, names: list[str]) -> set[Arc]:
        """The arcs at whose end another application's rule would take one of these flows."""
        sight, flows = self._sight, self._ledger.flows
        inward = ((b, a) for s in sight.crowded for a, b in self._network.arc_from[s].values())
        return {arc for arc in inward if any(sight.captures_at(flows[n], arc) for n in names)}

    def _put(self, flow: Flow, request: Request) -> Task:
        ledger, hosts = self._ledger, self._network.hosts
        if flow.source not in hosts or flow.target not in hosts:
            raise ScenarioError("one of the flow's hosts has left the file. Send the flow again")
        check_path(flow.path, self._network)
        ends = hosts[flow.source].switch, hosts[flow.target].switch
        if flow.path and (flow.path[0], flow.path[-1]) != ends:
            raise ScenarioError("one of the flow's hosts has moved. Send the flow again")
        old = ledger.flows.get(flow.name)
        if old and not old.same_traffic(flow):
            raise Refused(
                f"{quote(flow.name)} exists with other hosts or another match. "
                "Repeat those as GET shows them, or delete the flow first"
            )
        if old and flow.name not in ledger.pending:
            ledger.admit(resized := replace(old, demand=flow.demand))
            return self._reroute({flow.name: flow.path or old.path}, {flow.name: resized}, request)
        if not flow.path:
            traffic = Traffic({}, self._network.capacity, ledger.load, self.closed())
            flow = flow.on(self._path_for(flow, ends, open_links(traffic), ledger.load))
            if not flow.path:
                raise Refused(
                    f"{quote(flow.name)} does not fit: no path from {ends[0]} to {ends[1]} has "
                    f"{rate_text(flow.demand)} free. Lower its demand, or move other flows"
                )
        self.check_open(flow, flow.path)
        ledger.admit(flow)
        return self.in_order({flow.name: flow.path})

    def _path_for(
        self, flow: Flow, like: Path, links: dict[str, list[str]], load: Mapping[Arc, int]
    ) -> Path:
        stance, capacity = self._ledger.stance(flow.name), self._network.capacity
        own = dict.fromkeys(stance.arcs, stance.flow.demand) if stance else {}

        def others(arc: Arc) -> int:
            return load[arc] - own.get(arc, 0)

        def usable(arc: Arc) -> bool:
            return not self._sight.captures_at(flow, arc)

        return best_path(links, like, flow.demand, others, capacity, usable)


def flow_to_put(request: Request, ledger: Ledger) -> Flow:
    """The flow that a `put` asks for, now that its turn has come."""
    assert request.flow is not None
    if not request.keeps_demand:
        return ledger.ranked(request.flow)
    if (old := ledger.flows.get(request.flow.name)) is None:
        raise Refused(f"{quote(request.flow.name)} is gone. Send the whole flow again")
    return replace(request.flow, demand=old.demand, priority=old.priority)


def _fixed(proposal: Proposal) -> Task:
    return Task(lambda _: proposal, 0, light=True)


def _is_simple(moves: list[Move]) -> bool:
    if len(moves) > 2 or sum(len(move.old) + len(move.new) for move in moves) > _LIGHT_HOPS:
        return False
    return not any(split(move)[1] for move in moves)


def _propose(traffic: Traffic, paths: _Paths, options: Options, budget: Budget) -> Proposal:
    return Proposal(paths, plan_reroute(traffic, paths, options, budget))


def _with_others(work: _Work, paths: _Paths, rounds: Rounds, budget: Budget) -> Proposal:
    proposal = work(budget)
    if not (plan := proposal.plan).has_schedule:
        return proposal
    plan = replace(plan, status="feasible", rounds=side_by_side([plan.rounds, rounds]))
    return proposal._replace(paths={**proposal.paths, **paths}, plan=plan)
