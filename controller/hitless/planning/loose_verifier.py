"""The independent check of a schedule for a flow that may be on several ways at once.

A flow is left so when a switch never confirms an update. Nothing is assumed about which of its
possible rules each switch holds. Like the verifier, this shares no code with any planner.
"""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from hitless.model.errors import UnsafeSchedule
from hitless.model.network import Arc
from hitless.model.problem import Move
from hitless.model.schedule import Rounds

_HOST, _NO_RULE = "\0", ""


def check_loose(
    move: Move, loose: Iterable[Arc], rounds: Rounds, links: Mapping[Arc, int]
) -> set[Arc]:
    """Raise UnsafeSchedule, or return every arc that the flow may use on the way.

    At the start, it may follow its old path or any `loose` arc. Other flows' updates are ignored.
    """
    source = move.old[0]
    hops: dict[str, set[str]] = {}
    for switch, hop in (*pairwise((*move.old, _HOST)), *loose):
        hops.setdefault(switch, set()).add(hop)
    used: set[Arc] = set()
    for number, updates in enumerate(rounds, 1):
        own = tuple(update for update in updates if update.flow == move.flow)
        new = {u.switch: _NO_RULE if u.action == "remove" else u.next or _HOST for u in own}
        graph: dict[str, set[str]] = {}
        reached = [source]
        for switch in reached:
            options = hops.get(switch, {_NO_RULE}) | ({new[switch]} if switch in new else set())
            if switch == source and not move.new:
                options = options - {_NO_RULE}  # A flow that is deleted ends here.
            if _NO_RULE in options or (_HOST in options and switch != move.old[-1]):
                raise UnsafeSchedule(number, own, f"{move.flow} is dropped at {switch}")
            graph[switch] = options - {_HOST}
            reached += graph[switch].difference(reached)
        used.update((switch, hop) for switch, options in graph.items() for hop in options)
        if not used <= links.keys():
            raise UnsafeSchedule(number, own, f"{move.flow} needs a link that does not exist")
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as cycle:
            raise UnsafeSchedule(number, own, f"{move.flow} loops at {cycle.args[1][0]}") from None
        hops.update((switch, {hop}) for switch, hop in new.items())
    wanted = {switch: {hop} for switch, hop in pairwise((*move.new, _HOST))}
    if {switch: options for switch, options in hops.items() if options != {_NO_RULE}} != wanted:
        reason = f"the schedule ends before {move.flow} is on its new path alone"
        raise UnsafeSchedule(len(rounds), (), reason)
    return used
