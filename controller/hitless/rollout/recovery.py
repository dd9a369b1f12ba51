"""Rebuilding the state from the journal and the scenario file, at start-up and on reload."""

import logging
from dataclasses import replace
from itertools import pairwise

from hitless.formats.flow import check_path
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Network, link_text
from hitless.model.scenario import Scenario
from hitless.rollout.execution import Execution, rule_of
from hitless.rollout.jobs import Job
from hitless.rollout.journal import Journal, Stored
from hitless.rollout.state import State

log = logging.getLogger("hitless")


def recover(state: State, scenario: Scenario, journal: Journal, now: float) -> list[Job]:
    """Fill an empty state and return the queue. If the file clashes, raise and write nothing.

    The journal decides where flows are and which were deleted. The file adds flows it did not
    have last time, and changes a demand that it has changed since.
    """
    stored, network = journal.load(), scenario.network
    ledger = state.ledger
    under_way = sorted(
        (j for j in stored.jobs if j.position.number >= 0), key=lambda j: j.started or 0
    )
    edited = _edits(scenario, stored, {name for job in under_way for name in job.changes})
    try:
        for name, flow in (stored.flows | edited).items():
            _check_flow(flow, network)
            ledger.admit(flow)
            ledger.put(name, flow)
            if name in stored.pending or name not in stored.flows:
                ledger.pending[name] = now
                state.tables.spared.add(rule_of(flow))
            else:
                state.want(flow)
        for job in under_way:
            _resume(job, state, now)
    except Refused as error:
        raise ScenarioError(f"does not fit the stored flows: {error}") from None
    for drain in stored.drains.values():
        # A drain outlives its link or switch, in case that comes back into the file.
        links = tuple(network.link[e].ends if e in network.link else e for e in drain.links)
        ledger.drains[drain.id] = drain._replace(links=links)
    if edited or stored.file_flows != scenario.flows:
        with journal.transaction():
            for name, flow in edited.items():
                journal.put_flow(flow, installed=name not in ledger.pending)
            journal.put_file_flows(list(scenario.flows.values()))
    if dropped := sorted((stored.file_flows.keys() - scenario.flows.keys()) & ledger.flows.keys()):
        log.warning("%s left the file but stays in force until deleted over REST", listing(dropped))
    return [job for job in stored.jobs if job.position.number < 0]


def check_reload(state: State, network: Network) -> None:
    """Refuse a file that renumbers a switch or port under live traffic."""
    old = state.network
    under_way = (f for e in state.executions.values() for c in e.job.changes.values() for f in c)
    for flow in (*state.ledger.flows.values(), *filter(None, under_way)):
        if flow.name in state.ledger.pending and flow.name not in state.holder:
            continue
        _check_flow(flow, network)
        changed = [
            *(
                f"the dpid of {s}"
                for s in flow.path
                if old.switches[s].dpid != network.switches[s].dpid
            ),
            *(
                f"a port of {link_text(a)}"
                for a in pairwise(flow.path)
                if old.port[a] != network.port[a]
            ),
        ]
        if old.hosts[flow.target].port != network.hosts[flow.target].port:
            changed.append(f"the port of {flow.target}")
        if changed:
            raise ScenarioError(
                f"changes {changed[0]}, which the flow {quote(flow.name)} is using. "
                "State the present number in the file, or drain it first"
            )


def _edits(scenario: Scenario, stored: Stored, moving: set[str]) -> dict[str, Flow]:
    found = {}
    for name, flow in scenario.flows.items():
        live, seen = stored.flows.get(name), stored.file_flows.get(name)
        # The file's path counts only for as long as the flow is not on the switches.
        if seen and flow == (seen if name in stored.pending else seen.on(flow.path)):
            continue
        if name in moving:
            cure = "Try again when that has ended"
            raise ScenarioError(f"is changed while a reroute is moving it. {cure}", ("flows", name))
        if live is None or name in stored.pending:
            found[name] = flow
        elif live.same_traffic(flow):
            found[name] = replace(live, demand=flow.demand)
        else:
            raise ScenarioError(
                "its hosts or match differ from those of the stored flow. "
                "Delete that flow over REST first, or give this one a new name",
                ("flows", name),
            )
    return found


def _check_flow(flow: Flow, network: Network) -> None:
    try:
        check_path(flow.path, network)
        for host, switch in ((flow.source, flow.path[0]), (flow.target, flow.path[-1])):
            if host not in network.hosts or network.hosts[host].switch != switch:
                raise ScenarioError(f"no host {quote(host)} on {quote(switch)}")
    except ScenarioError as error:
        what = error.problem.partition(". ")[0]
        raise ScenarioError(
            f"does not fit the stored flow {quote(flow.name)}: {what}. "
            "Put that back in the file, and move or delete the flow before removing it"
        ) from None


def _resume(job: Job, state: State, now: float) -> None:
    for name, (before, after) in job.changes.items():
        if after:
            _check_flow(after, state.network)
            if not before and name not in state.ledger.flows:
                state.ledger.admit(after)
    try:
        execution = Execution(job, state.ledger, state.tables, state.settings.settle)
    except UnsafeSchedule as error:
        raise ScenarioError(
            f"makes the unfinished reroute {job.id} unsafe ({error}). "
            "Change the file once that has ended"
        ) from None
    state.begin(execution, now)
