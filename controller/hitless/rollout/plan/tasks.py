"""Turning a request into planning work, against the flows as a ledger has them.

What it yields is not yet verified: `launch.prepare` does that, once, before anything is sent.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from hitless.formats.circuit import check_apart, check_ends, tagged
from hitless.formats.path import check_elements, check_kept, check_new_paths, check_path
from hitless.formats.schema import within
from hitless.model.errors import Refused, ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.path_rules import NO_RULES
from hitless.model.problem import Options, Problem, Traffic
from hitless.model.schedule import Plan, Rounds
from hitless.model.units import rate_text
from hitless.planning.budget import Budget
from hitless.planning.in_order import in_order, side_by_side
from hitless.planning.paper.blocks import split
from hitless.planning.paths.drains import (
    Proposal,
    crosses,
    end_among,
    nowhere,
    plan_drain,
)
from hitless.planning.paths.rebalance import plan_rebalance
from hitless.planning.paths.shortest import path_for, why_no_path
from hitless.planning.planner import plan_reroute
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.intent.jobs import Request
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

_LIGHT_HOPS = 2000

_Work = Callable[[Budget], Proposal]
_Paths = Mapping[str, Path]


class Task(NamedTuple):
    """Planning that can be pickled. A light task is too quick to be worth a worker process."""

    work: _Work
    time_limit: float
    light: bool


class Compute(NamedTuple):
    """Run the task in a worker and then `finish` off the hub. Answer with `Planned`."""

    name: str
    task: Task
    finish: Callable[[Proposal], object] = lambda proposal: proposal
    urgent: bool = False


class Tasks:
    """`busy` flows belong to other jobs, and are never chosen to make room."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, busy: Set[str], now: float
    ) -> None:
        self._ledger, self._busy, self._mtus = ledger, busy, observed.mtus
        self._constraints = Constraints(ledger, observed, now)
        self._network = ledger.network

    def of(self, request: Request) -> Task:
        """Raises a HitlessError if the request makes no sense any more."""
        flows = self._ledger.flows
        if request.kind == "drain":
            links = [e if e[1] in self._network.switches else e[1] for e in request.links]
            check_elements(links, request.switches, self._network)
            return self._drain(request)
        if request.kind == "rebalance":
            traffic, options = self.traffic(self._constraints.closed()), request.options
            work = partial(
                plan_rebalance, traffic, options, max_moves=request.max_moves, verify=False
            )
            return Task(work, options.time_limit, light=False)
        if request.kind == "delete":
            return self.in_order(
                {n: () for n in self._ledger.together(request.names) if n in flows}
            )
        if request.flow:
            return self._put(flows_to_put(request, self._ledger), request)
        with within("paths"):
            paths = check_new_paths(request.paths, flows, self._network)
        return self._reroute(paths, flows, request)

    def traffic(self, closed: Set[Arc]) -> Traffic:
        """With every flow that a planner is free to move."""
        ledger = self._ledger
        fixed = ledger.pending.keys() | ledger.unconfirmed.keys() | self._busy
        fixed.update(filter(self._is_odd, ledger.flows if ledger.matches.has_nesting else ()))
        fixed = set(ledger.together([*fixed, *ledger.split]))
        free = {name: flow for name, flow in ledger.flows.items() if name not in fixed}
        traffic = ledger.traffic(free, closed, dict(ledger.load))
        return traffic._replace(too_narrow=self._constraints.too_narrow(free.values()))

    def in_order(self, paths: _Paths) -> Task:
        """Move each flow by itself, by a schedule that is safe from wherever it stands."""
        rounds = self._rounds_in_order(paths)
        return _fixed(Proposal(paths, Plan("feasible", rounds, min(len(rounds), 1), "in-order")))

    def quickly(self, flow: Flow, path: Path) -> Task:
        """Move one flow or circuit to a path with room, with no search."""
        paths = self._ledger.services[flow.name].paths(path, flow.name)
        traffic = self._ledger.traffic({name: self._ledger.flows[name] for name in paths})
        if carried := self._ledger.bypasses.carrying.keys() & paths.keys():
            traffic = traffic._replace(load=self._without_bypasses(carried))
        if self._is_odd(flow.name) or not _is_simple(traffic.problem(paths)):
            return self.in_order(paths)
        return Task(partial(_propose, traffic, paths, Options()), 0, light=True)

    def _without_bypasses(self, names: Set[str]) -> dict[Arc, int]:
        """The load, less what these flows put on their bypasses. The verifier has the last word."""
        ledger, load = self._ledger, dict(self._ledger.load)
        for name in names:
            for arc in ledger.bypasses.carrying[name]:
                load[arc] -= ledger.flows[name].demand
        return load

    def _is_odd(self, name: str) -> bool:
        """Whether a flow is not simply on one path from one switch, as the planners need."""
        ledger = self._ledger
        if (flow := ledger.flows.get(name)) is None:
            return True
        for own in ledger.services[name].directions:
            if own in ledger.pending or own in ledger.unconfirmed or own in ledger.split:
                return True
        return ledger.is_exposed(flow, whole_life=False)

    def _rounds_in_order(self, paths: _Paths) -> Rounds:
        schedules, fresh = [], True
        for name, path in paths.items():
            placement = self._ledger.placement(name)
            old = placement.flow.path if placement and placement.installed else ()
            exposed = placement is not None and self._ledger.is_exposed(placement.flow, not path)
            unconfirmed = placement.unconfirmed if placement else ()
            rules = placement.flow.path_rules if placement else NO_RULES
            schedules.append(in_order(name, old, unconfirmed, path, exposed, self._network, rules))
            fresh = fresh and not old
        return side_by_side(schedules, end_together=fresh)

    def _occupy(self, load: dict[Arc, int], flow: Flow, path: Path) -> None:
        """Count an odd flow on a new path as well, or raise Refused if it does not fit."""
        placement = self._ledger.placement(flow.name)
        for arc in set(pairwise(path)).difference(placement.arcs if placement else ()):
            load[arc] += flow.demand
            if load[arc] > self._network.capacity[arc]:
                raise Refused(
                    f"{quote(flow.name)} does not fit: {self._network.arc_text(arc)} would carry "
                    f"{rate_text(load[arc])} of {rate_text(self._network.capacity[arc])}. "
                    "Choose another path"
                )

    def _reroute(self, paths: _Paths, flows: Mapping[str, Flow], request: Request) -> Task:
        ledger, options = self._ledger, request.options
        for name, path in paths.items():
            if path != flows[name].path or name in ledger.pending:
                self._constraints.check(flows[name], path, request.lifts)
        odd = {name: path for name, path in paths.items() if self._is_odd(name)}
        plain = {name: path for name, path in paths.items() if name not in odd}
        # Detours may park any flow that is free to move.
        traffic = self.traffic(self._constraints.closed()) if options.detours else None
        load = dict(ledger.load)
        for name in paths:
            placement, demand = ledger.placement(name), flows[name].demand
            if placement and (placement.flow.demand != demand or not placement.installed):
                for arc in placement.arcs:
                    load[arc] += demand * placement.installed - placement.flow.demand
                for arc in (
                    () if placement.installed else set(placement.arcs) & set(pairwise(paths[name]))
                ):
                    load[arc] += demand
        for name, path in odd.items():
            self._occupy(load, flows[name], path)
        if odd and not plain:
            return self.in_order(odd)
        moving = {name: flows[name] for name in plain}
        if traffic:
            traffic = traffic._replace(flows={**traffic.flows, **moving}, load=load)
        traffic = traffic or ledger.traffic(moving, load=load)
        searches = options.method in ("exact", "mip") or options.detours
        light = not searches and _is_simple(traffic.problem(plain))
        work = self._beside(partial(_propose, traffic, plain, options), odd)
        return Task(work, options.time_limit, light)

    def _beside(self, work: _Work, odd: _Paths) -> _Work:
        return partial(_with_others, work, odd, self._rounds_in_order(odd)) if odd else work

    def _drain(self, request: Request) -> Task:
        ledger, switches = self._ledger, set(() if request.transit else request.switches)
        no_transit = ledger.drains.closed_to_transit() | (set(request.switches) - switches)
        arcs = self._network.arcs_of(request.links, switches)
        near = ledger.crossing(arcs, request.switches)
        evicted = sorted(near - ledger.pending.keys() - self._busy)
        captured = self._constraints.captured(ledger.flows[name] for name in evicted)
        traffic = self.traffic(self._constraints.closed() | arcs | captured)
        traffic = traffic._replace(no_transit=no_transit)
        load, odd = dict(traffic.load), dict[str, Path]()
        for name in filter(self._is_odd, evicted):
            if name in odd:
                continue
            flow = ledger.flows[name]
            path, why = flow.path, ""
            if crosses(path, arcs, switches, no_transit):
                why = end_among(flow, switches) or (
                    "it is pinned" if flow.path_rules.pinned else ""
                )
                path, why = (
                    ((), why)
                    if why
                    else self.path_for(flow, {*traffic.closed, *traffic.barred(flow)}, load)
                )
            if why:
                return _fixed(nowhere({name: why}, proved=False))
            for own, hops in ledger.services[name].paths(path, name).items():
                self._occupy(load, ledger.flows[own], hops)
                odd[own] = hops
        work = partial(
            plan_drain, traffic._replace(load=load), arcs, switches, request.options, verify=False
        )
        return Task(self._beside(work, odd), request.options.time_limit, light=False)

    def _put(self, flows: dict[str, Flow], request: Request) -> Task:
        ledger, flow = self._ledger, next(iter(flows.values()))
        check_ends(flow, self._network, "Send it again")
        check_path(flow.path, self._network)
        old = ledger.flows.get(flow.name)
        if moves_an_end(old, flow):
            _check_apart(flows, ledger)
        elif old and not old.same_traffic(flow):
            self._check_new_ends(old, flows)
        elif not old:
            _check_beside(flows, ledger)
        is_there = old is not None and not ledger.pending.keys() >= flows.keys()
        stays = old and is_there and not flow.path_rules.broken_by(old.path, self._network)
        path = flow.path or (old.path if old and stays else ())
        if not path:
            closed = self._constraints.closed()
            path, why = self.path_for(flow, closed, ledger.load)
            if why and self._constraints.closed(Cause.LOSSY):
                others = self._constraints.closed(*(c for c in Cause if c is not Cause.LOSSY))
                path, why = self.path_for(flow, others, ledger.load)
            if why:
                first, last = (end.switch for end in flow.terminals(self._network))
                raise Refused(
                    f"{quote(flow.name)} does not fit between {first} and {last}, where it needs "
                    f"{rate_text(flow.demand)}: {why}. Ask for less, or move other flows"
                )
        check_kept(flow.path_rules, path, self._network)
        paths = Service.of(flow).paths(path)
        is_raised = old and (flow.terms.mtu or 0) > (old.terms.mtu or 0)
        if is_raised and (narrow := self._mtus.too_small_for(flow.on(path))):
            raise Refused(
                f"{quote(flow.name)} cannot have that 'mtu': {narrow}. Give less, or another path"
            )
        if is_there:
            changed = {name: own.on(ledger.flows[name].path) for name, own in flows.items()}
            for own in changed.values():
                ledger.admit(own)
            return self._reroute(paths, changed, request)
        for name, own in flows.items():
            self._constraints.check(own, paths[name])
            ledger.admit(own.on(paths[name]))
        return self.in_order(paths)

    def _check_new_ends(self, old: Flow, flows: dict[str, Flow]) -> None:
        """A circuit's port or VLAN can change in place, in a request that moves nothing."""
        ledger, flow = self._ledger, flows[old.name]
        if not (old.leg and flow.leg):
            raise Refused(
                f"{quote(flow.name)} exists with other hosts or another match. "
                "Leave those as they are, or delete it first"
            )
        must_move = flow.path not in ((), old.path) or flow.path_rules.broken_by(
            old.path, self._network
        )
        if must_move or any(map(self._is_odd, flows)):
            raise Refused(
                f"{quote(flow.name)} can change its ends only while it stays on one path. "
                "Change the path first, or wait until it is installed"
            )
        if flow.leg.ingress.meets(old.leg.egress) or flow.leg.egress.meets(old.leg.ingress):
            raise Refused(
                f"one end of {quote(flow.name)} would take the place of its other end. "
                "Change one end at a time"
            )
        _check_apart(flows, ledger)

    def path_for(self, flow: Flow, closed: Set[Arc], load: Mapping[Arc, int]) -> tuple[Path, str]:
        """The best path for a flow or circuit that moves alone, or why there is none."""
        ledger, others = self._ledger, dict(load)
        placements = list(filter(None, map(ledger.placement, ledger.together([flow.name]))))
        for placement in placements:
            for arc in placement.arcs:
                others[arc] -= placement.flow.demand
        taken = self._constraints.captured([flow, *(placement.flow for placement in placements)])
        traffic = ledger.traffic({}, closed | taken, others)
        traffic = traffic._replace(too_narrow=self._constraints.too_narrow([flow]))
        first, last = (end.switch for end in flow.terminals(self._network))
        path = path_for(traffic, flow, (first, last))
        return path, "" if path else why_no_path(traffic, flow, (first, last))


