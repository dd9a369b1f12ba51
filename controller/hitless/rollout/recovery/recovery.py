"""Rebuilding the state from the journal and the scenario file, at start-up and on reload."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from hitless.formats.circuit import check_apart
from hitless.formats.path import check_path
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule, listing, quote
from hitless.model.flow import untagged
from hitless.model.network import Network
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text
from hitless.rollout.control.launch import Launcher
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.history import Happening, of_file
from hitless.rollout.intent.jobs import Change, Job
from hitless.rollout.intent.services import Service
from hitless.rollout.records import Batch, Stored
from hitless.rollout.recovery.file_changes import (
    check_flow,
    check_reload,
    edits,
    ends_of,
    followed,
    has_moved,
    placed,
    renamed,
    with_tags,
)
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

log = logging.getLogger("hitless")


class Recovered(NamedTuple):
    to_save: Batch | None
    queue: list[Job]
    former_dpids: set[int]
    """The switches that have left the file, and may still hold our rules."""


def recover(
    parts: Launcher, scenario: Scenario, stored: Stored, now: float, replacing: Launcher | None
) -> Recovered:
    """Fill an empty engine. If the file clashes, raise.

    The journal decides where flows are and which were deleted. The file adds flows it did not
    have last time, and changes the demands and path constraints that it has changed since.
    """
    ledger, network = parts.ledger, scenario.network
    if replacing:
        check_reload(replacing, network)
    if network.has_names:
        stored = stored._replace(flows={n: renamed(s, network) for n, s in stored.flows.items()})
    under_way = sorted((j for j in stored.jobs if j.position.number >= 0), key=_start_of)
    moving = {name for job in under_way for name in job.changes if name not in job.released}
    in_file = {name: untagged(flow) for name, flow in scenario.flows.items()}
    edited = edits(in_file, network, stored, moving)
    uprooted = {}
    for name, placement in stored.flows.items():
        if name in edited and not placement.installed:
            continue
        if name not in moving and has_moved(placement.flow, network):
            # A host has moved, so the flow is dark until it is installed afresh.
            flow = followed(edited.pop(name, placement).flow, network)
            given, ends = in_file.get(name, flow).path, ends_of(flow, network)
            uprooted[name] = flow.on(given if given[:1] + given[-1:] == ends else ())
        else:
            check_flow(placement.flow, network, placement.unconfirmed)
            parts.placements.restore(placement, _service_of(placement, stored))
    _check_loads(ledger, replacing.ledger if replacing else None)
    # A drain outlives its link or switch, in case that comes back into the file.
    drains = {name: drain.renamed(network) for name, drain in stored.drains.items()}
    for drain in drains.values():
        ledger.drains.put_in_force(drain)
    for window in stored.windows.values():
        ledger.windows.put(window._replace(elements=window.elements.renamed(network)))
    for key, leftover in stored.leftovers.items():
        ledger.leftovers.put(key, leftover)
    parts.protector.restore(stored.bypasses.values(), now)
    ledger.mark_saved()
    try:
        for name, flow in uprooted.items():
            log.warning("a host of %s has moved, so it gets a new path", name)
            if flow.leg:
                # The old port may go to another customer, while its switch still adds the old tag.
                ledger.leftovers.retire(stored.flows.pop(name).flow, (), parts.observed)
            edited = {name: Placement(untagged(flow), installed=False), **edited}
        edited |= with_tags(edited, stored, ledger)
        # A flow with no path takes what is left by those that have one.
        for name in sorted(edited, key=lambda name: not edited[name].flow.path):
            if not (placement := edited[name]).installed:
                flow = placement.flow if name in uprooted else ledger.ranked(placement.flow)
                placement = edited[name] = Placement(placed(flow, ledger, name in uprooted), False)
            ledger.admit(placement.flow)
            service = Service.of(placement.flow)
            if placement.installed:
                service = service.at_home(ledger.services[name].home)
            parts.placements.restore(placement, service)
        _check_circuits(ledger)
        for job in under_way:
            _resume(job, parts, now, strict=replacing is not None)
    except Refused as error:
        raise ScenarioError(f"does not fit the stored flows: {error}") from None
    queue = [job for job in stored.jobs if job.position.number < 0 and _requeue(job, parts, now)]
    switches, to_save = _switches_to_keep(stored, network), None
    services = {s.name: s for s in ledger.services if s != stored.services.get(s.name)}
    as_stored = (stored.file_flows, stored.drains, stored.switches) == (in_file, drains, switches)
    if edited or services or not as_stored:
        file_flows = list(in_file.values()) if stored.file_flows != in_file else None
        changed = dict.fromkeys(stored.switches) | switches
        to_save = Batch((), edited, drains, file_flows, ledger.leftovers.unsaved, changed, services)
        events = (parts.records.history.stamped(what, now) for what in _file_events(edited, stored))
        to_save = to_save._replace(events={event.id: event for event in events})
    if dropped := sorted((stored.file_flows.keys() - scenario.flows.keys()) & ledger.flows.keys()):
        log.warning("%s left the file but stays in force until deleted over REST", listing(dropped))
    return Recovered(to_save, queue, switches.keys() - {s.dpid for s in network.switches.values()})


def _file_events(edited: Mapping[str, Placement], stored: Stored) -> Iterator[Happening]:
    """One event for all the flows that the file adds, and one for all that it changes."""
    flows = [own.flow for own in edited.values() if not (own.flow.leg and own.flow.leg.back)]
    changes = {
        f.name: Change(stored.flows[f.name].flow if f.name in stored.flows else None, f)
        for f in flows
    }
    for is_new in (True, False):
        if own := {
            name: change for name, change in changes.items() if (not change.before) == is_new
        }:
            yield of_file(own)


def _service_of(placement: Placement, stored: Stored) -> Service:
    """An older state has no homes. There it is the present path, or the one before a drain."""
    present = Service.of(placement.flow)
    if service := stored.services.get(present.name):
        return service
    for drain in reversed(stored.drains.values()):
        before, after = drain.moved.get(present.name, ((), ()))
        if after == present.home:
            present = present.at_home(before)
    return present


def _switches_to_keep(stored: Stored, network: Network) -> dict[int, str]:
    """The file's switches, and those that have left it.

    A name that merely has another dpid is not one that has left. That may be a typing mistake,
    and the real switch may be carrying traffic.
    """
    former = {d: name for d, name in stored.switches.items() if name not in network.switches}
    return former | {switch.dpid: name for name, switch in network.switches.items()}


def _check_circuits(ledger: Ledger) -> None:
    try:
        check_apart(ledger.flows, ledger.network)
    except ScenarioError as error:
        raise Refused(error.problem) from None


def _start_of(job: Job) -> float:
    return job.started or 0


def _check_loads(ledger: Ledger, before: Ledger | None) -> None:
    """Stored flows are on the switches whether they fit or not. Only a reload can be refused."""
    for arc, load in ledger.load.items():
        if load > (capacity := ledger.network.capacity[arc]):
            names = listing(map(quote, sorted(ledger.crossing([arc], ()))))
            way = ledger.network.arc_text(arc)
            words = f"{way} carries {rate_text(load)} of {rate_text(capacity)}"
            if before and capacity < before.network.capacity.get(arc, 0):
                problem = f"does not fit the stored flows: {names} does not fit, as {words}"
                raise ScenarioError(f"{problem}. Move a flow first, or keep the capacity")
            log.warning("the link %s, with %s. Move a flow off it", words, names)


def _resume(job: Job, parts: Launcher, now: float, strict: bool) -> None:
    ledger, runner = parts.ledger, parts.runner
    for name, (before, after) in job.changes.items():
        if after and name not in job.released:
            check_flow(after, ledger.network)
            if not before and name not in ledger.flows:
                # Format 1 did not store a flow while it was being added.
                ledger.admit(after)
                parts.placements.add(Placement(after, installed=False), Service.of(after))
                job = replace(job, adds_flow=True)
    for path in job.plan.detours.values() if job.plan else ():
        check_path(path, ledger.network)
    parts.records.adopt(job)
    if job.adds_flow:
        parts.records.update(job.id, now, adds_flow=True)
    assert job.plan is not None
    changes = {name: change for name, change in job.changes.items() if name not in job.released}
    schedule = CompiledSchedule(ledger, changes, job.plan.rounds)
    overload, last = job.request.options.overload, job.position.number if job.abort else None
    try:
        reserve = verified_reserve(changes, job.plan.rounds, ledger, overload, last)
        runner.begin(job, schedule, reserve, now)
    except UnsafeSchedule as error:
        if strict:
            raise ScenarioError(
                f"makes the unfinished reroute {job.id} unsafe ({error}). "
                "Change the file once that has ended"
            ) from None
        run = runner.begin(job, schedule, {}, now)
        runner.release_flows(run, run.schedule.changes, f"it is no longer safe: {error}", now)


def _requeue(job: Job, parts: Launcher, now: float) -> bool:
    """Take back the start of a job that has sent nothing. False if it is not to be queued."""
    records = parts.records
    records.adopt(job)
    for name in parts.ledger.pending.keys() & job.request.names if job.adds_flow else ():
        if not moves_an_end(parts.ledger.flows[name], job.changes[name].after):
            parts.placements.withdraw(name, has_rules=False)
    if job.abort or job.released or job.request.is_own:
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
