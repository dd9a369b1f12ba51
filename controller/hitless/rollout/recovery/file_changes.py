"""What a changed scenario file means for the flows that are stored or running."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from hitless.formats.circuit import check_ends, tagged
from hitless.formats.flow import as_stored
from hitless.formats.path import check_path
from hitless.formats.schema import within
from hitless.model.apart import group_of, partners_among
from hitless.model.errors import Refused, ScenarioError, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, Path
from hitless.model.units import rate_text
from hitless.planning.budget import UNTIMED
from hitless.planning.paths.together import paths_together
from hitless.rollout.execute.runner import Runner
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan.admission import best_path
from hitless.rollout.records import Stored
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

_DIFFERS = (
    "its ends, hosts or match differ from those of the stored flow. "
    "Delete that flow over REST first, or give this one a new name"
)


def edits(
    in_file: Mapping[str, Flow], network: Network, stored: Stored, moving: set[str]
) -> dict[str, Placement]:
    found = {}
    for name, flow in in_file.items():
        live, seen = stored.flows.get(name), stored.file_flows.get(name)
        flow = as_stored(flow, live.flow if live else seen, network)
        place = ("circuits", flow.leg.circuit) if flow.leg else ("flows", name)
        # The file's path counts only for as long as the flow is not on the switches.
        seen = seen and followed(seen, network)
        if seen and flow == (seen if live and not live.installed else seen.on(flow.path)):
            continue
        if name in moving:
            cure = "Try again when that has ended"
            raise ScenarioError(f"is changed while a reroute is moving it. {cure}", place)
        pair = [stored.flows.get(own) for own in Service.of(flow).directions]
        if live is None and any(pair):
            raise ScenarioError(f"the name {quote(flow.reverse_name)} is taken. Rename one", place)
        same = live is not None and followed(live.flow, network).same_traffic(flow)
        if live is None or not any(placement and placement.installed for placement in pair):
            if live and bool(live.flow.leg) != bool(flow.leg):
                raise ScenarioError(_DIFFERS, place)
            found[name] = Placement(flow, installed=False)
        elif not same:
            raise ScenarioError(_DIFFERS, place)
        elif broken := flow.path_rules.broken_by(live.flow.path, network):
            raise ScenarioError(
                f"its present path {broken}. Reroute it first, or give it the rule over REST", place
            )
        else:
            changed = replace(
                live.flow, demand=flow.demand, path_rules=flow.path_rules, terms=flow.terms
            )
            found[name] = live._replace(flow=changed)
    return found


def followed(flow: Flow, network: Network) -> Flow:
    """A circuit with its ends where its hosts now are."""
    if not flow.leg:
        return flow
    ingress, egress = (
        end._replace(switch=host.switch, port=host.port)
        if (host := network.hosts.get(end.host))
        else end
        for end in (flow.leg.ingress, flow.leg.egress)
    )
    return replace(flow, leg=flow.leg._replace(ingress=ingress, egress=egress))


def ends_of(flow: Flow, network: Network) -> tuple[str, str]:
    first, last = flow.terminals(network)
    return first.switch, last.switch


def has_moved(flow: Flow, network: Network) -> bool:
    """Whether its rules no longer lead from one of its hosts to the other."""
    if flow.leg:
        return followed(flow, network) != flow
    return (
        network.hosts.keys() >= {flow.source, flow.target} and ends_of(flow, network) != flow.ends
    )


def _is_meant(flow: Flow, network: Network) -> bool:
    """Whether the file moves its hosts, and does not merely get them other assigned ports."""
    ends = ((end, network.hosts.get(end.host)) for end in flow.terminals(network))
    return all(
        host.port_given or host.port == end.port or host.switch != end.switch
        for end, host in ends
        if host
    )


def with_tags(
    edited: Mapping[str, Placement], stored: Stored, ledger: Ledger
) -> dict[str, Placement]:
    """The circuits among them, with their stored tags or new ones."""
    others = [placement.flow for placement in (*stored.flows.values(), *edited.values())]
    others = [flow for flow in others if not flow.leg or flow.leg.tag]
    legs = [placement.flow for placement in edited.values() if placement.flow.leg]
    with within("circuits"):
        held = {own.bypass.tag for own in stored.bypasses.values()}
        found = tagged(legs, others, ledger.network, ledger.other_tag_holders, held)
        return {leg.name: edited[leg.name]._replace(flow=leg) for leg in found}


def placed(flow: Flow, ledger: Ledger, constraints: Constraints, may_stray: bool) -> Flow:
    """On its own path, or on the best with room if it has none or may leave a full one."""
    network, service = ledger.network, Service.of(flow)
    for other in service.directions:
        if other != flow.name and other in ledger.flows:
            return flow.on(ledger.flows[other].path[::-1])
    arcs = (arc for path in service.paths(flow.path, flow.name).values() for arc in pairwise(path))
    if flow.path and not (
        may_stray and any(ledger.load[arc] + flow.demand > network.capacity[arc] for arc in arcs)
    ):
        return flow
    path, why = best_path(flow, ledger, constraints, constraints.closed(Cause.DRAIN), ledger.load)
    if path:
        return flow.on(path)
    first, last = ends_of(flow, network)
    raise Refused(
        f"{quote(flow.service)} must now run from {first} to {last}, with "
        f"{rate_text(flow.demand)}, and {why}. "
        "Make room, or delete it first"
    )


def placed_together(
    name: str, edited: Mapping[str, Placement], ledger: Ledger, constraints: Constraints
) -> dict[str, Placement]:
    """This flow and its partners that have no path yet, if it has any, on paths that are apart."""
    pathless = {n: own.flow for n, own in edited.items() if not own.flow.path}
    inside = partners_among(pathless)
    if len(group := [pathless[own] for own in group_of(name, inside, pathless)]) == 1:
        return {}
    partners = {own.name: {**ledger.partners(own), **inside[own.name]} for own in group}
    traffic = ledger.traffic({}, constraints.closed(Cause.DRAIN))
    traffic = traffic._replace(partners=partners, too_narrow=constraints.too_narrow(group))
    if not (paths := paths_together(traffic, group, UNTIMED)):
        names = listing(quote(own.name) for own in group)
        raise Refused(f"no paths with room keep {names} apart. Add a link, or change an end")
    return {own: Placement(pathless[own].on(path), installed=False) for own, path in paths.items()}


def renamed(placement: Placement, network: Network) -> Placement:
    """A parallel link that has become the first between its ends is known by those."""

    def plain(path: Path) -> Path:
        return tuple(h for h in path if h in network.parallel or not network.links_called(h))

    def arc(old: Arc) -> Arc:
        own = (a for link in network.links_called(old[1]) for a in link.arcs if a[0] == old[0])
        return next(own, old)

    flow = placement.flow.on(plain(placement.flow.path))
    return Placement(flow, placement.installed, tuple(map(arc, placement.unconfirmed)))


def check_reload(
    ledger: Ledger, observed: ObservedNetwork, runner: Runner, network: Network
) -> None:
    """Refuse a file that renumbers a switch or port under live traffic."""
    old, holder = ledger.network, runner.placements.holder
    links, drained = ledger.exclusions.elements()
    idle = {*drained, *ledger.exclusions.closed_to_transit()}
    idle.update(switch for switch in old.switches if not observed.is_connected(switch))
    idle_arcs = old.arcs_of([*links, *observed.links.faults], idle)
    changes = (c for run in runner.runs.values() for c in run.schedule.changes.values())
    installed = (flow for name, flow in ledger.flows.items() if name not in ledger.pending)
    for flow in (*installed, *(flow for change in changes for flow in change if flow)):
        follows = has_moved(flow, network) and flow.name not in holder
        if follows and _is_meant(flow, network):
            continue
        now = flow if flow.name in holder else renamed(Placement(flow), network).flow
        check_flow(now, network)
        switches = (switch for switch in old.switches_on(flow.path) if switch not in idle)
        both = zip(old.arcs_on(flow.path), network.arcs_on(now.path), strict=True)
        arcs = (pair for pair in both if pair[0] not in idle_arcs)
        dpids = (s for s in switches if old.switches[s].dpid != network.switches[s].dpid)
        ports = (old.link[was] for was, arc in arcs if old.port[was] != network.port[arc])
        changed = [f"the dpid of {s}" for s in dpids] + [f"a port of {link}" for link in ports]
        host = network.hosts.get(flow.target)
        if host and old.hosts[flow.target].port != host.port and not host.port_given:
            changed.append(f"the assigned port of {flow.target}")
        if changed:
            raise ScenarioError(
                f"changes {changed[0]}, which the flow {quote(flow.service)} is using. "
                "State the present number in the file, or first drain or unplug it"
            )


def check_flow(flow: Flow, network: Network, unconfirmed: tuple[Arc, ...] = ()) -> None:
    try:
        for path in (flow.path, *((arc[0], *network.hops(arc)) for arc in unconfirmed)):
            if check_path(path, network) != path:
                raise ScenarioError("a link that it is being moved over is no longer parallel")
        check_ends(flow, network, "")
    except ScenarioError as error:
        what = error.problem.partition(". ")[0]
        raise ScenarioError(
            f"does not fit the stored flow {quote(flow.service)}: {what}. "
            "Put that back in the file, and move or delete the flow before removing it"
        ) from None