def flows_to_put(request: Request, ledger: Ledger) -> dict[str, Flow]:
    """What a `put` asks for, now that its turn has come: a flow, or a circuit's two."""
    flows = [ledger.ranked(flow) for flow in request.flows]
    if request.keeps_demand:
        if (old := ledger.flows.get(flows[0].name)) is None:
            raise Refused(f"{quote(flows[0].name)} is gone. Send the whole of it again")
        flows = [replace(flow, demand=old.demand) for flow in flows]
    try:
        if flows and flows[0].leg:
            others, gone = ledger.flows, ledger.other_tag_holders
            if moves_an_end(others.get(flows[0].name), flows[0]):
                others = dict(others)
                gone += [others.pop(flow.name) for flow in flows]  # So it gets new tags.
            flows = list(tagged(flows, others.values(), ledger.network, gone, ledger.bypasses.tags))
    except ScenarioError as error:
        raise Refused(error.problem) from None
    return {flow.name: flow for flow in flows}


def to_take_off(request: Request, ledger: Ledger) -> list[str]:
    """The directions of a circuit that must leave the switches before this `put` can begin."""
    moved = (flow for flow in request.flows if moves_an_end(ledger.flows.get(flow.name), flow))
    return [flow.name for flow in moved if flow.name not in ledger.pending]


