"""Lowering the fullest link with few moves."""

from collections.abc import Iterator
from math import inf

from hitless.model.bulk import bulk
from hitless.model.problem import Options, Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.lowering import Stage, descend, effort_for, lower, shorten
from hitless.planning.paths.proposal import Proposal, propose
from hitless.planning.paths.relief import Relief
from hitless.planning.paths.routing import Choice, Routing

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
        routing = Routing(traffic)
        budget.report("finding the bound for flows that could be split")
        flows = range(len(routing.names))
        bound = float(split_bound(routing, flows, budget.share(0.2), routing.capacity).share)
        most = inf if max_moves is None else max_moves
        for choice in _choices(routing, bound, most, budget.share(0.8)):
            paths = routing.paths_of(choice)
            proposal = propose(traffic, paths, options, budget.share(0.6), bound, verify)
            if proposal.plan.has_schedule:
                return proposal
        return propose(traffic, {}, options, budget, bound)


def _choices(routing: Routing, bound: float, most: float, budget: Budget) -> Iterator[Choice]:
    """The best choice first, and then others in case it has no schedule."""
    start, flows = Stage.of(routing), range(len(routing.names))
    steps = list(descend(routing, budget.share(0.4), most))
    plain = Stage.of(routing)
    routing.restore({})
    stages = lower(routing, bound, flows, budget.share(0.7), most)
    if stages[-1].peak > plain.peak:
        met = Relief(routing, plain.peak, flows).run(effort_for(routing), budget.share(0.4))
        if met and len(routing.moved) <= most:
            stages.append(Stage.of(routing))

    def cost(stage: Stage) -> tuple[bool, bool, float]:
        moves = _PRICE * bound * len(stage.choice) / max(len(flows), _FEW_FLOWS)
        return stage.peak > plain.peak, stage.peak > 1, stage.peak + moves

    ranked = sorted((s for s in (*stages, plain) if s.peak < start.peak), key=cost)
    routing.restore(ranked[0].choice if ranked else {})
    _polish(routing, most, budget)
    yield dict(routing.moved)
    yield from (stage.choice for stage in ranked)
    # These can be made one after another, and the fewer they are, the surer is a direct schedule.
    while steps:
        routing.restore(dict(steps))
        yield dict(routing.moved)
        del steps[len(steps) // 2 :]


def _polish(routing: Routing, most: float, budget: Budget) -> None:
    """Fewer moves and shorter paths for the same fullest link, and no overload that can go."""
    relief = Relief(routing, routing.peak(), range(len(routing.names)))
    relief.thin(_TRIALS, budget.share(0.6))
    shorten(routing, budget)
    for _ in descend(routing, budget, most, above=1):
        pass
