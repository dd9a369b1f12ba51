"""Turning a request into planning work, against the flows as a ledger has them.

What it yields is not yet verified: `prepare.py` does that, once, before anything is sent.
"""

from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

from hitless.formats.circuit import check_ends
from hitless.formats.path import check_elements, check_kept, check_new_paths, check_path
from hitless.formats.schema import within
from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.path_rules import NO_RULES
from hitless.model.problem import Options, Problem, Traffic
from hitless.model.schedule import Conflict, Plan, Rounds
from hitless.model.units import rate_text
from hitless.planning.budget import Budget
from hitless.planning.given import plan_given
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
from hitless.planning.planner import plan_reroute
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.intent.jobs import Request
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan import admission
from hitless.rollout.plan.returns import Returns, staying_text
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.delivery import Deliveries
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.work import Task, Work

_LIGHT_HOPS = 2000

_Paths = Mapping[str, Path]


class Tasks:
    """`busy` flows belong to other jobs, and are never chosen to make room."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, busy: Set[str], now: float
    ) -> None:
        self._ledger, self._busy, self._mtus = ledger, busy, observed.mtus
        self._constraints = Constraints(ledger, observed, now)
        self._network, self._deliveries = ledger.network, Deliveries(ledger, observed, now)

    def of(self, request: Request) -> Task:
        """Raises a HitlessError if the request makes no sense any more."""
        flows = self._ledger.flows
        admission.check_unchanged(request, self._ledger)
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
            return self._put(admission.flows_to_put(request, self._ledger), request)
        if request.partly:
            return self._return(request)
        with within("paths"):
            paths = check_new_paths(request.paths, flows, self._network)
        if request.rounds is not None:
            return self._given(paths, request.rounds, request)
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
        if carried := self._ledger.bypassing.keys() & paths.keys():
            traffic = traffic._replace(load=self._without_bypasses(carried))
        if self._is_odd(flow.name) or not _is_simple(traffic.problem(paths)):
            return self.in_order(paths)
        return Task(partial(_propose, traffic, paths, Options()), 0, light=True)

    def _without_bypasses(self, names: Set[str]) -> dict[Arc, int]:
        """The load, less what these flows put on their bypasses. The verifier has the last word."""
        ledger, load = self._ledger, dict(self._ledger.load)
        for name in names:
            for arc in ledger.bypassing[name]:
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
        booked = self._ledger.booked_arcs(placement) if placement else ()
        for arc in set(pairwise(path)).difference(booked):
            load[arc] += flow.demand
            if load[arc] > self._network.capacity[arc]:
                raise Refused(
                    f"{quote(flow.service)} does not fit: {self._network.arc_text(arc)} would "
                    f"carry {rate_text(load[arc])} of {rate_text(self._network.capacity[arc])}. "
                    "Choose another path"
                )

    def _reroute(self, paths: _Paths, flows: Mapping[str, Flow], request: Request) -> Task:
        ledger, options = self._ledger, request.options
        moved = [n for n, path in paths.items() if path != flows[n].path or n in ledger.pending]
        # A reroute that moves nothing is not done if its flows are down on a closed path.
        for name in moved or filter(self._is_down, paths if request.kind == "reroute" else ()):
            self._constraints.check(flows[name], paths[name], request.lifts)
        odd = {name: path for name, path in paths.items() if self._is_odd(name)}
        plain = {name: path for name, path in paths.items() if name not in odd}
        # Detours may park any flow that is free to move.
        traffic = self.traffic(self._constraints.closed()) if options.detours else None
        load = dict(ledger.load)
        for name in paths:
            placement, demand = ledger.placement(name), flows[name].demand
            if placement and (placement.flow.demand != demand or not placement.installed):
                for arc in ledger.booked_arcs(placement):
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
        searches = options.method not in ("auto", "two-flow", "baseline") or options.detours
        light = not searches and _is_simple(traffic.problem(plain))
        work = self._beside(partial(_propose, traffic, plain, options), odd)
        return Task(work, options.time_limit, light)

    def _is_down(self, name: str) -> bool:
        placements = filter(None, map(self._ledger.placement, self._ledger.together([name])))
        return not all(self._deliveries.of(own, is_moving=False).route for own in placements)

    def _given(self, paths: _Paths, rounds: Rounds, request: Request) -> Task:
        ledger = self._ledger
        flows = {n: ledger.flows[n] for n in (*paths, *request.bystanders) if n in ledger.flows}
        for flow in (flow for name, flow in flows.items() if self._is_odd(name)):
            raise Refused(
                f"{quote(flow.service)} cannot take rounds of your own, as it is not installed on "
                "one path, or a wider flow can bring it packets on the way. Leave out 'rounds'"
            )
        traffic = ledger.traffic(flows, load=dict(ledger.load))
        work = partial(_as_given, traffic, paths, rounds, request.options.overload)
        return Task(work, request.options.time_limit, light=sum(map(len, rounds)) < _LIGHT_HOPS)

    def _return(self, request: Request) -> Task:
        """If those that would have to swap places cannot, the others go without them."""
        ledger, returns = self._ledger, Returns(self._ledger, self._constraints)
        away = (name for name in request.paths if ledger.is_away(name))
        goals = {n: request.paths[n] for n in away if request.paths[n] != ledger.flows[n].path}
        free, swapping, staying = returns.prospects(goals)
        attempts = []
        for going in (free + swapping, free) if swapping else (free,):
            paths = returns.both_ways({name: goals[name] for name in going})
            with suppress(Refused):
                if going or not staying:
                    attempts.append((self._reroute(paths, ledger.flows, request), going))
        works = [(task.work, going) for task, going in attempts]
        light = all(task.light for task, _ in attempts)
        return Task(partial(_go_back, works, staying), request.options.time_limit, light)

    def _beside(self, work: Work, odd: _Paths) -> Work:
        return partial(_with_others, work, odd, self._rounds_in_order(odd)) if odd else work

    def _drain(self, request: Request) -> Task:
        ledger, switches = self._ledger.draft(), set(() if request.transit else request.switches)
        no_transit = ledger.exclusions.closed_to_transit() | (set(request.switches) - switches)
        arcs = self._network.arcs_of(request.links, switches)
        near = ledger.crossing(arcs, request.switches)
        evicted = sorted(ledger.together(near - ledger.pending.keys() - self._busy))
        captured = self._constraints.captured(ledger.flows[name] for name in evicted)
        # A link whose groups have failed over would send flows into its bypasses.
        bypassed = self._network.arcs_of(ledger.bypasses.in_use, ())
        traffic = self.traffic(self._constraints.closed() | arcs | captured | bypassed)
        on_bypasses = set(ledger.together(ledger.bypassing.keys() & evicted))
        free = {name: flow for name, flow in traffic.flows.items() if name not in on_bypasses}
        traffic = traffic._replace(flows=free, no_transit=no_transit)
        load, odd = dict(traffic.load), dict[str, Path]()
        for name in evicted:
            if name in odd or not (name in on_bypasses or self._is_odd(name)):
                continue
            flow = ledger.flows[name]
            path, why = flow.path, ""
            if name in on_bypasses or crosses(path, arcs, switches, no_transit):
                why = end_among(flow, switches) or "it is pinned" * flow.path_rules.pinned
                if not why:
                    closed = {*traffic.closed, *traffic.barred(flow)}
                    path, why = admission.best_path(flow, ledger, self._constraints, closed, load)
            if why and name in on_bypasses:
                why = f"it is on a bypass, and {why}"
            if why:
                return _fixed(nowhere({flow.service: why}, proved=False))
            for own, hops in ledger.services[name].paths(path, name).items():
                self._occupy(load, ledger.flows[own], hops)
                odd[own] = hops
            ledger.heading = {**ledger.heading, flow.service: flow.on(path)}
        if odd:
            traffic = traffic._replace(partners=ledger.partners_of(free.values()))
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
            admission.check_apart(flows, ledger)
        elif old and not old.same_traffic(flow):
            self._check_new_ends(old, flows)
        elif not old:
            _check_beside(flows, ledger)
        is_there = old is not None and not ledger.pending.keys() >= flows.keys()
        stays = old and is_there and admission.may_stay(flow, old, ledger)
        path = flow.path or (old.path if old and stays else ())
        if not path:
            closed = self._constraints.closed()
            path, why = self._best_path(flow, closed, ledger.load)
            if why and self._constraints.closed(Cause.LOSSY):
                others = self._constraints.closed(*(c for c in Cause if c is not Cause.LOSSY))
                path, why = self._best_path(flow, others, ledger.load)
            if why:
                first, last = (end.switch for end in flow.terminals(self._network))
                raise Refused(
                    f"{quote(flow.name)} does not fit between {first} and {last}, where it needs "
                    f"{rate_text(flow.demand)}: {why}. Ask for less, or move other flows"
                )
        check_kept(flow.path_rules, path, self._network)
        paths = Service.of(flow).paths(path)
        admission.check_mtu(flow.on(path), ledger, self._mtus)
        if is_there:
            changed = {name: own.on(ledger.flows[name].path) for name, own in flows.items()}
            for own in changed.values():
                admission.admit(own, ledger)
            return self._reroute(paths, changed, request)
        for name, own in flows.items():
            self._constraints.check(own, paths[name])
            admission.admit(own.on(paths[name]), ledger)
        return self.in_order(paths)

    def _check_new_ends(self, old: Flow, flows: dict[str, Flow]) -> None:
        """A circuit's port or VLAN can change in place, in a request that moves nothing."""
        ledger, flow = self._ledger, flows[old.name]
        if not (old.leg and flow.leg):
            raise Refused(
                f"{quote(flow.name)} exists with other hosts or another match. "
                "Leave those as they are, or delete it first"
            )
        stays = flow.path == old.path if flow.path else admission.may_stay(flow, old, ledger)
        if not stays or any(map(self._is_odd, flows)):
            raise Refused(
                f"{quote(flow.name)} can change its ends only while it stays on one path. "
                "Change the path first, or wait until it is installed"
            )
        if flow.leg.ingress.meets(old.leg.egress) or flow.leg.egress.meets(old.leg.ingress):
            raise Refused(
                f"one end of {quote(flow.name)} would take the place of its other end. "
                "Change one end at a time"
            )
        admission.check_apart(flows, ledger)

    def _best_path(self, flow: Flow, closed: Set[Arc], load: Mapping[Arc, int]) -> tuple[Path, str]:
        return admission.best_path(flow, self._ledger, self._constraints, closed, load)


