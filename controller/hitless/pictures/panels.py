"""What a picture shows: a plan's rounds, a conflict, or the network as it is now."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any

from hitless.model.errors import UnsafeSchedule, listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, Path
from hitless.model.problem import Traffic
from hitless.model.schedule import Plan, Rounds, Update
from hitless.model.units import count
from hitless.pictures.drawing import Panel, Route
from hitless.pictures.figure import Figure
from hitless.planning.given import plan_given, with_plain_hops
from hitless.planning.planner import problem_for
from hitless.planning.verifier import replay

_FEATURED = 4
_ANY_OVERLOAD = 1e6  # The plan has been verified; here its loads are only read.


def of_plan(network: Network, traffic: Traffic, paths: Mapping[str, Path], plan: Plan) -> Figure:
    routes = {
        name: _route(flow)._replace(new=paths.get(name, ()), detour=plan.detours.get(name, ()))
        for name, flow in traffic.flows.items()
    }
    moving = {r.name: r for r in routes.values() if r.detour or r.new not in ((), r.old)}
    named = plan.conflict.flows if plan.conflict else moving
    shown = _featured(routes, [routes[name] for name in named])
    before = {route.flow: set(pairwise(route.old)) for route in shown}
    if not plan.has_schedule:
        blocked = dict.fromkeys(plan.conflict.links if plan.conflict else (), "blocked")
        after = traffic.after(paths).load
        too_full = any(after.get(arc, 0) > traffic.capacity[arc] for arc in blocked)
        title = "No safe schedule" if plan.conflict else "No schedule found"
        panel = Panel(title, [plan.why_not], after if too_full else traffic.load, {}, blocked)
        return Figure(network, [panel], shown, list(routes.values()))
    rounds = count(len(plan.rounds), "round")
    kinds = Counter("circuit" if route.circuit else "flow" for route in moving.values())
    what = listing(count(number, kind) for kind, number in kinds.items()) or "0 flows"
    summary = f"{what} to move in {rounds} ({plan.status})"
    finally_on = {route.flow: set(pairwise(route.new or route.old)) for route in shown}
    panels = [
        Panel("Before", [summary], traffic.load, carrying=before),
        *_rounds(network, traffic, paths, plan, shown),
        Panel("After", [], traffic.after(paths).load, carrying=finally_on),
    ]
    return Figure(network, panels, shown, list(routes.values()))


def of_schedule(
    traffic: Traffic, paths: Mapping[str, Path], rounds: Rounds, fault: UnsafeSchedule | None
) -> Figure:
    """Anyone's rounds. If they are unsafe, the last panel shows the updates that go wrong."""
    network = traffic.network
    plan = replace(plan_given(traffic, paths, rounds, _ANY_OVERLOAD), status="feasible")
    if fault is None:
        return of_plan(network, traffic, paths, plan)
    routes = {n: _route(flow)._replace(new=paths.get(n, ())) for n, flow in traffic.flows.items()}
    shown = _featured(routes, [routes[name] for name in paths])
    drawable = [u for u in fault.updates if u.switch in network.switches]
    safe = list(rounds[: fault.round - 1] if fault.updates else rounds)
    plan = replace(plan, rounds=with_plain_hops([*safe, drawable], network))
    panels = [
        Panel("Before", [], traffic.load, carrying={r.flow: set(pairwise(r.old)) for r in shown}),
        *_rounds(network, traffic, paths, plan, shown),
    ]
    title = f"Round {fault.round} is unsafe" if fault.updates else "The end is wrong"
    panels[-1] = replace(panels[-1], title=title, notes=[str(fault).partition(": ")[2]])
    return Figure(network, panels, shown, list(routes.values()))


def _route(flow: Flow) -> Route:
    circuit = flow.leg.circuit if flow.leg else ""
    return Route(flow.name, flow.path, via=flow.path_rules.via, circuit=circuit)


def _featured(routes: Mapping[str, Route], wanted: Sequence[Route]) -> list[Route]:
    """The wanted routes, with each circuit's other direction, if there are colours for them."""
    names = list(dict.fromkeys(route.name for route in wanted))
    if len(names) > _FEATURED:
        return []
    return [route for name in names for route in routes.values() if route.name == name]


def step_loads(traffic: Traffic, paths: Mapping[str, Path], plan: Plan) -> Iterator[dict[Arc, int]]:
    """Each round's worst-case loads, then those at the end, where they differ from the start."""
    if not plan.has_schedule:
        return
    rounds = replay(problem_for(traffic, paths, plan.rounds, _ANY_OVERLOAD), plan.rounds)
    for load in chain((load for load, _ in rounds), [traffic.after(paths).load]):
        changed = (arc for arc in load if load[arc] != traffic.load.get(arc, 0))
        yield {arc: load[arc] for arc in changed if arc[0] not in traffic.network.parallel}


def _rounds(
    network: Network, traffic: Traffic, paths: Mapping[str, Path], plan: Plan, shown: list[Route]
) -> Iterator[Panel]:
    rules = {route.flow: dict(network.arcs_on(route.old)) for route in shown}
    loads, load = step_loads(traffic, paths, plan), dict[Arc, int]()
    for number, updates in enumerate(plan.rounds, 1):
        with suppress(UnsafeSchedule):  # A round that drops packets or loops has no loads.
            load = next(loads, load)
        carrying = {
            r.flow: _walk(
                network, r.old[0], rules[r.flow], [u for u in updates if u.flow == r.flow]
            )
            for r in shown
        }
        changing = dict.fromkeys((update.switch for update in updates), "changing")
        notes = "; ".join(map(str, updates))
        if len(updates) > 8:
            notes = f"{count(len(updates), 'update')} on {count(len(changing), 'switch')}"
        yield Panel(f"Round {number}", [notes], {**traffic.load, **load}, changing, {}, carrying)


def _walk(network: Network, source: str, rules: dict[str, str], updates: list[Update]) -> set[Arc]:
    """The arcs that a flow may be on during a round. The round is then applied to `rules`."""
    options = set(rules.items()) | {(u.switch, u.next) for u in updates if u.next}
    options &= network.link.keys()
    reached = [source]
    for switch in reached:
        reached += {network.back[arc][0] for arc in options if arc[0] == switch} - set(reached)
    for update in updates:
        rules.pop(update.switch, None)
        if update.next:
            rules[update.switch] = update.next
    return {arc for arc in options if arc[0] in reached}


def of_state(
    network: Network,
    flows: Mapping[str, Flow],
    switches: Sequence[Mapping[str, Any]],
    links: Sequence[Mapping[str, Any]],
    load: Mapping[Arc, int],
) -> Figure:
    """`switches` and `links` are as the REST API lists them."""
    marks = {s["name"]: "drained" for s in switches if s["drained"]}
    marks |= {s["name"]: "absent" for s in switches if not s["connected"]}
    arcs = {
        arc: "faulty" if link["fault"] else "drained"
        for link, known in zip(links, network.links, strict=True)
        if link["fault"] or link["drained"]
        for arc in known.arcs
    }
    routes = {name: _route(flow) for name, flow in flows.items()}
    every = list(routes.values())
    return Figure(network, [Panel("Now", [], load, marks, arcs)], _featured(routes, every), every)
