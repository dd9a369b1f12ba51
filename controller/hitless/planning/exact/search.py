"""Shortest schedules for any number of flows on any simple paths."""

from collections.abc import Iterator
from functools import partial
from heapq import heapify, heapreplace
from math import inf

from hitless.model.network import NO_NETWORK, Network
from hitless.model.schedule import Plan
from hitless.planning.budget import Budget
from hitless.planning.exact import deadlock
from hitless.planning.exact.contention import Contention, Segment, Timing, length
from hitless.planning.exact.deadlock import Deadlock
from hitless.planning.exact.greedy import greedy, pack
from hitless.planning.exact.local_deadlocks import has_frozen_block
from hitless.planning.exact.round_count import within
from hitless.planning.exact.untangling import by_shortcuts
from hitless.planning.exact.waypoint_tangles import WaypointTangle
from hitless.planning.paper import two_flow
from hitless.planning.paper.blocks import Fork, to_rounds

METHOD = "exact"
_EFFORT_ALONE = 3
_LARGE_CORE = 100  # segments from which many rounds are easier to fill than an order is to find
_ORDER_TIME = 0.2  # of CP-SAT's deterministic seconds, for each unit of effort
_LONG_TANGLE = 40  # forks from which the search for an order moves a tangle in one piece
_MANY_SEGMENTS = 400  # segments from which pricing is tried first
_QUICK_TRY = 0.15  # the share of its effort that the solver gets before pricing, below that
_PRICED_AHEAD = 3  # round counts above the bound at which pricing looks for a first good schedule
_PATIENCE = 6  # round counts refuted before looking for a schedule further up


def exact_plans(
    contention: Contention, budget: Budget, patience: float = 1, network: Network = NO_NETWORK
) -> Iterator[Plan]:
    """`optimal` and `infeasible` are proved. If time runs out, the best schedule so far.

    With no schedule after the share `patience` of the time, the first plan is `unknown`. Asking
    for a second takes the search up where it stopped.
    """
    allowance = budget.share(patience)
    schedules_alone = _SchedulesAlone(allowance)
    try:
        searches = [_Search(part, schedules_alone, allowance) for part in contention.parts()]
        bound = _find_schedules(searches, allowance)
        if any(search.best is None for search in searches):
            yield Plan("unknown", [], bound, METHOD)
            bound = _find_schedules(searches, allowance := budget)
    except Deadlock as proof:
        allowance = allowance.for_explaining()
        conflict = deadlock.explain(proof, network, allowance)
        conflict = deadlock.with_remedy(conflict, contention, allowance)
        yield Plan("infeasible", [], 0, METHOD, conflict)
    except _Unordered as stuck:
        why = stuck.tangle.conflict() if stuck.proved else None
        yield Plan("infeasible" if why else "unknown", [], 0 if why else 2, METHOD, why)
    else:
        yield _shorten(searches, bound, budget)


def _find_schedules(searches: list["_Search"], budget: Budget) -> int:
    """Every part needs some schedule before any is worth improving. Returns the lower bound."""
    bound = max((search.bound for search in searches), default=0)
    for search in searches:
        while search.best is None and budget.left():
            bound = search.advance(bound, budget)
    return bound


def _shorten(searches: list["_Search"], bound: int, budget: Budget) -> Plan:
    if any(search.best is None for search in searches):
        return Plan("unknown", [], bound, METHOD)
    # The longest part sets the length, so it is always the one to work on.
    longest = [(-search.length, i) for i, search in enumerate(searches)]
    heapify(longest)
    while longest and -longest[0][0] > bound and budget.left():
        search = searches[i := longest[0][1]]
        bound = search.advance(bound, budget)
        heapreplace(longest, (-search.length, i))
    rounds = to_rounds(entry for search in searches for entry in search.best or ())
    return Plan("optimal" if len(rounds) == bound else "feasible", rounds, bound, METHOD)


class _Unordered(Exception):
    """No order was found that keeps a flow on its waypoints, even on an empty network."""

    def __init__(self, tangle: WaypointTangle, proved: bool) -> None:
        self.tangle, self.proved = tangle, proved