def _check_beside(new: Mapping[str, Flow], ledger: Ledger) -> None:
    for name in new.keys() & ledger.flows.keys():
        raise Refused(f"the name {quote(name)} is taken. Choose another")
    if ledger.guards.are_needed or len(new) > 1:
        admission.check_apart(new, ledger)


def _fixed(proposal: Proposal) -> Task:
    return Task(partial(_as_it_is, proposal), 0, light=True)


def _as_it_is(proposal: Proposal, _: Budget) -> Proposal:
    return proposal


def _go_back(
    attempts: list[tuple[Work, list[str]]], staying: Mapping[str, str], budget: Budget
) -> Proposal:
    """The first attempt that has a schedule, each with those that it takes back."""
    deadlock = ""
    for number, (work, going) in enumerate(attempts):
        paths, plan, _ = work(budget.share(1 / (len(attempts) - number)))
        if plan.has_schedule:
            left = {name: staying[name] for name in sorted(staying.keys() - going)}
            return Proposal(paths, replace(plan, warnings=tuple(staying_text(left))), tuple(left))
        deadlock = f" {plan.why_not}"
    conflict = Conflict(f"{'; '.join(staying_text(staying))}.{deadlock}", tuple(sorted(staying)))
    return Proposal({}, Plan("infeasible", [], 0, "in-order", conflict), conflict.flows)


def _is_simple(problem: Problem) -> bool:
    moves = [move for move in problem.moves if move.old != move.new]
    if any(len(waypoint) > 1 for rules in problem.path_rules.values() for waypoint in rules.via):
        return False
    if len(moves) > 2 or sum(len(move.old) + len(move.new) for move in moves) > _LIGHT_HOPS:
        return False
    return not any(split(move)[1] for move in moves)


def _propose(traffic: Traffic, paths: _Paths, options: Options, budget: Budget) -> Proposal:
    return Proposal(paths, plan_reroute(traffic, paths, options, budget, verify=False))


def _as_given(
    traffic: Traffic, paths: _Paths, rounds: Rounds, overload: float, _: Budget
) -> Proposal:
    return Proposal(paths, plan_given(traffic, paths, rounds, overload))


def _with_others(work: Work, paths: _Paths, rounds: Rounds, budget: Budget) -> Proposal:
    proposal = work(budget)
    if not (plan := proposal.plan).has_schedule:
        return proposal
    plan = replace(plan, status="feasible", rounds=side_by_side([plan.rounds, rounds]))
    return proposal._replace(paths={**proposal.paths, **paths}, plan=plan)
