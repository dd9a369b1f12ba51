"""Which requests may run side by side, and which must keep their order."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from itertools import pairwise
from typing import NamedTuple

from hitless.model.network import Arc
from hitless.rollout.execute.footprints import Footprints
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.execute.run import Run
from hitless.rollout.intent.jobs import Request
from hitless.rollout.plan.admission import may_stay
from hitless.rollout.state.ledger import Ledger

EVERYTHING = 1 << 70


class Claim(NamedTuple):
    """The most that a request may touch."""

    flows: Set[str]
    adds: Mapping[Arc, int]
    frees: Set[Arc]
    anywhere: int = 0
    """Demand for which it has yet to choose paths."""
    closes: Set[Arc] = frozenset()
    new_demand: int = 0
    partners: Set[str] = frozenset()
    """The flows that its own must stay apart from."""


class Rival(NamedTuple):
    """An earlier job. `stalled` names the stalled job that it is, or that it waits for."""

    id: str
    stalled: str = ""


def claim_of(request: Request, ledger: Ledger, footprints: Footprints, settled: bool) -> Claim:
    """Unless `settled`, the flows may be anywhere by the time that the request's turn comes."""
    # Measured rates are in no claim, so a request that plans with them runs alone.
    alone = request.kind == "rebalance" or request.options.rates == "measured"
    adds, frees, anywhere = dict[Arc, int](), set[Arc](), EVERYTHING * alone
    if request.kind == "drain":
        network = ledger.network
        arcs = network.arcs_of(request.links, request.switches) & network.capacity.keys()
        names = set(ledger.together(footprints.near_drain(request.elements)))
        for name in names:
            frees.update(pairwise(ledger.flows[name].path))
            anywhere += ledger.flows[name].demand
        return Claim(names, adds, frees, anywhere, arcs, partners=partners_of(names, ledger))
    put = request.flow
    for name, path in request.goals.items():
        old = ledger.flows.get(name)
        demand = max(old.demand if old else 0, put.demand if put else 0)
        was, will = set(pairwise(old.path if old else ())), set(pairwise(path))
        if put and not path:
            stays = old and settled and may_stay(put, ledger.flows.get(put.name, old), ledger)
            stays = stays and not moves_an_end(ledger.flows.get(put.name), put)
            will, anywhere = was, anywhere + demand * (not stays)
        kept = was & will if settled and old and old.demand == (put or old).demand else set()
        for arc in will - kept:
            adds[arc] = adds.get(arc, 0) + demand
        frees |= was - kept
        anywhere += demand * request.options.detours
    names = set(ledger.together(request.bystanders)).union(request.names)
    if request.rounds is not None:  # They may take flows anywhere on the way.
        anywhere += sum(ledger.flows[name].demand for name in names & ledger.flows.keys())
    new_demand = put.demand * len(request.names) if put else 0
    partners = partners_of(names, ledger).union(put.terms.apart_from if put else ())
    return Claim(names, adds, frees, anywhere, new_demand=new_demand, partners=partners)


def partners_of(names: Iterable[str], ledger: Ledger) -> set[str]:
    flows = filter(None, map(ledger.flows.get, names)) if ledger.partner_index else ()
    return {name for flow in flows for name in ledger.partners(flow)}


class Ahead:
    """What the jobs ahead of a request are doing, or may come to do."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.flows: dict[str, Rival] = {}
        self._partners: dict[str, Rival] = {}
        self._adds = Counter[Arc]()
        self._anywhere = 0
        self._in_all = 0
        """Many requests may be for one flow, which can still be on an arc only once."""
        self._entering: dict[Arc, Rival] = {}
        self._closing: dict[Arc, Rival] = {}
        self._queued: dict[Arc, Rival] = {}
        self._running: dict[Arc, Rival] = {}
        self._roaming: list[Rival] = []

    def add_run(self, run: Run, stalled: bool) -> None:
        arcs = [arc for arc, flows in run.schedule.arcs.items() if flows]
        for name, (before, after) in run.schedule.changes.items():
            # It may give back capacity with no change to a rule.
            resized = not (before and after and before.demand == after.demand)
            if resized and (placement := self._ledger.placement(name)):
                arcs += placement.arcs
        _note(self._running, [*arcs, *run.reserve], Rival(run.id, run.id if stalled else ""))

    def add(self, claim: Claim, rival: Rival) -> None:
        flows, fresh = self._ledger.flows, claim.flows - self.flows.keys()
        self._in_all += claim.new_demand + sum(
            flows[name].demand for name in fresh if name in flows
        )
        self.flows.update(dict.fromkeys(claim.flows, rival))
        self._partners.update(dict.fromkeys(claim.partners, rival))
        self._adds.update(claim.adds)
        _note(self._entering, claim.adds, rival)
        _note(self._closing, claim.closes, rival)
        _note(self._queued, [*claim.adds, *claim.frees], rival)
        if claim.anywhere:
            self._anywhere += claim.anywhere
            self._roaming.append(rival)

    def sharing(self, claim: Claim) -> list[Rival]:
        """The queued jobs that want its flows, or that it would turn away, or they it."""
        found = [self.flows[name] for name in self.flows.keys() & claim.flows]
        partners = [self.flows[name] for name in self.flows.keys() & claim.partners]
        partners += (self._partners[name] for name in self._partners.keys() & claim.flows)
        found += (rival for rival in partners if not rival.stalled)
        found += (self._closing[arc] for arc in self._closing.keys() & claim.adds.keys())
        return found + [self._entering[arc] for arc in self._entering.keys() & claim.closes]

    def competing(self, claim: Claim) -> dict[Arc, list[Rival]]:
        """The arcs that may not hold this request and those ahead of it, and who those are."""
        load, capacity = self._ledger.load, self._ledger.network.capacity
        arcs = capacity.keys() & (claim.adds.keys() | claim.frees)
        if claim.anywhere:
            arcs = (
                set(capacity)
                if self._roaming
                else arcs | self._queued.keys() | self._running.keys()
            )
        found = {}
        for arc in arcs & capacity.keys():
            own = claim.adds.get(arc, 0) + claim.anywhere
            if (
                load[arc] + min(self._adds[arc], self._in_all) + self._anywhere + own
                > capacity[arc]
            ):
                near = self._queued.get(arc), self._running.get(arc) if own else None
                if rivals := [*filter(None, near), *self._roaming]:
                    found[arc] = rivals
        return found


def _note(rivals: dict[Arc, Rival], arcs: Iterable[Arc], rival: Rival) -> None:
    """One rival an arc is enough. One that will get out of the way comes before a stalled one."""
    if rival.stalled:
        for arc in arcs:
            rivals.setdefault(arc, rival)
    else:
        rivals.update(dict.fromkeys(arcs, rival))
