"""Having the verifier pass a job's schedule against the ledger, before any of it is sent."""

from collections import ChainMap, Counter
from collections.abc import Mapping
from itertools import islice, pairwise
from math import inf

from hitless.model.circuit import spoken
from hitless.model.errors import UnsafeSchedule
from hitless.model.network import UNLIMITED, Arc
from hitless.model.problem import Move, Problem
from hitless.model.schedule import Rounds
from hitless.planning.unconfirmed_verifier import check_in_doubt
from hitless.planning.verifier import replay
from hitless.rollout.execute.new_ends import has_new_ends
from hitless.rollout.intent.jobs import Change
from hitless.rollout.state.ledger import Ledger


def verified_reserve(
    changes: Mapping[str, Change],
    rounds: Rounds,
    ledger: Ledger,
    overload: float,
    last: int | None = None,
) -> dict[Arc, int]:
    """The most that these flows can add to each arc, going either way from anywhere.

    Other flows' updates are left out, and so are the rounds after `last`, for a job that will
    never reach them. Raises UnsafeSchedule.
    """
    network, moves, rules = ledger.network, [], {}
    capacity = network.capacity
    if overload == inf:
        capacity, overload = dict.fromkeys(capacity, UNLIMITED), 0.0
    shift: dict[Arc, int] = {}
    raised_by: dict[Arc, str] = {}
    bypassing, switch_overs = ledger.bypassing, Counter[str]()
    if bypassing:
        switch_overs.update(u.flow for updates in rounds for u in updates if u.action == "change")

    def count(arc: Arc, more: int) -> None:
        shift[arc] = shift.get(arc, ledger.load[arc]) + more

    for name, (before, after) in changes.items():
        demand, booked = changes[name].flow.demand, ledger.placement(name)
        move = Move(name, demand, before.path if before else (), after.path if after else ())
        if own_rules := changes[name].flow.path_rules:
            rules[name] = own_rules
        # The ledger may count the flow at another demand, or before it is on the switches.
        if booked and (not before or booked.flow.demand != demand):
            for arc in ledger.booked_arcs(booked):
                count(arc, (demand if before else 0) - booked.flow.demand)
        if booked and booked.unconfirmed:
            used = check_in_doubt(move, booked.unconfirmed, rounds, capacity, network, own_rules)
            for arc in used.difference(booked.arcs):
                count(arc, demand)
                raised_by[arc] = name
        else:
            moves.append(move)
        # One change takes the flow off its bypass and onto its new path, so it is never on both.
        if name in bypassing and switch_overs[name] == 1:
            entered = set(pairwise(move.new)) - set(pairwise(move.old))
            for arc in filter(entered.__contains__, bypassing[name]):
                count(arc, -demand)
    load = ChainMap(shift, ledger.load) if shift else ledger.load
    problem = Problem(tuple(moves), capacity, load, overload, network, rules)
    for arc, name in raised_by.items():
        if load[arc] > max(problem.limit(arc), ledger.load[arc]):
            own = tuple(u for updates in rounds for u in updates if u.flow == name)
            why = f"the link {network.arc_text(arc)} has no room for {spoken(name)}"
            raise UnsafeSchedule(1, own, why)
    # A circuit with new ends keeps its path, which the verifier confirms by finding no update due.
    plain = {move.flow for move in moves if not has_new_ends(changes[move.flow])}
    rest = [[update for update in updates if update.flow in plain] for updates in rounds]
    peak = dict(shift)
    for rates, raised in islice(replay(problem, rest), None if last is None else last + 1):
        for arc in raised:
            if rates[arc] > peak.get(arc, -1):
                peak[arc] = rates[arc]
    rises = ((arc, rate - ledger.load[arc]) for arc, rate in peak.items())
    return {arc: rise for arc, rise in rises if rise > 0}
