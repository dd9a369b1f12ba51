"""The one admission of a flow or circuit, whether it comes from a `PUT`, the file or a reload."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace

from hitless.formats import circuit
from hitless.formats.scenario import overlap_text
from hitless.model.apart import clash
from hitless.model.errors import CHANGED, Changed, Refused, ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Path
from hitless.model.units import rate_text
from hitless.planning.paths.shortest import path_for, why_no_path
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.intent.jobs import Request
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.mtus import Mtus
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement


def admit(flow: Flow, ledger: Ledger) -> None:
    """Raise Refused unless the flow, in place of any of its name, fits and overlaps none."""
    old, name = ledger.placement(flow.name), quote(flow.service)
    other = None if old or flow.leg else ledger.matches.clashing(flow.match)
    if other not in (None, flow.name):
        raise Refused(f"{name} is refused: {overlap_text(other or '')}")
    own = Counter(ledger.booked_arcs(old) if old else ())
    new = old._replace(flow=flow) if old else Placement(flow)
    for arc, times in Counter(ledger.booked_arcs(new)).items():
        needed, booked = times * flow.demand, own[arc] * old.flow.demand if old else 0
        free = ledger.network.capacity[arc] - ledger.load[arc] + booked
        if needed > max(free, booked):
            raise Refused(
                f"{name} does not fit: it needs {rate_text(needed)} on "
                f"{ledger.network.arc_text(arc)}, where {rate_text(max(free, 0))} is free. "
                "Lower its demand, choose another path or raise the capacity"
            )


def check_mtu(flow: Flow, ledger: Ledger, mtus: Mtus) -> None:
    """Raise Refused if the flow asks for a larger `mtu` than both it had and its path passes."""
    old = ledger.flows.get(flow.name)
    is_raised = (flow.terms.mtu or 0) > (old.terms.mtu or 0 if old else 0)
    if is_raised and (why := mtus.too_small_for(flow)):
        raise Refused(
            f"{quote(flow.service)} cannot have that 'mtu': {why}. Give less, or another path"
        )


def check_apart(new: Mapping[str, Flow], ledger: Ledger) -> None:
    """Raise Refused if frames would meet an end that a circuit has, or is being given."""
    try:
        for others in (ledger.flows, ledger.flows | ledger.new_ends)[: 1 + bool(ledger.new_ends)]:
            rest = {name: flow for name, flow in others.items() if name not in new}
            circuit.check_apart(rest | dict(new), ledger.network)
    except ScenarioError as error:
        raise Refused(error.problem) from None


def sharing(flow: Flow, ledger: Ledger, goals: Mapping[str, Path]) -> str | None:
    """How the flow's path fails to stay apart, once other flows have reached these goals.

    A heal may have left it sharing. While it stays on that path, only new partners count.
    """
    partners, old = ledger.partners(flow), ledger.flows.get(flow.name)
    if old and old.path == flow.path:
        new = (name for name in flow.terms.apart_from if name not in old.terms.apart_from)
        partners = {name: partners[name] for name in new if name in partners}
    after = {name: [goals[name]] if name in goals else paths for name, paths in partners.items()}
    return clash(flow.path, after, ledger.network)


def may_stay(flow: Flow, old: Flow, ledger: Ledger) -> bool:
    """Whether a `put` that gives no path leaves the flow on the one that it has."""
    has_new_preference = flow.terms.prefer and not old.terms.prefer
    is_broken = flow.path_rules.broken_by(old.path, ledger.network)
    return not (has_new_preference or is_broken or sharing(flow.on(old.path), ledger, {}))


def check_unchanged(request: Request, ledger: Ledger) -> None:
    """Raise Changed unless the request's flow or circuit is as its sender last saw it."""
    if request.if_match is not None:
        check_version(ledger.services.get(request.names[0]), request.if_match)


def check_version(service: Service | None, if_match: Iterable[str]) -> None:
    if service is None or {"*", service.version}.isdisjoint(if_match):
        raise Changed(CHANGED)


def check_sharing(flows: Iterable[Flow], ledger: Ledger, goals: Mapping[str, Path]) -> None:
    for flow in flows:
        is_bound = flow.terms.apart_from or ledger.partner_index
        if is_bound and (why := sharing(flow, ledger, goals)):
            raise Refused(
                f"{quote(flow.service)} cannot take that path: it {why}. "
                "Choose another, or move both together"
            )


def best_path(
    flow: Flow, ledger: Ledger, constraints: Constraints, closed: Set[Arc], load: Mapping[Arc, int]
) -> tuple[Path, str]:
    """The best path for a flow or circuit that moves alone, or why there is none."""
    others = dict(load)
    placements = list(filter(None, map(ledger.placement, ledger.together([flow.name]))))
    for placement in placements:
        for arc in set(ledger.booked_arcs(placement)):
            others[arc] -= placement.flow.demand
    taken = constraints.captured([flow, *(placement.flow for placement in placements)])
    traffic = ledger.traffic({}, closed | taken, others)
    traffic = traffic._replace(
        too_narrow=constraints.too_narrow([flow]), partners=ledger.partners_of([flow])
    )
    first, last = (end.switch for end in flow.terminals(ledger.network))
    path = path_for(traffic, flow, (first, last))
    return path, "" if path else why_no_path(traffic, flow, (first, last))


def flows_to_put(request: Request, ledger: Ledger) -> dict[str, Flow]:
    """What a `put` asks for, now that its turn has come: a flow, or a circuit's two."""
    flows = [ledger.ranked(flow) for flow in request.flows]
    if request.keeps_demand:
        if (old := ledger.flows.get(flows[0].name)) is None:
            raise Refused(f"{quote(flows[0].name)} is gone. Send the whole of it again")
        flows = [replace(flow, demand=old.demand) for flow in flows]
    try:
        if flows and flows[0].leg:
            others, gone = ledger.flows, ledger.other_tag_holders
            if moves_an_end(others.get(flows[0].name), flows[0]):
                others = dict(others)
                gone += [others.pop(flow.name) for flow in flows]  # So it gets new tags.
            flows = list(
                circuit.tagged(flows, others.values(), ledger.network, gone, ledger.bypasses.tags)
            )
    except ScenarioError as error:
        raise Refused(error.problem) from None
    return {flow.name: flow for flow in flows}


def to_take_off(request: Request, ledger: Ledger) -> list[str]:
    """The directions of a circuit that must leave the switches before this `put` can begin."""
    moved = (flow for flow in request.flows if moves_an_end(ledger.flows.get(flow.name), flow))
    return [flow.name for flow in moved if flow.name not in ledger.pending]


def once_taken_off(request: Request, ledger: Ledger) -> Ledger:
    """A draft of the ledger as the request will find it."""
    draft = ledger.draft()
    for name in to_take_off(request, ledger):
        draft.put(name, Placement(ledger.flows[name], installed=False))
    return draft
