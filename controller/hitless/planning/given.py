"""A caller's own rounds as a plan."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from hitless.model.errors import UnsafeSchedule
from hitless.model.network import Arc, Network, Path
from hitless.model.problem import Move, Traffic
from hitless.model.schedule import GIVEN, Conflict, Plan, Rounds, Update
from hitless.planning.planner import overloads_of, problem_for
from hitless.planning.verifier import check


def plan_given(
    traffic: Traffic, paths: Mapping[str, Path], rounds: Rounds, overload: float
) -> Plan:
    """If the verifier rejects them, the plan has no schedule, and its conflict says why."""
    problem = problem_for(traffic, paths, rounds, overload)
    try:
        peak = check(problem, rounds)
    except UnsafeSchedule as error:
        flows = tuple(dict.fromkeys(update.flow for update in error.updates))
        conflict = Conflict(f"Unsafe in {error}.", flows, counterexample=error.to_dict())
        return Plan("infeasible", [], 0, GIVEN, conflict)
    rounds = with_plain_hops(rounds, traffic.network)
    own: dict[str, dict[int, list[Update]]] = {move.flow: {} for move in problem.moves}
    for number, updates in enumerate(rounds):
        for update in updates:
            own[update.flow].setdefault(number, []).append(update)
    detours, further = dict[str, Path](), list[tuple[str, Path]]()
    for move in problem.moves:
        for path in _temporary_paths(move, list(own[move.flow].values()), traffic.network):
            if detours.setdefault(move.flow, path) != path:
                further.append((move.flow, path))
    overloads = overloads_of(peak, problem) if overload else ()
    bound = int(any(move.old != move.new for move in problem.moves))
    return Plan(
        "feasible", rounds, bound, GIVEN, None, overloads, detours, further_detours=tuple(further)
    )


def with_plain_hops(rounds: Rounds, network: Network) -> Rounds:
    """The first link between two switches may be given by its name. It becomes the next switch."""

    def plain(update: Update) -> Update:
        links = network.links_called(update.next or "")
        hops = (hop for link in links for switch, hop in link.arcs if switch == update.switch)
        return update._replace(next=next(hops, update.next))

    return [list(map(plain, updates)) for updates in rounds] if network.has_names else rounds


def _temporary_paths(move: Move, rounds: Rounds, network: Network) -> Iterator[Path]:
    """Paths that between them hold every link that packets can meet off the old and the new one."""
    known = {*pairwise(move.old), *pairwise(move.new)}
    if all((u.switch, u.next) in known or not u.next for updates in rounds for u in updates):
        return
    rules = dict(network.arcs_on(move.old))
    for updates in rounds:
        coming = {update.switch: update.next for update in updates if update.next}
        way_to: dict[str, Path] = {move.old[0]: move.old[:1]}
        for switch in (ahead := [move.old[0]]):
            for hop in dict.fromkeys(filter(None, (rules.get(switch), coming.get(switch)))):
                way = way_to[switch] + network.hops((switch, hop))
                if way[-1] not in way_to:
                    way_to[way[-1]] = way
                    ahead.append(way[-1])
                if (switch, hop) not in known:
                    path = _to_the_end(way, rules | coming, network)
                    known.update(pairwise(path))
                    yield path
        for update in updates:
            rules.pop(update.switch, None)
        rules |= coming


def _to_the_end(way: Path, rules: Mapping[str, str], network: Network) -> Path:
    while hop := rules.get(way[-1]):
        arc: Arc = way[-1], hop
        way += network.hops(arc)
    return way