class _SchedulesAlone:
    """Each segment's best schedule on an empty network, and a lower bound on its length."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.by_shape: dict[object, tuple[list[tuple[int, int]], int]] = {}

    def of(self, segment: Segment, contention: Contention) -> tuple[Timing, int]:
        forks = segment.forks
        if not segment.tangled:
            return [(forks[0], forks[0].earliest)], forks[0].earliest + forks[0].cleanup
        shape = segment.shape, tuple((fork.earliest, fork.cleanup) for fork in forks)
        if shape not in self.by_shape:
            timing, bound = self._search(Contention([segment], {}, contention.arcs))
            index = {fork.old[0]: i for i, fork in enumerate(forks)}
            self.by_shape[shape] = [(index[fork.old[0]], at) for fork, at in timing], bound
        numbered, bound = self.by_shape[shape]
        return [(forks[i], at) for i, at in numbered], bound

    def _search(self, alone: Contention) -> tuple[Timing, int]:
        segment = alone.segments[0]
        forks = segment.forks
        if isinstance(forks, WaypointTangle):
            best = pack((segment, [fork]) for fork in self._order_by_waypoints(forks, alone))
        else:
            best = by_shortcuts(forks)
        # A tangle's two paths together form a loop or skip a waypoint, so one round is too few.
        for rounds in range(2, length(best)):
            found, certain = within(alone, rounds, [best], self.budget, _EFFORT_ALONE)
            if found or not certain:
                return found or best, rounds
        return best, length(best)

    def _order_by_waypoints(self, tangle: WaypointTangle, alone: Contention) -> list[Fork]:
        order, certain = tangle.order()
        if not certain and self.budget.allows_solver():
            from hitless.planning.exact.order_model import find_order

            order, certain = find_order(alone, self.budget, inf)
        if order is None:
            raise _Unordered(tangle, certain)
        return order

    def steps(self, segment: Segment, contention: Contention) -> list[tuple[Segment, list[Fork]]]:
        """That schedule, round by round."""
        rounds: dict[int, list[Fork]] = {}
        for fork, number in self.of(segment, contention)[0]:
            rounds.setdefault(number, []).append(fork)
        return [(segment, rounds[number]) for number in sorted(rounds)]


class _Search:
    """One independent part: its best schedule so far, and a proved lower bound."""

    def __init__(self, part: Contention, schedules_alone: _SchedulesAlone, budget: Budget) -> None:
        self.part, self.schedules_alone, self.budget = part, schedules_alone, budget
        self.effort, self.refuted = 1, 0
        self.priced: set[tuple[int, int]] = set()
        self.solver_first = len(part.segments) < _MANY_SEGMENTS
        self.cleared = 0
        """The effort with which local deadlocks were last looked for."""
        self.best: Timing | None = None
        self.length = 0
        found = [schedules_alone.of(segment, part) for segment in part.segments]
        self.alone = [timing for timing, _ in found]
        self.bound = max(bound for _, bound in found)
        if not part.spare:
            self._keep(self.alone[0])
        elif (waits := _plain_waits(part)) is not None:
            blocks = [segment.forks[0] for segment in part.segments]
            rounds = two_flow.earliest_rounds([block.earliest for block in blocks], waits)
            if 0 in rounds:
                raise Deadlock(part.peel()[1])
            self._keep(list(zip(blocks, rounds, strict=True)))
            self.bound = self.length
        else:
            self._keep(greedy(part, self.alone, budget))
            if self.best is None and has_frozen_block(part):
                raise Deadlock(part.peel()[1])

    def _keep(self, timing: Timing | None) -> None:
        if timing is not None:
            self.best, self.length = timing, length(timing)

    def advance(self, bound: int, budget: Budget) -> int:
        """Try for a schedule of `bound` rounds, the least that any part needs. The new bound."""
        self.budget = budget
        so_far = f"the best so far has {self.length}" if self.best else "no schedule yet"
        self.budget.report(f"trying {bound} rounds; {so_far}")
        self.bound = bound
        if self.solver_first:
            settled = self._try(bound, _QUICK_TRY) or self._try(bound, priced=True)
        else:
            settled = self._price(bound)
        if not settled:
            self._rule_out_local_deadlocks()
            if self.best is None and self.solver_first:
                self._try(2 * bound, _QUICK_TRY)  # so that time running out leaves some schedule
            met = self.best is not None and self.length <= bound
            settled = met or self.bound > bound or self._try(bound)
            self.solver_first |= settled
        self.refuted += self.bound > bound
        if not settled or self.refuted >= _PATIENCE:
            self.refuted = 0
            if self.best is None:
                self._find_any()
            self._descend()
        if not settled and budget.left():
            self.effort *= 2
        return self.bound

    def _descend(self) -> None:
        """Work down from the best schedule, as counts that are enough are mostly quick to fill.

        Quick tries halve the gap to the bound. Then each further round gets the full effort.
        """
        doubted = self.bound
        while (rounds := (doubted + self.length) // 2) > doubted and self.budget.left():
            self._try(rounds, _QUICK_TRY)
            if self.length > rounds:
                doubted = rounds
        while self.length - 1 > self.bound and self.budget.left() and self._try(self.length - 1):
            pass

    def _price(self, bound: int) -> bool:
        """Whether pricing settles `bound`. If not, it looks for a schedule just above."""
        for rounds in range(bound, bound + _PRICED_AHEAD + 1):
            if (self.best and self.length <= rounds) or not self.budget.left():
                break
            if (rounds, self.effort) not in self.priced:
                self.priced.add((rounds, self.effort))
                if self._try(rounds, priced=True):
                    return rounds == bound or self.bound > bound
        return False

    def _try(self, rounds: int, share: float = 1, priced: bool = False) -> bool:
        """Whether it is now certain if `rounds` are enough."""
        if not self.budget.left():
            return False
        effort = self.effort * share
        found, certain = within(self.part, rounds, self.alone, self.budget, effort, priced)
        self._keep(found)
        if certain and not found:
            self.bound = rounds + 1
        return certain

    def _rule_out_local_deadlocks(self) -> None:
        if self.best is None and self.cleared < self.effort and self.budget.left():
            self.cleared = self.effort
            deadlock.rule_out_local_deadlocks(self.part.peel()[1], self.budget, self.effort)

    def _find_any(self) -> None:
        self.budget.report("asking whether any order is safe")
        self._rule_out_local_deadlocks()
        if not self.budget.allows_solver():
            return
        from hitless.planning.exact.order_model import find_order

        first, core, last = self.part.peel()
        if len(core.segments) > _LARGE_CORE and self._try(2 * self.bound) and self.best:
            return
        effort = self.effort * _ORDER_TIME
        long = {s.forks[0] for s in core.segments if _can_go_in_one_piece(s, core)}
        if long:
            core = core.in_one_piece(long)
        forks, certain = find_order(core, self.budget, effort) if core.segments else ([], True)
        if forks is not None:
            # The core's segments know only the arcs that are still tight in it.
            whole = {fork: segment for segment in self.part.segments for fork in segment.forks}
            steps = self.schedules_alone.steps
            order = [step for segment in first for step in steps(segment, core)]
            for fork in forks:
                order += steps(whole[fork], core) if fork in long else [(whole[fork], [fork])]
            self._keep(pack(order + [step for segment in last for step in steps(segment, core)]))
        elif certain and not long:
            raise Deadlock(core, partial(deadlock.has_no_order, self.budget))
        elif self.budget.left():
            self.effort *= 2


def _can_go_in_one_piece(segment: Segment, core: Contention) -> bool:
    return len(segment.forks) >= _LONG_TANGLE and core.overfull.isdisjoint(segment.revisits)


def _plain_waits(part: Contention) -> list[two_flow.Wait] | None:
    """The dependency graph, if on every arc one block waits for one other, as with two flows."""
    if any(segment.tangled for segment in part.segments):
        return None
    waits = []
    for arc, spare in part.spare.items():
        entering, holding = part.entering[arc], part.holding[arc]
        if len(entering) != 1 or len(holding) != 1:
            return None
        shortfall = part.segments[entering[0]].demand - spare
        waits.append(two_flow.Wait(entering[0], holding[0], part.arcs[arc], shortfall))
    return waits
