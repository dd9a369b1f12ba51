"""The independent check of a schedule for a flow that may be on several ways at once.

A flow is left so when a switch never confirms an update. Nothing is assumed about which of its
possible rules each switch holds. Like the verifier, this shares no code with any planner.
"""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from hitless.model.circuit import spoken
from hitless.model.errors import UnsafeSchedule
from hitless.model.network import NO_NETWORK, Arc, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.problem import Move
from hitless.model.schedule import Rounds
from hitless.planning.constraint_verifier import Watch

_HOST, _NO_RULE = "\0", ""


def check_in_doubt(
    move: Move,
    unconfirmed: Iterable[Arc],
    rounds: Rounds,
    links: Mapping[Arc, int],
    network: Network = NO_NETWORK,
    rules: PathRules = NO_RULES,
) -> set[Arc]:
    """Raise UnsafeSchedule, or return every real arc that the flow may use on the way.

    At the start, it may follow its old path or any `unconfirmed` arc.
    Other flows' updates are ignored.
    """
    source = move.old[0]
    hops: dict[str, set[str]] = {}
    for switch, hop in (*_rules_of(move.old, network), *unconfirmed):
        hops.setdefault(switch, set()).add(hop)
    graph = hops

    def exits(switch: str) -> list[tuple[str, str]]:
        return [(hop, network.reaches(switch, hop)) for hop in sorted(graph.get(switch, ()))]

    watch = Watch(rules, (source, move.old[-1]), exits, network)
    used: set[Arc] = set()
    for number, updates in enumerate(rounds, 1):
        own = tuple(update for update in updates if update.flow == move.flow)
        new = {u.switch: _NO_RULE if u.action == "remove" else u.next or _HOST for u in own}
        graph, onward = {}, dict[str, set[str]]()
        reached = [source]
        for switch in reached:
            options = hops.get(switch, {_NO_RULE}) | ({new[switch]} if switch in new else set())
            if switch == source and not move.new:
                options = options - {_NO_RULE}  # A flow that is deleted ends here.
            if _NO_RULE in options or (_HOST in options and switch != move.old[-1]):
                raise UnsafeSchedule(number, own, f"{spoken(move.flow)} is dropped at {switch}")
            graph[switch] = options - {_HOST}
            used.update(arcs := [(switch, hop) for hop in graph[switch]])
            if not all(arc in links for arc in arcs):
                raise UnsafeSchedule(
                    number, own, f"{spoken(move.flow)} needs a link that does not exist"
                )
            onward[switch] = {network.reaches(*arc) for arc in arcs}
            reached += onward[switch].difference(reached)
        try:
            TopologicalSorter(onward).prepare()
        except CycleError as cycle:
            raise UnsafeSchedule(
                number, own, f"{spoken(move.flow)} loops at {cycle.args[1][0]}"
            ) from None
        if breach := watch.breach(exits):
            needed = tuple(u for u in own if (u.switch, u.next) in breach.way)
            raise UnsafeSchedule(number, needed, f"{spoken(move.flow)} {breach.reason}")
        hops.update((switch, {hop}) for switch, hop in new.items())
    wanted = {switch: {hop} for switch, hop in _rules_of(move.new, network)}
    if {switch: options for switch, options in hops.items() if options != {_NO_RULE}} != wanted:
        reason = f"the schedule ends before {spoken(move.flow)} is on its new path alone"
        raise UnsafeSchedule(len(rounds), (), reason)
    return used


def _rules_of(path: Path, network: Network) -> list[Arc]:
    return network.arcs_on((*path, _HOST))
