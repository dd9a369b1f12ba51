"""Planning moves straight from their old paths to their new ones: choosing the method."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from hitless.model.circuit import services_of, spoken
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import Arc
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.problem import Method, Problem
from hitless.model.schedule import Conflict, Plan
from hitless.model.units import rate_text
from hitless.planning.baselines import plan_baseline
from hitless.planning.budget import Budget
from hitless.planning.exact import deadlock
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.greedy import ring_of_waits
from hitless.planning.exact.search import exact_plans
from hitless.planning.exact.waypoint_tangles import WaypointTangle, split_at_waypoints
from hitless.planning.paper import two_flow
from hitless.planning.paper.blocks import Fork, Tangle, split

# Writing a schedule out and verifying it take up to this many times as long as reading the moves.
_FINISHING = 5


def plan_directly(problem: Problem, method: Method, budget: Budget) -> Plan:
    """A plan that the verifier has yet to pass, early enough for it to do so."""
    return next(direct_plans(problem, method, budget, 1))


def direct_plans(
    problem: Problem, method: Method, budget: Budget, patience: float
) -> Iterator[Plan]:
    """As `plan_directly`, but the exact search pauses if it has no schedule after this share of
    the time. Its first plan is then `unknown`, and a second follows on request.
    """
    began = budget.left()
    blocks, tangles = _split_all(problem)
    moving = sum(move.old != move.new for move in problem.moves)
    if method == "auto":
        method = "exact" if tangles or moving > 2 else "two-flow"
    elif method in ("two-flow", "baseline", "mip"):
        _check_reach(method, moving, tangles)
    forks = [*blocks, *(f for t in tangles for f in t if f.old != f.new)] if tangles else blocks
    if conflict := _broken_constraint(problem) or _overload_at_the_end(problem, forks):
        yield Plan("infeasible", [], 0, method, conflict)
    elif method == "exact":
        contention = Contention.of(problem, blocks, tangles)
        reserve = _FINISHING * (began - budget.left())
        yield from exact_plans(contention, budget.less(reserve), patience, problem.network)
    elif method in ("sequential", "greedy"):
        yield plan_baseline(problem, method, _quick_bound(forks, tangles), budget)
    elif method == "mip":
        yield _by_mip(problem, blocks, budget)
    else:
        yield _by_waits(problem, blocks, method, budget, patience)


def _quick_bound(forks: list[Fork], tangles: list[Tangle]) -> int:
    """The rounds that the moves would need on an empty network, at the least."""
    return max([2 * bool(tangles), *(fork.earliest + fork.cleanup for fork in forks)])


def _by_waits(
    problem: Problem, blocks: list[Fork], method: Method, budget: Budget, patience: float
) -> Plan:
    waits = two_flow.dependencies(problem, blocks)
    best = two_flow.shortest(blocks, waits)
    if best is None:
        conflict = two_flow.deadlock(blocks, waits, problem.network)
        if not conflict.extra:
            contention = Contention.of(problem, blocks, ())
            conflict = deadlock.with_remedy(conflict, contention, budget.share(patience))
        return Plan("infeasible", [], 0, method, conflict)
    rounds = two_flow.baseline(blocks, waits) if method == "baseline" else best
    return Plan("optimal" if len(rounds) == len(best) else "feasible", rounds, len(best), method)


def suspects(problem: Problem, budget: Budget) -> Conflict | None:
    """Flows and links that seem to block each other, where planning has ended `unknown`."""
    contention = Contention.of(problem, *_split_all(problem))
    if not (ring := ring_of_waits(contention, budget)):
        return None
    flows = tuple(dict.fromkeys(segment.forks[0].flow for segment, _ in ring))
    links = tuple(dict.fromkeys(contention.arcs[arc] for _, arc in ring))
    return Conflict(f"{listing(services_of(flows))} seem to wait for each other.", flows, links)


def _split_all(problem: Problem) -> tuple[list[Fork], list[Tangle]]:
    blocks: list[Fork] = []
    tangles: list[Tangle] = []
    for move in problem.moves:
        if move.old != move.new:
            rules = problem.path_rules.get(move.flow)
            own_blocks, own_tangles = (
                split_at_waypoints(move, rules.via, problem.network)
                if rules and rules.via
                else split(move, problem.network)
            )
            blocks += own_blocks
            tangles += own_tangles
    return blocks, tangles


def _by_mip(problem: Problem, blocks: list[Fork], budget: Budget) -> Plan:
    if blocks and not budget.allows_solver():
        return Plan("unknown", [], 1, "mip")
    from hitless.planning.paper.mip import plan_by_mip

    moves = tuple(move for move in problem.moves if move.old != move.new)
    plan = plan_by_mip(problem._replace(moves=moves), budget)
    if plan.status != "infeasible":
        return plan
    # SCIP works in floating point, so its word alone is no proof.
    proof = next(exact_plans(Contention.of(problem, blocks, ()), budget, network=problem.network))
    return replace(plan, conflict=proof.conflict) if proof.conflict else proof


def _check_reach(method: Method, moving: int, tangles: list[Tangle]) -> None:
    if tangles and isinstance(tangles[0], WaypointTangle):
        why = f"'via' limits the order of the changes to {quote(spoken(tangles[0][0].flow))}"
    elif tangles:
        why = f"the two paths of {quote(spoken(tangles[0][0].flow))} form a cycle"
    elif moving > 2 and method != "mip":
        why = f"{moving} flows move, and it takes two at most"
    else:
        return
    raise ScenarioError(f"{quote(method)} cannot plan this: {why}. Use 'auto'", ("method",))


def _broken_constraint(problem: Problem) -> Conflict | None:
    """The conflict, if a new path breaks a waypoint or an `avoid` that the old one keeps."""
    if not problem.path_rules:
        return None
    for flow, _, old, new in problem.moves:
        rules = problem.path_rules.get(flow, NO_RULES)
        for rule in (PathRules(rules.via), *(PathRules(avoid=(item,)) for item in rules.avoid)):
            broken = rule and rule.broken_by(new, problem.network)
            if broken and not rule.broken_by(old, problem.network):
                return Conflict(f"The new path of {flow} {broken}.", (flow,))
    return None


def _overload_at_the_end(problem: Problem, forks: list[Fork]) -> Conflict | None:
    """The conflict, if the new paths overload a link even when every flow has arrived.

    A link that starts overloaded may stay so, but only if no flow has to come onto it.
    """
    load, capacity = problem.load, problem.capacity
    end: dict[Arc, int] = {}
    for _, demand, _, new, _ in forks:
        for arc in pairwise(new):
            end[arc] = (end.get(arc) or load.get(arc, 0)) + demand
    over = {arc: total for arc, total in end.items() if total > capacity[arc]}
    if not over:
        return None
    for _, demand, old, _, _ in forks:
        for arc in over.keys() & pairwise(old):
            over[arc] -= demand
    over = {
        arc: total
        for arc, total in over.items()
        if total > min(problem.limit(arc), max(capacity[arc], load.get(arc, 0)))
    }
    if not over:
        return None
    flows = tuple(m.flow for m in problem.moves if not over.keys().isdisjoint(pairwise(m.new)))
    words = listing(
        f"{problem.network.arc_text(arc)} would carry "
        f"{rate_text(total)} of {rate_text(capacity[arc])}"
        for arc, total in over.items()
    )
    message = (
        f"The new paths do not fit, even at the end: with {listing(services_of(flows))}, {words}."
    )
    return Conflict(message, flows, tuple(over))
