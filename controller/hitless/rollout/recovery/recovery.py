"""Rebuilding the state from the journal and the scenario file, at start-up and on reload."""

import logging
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from hitless.formats.path import check_path
from hitless.model.apart import partners_among
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule, listing, quote
from hitless.model.flow import Flow, untagged
from hitless.model.network import Network
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.execute.runner import Runner
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.history import Happening, of_file, service_names
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Change, Job
from hitless.rollout.intent.services import Service
from hitless.rollout.intent.windows import Window
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.plan import admission
from hitless.rollout.records import Batch, Records, Stored
from hitless.rollout.recovery.file_changes import (
    check_flow,
    edits,
    ends_of,
    followed,
    has_moved,
    placed,
    placed_together,
    renamed,
    with_tags,
)
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import Placement

log = logging.getLogger("hitless")


class Recovered(NamedTuple):
    to_save: Batch | None
    queue: list[Job]
    former_dpids: set[int]
    """The switches that have left the file, and may still hold our rules."""


class Recovery:
    """It fills an empty engine, once.

    The journal decides where flows are and which were deleted. The file adds flows it did not have
    last time, and changes the demands and path constraints that it has changed since.
    """

    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        records: Records,
        runner: Runner,
        protector: Protector,
        now: float,
    ) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._runner, self._placements, self._protector = runner, runner.placements, protector
        self._network, self._now = ledger.network, now

    def recover(self, scenario: Scenario, stored: Stored, before: Network | None) -> Recovered:
        """Raises ScenarioError if the file clashes. On a reload, `before` is the last network."""
        ledger, network = self._ledger, self._network
        if network.has_names:
            stored = stored._replace(
                flows={n: renamed(s, network) for n, s in stored.flows.items()}
            )
        under_way = sorted((j for j in stored.jobs if j.position.has_begun), key=_start_of)
        moving = {name for job in under_way for name in job.changes if name not in job.released}
        in_file = {name: untagged(flow) for name, flow in scenario.flows.items()}
        edited = edits(in_file, network, stored, moving)
        for key, leftover in stored.leftovers.items():
            ledger.leftovers.put(key, leftover)
        uprooted = self._restore_flows(stored, in_file, edited, moving)
        self._restore_the_rest(stored)
        _check_loads(ledger, before)
        try:
            edited = self._admit(edited, uprooted, stored)
            for job in under_way:
                self._resume(job, strict=before is not None)
            admission.check_apart({}, ledger)
        except Refused as error:
            raise ScenarioError(f"does not fit the stored flows: {error}") from None
        waiting = (job for job in stored.jobs if not job.position.has_begun)
        queue = [job for job in waiting if self._requeue(job, edited.keys())]
        dropped = (stored.file_flows.keys() - scenario.flows.keys()) & ledger.flows.keys()
        if names := listing(service_names(ledger.flows[name] for name in sorted(dropped))):
            log.warning("%s left the file but stays in force until deleted over REST", names)
        switches = _switches_to_keep(stored, network)
        former = switches.keys() - {switch.dpid for switch in network.switches.values()}
        return Recovered(self._to_save(stored, in_file, edited, switches), queue, former)

    def _restore_flows(
        self,
        stored: Stored,
        in_file: Mapping[str, Flow],
        edited: dict[str, Placement],
        moving: set[str],
    ) -> dict[str, Flow]:
        """Returns those whose host has moved. They are down until they are installed afresh."""
        network, uprooted = self._network, {}
        for name, placement in stored.flows.items():
            if name in edited and not placement.installed:
                continue
            if name not in moving and has_moved(placement.flow, network):
                flow = followed(edited.pop(name, placement).flow, network)
                given, ends = in_file.get(name, flow).path, ends_of(flow, network)
                uprooted[name] = flow.on(given if given[:1] + given[-1:] == ends else ())
            else:
                check_flow(placement.flow, network, placement.unconfirmed)
                self._placements.restore(placement, _service_of(placement, stored))
        return uprooted

    def _restore_the_rest(self, stored: Stored) -> None:
        """A drain outlives its link or switch, in case that comes back into the file."""
        ledger, exclusions = self._ledger, self._ledger.exclusions
        for drain in stored.drains.values():
            exclusions.put_drain(drain.renamed(self._network))
        windows = []
        for window in stored.windows.values():
            window = window._replace(elements=window.elements.renamed(self._network))
            if own := exclusions.drains.get(window.drain):
                windows.append(window := _folded(window, own))
            exclusions.put_window(window)
        ledger.borrowed_ids.restore(stored.borrowed_ids, self._observed)
        self._protector.restore(stored.bypasses.values(), self._now)
        ledger.mark_saved()
        for window in windows:
            exclusions.lift(window.drain)
            exclusions.put_window(window)

    def _admit(
        self, edited: dict[str, Placement], uprooted: Mapping[str, Flow], stored: Stored
    ) -> dict[str, Placement]:
        """Put the file's changes in force, as a `PUT` would. Returns them with their paths."""
        ledger, constraints = self._ledger, Constraints(self._ledger, self._observed, self._now)
        for name, flow in uprooted.items():
            if name == flow.service:
                log.warning("a host of %s has moved, so it gets a new path", name)
            if flow.leg:
                # The old port may go to another customer, while its switch still adds the old tag.
                ledger.leftovers.retire(stored.flows.pop(name).flow, (), self._observed)
            edited = {name: Placement(untagged(flow), installed=False), **edited}
        edited |= with_tags(edited, stored, ledger)
        bound = partners_among({name: own.flow for name, own in edited.items()})
        # A flow with no path takes what is left by those that have one.
        for name in sorted(edited, key=lambda name: not edited[name].flow.path):
            if name in bound and not edited[name].flow.path:
                edited |= placed_together(name, {n: edited[n] for n in bound}, ledger, constraints)
            if not (placement := edited[name]).installed:
                flow = placement.flow if name in uprooted else ledger.ranked(placement.flow)
                flow = placed(flow, ledger, constraints, may_stray=name in uprooted)
                placement = edited[name] = Placement(flow, installed=False)
            admission.check_mtu(placement.flow, ledger, self._observed.mtus)
            admission.admit(placement.flow, ledger)
            admission.check_sharing([placement.flow], ledger, {})
            service = Service.of(placement.flow)
            if placement.installed:
                service = service.at_home(ledger.services[name].home)
            self._placements.restore(placement, service)
        return edited

    def _to_save(
        self,
        stored: Stored,
        in_file: Mapping[str, Flow],
        edited: Mapping[str, Placement],
        switches: Mapping[int, str],
    ) -> Batch | None:
        ledger, drains = self._ledger, self._ledger.exclusions.drains
        services = {s.name: s for s in ledger.services if s != stored.services.get(s.name)}
        as_stored = (stored.file_flows, stored.drains, stored.switches) == (
            in_file,
            drains,
            switches,
        )
        if as_stored and not (edited or services):
            return None
        events = (self._records.history.stamped(e, self._now) for e in _file_events(edited, stored))
        return Batch(
            flows=edited,
            drains=dict(drains),
            file_flows=list(in_file.values()) if stored.file_flows != in_file else None,
            leftovers=ledger.leftovers.unsaved,
            switches={**dict.fromkeys(stored.switches), **switches},
            services=services,
            events={event.id: event for event in events},
        )

    def _resume(self, job: Job, strict: bool) -> None:
        ledger, runner, now = self._ledger, self._runner, self._now
        for name, (before, after) in job.changes.items():
            if after and name not in job.released:
                check_flow(after, ledger.network)
                if not before and name not in ledger.flows:
                    # Format 1 did not store a flow while it was being added.
                    admission.admit(after, ledger)
                    self._placements.add(Placement(after, installed=False), Service.of(after))
                    job = replace(job, adds_flow=True)
        for path in chain(*job.plan.temporary_paths.values()) if job.plan else ():
            check_path(path, ledger.network)
        self._records.adopt(job)
        if job.adds_flow:
            self._records.update(job.id, now, adds_flow=True)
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

    def _requeue(self, job: Job, edited: Set[str]) -> bool:
        """Take back the start of a job that has sent nothing. False if it is not to be queued.

        A flow that it was adding stays if it is among those that the file has `edited` since.
        """
        records, now = self._records, self._now
        records.adopt(job)
        added = self._ledger.pending.keys() & job.request.names if job.adds_flow else set()
        for name in added - edited:
            if not moves_an_end(self._ledger.flows[name], job.changes[name].after):
                self._placements.withdraw(name, has_rules=False)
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
                "note": "",
                "stranded": (),
            }
            records.update(job.id, now, state="queued", reason="", **blank)
        return True


def _folded(window: Window, drain: Drain) -> Window:
    """Up to format 5, a window had a drain of its own, which was lifted once it had been tested."""
    state = "testing" if window.state == "returning" else window.state
    return window._replace(state=state, elements=window.elements.with_moved(drain.moved))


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


def _start_of(job: Job) -> float:
    return job.started or 0


def _check_loads(ledger: Ledger, before: Network | None) -> None:
    """Stored flows are on the switches whether they fit or not. Only a reload can be refused."""
    for arc, load in ledger.load.items():
        if load > (capacity := ledger.network.capacity[arc]):
            flows = (ledger.flows[name] for name in sorted(ledger.crossing([arc], ())))
            names = listing(map(quote, service_names(flows)))
            way = ledger.network.arc_text(arc)
            words = f"{way} carries {rate_text(load)} of {rate_text(capacity)}"
            if before and capacity < before.capacity.get(arc, 0):
                problem = f"does not fit the stored flows: {names} does not fit, as {words}"
                raise ScenarioError(f"{problem}. Move a flow first, or keep the capacity")
            log.warning("the link %s, with %s. Move a flow off it", words, names)
