"""From a proposal to a job that is ready to run. The verifier passes every schedule here."""

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from hitless.model.network import Arc
from hitless.planning.paths.drains import Proposal
from hitless.rollout.execute.new_ends import edge_updates, has_new_ends
from hitless.rollout.execute.safety import verified_reserve
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.intent.jobs import Change, Request
from hitless.rollout.plan.admission import flows_to_put
from hitless.rollout.state.ledger import Ledger


class Prepared(NamedTuple):
    """A proposal that has been verified against a ledger, and made ready to run."""

    proposal: Proposal
    changes: Mapping[str, Change]
    schedule: CompiledSchedule
    reserve: dict[Arc, int]


def prepare(
    request: Request, ledger: Ledger, proposal: Proposal, exposed: Set[str] | None = None
) -> Prepared:
    """It changes nothing, so given a draft it may run on another thread. Raises UnsafeSchedule."""
    flows, rounds = ledger.flows, proposal.plan.rounds
    put, changes = flows_to_put(request, ledger), {}
    held = ledger.together([*proposal.plan.detours, *proposal.paths, *request.bystanders])
    paths = {name: flows[name].path for name in held if name in flows} | dict(proposal.paths)
    for name, path in paths.items() if proposal.plan.has_schedule else ():
        flow = put.get(name) or flows[name]
        before = None if name in ledger.pending else flows.get(name)
        if before or path:
            changes[name] = Change(before, flow.on(path) if path else None)
    if edges := [
        u for c in changes.values() if has_new_ends(c) for u in edge_updates(c, ledger.network)
    ]:
        rounds = [*rounds, edges]
        plan = replace(proposal.plan, rounds=rounds, lower_bound=len(rounds))
        proposal = proposal._replace(plan=plan)
    reserve = verified_reserve(changes, rounds, ledger, request.options.overload)
    return Prepared(proposal, changes, CompiledSchedule(ledger, changes, rounds, exposed), reserve)
