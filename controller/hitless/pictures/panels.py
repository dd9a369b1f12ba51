"""What a picture shows: a plan's rounds, a conflict, or the network as it is now."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, Path
from hitless.model.problem import Traffic
from hitless.model.schedule import Plan, Update
from hitless.model.units import count
from hitless.pictures.drawing import Panel, Route
from hitless.pictures.figure import Figure
from hitless.planning.planner import problem_for
from hitless.planning.verifier import replay

_FEATURED = 4
_ANY_OVERLOAD = 1e6  # The plan has been verified; here its loads are only read.


def of_plan(network: Network, traffic: Traffic, paths: Mapping[str, Path], plan: Plan) -> Figure:
    routes = {
        name: Route(name, flow.path, paths.get(name, ()), plan.detours.get(name, ()))
        for name, flow in traffic.flows.items()
    }
    moving = [n for n, r in routes.items() if r.detour or r.new not in ((), r.old)]
    names = list(plan.conflict.flows) if plan.conflict else moving
    # The first colour is blue, which a flow of that name had better get.
    featured = sorted(names if len(names) <= _FEATURED else [], key=lambda name: name != "blue")
    shown = [routes[name] for name in featured]
    before = {route.flow: set(pairwise(route.old)) for route in shown}
    if not plan.has_schedule:
        blocked = dict.fromkeys(plan.conflict.links if plan.conflict else (), "blocked")
        after = traffic.after(paths).load
        too_full = any(after.get(arc, 0) > traffic.capacity[arc] for arc in blocked)
        title = "No safe schedule" if plan.conflict else "No schedule found"
        panel = Panel(title, [plan.why_not], after if too_full else traffic.load, {}, blocked)
        return Figure(network, [panel], shown, list(routes.values()))
    rounds = count(len(plan.rounds), "round")
    summary = f"{count(len(moving), 'flow')} to move in {rounds} ({plan.status})"
    finally_on = {route.flow: set(pairwise(route.new or route.old)) for route in shown}
    panels = [
        Panel("Before", [summary], traffic.load, carrying=before),
        *_rounds(traffic, paths, plan, shown),
        Panel("After", [], traffic.after(paths).load, carrying=finally_on),
    ]
    return Figure(network, panels, shown, list(routes.values()))


def _rounds(
    traffic: Traffic, paths: Mapping[str, Path], plan: Plan, shown: list[Route]
) -> Iterator[Panel]:
    rules = {route.flow: dict(pairwise(route.old)) for route in shown}
    loads = replay(problem_for(traffic, paths, plan.rounds, _ANY_OVERLOAD), plan.rounds)
    for number, (updates, (load, _)) in enumerate(zip(plan.rounds, loads, strict=False), 1):
        carrying = {
            r.flow: _walk(r.old[0], rules[r.flow], [u for u in updates if u.flow == r.flow])
            for r in shown
        }
        changing = dict.fromkeys((update.switch for update in updates), "changing")
        notes = "; ".join(map(str, updates))
        if len(updates) > 8:
            notes = f"{count(len(updates), 'update')} on {count(len(changing), 'switch')}"
        yield Panel(f"Round {number}", [notes], {**traffic.load, **load}, changing, {}, carrying)


def _walk(source: str, rules: dict[str, str], updates: list[Update]) -> set[Arc]:
    """The arcs that a flow may be on during a round. The round is then applied to `rules`."""
    options = set(rules.items()) | {(u.switch, u.next) for u in updates if u.next}
    reached = [source]
    for switch in reached:
        reached += [b for a, b in options if a == switch and b not in reached]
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
        for link in links
        if link["fault"] or link["drained"]
        for arc in network.link[link["ends"]].arcs
    }
    routes = [Route(name, flow.path) for name, flow in flows.items()]
    shown = sorted(routes if len(routes) <= _FEATURED else [], key=lambda r: r.flow != "blue")
    return Figure(network, [Panel("Now", [], load, marks, arcs)], shown, routes)
