"""Choosing new paths, so that some links and switches are left empty."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from itertools import pairwise
from math import inf
from random import Random

from hitless.model.bulk import bulk
from hitless.model.circuit import services_of
from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Options, Traffic
from hitless.model.schedule import Conflict, Plan
from hitless.planning.budget import Budget
from hitless.planning.paths.constrained import rules_in_words
from hitless.planning.paths.lowering import Stage, effort_for, lower, shorten
from hitless.planning.paths.promised import Promises, without_preferences
from hitless.planning.paths.proposal import Proposal as Proposal
from hitless.planning.paths.proposal import propose
from hitless.planning.paths.relief import Relief
from hitless.planning.paths.routing import Choice, Routing
from hitless.planning.paths.shortest import CUT_OFF as CUT_OFF
from hitless.planning.paths.shortest import FULL as FULL
from hitless.planning.paths.shortest import (
    HOP,
    LIGHT,
    Neighbours,
    obstacle,
    open_links,
    toll,
)
from hitless.planning.paths.shortest import NOT_FOUND as NOT_FOUND

METHOD = "path-choice"
PINNED = "'pinned' keeps a drain from moving it. Reroute it by name first"
HALF_BUSY = "the other direction of its circuit is not free to move"

_EXACT_SIZE = 30_000  # flows times arcs, up to which the solver is asked when search fails
_TIGHT = 0.9  # the share above which a tenth of the flows may move too, to leave headroom
_PRICE = 0.1  # moving a tenth of the flows must then lower the fullest link by one point
_TRIALS = 30
_MOST_ATTEMPTS = 500


def crosses(path: Path, arcs: Set[Arc], switches: Set[str], no_transit: Set[str]) -> bool:
    is_clear = switches.isdisjoint(path) and no_transit.isdisjoint(path[1:-1])
    return not (is_clear and arcs.isdisjoint(pairwise(path)))


def end_among(flow: Flow, switches: Set[str]) -> str:
    own = [end for end in (flow.path[0], flow.path[-1]) if end in switches]
    return (
        f"a flow cannot leave {own[0]}, where it starts or ends, so delete it first" if own else ""
    )


def plan_drain(
    traffic: Traffic,
    arcs: Set[Arc],
    switches: Set[str],
    options: Options,
    budget: Budget,
    partly: bool = False,
    verify: bool = True,
) -> Proposal:
    """Move every flow off `arcs` and `switches`, or with `partly` as many as can go, at once.

    So too for the flows that pass a switch which the traffic closes to transit.
    `arcs` must include the switches' own links. Only `partly`, which is a heal, moves a pinned
    flow, and only one that must go. If a rule strands a flow while others move, the plan has a
    schedule and also a conflict, which says why.
    """
    traffic = traffic._replace(closed={*traffic.closed, *arcs})
    if plain := without_preferences(traffic):
        # A preference must not be why a drain fails.
        proposal = _plan(traffic, arcs, switches, options, budget.share(0.6), partly, verify)
        if proposal.plan.has_schedule and not proposal.stranded:
            return proposal
    return _plan(plain or traffic, arcs, switches, options, budget, partly, verify)


def _plan(
    traffic: Traffic,
    arcs: Set[Arc],
    switches: Set[str],
    options: Options,
    budget: Budget,
    partly: bool,
    verify: bool,
) -> Proposal:
    evicted = {
        flow.name: flow
        for flow in traffic.flows.values()
        if crosses(flow.path, arcs, switches, traffic.no_transit)
    }
    promises = Promises(traffic, evicted, budget)
    traffic = promises.choose(is_heal=partly)
    for name, path in traffic.given.items():
        if path != traffic.flows[name].path:
            evicted[name] = traffic.flows[name]
    links = open_links(traffic)
    hopeless, proved, names = dict[str, str](), False, set[str]()
    for flow in evicted.values():
        if flow.name in names:
            continue
        names.update(both := [name for name in (flow.name, flow.reverse_name) if name])
        why, certain = _obstacle(flow, switches, links, traffic, partly)
        if flow.service in promises.stuck and not end_among(flow, switches):
            why = promises.stuck[flow.service]
        if why:
            hopeless |= dict.fromkeys(both, why)
            proved |= certain and flow.service not in traffic.partners
    if hopeless and (not partly or len(hopeless) == len(names)):
        return nowhere(hopeless, proved)
    if not evicted:
        return propose(traffic, {}, options, budget)
    with bulk():
        drain = _Drain(traffic, arcs, names - hopeless.keys(), options, budget, verify)
        proposal = drain.partly(hopeless) if partly else drain.wholly()
    if traffic.partners and proposal.plan.status == "infeasible":
        # Its proof has taken the partners' paths as fixed.
        return proposal._replace(plan=replace(proposal.plan, status="unknown"))
    return proposal


def nowhere_text(names: Sequence[str], why: str) -> str:
    names = services_of(names)
    return f"{listing(names)} {'has' if len(names) == 1 else 'have'} nowhere to go: {why}."


def nowhere(reasons: Mapping[str, str], proved: bool, note: str = "") -> Proposal:
    groups: dict[str, list[str]] = {}
    for name, why in reasons.items():
        groups.setdefault(why, []).append(name)
    sentences = (nowhere_text(names, why) for why, names in groups.items())
    conflict = Conflict(" ".join(sentences) + note, tuple(reasons))
    return Proposal({}, Plan("infeasible" if proved else "unknown", [], 0, METHOD, conflict))


def _obstacle(
    flow: Flow, switches: Set[str], links: Neighbours, traffic: Traffic, heal: bool
) -> tuple[str, bool]:
    """Why a flow would have no path even in an empty network, and whether that is proved."""
    if why := end_among(flow, switches):
        return why, True
    if flow.path_rules.pinned and not heal:
        return PINNED, True
    if flow.reverse_name and flow.reverse_name not in traffic.flows:
        return HALF_BUSY, False

    def price(way: Flow, arc: Arc) -> int | None:
        return HOP if traffic.capacity[arc] >= way.demand or arc in pairwise(way.path) else None

    return obstacle(traffic, links, flow, flow.ends, price)


class _Drain:
    """The search for paths, where each evicted flow has one if it is alone."""

    def __init__(
        self,
        traffic: Traffic,
        arcs: Set[Arc],
        names: Set[str],
        options: Options,
        budget: Budget,
        verify: bool,
    ) -> None:
        self.traffic, self.options, self.budget, self.verify = traffic, options, budget, verify
        self.routing = routing = Routing(traffic, freed=names)
        self.gone = {i for i, arc in enumerate(routing.arcs) if arc in arcs}
        self.flows = range(len(routing.names))
        self.evicted = [flow for flow in self.flows if routing.names[flow] in names]
        self.before = routing.peak()
        self.most = list(map(max, routing.capacity, routing.load))
        """What each arc may carry at the end: an overload that is there already may stay."""
        self.size = len(self.flows) * len(routing.arcs)
        self.tried: list[Choice] = []
        """Choices for which no schedule was found."""
        self.exhausted = False
        """Whether it is proved that no other choice fits."""

    def wholly(self) -> Proposal:
        pathless = self._place(self.evicted)
        if pathless and (proof := self._overfull(pathless)):
            return proof
        # A failed detour proves nothing, and the planners' proofs assume a start that fits.
        failure, proved = None, not self.options.detours and self.before <= 1
        for choice in self._choices(pathless):
            if choice in self.tried:
                continue
            self.tried.append(choice)
            proposal = self._propose(choice, 0.5)
            if proposal.plan.has_schedule:
                return proposal
            proved = proved and proposal.plan.status == "infeasible"
            failure = failure or proposal
        if failure is None:
            return self._nowhere(pathless, {})
        # A deadlock on some paths says nothing of others.
        plan = replace(
            failure.plan, status="infeasible" if proved and self.exhausted else "unknown"
        )
        return failure._replace(plan=plan)

    def partly(self, hopeless: Mapping[str, str]) -> Proposal:
        routing, search = self.routing, self.budget.share(0.5)
        pathless = self._place_in_turn()
        in_turn = dict(routing.moved)
        for flow in pathless:
            before = dict(routing.moved)
            if search.left() and flow not in before and not self._squeeze([flow], 100, search):
                routing.restore(before)
        if self._left(routing.moved) and self.size <= _EXACT_SIZE:
            self._solve(search)
        for choice in (dict(routing.moved), in_turn):
            if choice and (proposal := self._propose(choice, 0.2)).plan.has_schedule:
                reasons = {**hopeless, **self._reasons(self._left(choice))}
                if any(f.path_rules for n in reasons if (f := self.traffic.flows.get(n))):
                    why = nowhere(reasons, proved=False).plan.conflict
                    proposal = proposal._replace(plan=replace(proposal.plan, conflict=why))
                return proposal._replace(stranded=tuple(reasons))
        return self._nowhere(pathless or self.evicted, hopeless)

    def _choices(self, pathless: list[int]) -> Iterator[Choice]:
        """Choices that fit, best first, until time runs out or none is left."""
        routing, budget = self.routing, self.budget
        for attempt in range(_MOST_ATTEMPTS):
            if attempt:
                budget.report(f"choosing paths, attempt {attempt + 1}")
                rng = Random(attempt)
                pathless = self._place(sorted(self.evicted, key=lambda f: f * rng.random()))
            effort = effort_for(routing) * min(attempt + 1, 10)
            fits = self._squeeze(pathless, effort, budget.share(0.5), attempt)
            if not fits:
                routing.restore({})
            doubtful = not fits or len(routing.moved) > len(self.evicted) or bool(attempt)
            if doubtful and self.size * (10 if fits or not attempt else 1) <= _EXACT_SIZE:
                fits = self._solve(budget.share(0.4), attempt + 1)
            if self.exhausted:
                return
            if fits:
                yield from self._with_headroom()
            if not attempt and not self._place_in_turn():
                yield dict(routing.moved)
            if not budget.left():
                return

    def _place(self, order: list[int]) -> list[int]:
        """Start afresh, counting on all that evicted flows give up. Returns those with no room."""
        self.routing.restore(dict.fromkeys(order, ()))
        return self.routing.place(order)

    def _place_in_turn(self) -> list[int]:
        """Start afresh with moves that fit one after another, and so cannot deadlock."""
        routing = self.routing
        routing.restore({})
        for flow in self.evicted:
            routing.put(flow, ())
            routing.put(flow, routing.best_route(flow) or routing.original[flow])
        return self._left(routing.moved)

    def _left(self, choice: Choice) -> list[int]:
        return [flow for flow in self.evicted if flow not in choice]

    def _squeeze(self, pathless: list[int], effort: int, budget: Budget, seed: int = 0) -> bool:
        """Put flows where there is no room, and move others until there is: bystanders last."""
        routing = self.routing
        for flow in pathless:

            def cost(arc: int, flow: int = flow) -> float:
                demand, capacity = routing.demand[flow], routing.capacity[arc]
                if demand > capacity and arc not in routing.original[flow]:
                    return inf
                return toll(routing.load[arc] + demand, capacity)

            routing.put(flow, ())
            routing.put(flow, route := routing.cheapest(flow, cost)[0])
            if not route:
                return False
        if Relief(routing, 1, set(self.evicted), True, seed).run(effort, budget.share(0.3)):
            return True
        relief = Relief(routing, 1, self.flows, True, seed)
        if met := relief.run(effort, budget):
            relief.thin(_TRIALS, budget.share(0.1))
        return met

    def _solve(self, budget: Budget, effort: float = 1) -> bool:
        """Let the solver replace a choice that fits. Whether every evicted flow now has a path."""
        from hitless.planning.paths.flow_model import choose_exactly

        routing = self.routing
        found, best = choose_exactly(routing, set(self.evicted), self.tried, budget, effort)
        if found is not None:
            self.exhausted = best and bool(self._left(found))
            rank = [(len(self._left(choice)), len(choice)) for choice in (found, routing.moved)]
            if rank[0] < rank[1] or routing.moved in self.tried:
                routing.restore(found)
        return not self._left(routing.moved)

    def _with_headroom(self) -> Iterator[Choice]:
        """The present choice with a lower fullest link, and then the steps that led there."""
        routing, budget = self.routing, self.budget.share(0.5)
        stages = [Stage.of(routing)]
        if stages[0].peak > LIGHT:
            floor = max(LIGHT, self._floor(list(routing.moved), budget))
            stages = lower(routing, floor, set(routing.moved), budget.share(0.5))
        if stages[-1].peak > (tight := max(_TIGHT, self.before)):
            floor = max(tight, self._floor(self.flows, budget))
            most = len(routing.moved) + len(self.flows) // 10
            stages += lower(routing, floor, self.flows, budget.share(0.8), most)[1:]
        stages.sort(key=lambda stage: stage.peak + _PRICE * len(stage.choice) / len(self.flows))
        routing.restore(stages[0].choice)
        shorten(routing, budget)
        yield dict(routing.moved)
        yield from (stage.choice for stage in stages)

    def _floor(self, flows: Sequence[int], budget: Budget) -> float:
        from hitless.planning.paths.split_bound import split_bound

        routing = self.routing
        bound = split_bound(routing, flows, budget.share(0.3), routing.capacity, self.gone)
        return float(bound.share)

    def _overfull(self, pathless: list[int]) -> Proposal | None:
        """The refusal, if the flows would not fit even if they could be split."""
        from hitless.planning.paths.split_bound import split_bound

        routing, budget = self.routing, self.budget.share(0.3)
        share, arcs = split_bound(routing, self.flows, budget, self.most, self.gone, versus=1)
        if share <= 1:
            return None
        names = routing.names_of(pathless)
        links = tuple(routing.arcs[arc] for arc in arcs)
        overloaded = listing(map(self.traffic.network.arc_text, links))
        if len(links) > 1:
            overloaded = f"one of {overloaded}"
        margin = f" by {float(share - 1):.1%} or more" if share >= 1.001 else ""
        message = (
            f"{nowhere_text(names, FULL)} Even if flows could be split, "
            f"{overloaded} would be overloaded{margin}.{self._pinned()}"
        )
        return Proposal({}, Plan("infeasible", [], 0, METHOD, Conflict(message, tuple(names))))

    def _nowhere(self, pathless: list[int], hopeless: Mapping[str, str]) -> Proposal:
        return nowhere({**hopeless, **self._reasons(pathless)}, self.exhausted, self._pinned())

    def _reasons(self, pathless: list[int]) -> dict[str, str]:
        reasons = {}
        for name in self.routing.names_of(pathless):
            why = FULL if self.exhausted else NOT_FOUND
            flow = self.traffic.flows[name]
            first = self.traffic.flows[flow.leg.circuit] if flow.leg else flow
            rules = listing(rules_in_words(first.path_rules).values())
            reasons[name] = f"{why} that keeps its {rules}" if rules else why
        return reasons

    def _pinned(self) -> str:
        """A sentence on the flows that were not asked to make room."""
        moving = set(self.routing.names_of(self.evicted))
        flows = self.traffic.flows.items()
        pinned = (name for name, f in flows if f.path_rules.pinned and name not in moving)
        names = listing(services_of(pinned))
        return names and f" 'pinned' keeps {names} from making room."

    def _propose(self, choice: Choice, share: float) -> Proposal:
        paths = self.routing.paths_of(choice)
        return propose(
            self.traffic, paths, self.options, self.budget.share(share), verify=self.verify
        )
