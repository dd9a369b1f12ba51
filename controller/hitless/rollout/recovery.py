"""Rebuilding the state from the journal and the scenario file, at start-up and on reload."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from hitless.formats.circuit import check_apart, check_ends, tagged, untagged
from hitless.formats.flow import as_stored
from hitless.formats.path import check_path
from hitless.formats.schema import within
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, arc_text
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text
from hitless.planning.paths.shortest import path_for, why_no_path
from hitless.rollout.jobs import Job
from hitless.rollout.ledger import Ledger, Stance
from hitless.rollout.moves.course import Course
from hitless.rollout.moves.safety import verified_reserve
from hitless.rollout.records import Batch, Stored
from hitless.rollout.wanted.launch import Launcher

log = logging.getLogger("hitless")

_DIFFERS = (
    "its ends, hosts or match differ from those of the stored flow. "
    "Delete that flow over REST first, or give this one a new name"
)


def recover(
    parts: Launcher, scenario: Scenario, now: float, replacing: Launcher | None
) -> list[Job]:
    """Fill an empty engine and return its queue. If the file clashes, raise and write nothing.

    The journal decides where flows are and which were deleted. The file adds flows it did not
    have last time, and changes a demand that it has changed since.
    """
    ledger, records, network = parts.ledger, parts.records, scenario.network
    if replacing:
        _check_reload(replacing, network)
    stored = records.journal.load()
    under_way = sorted((j for j in stored.jobs if j.position.number >= 0), key=_start_of)
    moving = {name for job in under_way for name in job.changes if name not in job.let_go}
    in_file = {name: untagged(flow) for name, flow in scenario.flows.items()}
    edited = _edits(in_file, network, stored, moving)
    uprooted = {}
    for name, stance in stored.flows.items():
        if name in edited and not stance.installed:
            continue
        if name not in moving and _has_moved(stance.flow, network):
            # A host has moved, so the flow is dark until it is installed afresh.
            flow = _followed(edited.pop(name, stance).flow, network)
            given, ends = in_file.get(name, flow).path, _ends(flow, network)
            uprooted[name] = flow.on(given if given[:1] + given[-1:] == ends else ())
        else:
            _check_stance(stance, network)
            parts.runner.restore(name, stance)
    _check_loads(ledger, replacing.ledger if replacing else None)
    for drain in stored.drains.values():
        # A drain outlives its link or switch, in case that comes back into the file.
        links = tuple(network.link[e].key if e in network.link else e for e in drain.links)
        ledger.put_drain(drain.id, drain._replace(links=links))
    ledger.mark_saved()
    try:
        for name, flow in uprooted.items():
            log.warning("a host of %s has moved, so it gets a new path", name)
            edited = {name: Stance(flow, installed=False), **edited}
        edited |= _with_tags(edited, stored, network)
        # A flow with no path takes what is left by those that have one.
        for name in sorted(edited, key=lambda name: not edited[name].flow.path):
            if not (stance := edited[name]).installed:
                flow = stance.flow if name in uprooted else ledger.ranked(stance.flow)
                stance = edited[name] = Stance(_placed(flow, ledger, name in uprooted), False)
            ledger.admit(stance.flow)
            parts.runner.restore(name, stance)
        _check_circuits(ledger)
        for job in under_way:
            _resume(job, parts, now, strict=replacing is not None)
    except Refused as error:
        raise ScenarioError(f"does not fit the stored flows: {error}") from None
    queue = [job for job in stored.jobs if job.position.number < 0 and _requeue(job, parts, now)]
    if edited or stored.file_flows != in_file:
        records.journal.write(Batch(flows=edited, file_flows=list(in_file.values())))
    if dropped := sorted((stored.file_flows.keys() - scenario.flows.keys()) & ledger.flows.keys()):
        log.warning("%s left the file but stays in force until deleted over REST", listing(dropped))
    return queue


def _followed(flow: Flow, network: Network) -> Flow:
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


def _ends(flow: Flow, network: Network) -> tuple[str, str]:
    first, last = flow.terminals(network)
    return first.switch, last.switch


def _has_moved(flow: Flow, network: Network) -> bool:
    """Whether its rules no longer lead from one of its hosts to the other."""
    if flow.leg:
        return _followed(flow, network) != flow
    return network.hosts.keys() >= {flow.source, flow.target} and _ends(flow, network) != flow.ends


def _is_meant(flow: Flow, network: Network) -> bool:
    """Whether the file moves its hosts, and does not merely get them other assigned ports."""
    ends = ((end, network.hosts.get(end.host)) for end in flow.terminals(network))
    return all(
        host.port_given or host.port == end.port or host.switch != end.switch
        for end, host in ends
        if host
    )


def _with_tags(edited: Mapping[str, Stance], stored: Stored, network: Network) -> dict[str, Stance]:
    """The circuits among them, with their stored tags or new ones."""
    others = [stance.flow for stance in (*stored.flows.values(), *edited.values())]
    others = [flow for flow in others if not flow.leg or flow.leg.tag]
    legs = [stance.flow for stance in edited.values() if stance.flow.leg]
    with within("circuits"):
        return {
            leg.name: edited[leg.name]._replace(flow=leg) for leg in tagged(legs, others, network)
        }


def _check_circuits(ledger: Ledger) -> None:
    try:
        check_apart(ledger.flows, ledger.network)
    except ScenarioError as error:
        raise Refused(error.problem) from None


def _placed(flow: Flow, ledger: Ledger, may_stray: bool) -> Flow:
    """On its own path, or on the best with room if it has none or may leave a full one."""
    network, (links, switches) = ledger.network, ledger.drained_elements()
    if flow.twin in ledger.flows:
        return flow.on(ledger.flows[flow.twin].path[::-1])
    arcs = (arc for path in flow.with_twin(flow.path).values() for arc in pairwise(path))
    if flow.path and not (
        may_stray and any(ledger.load[arc] + flow.demand > network.capacity[arc] for arc in arcs)
    ):
        return flow
    traffic, ends = ledger.traffic({}, network.arcs_of(links, switches)), _ends(flow, network)
    if path := path_for(traffic, flow, ends):
        return flow.on(path)
    raise Refused(
        f"{quote(flow.name)} must now run from {ends[0]} to {ends[1]}, with "
        f"{rate_text(flow.demand)}, and {why_no_path(traffic, flow, ends)}. "
        "Make room, or delete it first"
    )


def _start_of(job: Job) -> float:
    return job.started or 0


def _check_loads(ledger: Ledger, before: Ledger | None) -> None:
    """Stored flows are on the switches whether they fit or not. Only a reload can be refused."""
    for arc, load in ledger.load.items():
        if load > (capacity := ledger.network.capacity[arc]):
            names = listing(map(quote, sorted(ledger.crossing([arc], ()))))
            words = f"{arc_text(arc)} carries {rate_text(load)} of {rate_text(capacity)}"
            if before and capacity < before.network.capacity.get(arc, 0):
                problem = f"does not fit the stored flows: {names} does not fit, as {words}"
                raise ScenarioError(f"{problem}. Move a flow first, or keep the capacity")
            log.warning("the link %s, with %s. Move a flow off it", words, names)


def _check_reload(running: Launcher, network: Network) -> None:
    """Refuse a file that renumbers a switch or port under live traffic."""
    ledger, old = running.ledger, running.ledger.network
    changes = (c for run in running.runner.runs.values() for c in run.course.changes.values())
    installed = (flow for name, flow in ledger.flows.items() if name not in ledger.pending)
    for flow in (*installed, *(flow for change in changes for flow in change if flow)):
        follows = _has_moved(flow, network) and flow.name not in running.runner.holder
        if follows and _is_meant(flow, network):
            continue
        _check_flow(flow, network)
        switches, arcs = old.switches_on(flow.path), old.arcs_on(flow.path)
        dpids = (s for s in switches if old.switches[s].dpid != network.switches[s].dpid)
        ports = (old.link[arc] for arc in arcs if old.port[arc] != network.port[arc])
        changed = [f"the dpid of {s}" for s in dpids] + [f"a port of {link}" for link in ports]
        host = network.hosts.get(flow.target)
        if host and old.hosts[flow.target].port != host.port and not host.port_given:
            changed.append(f"the assigned port of {flow.target}")
        if changed:
            raise ScenarioError(
                f"changes {changed[0]}, which the flow {quote(flow.name)} is using. "
                "State the present number in the file, or drain it first"
            )


def _edits(
    in_file: Mapping[str, Flow], network: Network, stored: Stored, moving: set[str]
) -> dict[str, Stance]:
    found = {}
    for name, flow in in_file.items():
        live, seen = stored.flows.get(name), stored.file_flows.get(name)
        flow = as_stored(flow, live.flow if live else seen, network)
        place = ("circuits", flow.leg.circuit) if flow.leg else ("flows", name)
        # The file's path counts only for as long as the flow is not on the switches.
        seen = seen and _followed(seen, network)
        if seen and flow == (seen if live and not live.installed else seen.on(flow.path)):
            continue
        if name in moving:
            cure = "Try again when that has ended"
            raise ScenarioError(f"is changed while a reroute is moving it. {cure}", place)
        pair = [stored.flows.get(own) for own in flow.with_twin(())]
        if live is None and any(pair):
            raise ScenarioError(f"the name {quote(flow.twin)} is taken. Rename one", place)
        same = live is not None and _followed(live.flow, network).same_traffic(flow)
        if live is None or not any(stance and stance.installed for stance in pair):
            if live and bool(live.flow.leg) != bool(flow.leg):
                raise ScenarioError(_DIFFERS, place)
            found[name] = Stance(flow, installed=False)
        elif not same:
            raise ScenarioError(_DIFFERS, place)
        elif broken := flow.path_rules.broken_by(live.flow.path, network):
            raise ScenarioError(
                f"its present path {broken}. Reroute it first, or give it the rule over REST", place
            )
        else:
            changed = replace(live.flow, demand=flow.demand, path_rules=flow.path_rules)
            found[name] = live._replace(flow=changed)
    return found


def _check_stance(stance: Stance, network: Network) -> None:
    _check_flow(stance.flow, network, stance.loose)


def _check_flow(flow: Flow, network: Network, loose: tuple[Arc, ...] = ()) -> None:
    try:
        for path in (flow.path, *((arc[0], *network.hops(arc)) for arc in loose)):
            if check_path(path, network) != path:
                raise ScenarioError("one of its parallel links is now listed first")
        check_ends(flow, network, "")
    except ScenarioError as error:
        what = error.problem.partition(". ")[0]
        raise ScenarioError(
            f"does not fit the stored flow {quote(flow.name)}: {what}. "
            "Put that back in the file, and move or delete the flow before removing it"
        ) from None


def _resume(job: Job, parts: Launcher, now: float, strict: bool) -> None:
    ledger, runner = parts.ledger, parts.runner
    for name, (before, after) in job.changes.items():
        if after and name not in job.let_go:
            _check_flow(after, ledger.network)
            if not before and name not in ledger.flows:
                # Format 1 did not store a flow while it was being added.
                ledger.admit(after)
                runner.add_flow(Stance(after, installed=False))
                job = replace(job, adds_flow=True)
    for path in job.plan.detours.values() if job.plan else ():
        check_path(path, ledger.network)
    parts.records.adopt(job)
    if job.adds_flow:
        parts.records.update(job.id, now, adds_flow=True)
    assert job.plan is not None
    changes = {name: change for name, change in job.changes.items() if name not in job.let_go}
    course = Course(ledger, changes, job.plan.rounds)
    overload, last = job.request.options.overload, job.position.number if job.abort else None
    try:
        reserve = verified_reserve(changes, job.plan.rounds, ledger, overload, last)
        runner.begin(job, course, reserve, now)
    except UnsafeSchedule as error:
        if strict:
            raise ScenarioError(
                f"makes the unfinished reroute {job.id} unsafe ({error}). "
                "Change the file once that has ended"
            ) from None
        run = runner.begin(job, course, {}, now)
        runner.let_go(run, run.course.changes, f"it is no longer safe: {error}", now)


def _requeue(job: Job, parts: Launcher, now: float) -> bool:
    """Take back the start of a job that has sent nothing. False if it is not to be queued."""
    records = parts.records
    records.adopt(job)
    if job.adds_flow and (name := job.request.names[0]) in parts.ledger.pending:
        parts.runner.withdraw(name)
    if job.abort or job.let_go or job.request.is_own:
        reason = job.abort or job.note or "the controller was restarted"
        records.update(job.id, now, state="failed", reason=reason)
        return False
    if job.state != "queued" or job.reason:
        blank: dict[str, object] = {
            "plan": None,
            "changes": {},
            "started": None,
            "adds_flow": False,
        }
        records.update(job.id, now, state="queued", reason="", **blank)
    return True
