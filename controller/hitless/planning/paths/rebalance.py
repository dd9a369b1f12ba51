"""Lowering the fullest link with few moves."""

from collections.abc import Iterator
from math import inf

from hitless.model.bulk import bulk
from hitless.model.problem import Options, Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.lowering import Stage, descend, effort_for, lower, shorten
from hitless.planning.paths.placement import Choice, Placement
from hitless.planning.paths.proposal import Proposal, propose
from hitless.planning.paths.relief import Relief

_PRICE = 1.0  # moving 1% of the flows must lower the fullest link by 1% of the bound
_FEW_FLOWS = 125  # below this many, a move costs no more
_TRIALS = 150


def plan_rebalance(
    traffic: Traffic,
    options: Options,
    budget: Budget,
    max_moves: int | None = None,
    verify: bool = True,
) -> Proposal:
    """New paths with a schedule, which has no rounds if nothing helps.

    Links may start over capacity. No flow joins such a link until others have made room.
    """
    from hitless.planning.paths.split_bound import split_bound

    with bulk():
        placement = Placement(traffic)
        budget.report("finding the bound for flows that could be split")
        flows = range(len(placement.names))
        bound = float(split_bound(placement, flows, budget.share(0.2), placement.capacity).share)
        most = inf if max_moves is None else max_moves
        for choice in _choices(placement, bound, most, budget.share(0.8)):
            paths = placement.paths_of(choice)
            proposal = propose(traffic, paths, options, budget.share(0.6), bound, verify)
            if proposal.plan.has_schedule:
                return proposal
        return propose(traffic, {}, options, budget, bound)


def _choices(placement: Placement, bound: float, most: float, budget: Budget) -> Iterator[Choice]:
    """The best choice first, and then others in case it has no schedule."""
    start, flows = Stage.of(placement), range(len(placement.names))
    steps = list(descend(placement, budget.share(0.4), most))
    plain = Stage.of(placement)
    placement.restore({})
    stages = lower(placement, bound, flows, budget.share(0.7), most)
    if stages[-1].peak > plain.peak:
        met = Relief(placement, plain.peak, flows).run(effort_for(placement), budget.share(0.4))
        if met and len(placement.moved) <= most:
            stages.append(Stage.of(placement))

    def cost(stage: Stage) -> tuple[bool, bool, float]:
        moves = _PRICE * bound * len(stage.choice) / max(len(flows), _FEW_FLOWS)
        return stage.peak > plain.peak, stage.peak > 1, stage.peak + moves

    ranked = sorted((s for s in (*stages, plain) if s.peak < start.peak), key=cost)
    placement.restore(ranked[0].choice if ranked else {})
    _polish(placement, most, budget)
    yield dict(placement.moved)
    yield from (stage.choice for stage in ranked)
    # These can be made one after another, and the fewer they are, the surer is a direct schedule.
    while steps:
        placement.restore(dict(steps))
        yield dict(placement.moved)
        del steps[len(steps) // 2 :]


def _polish(placement: Placement, most: float, budget: Budget) -> None:
    """Fewer moves and shorter paths for the same fullest link, and no overload that can go."""
    relief = Relief(placement, placement.peak(), range(len(placement.names)))
    relief.thin(_TRIALS, budget.share(0.6))
    shorten(placement, budget)
    for _ in descend(placement, budget, most, above=1):
        pass
