"""Shortest schedules for any number of flows on any simple paths."""

from hitless.model.schedule import Plan
from hitless.planning import deadlock, two_flow
from hitless.planning.blocks import to_rounds
from hitless.planning.budget import Budget
from hitless.planning.contest import Contest, Piece, Timing, length
from hitless.planning.greedy import backwards, greedy, pack
from hitless.planning.round_count import within

METHOD = "exact"
_FIRST_EFFORT = 1.0
_CROWD = 400  # pieces from which pricing is tried before the solver
_PRICED_AHEAD = 3  # round counts above the bound at which pricing looks for a first good schedule
_PATIENCE = 6  # round counts refuted before asking whether any schedule exists at all


class _Deadlock(Exception):
    def __init__(self, core: Contest) -> None:
        self.core = core


def plan_exactly(contest: Contest, budget: Budget) -> Plan:
    """`optimal` and `infeasible` are proved. If time runs out, the best schedule so far."""
    solos = _Solos(budget)
    try:
        searches = [_Search(part, solos, budget) for part in contest.parts()]
        bound = max((search.bound for search in searches), default=0)
        # Every part needs some schedule before any is worth improving.
        for search in searches:
            while search.best is None and budget.left():
                bound = search.advance(bound)
        for search in sorted(searches, key=lambda search: -search.length):
            while search.length > bound and budget.left():
                bound = search.advance(bound)
    except _Deadlock as proof:
        conflict = deadlock.with_remedy(deadlock.explain(proof.core, budget), contest, budget)
        return Plan("infeasible", [], 0, METHOD, conflict)
    if any(search.best is None for search in searches):
        return Plan("unknown", [], bound, METHOD)
    rounds = to_rounds(entry for search in searches for entry in search.best or ())
    return Plan("optimal" if len(rounds) == bound else "feasible", rounds, bound, METHOD)


class _Solos:
    """Each piece's best schedule on an empty network, and a lower bound on its length."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.by_shape: dict[object, tuple[list[tuple[int, int]], int]] = {}

    def of(self, piece: Piece, contest: Contest) -> tuple[Timing, int]:
        forks = piece.forks
        if not piece.tangled:
            return [(forks[0], forks[0].earliest)], forks[0].earliest + forks[0].cleanup
        index = {fork.old[0]: i for i, fork in enumerate(forks)}
        shape = tuple(
            (index.get(f.old[-1]), index.get(f.new[-1]), f.earliest, f.cleanup, f.old == f.new)
            for f in forks
        )
        if shape not in self.by_shape:
            timing, bound = self._search(Contest([piece], {}, contest.arcs))
            self.by_shape[shape] = [(index[fork.old[0]], at) for fork, at in timing], bound
        numbered, bound = self.by_shape[shape]
        return [(forks[i], at) for i, at in numbered], bound

    def _search(self, alone: Contest) -> tuple[Timing, int]:
        piece = alone.pieces[0]
        best = pack((piece, fork) for fork in backwards(piece))
        # Two paths that cross form a loop together, so no tangle changes in a single round.
        for rounds in range(2, length(best)):
            found, certain = within(alone, rounds, [best], self.budget, _FIRST_EFFORT)
            if found or not certain:
                return found or best, rounds
        return best, length(best)


class _Search:
    """One independent part: its best schedule so far, and a proved lower bound."""

    def __init__(self, part: Contest, solos: _Solos, budget: Budget) -> None:
        self.part, self.budget = part, budget
        self.effort, self.refuted, self.priced = _FIRST_EFFORT, 0, 0
        self.best: Timing | None = None
        self.length = 0
        found = [solos.of(piece, part) for piece in part.pieces]
        self.alone = [timing for timing, _ in found]
        self.bound = max(bound for _, bound in found)
        if not part.spare:
            self._keep(self.alone[0])
        elif (waits := _plain_waits(part)) is not None:
            blocks = [piece.forks[0] for piece in part.pieces]
            rounds = two_flow.earliest_rounds([block.earliest for block in blocks], waits)
            if 0 in rounds:
                raise _Deadlock(part.peel()[1])
            self._keep(list(zip(blocks, rounds, strict=True)))
            self.bound = self.length
        else:
            self._keep(greedy(part, self.alone, budget))
            if self.best is None and deadlock.frozen(part):
                raise _Deadlock(part.peel()[1])

    def _keep(self, timing: Timing | None) -> None:
        if timing is not None:
            self.best, self.length = timing, length(timing)

    def advance(self, bound: int) -> int:
        """Try for a schedule of `bound` rounds, the least that any part needs. The new bound."""
        so_far = f"the best so far has {self.length}" if self.best else "no schedule yet"
        self.budget.report(f"trying {bound} rounds; {so_far}")
        certain = self._price(bound) or self._try(bound, self.effort)
        if self.best is not None and self.length <= bound:
            return bound
        self.refuted += certain
        if self.best is None and (not certain or self.refuted >= _PATIENCE):
            self._find_any()
            self.refuted = 0
        elif not certain and self.length > bound + 1:
            self._try((bound + self.length) // 2, self.effort)
        self.effort *= 1 if certain else 2
        return bound + certain

    def _price(self, bound: int) -> bool:
        """Whether pricing settles `bound`. If not, it looks for a schedule just above."""
        if len(self.part.pieces) < _CROWD or bound <= self.priced:
            return False
        for rounds in range(bound, bound + _PRICED_AHEAD + 1):
            if (self.best and self.length <= rounds) or not self.budget.left():
                break
            self.priced = rounds
            if self._try(rounds, 0):
                return rounds == bound
        return False

    def _try(self, rounds: int, effort: float) -> bool:
        found, certain = within(self.part, rounds, self.alone, self.budget, effort)
        self._keep(found)
        return certain

    def _find_any(self) -> None:
        from hitless.planning.order_model import find_order

        self.budget.report("asking whether any order is safe")
        first, core, last = self.part.peel()
        order, certain = find_order(core, self.budget, self.effort) if core.pieces else ([], True)
        if order is not None:
            # The core's pieces know only the arcs that are still tight in it.
            whole = {piece.forks[0]: piece for piece in self.part.pieces}
            before, after = ([(p, f) for p in side for f in backwards(p)] for side in (first, last))
            self._keep(pack(before + [(whole[p.forks[0]], fork) for p, fork in order] + after))
        elif certain:
            raise _Deadlock(core)
        else:
            self.effort *= 2


def _plain_waits(part: Contest) -> list[two_flow.Wait] | None:
    """The dependency graph, if on every arc one block waits for one other, as with two flows."""
    if any(piece.tangled for piece in part.pieces):
        return None
    waits = []
    for arc, spare in part.spare.items():
        entering, holding = part.entering[arc], part.holding[arc]
        if len(entering) != 1 or len(holding) != 1:
            return None
        shortfall = part.pieces[entering[0]].demand - spare
        waits.append(two_flow.Wait(entering[0], holding[0], part.arcs[arc], shortfall))
    return waits
