"""Turning a request into planning work, against the state in force."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from hitless.formats.flow import check_elements, check_new_paths, check_path
from hitless.formats.schema import unknown, within
from hitless.model.errors import NotFound, Refused, ScenarioError, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.problem import Move, Options, Traffic
from hitless.model.schedule import Plan, Rounds, Update
from hitless.model.units import rate_text
from hitless.planning.blocks import split
from hitless.planning.budget import Budget
from hitless.planning.paths import open_links, spare_capacity, with_room
from hitless.planning.planner import plan_reroute
from hitless.planning.routing import Proposal, plan_drain
from hitless.rollout.jobs import Change, Request
from hitless.rollout.state import State

_LIGHT_HOPS = 2000


class Task(NamedTuple):
    """Planning that can be pickled. A light task is too quick to be worth a worker process."""

    work: Callable[[Budget], Proposal]
    time_limit: float
    light: bool


def task_for(request: Request, state: State, now: float, preview: bool = False) -> Task:
    """Raises a HitlessError if the request makes no sense any more."""
    options, ledger = request.options, state.ledger
    if request.kind in ("drain", "heal"):
        arcs, switches = elements(request, state, now)
        traffic = state.traffic(None, now, preview)
        work = partial(plan_drain, traffic, arcs, switches, options, partly=request.kind == "heal")
        return Task(work, options.time_limit, light=False)
    if request.kind == "install":
        names = (n for n in request.paths if n in ledger.pending and n not in state.holder)
        paths = {name: ledger.flows[name].path for name in names if state.can_install(name)}
        return _fixed(paths, _destination_first(paths))
    if request.kind == "delete":
        return _delete(request.names[0], state)
    if request.flow:
        return _put(request.flow, request, state, now)
    with within("paths"):
        paths = check_new_paths(request.paths, ledger.flows, state.network)
    if not preview and (pending := [name for name in paths if name in ledger.pending]):
        if len(pending) < len(paths):
            raise Refused(
                f"{listing(pending)} never got onto the switches. Reroute that separately"
            )
        return _fixed(paths, _destination_first(paths))
    # Detours may park any flow that is free to move.
    everyone = options.detours and ledger.pending.keys().isdisjoint(paths)
    return _reroute(state.traffic(None if everyone else paths, now, preview), paths, request, state)


def elements(request: Request, state: State, now: float) -> tuple[set[Arc], set[str]]:
    """The arcs and switches that a drain or a heal must empty."""
    if request.kind == "heal":
        dead = state.dead_switches(now)
        return state.network.arcs_of(state.wiring.faults, dead), dead
    check_elements(request.links, request.switches, state.network)
    return state.network.arcs_of(request.links, request.switches), set(request.switches)


def changes_for(request: Request, proposal: Proposal, state: State) -> dict[str, Change]:
    """Each flow that the proposal touches, before and after."""
    flows, pending = state.ledger.flows, state.ledger.pending
    paths = {name: flows[name].path for name in proposal.plan.detours} | dict(proposal.paths)
    found = {}
    for name, path in paths.items():
        flow = request.flow if request.flow and request.flow.name == name else flows[name]
        before = None if name in pending else flows.get(name)
        found[name] = Change(before, flow.on(path) if path else None)
    return found


def _reroute(traffic: Traffic, paths: Mapping[str, Path], request: Request, state: State) -> Task:
    options = request.options
    moves = [move for move in traffic.problem(paths).moves if move.old != move.new]
    for move in moves:
        state.check_open(move.flow, move.new, request.lifts)
    light = options.method not in ("exact", "mip") and not options.detours and _is_simple(moves)
    return Task(partial(_propose, traffic, paths, options), options.time_limit, light)


def _is_simple(moves: list[Move]) -> bool:
    if len(moves) > 2 or sum(len(move.old) + len(move.new) for move in moves) > _LIGHT_HOPS:
        return False
    return not any(split(move)[1] for move in moves)


def _propose(
    traffic: Traffic, paths: Mapping[str, Path], options: Options, budget: Budget
) -> Proposal:
    return Proposal(paths, plan_reroute(traffic, paths, options, budget))


def _fixed(paths: Mapping[str, Path], rounds: Rounds) -> Task:
    proposal = Proposal(paths, Plan("feasible", rounds, min(len(rounds), 1), "in-order"))
    return Task(lambda _: proposal, 0, light=True)


def _destination_first(paths: Mapping[str, Path]) -> Rounds:
    """One hop a round, from the far end, with every first switch in the last round."""
    rounds: list[list[Update]] = [[] for _ in range(max(map(len, paths.values()), default=0))]
    for name, path in paths.items():
        for depth, (switch, hop) in enumerate(zip(path, (*path[1:], None), strict=True)):
            rounds[-1 - depth].append(Update(switch, name, "add", hop))
    return rounds


def _delete(name: str, state: State) -> Task:
    if name not in state.ledger.flows:
        raise NotFound(unknown("flow", name, state.ledger.flows))
    if name in state.ledger.pending:
        return _fixed({name: ()}, [])
    removals = [Update(switch, name, "remove") for switch in state.ledger.flows[name].path]
    return _fixed({name: ()}, [step for step in (removals[:1], removals[1:]) if step])


def _put(flow: Flow, request: Request, state: State, now: float) -> Task:
    ledger, network = state.ledger, state.network
    if flow.source not in network.hosts or flow.target not in network.hosts:
        raise ScenarioError("one of the flow's hosts has left the file. Send the flow again")
    check_path(flow.path, network)
    old = ledger.flows.get(flow.name)
    if old is None or (flow.name in ledger.pending and old.same_traffic(flow)):
        flow = flow.on(flow.path or _some_path(flow, state, now))
        state.check_open(flow.name, flow.path)
        ledger.admit(flow)
        return _fixed({flow.name: flow.path}, _destination_first({flow.name: flow.path}))
    if not old.same_traffic(flow):
        raise Refused(
            f"{quote(flow.name)} exists with other hosts or another match. "
            "Repeat those as GET shows them, or delete the flow first"
        )
    resized = replace(old, demand=flow.demand)
    ledger.admit(resized)
    load = dict(ledger.load)
    for arc in pairwise(old.path):
        load[arc] += flow.demand - old.demand
    traffic = Traffic({flow.name: resized}, network.capacity, load)
    return _reroute(traffic, {flow.name: flow.path or old.path}, request, state)


def _some_path(flow: Flow, state: State, now: float) -> Path:
    traffic, hosts = state.traffic((), now)._replace(closed=state.closed(now)), state.network.hosts
    ends = hosts[flow.source].switch, hosts[flow.target].switch
    if path := with_room(open_links(traffic), ends, spare_capacity(traffic), flow.demand):
        return path
    raise Refused(
        f"{quote(flow.name)} does not fit: no path from {ends[0]} to {ends[1]} has "
        f"{rate_text(flow.demand)} free. Lower its demand, or move other flows"
    )