def once_taken_off(request: Request, ledger: Ledger) -> Ledger:
    """A draft of the ledger as the request will find it."""
    draft = ledger.draft()
    for name in to_take_off(request, ledger):
        draft.put(name, Placement(ledger.flows[name], installed=False))
    return draft


def _check_beside(new: Mapping[str, Flow], ledger: Ledger) -> None:
    for name in new.keys() & ledger.flows.keys():
        raise Refused(f"the name {quote(name)} is taken. Choose another")
    if ledger.guards.are_needed or len(new) > 1:
        _check_apart(new, ledger)


def _check_apart(new: Mapping[str, Flow], ledger: Ledger) -> None:
    """From the ends that circuits have, and from those that they are being given."""
    try:
        for others in (ledger.flows, ledger.flows | ledger.new_ends)[: 1 + bool(ledger.new_ends)]:
            rest = {name: flow for name, flow in others.items() if name not in new}
            check_apart(rest | dict(new), ledger.network)
    except ScenarioError as error:
        raise Refused(error.problem) from None


def _fixed(proposal: Proposal) -> Task:
    return Task(lambda _: proposal, 0, light=True)


def _is_simple(problem: Problem) -> bool:
    moves = [move for move in problem.moves if move.old != move.new]
    if any(len(waypoint) > 1 for rules in problem.path_rules.values() for waypoint in rules.via):
        return False
    if len(moves) > 2 or sum(len(move.old) + len(move.new) for move in moves) > _LIGHT_HOPS:
        return False
    return not any(split(move)[1] for move in moves)


def _propose(traffic: Traffic, paths: _Paths, options: Options, budget: Budget) -> Proposal:
    return Proposal(paths, plan_reroute(traffic, paths, options, budget, verify=False))


def _with_others(work: _Work, paths: _Paths, rounds: Rounds, budget: Budget) -> Proposal:
    proposal = work(budget)
    if not (plan := proposal.plan).has_schedule:
        return proposal
    plan = replace(plan, status="feasible", rounds=side_by_side([plan.rounds, rounds]))
    return proposal._replace(paths={**proposal.paths, **paths}, plan=plan)
