"""Cutting a move so that each piece answers for its own waypoints.

A waypoint that is one switch lies within one tangle, or where no packet can miss it. A group may
tie far blocks together: one must bring a member in before another takes the last one out.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

from hitless.model.circuit import spoken
from hitless.model.errors import listing
from hitless.model.network import Arc, Network, Path
from hitless.model.path_rules import waypoint_text
from hitless.model.problem import Move
from hitless.model.schedule import Conflict
from hitless.planning.paper.blocks import Fork, Tangle, sort_out, stretches
from hitless.planning.waypoints import Via, passed_after, safe_order

Gains = tuple[tuple[int, ...], ...]
"""For a fork's old branch and its new one: the waypoints passed after it, by those before it."""


class WaypointTangle(list[Fork]):
    """A tangle in which some mix of old and new rules would skip one of `via`.

    Its paths need not cross: it may be several blocks, and the forks between them.
    """

    def __init__(self, forks: Iterable[Fork], via: Via) -> None:
        super().__init__(forks)
        self.via, counts = via, range(len(via) + 1)
        self.gains: list[Gains] = [
            tuple(tuple(passed_after(via, n, path) for n in counts) for path in (f.old, f.new))
            for f in self
        ]

    @property
    def waypoints(self) -> str:
        return ", then ".join(map(waypoint_text, self.via))

    def order(self) -> tuple[list[Fork] | None, bool]:
        """A safe order of its changing forks, if a short search finds one, and if it is certain."""
        changing = {fork.new[0]: fork for fork in reversed(self) if fork.old != fork.new}
        steps, changes = [], {}
        for fork in self:
            steps += _steps(fork, fork.old)
            if fork.old != fork.new:
                (switch, changes[switch]), *prepared = _steps(fork, fork.new)
                steps += prepared
        ends = self[0].old[0], self[-1].old[-1]
        order, certain = safe_order(steps, {s: changes[s] for s in changing}, ends, self.via)
        return None if order is None else [changing[switch] for switch in order], certain

    def conflict(self) -> Conflict:
        """For one that has no safe order."""
        flow, switches = self[0].flow, listing(f.old[0] for f in self if f.old != f.new)
        return Conflict(
            f"{spoken(flow)} must pass {self.waypoints} in every round, as 'via' requires, "
            f"and every order of its changes at {switches} lets packets slip past or loop. "
            "It would have to go by way of a third path, as a detour does.",
            (flow,),
        )


def split_at_waypoints(move: Move, via: Via, network: Network) -> tuple[list[Fork], list[Tangle]]:
    """As `split`. The flow keeps `via` exactly when each such tangle keeps its share.

    A `via` that either path breaks binds nothing here.
    """
    runs = list(stretches(move, network))
    if any(passed_after(via, 0, path) < len(via) for path in (move.old, move.new)):
        return sort_out(runs)
    steps = _all_steps(chain.from_iterable(runs))
    before = _counts(steps, move.old[0], via)
    behind = _counts([(b, a) for a, b in steps], move.old[-1], via[::-1])
    pieces: list[list[Fork]] = []
    first = done = 0
    for last, run in enumerate(runs, 1):
        cut = run[-1].old[-1]
        # Every safe mix has passed `sure` waypoints here. If more are impossible or of no use,
        # what comes before need know nothing of what comes after.
        sure = max(min(before[cut]), len(via) - max(behind[cut]))
        if last < len(runs) and sure < min(max(before[cut]), len(via) - min(behind[cut])):
            continue
        own = via[done : sure if last < len(runs) else None]
        forks = list(chain.from_iterable(runs[first:last]))
        if own and min(_counts(_all_steps(forks), forks[0].old[0], own)[cut]) < len(own):
            pieces.append(WaypointTangle(forks, own))
        else:
            pieces += runs[first:last]
        first, done = last, sure
    return sort_out(pieces)


def _steps(fork: Fork, branch: Path) -> list[Arc]:
    return list(pairwise(hop for hop in branch if hop not in fork.parallel))


def _all_steps(forks: Iterable[Fork]) -> list[Arc]:
    return [step for fork in forks for path in {fork.old, fork.new} for step in _steps(fork, path)]


def _counts(steps: Sequence[Arc], start: str, via: Via) -> dict[str, set[int]]:
    """For each switch, the numbers of waypoints that a walk up to and through it may pass."""
    onward: dict[str, list[str]] = {}
    for switch, following in steps:
        onward.setdefault(switch, []).append(following)
    found: dict[str, set[int]] = {}
    for switch, so_far in (todo := [(start, 0)]):
        passed = passed_after(via, so_far, [switch])
        if passed not in found.setdefault(switch, set()):
            found[switch].add(passed)
            todo += [(following, passed) for following in onward.get(switch, ())]
    return found
