"""Constraints that keep a tangle free of loops, and on its waypoints, during one round."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from hitless.model.network import Arc
from hitless.planning.exact.waypoint_tangles import WaypointTangle
from hitless.planning.paper.blocks import Tangle
from hitless.planning.solver import Model


def constrain_walk(
    model: Model, forks: Tangle, before: Sequence[Any], after: Sequence[Any], exact: bool = False
) -> dict[Arc, Any]:
    """Forbid a cycle in the round's walk, and return a literal for each arc that it may touch.

    `before[i]` and `after[i]` say whether fork i has changed when the round starts and ends.
    The literal of an arc that is not touched may be true as well, unless the walk is `exact`.
    """
    index = {fork.old[0]: i for i, fork in enumerate(forks)}
    reached = [model.new_bool_var("") for _ in forks]
    depth = [model.new_int_var(0, len(forks), "") for _ in forks]
    model.add_bool_or([reached[0]])
    touched = {}
    ways_in: list[list[Any]] = [[] for _ in forks]
    exits: list[list[tuple[Any, int | None]]] = [[] for _ in forks]
    for i, fork in enumerate(forks):
        branches = [(fork.old, [before[i]]), (fork.new, [~after[i]])]
        for branch, unless in [(fork.old, [])] if fork.old == fork.new else branches:
            taken = model.new_bool_var("")
            model.add_bool_or([~reached[i], *unless, taken])
            if exact:
                model.add_bool_and([reached[i], *(~u for u in unless)]).only_enforce_if(taken)
            if (j := index.get(branch[-1])) is not None:
                ways_in[j].append(taken)
                model.add_implication(taken, reached[j])
                model.add(depth[j] > depth[i]).only_enforce_if(taken)
            exits[i].append((taken, j))
            touched.update(dict.fromkeys(pairwise(branch), taken))
    if exact:
        for j in range(1, len(forks)):
            model.add_bool_or([~reached[j], *ways_in[j]])
    if isinstance(forks, WaypointTangle):
        _pass_waypoints(model, forks, exits)
    return touched


def _pass_waypoints(
    model: Model, forks: WaypointTangle, exits: Sequence[Sequence[tuple[Any, int | None]]]
) -> None:
    """`short[i][n]` says that a packet may come to fork i with only n waypoints passed."""
    short = [[model.new_bool_var("") for _ in forks.via] for _ in forks]
    model.add_bool_or([short[0][0]])
    for here, own, gains in zip(short, exits, forks.gains, strict=True):
        for (taken, j), gain in zip(own, gains, strict=False):
            for literal, passed in zip(here, gain, strict=False):
                if passed < len(forks.via):
                    model.add_bool_or(
                        [~literal, ~taken, *([] if j is None else [short[j][passed]])]
                    )


def progress_literals(model: Model, forks: Tangle, steps: int) -> list[list[Any]]:
    """For steps 0 to `steps`, whether each fork has changed: none at first, all at last."""
    done = [[model.new_bool_var("") for _ in forks] for _ in range(steps + 1)]
    model.add_bool_and([~literal for literal in done[0]] + done[-1])
    for earlier, later in pairwise(done):
        for a, b in zip(earlier, later, strict=True):
            model.add_implication(a, b)
    return done
