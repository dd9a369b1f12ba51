"""What to tell operators about flows, switches, links and readiness: only what has been shown."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Literal, NamedTuple, TypeVar

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Link, Path
from hitless.model.units import percent
from hitless.rollout.control.protection.report import Protection, Report
from hitless.rollout.engine import Engine
from hitless.rollout.execute.progress import progress_of
from hitless.rollout.execute.run import Run
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.rules.entries import DROP, Meter, NextHop, Rule, action_in, label_in
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.rules.probes import is_control

FlowState = Literal["pending", "installed", "moving", "down"]
LinkState = Literal["up", "down", "miswired", "silent", "unknown"]

_Figure = TypeVar("_Figure", int, float)
_WORSE = "installed", "moving", "pending", "down"


class FlowStatus(NamedTuple):
    flow: Flow
    """On the path that the switches have confirmed, unless it is pending."""
    state: FlowState
    reason: str | None = None
    measured: int | None = None
    home: Path = ()
    protection: Protection | None = None
    delivered: int | None = None
    loss: float | None = None
    policed: bool | None = None
    """Whether its switch has shown its meter. None if it does not ask for one."""


def accepted_flows(engine: Engine) -> dict[str, Flow]:
    """Those in force, and the new ones whose requests are still queued."""
    requests = (job.request for job in engine.queue.jobs if not job.request.keeps_demand)
    puts = (flow for request in requests for flow in request.flows)
    flows = engine.ledger.flows
    queued = {flow.name: flow for flow in puts if flow.name not in flows}
    return flows | queued if queued else flows


def flows(engine: Engine, names: Iterable[str], now: float) -> list[FlowStatus]:
    accepted, lifeless = accepted_flows(engine), engine.observed.lifeless(now)
    report, found = Report(engine.protector, engine.ledger, engine.observed), []
    for name in filter(accepted.__contains__, names):
        flow, state, reason, *_ = _flow_status(engine, accepted[name], lifeless, report, now)
        service = engine.ledger.services.get(name)
        home = service.paths(service.home)[name] if service else flow.path
        measured, protection = engine.rates.measured(name, now), report.of(flow, state != "pending")
        own = FlowStatus(flow, state, reason, measured, home, protection)
        found.append(own if state == "pending" else _with_counts(engine, own, now))
    return found


def _with_counts(engine: Engine, status: FlowStatus, now: float) -> FlowStatus:
    """A flow that is delivered may still lose packets, or go unpoliced."""
    flow, notes, policed = status.flow, [status.reason], None
    loss = engine.counters.loss.share(flow.name, now)
    if loss and status.state != "down":
        arc = engine.counters.loss.losing_arc(flow)
        where = f" on the link {engine.ledger.network.link[arc]}" if arc else ""
        notes.append(f"it loses {percent(loss)} of its packets{where}")
    if why := engine.observed.mtus.too_small_for(flow):
        notes.append(f"it loses its largest packets, as {why}")
    if engine.policing.is_asked_for(flow):
        why = engine.policing.why_unpoliced(flow)
        notes.append(why and f"it is not policed, as {why}")
        policed = why is None
    reason, delivered = "; ".join(filter(None, notes)), engine.rates.delivered(flow.name, now)
    return status._replace(reason=reason or None, delivered=delivered, loss=loss, policed=policed)


def circuit(there: FlowStatus, back: FlowStatus) -> FlowStatus:
    """A circuit is as badly off as its worse direction, and as busy as its busier."""
    worse = max(there, back, key=lambda s: (_WORSE.index(s.state), s.loss or 0, bool(s.reason)))
    if worse.state == "installed" and there.flow.path != back.flow.path[::-1]:
        worse = worse._replace(state="moving", reason="its two directions are on different links")
    protection = there.protection
    if protection and back.protection:
        protection = protection.with_other(back.protection)
    return worse._replace(
        flow=there.flow,
        measured=_larger(there.measured, back.measured),
        delivered=_larger(there.delivered, back.delivered),
        loss=_larger(there.loss, back.loss),
        policed=there.policed and back.policed,
        protection=protection,
    )


def _larger(one: _Figure | None, other: _Figure | None) -> _Figure | None:
    return max((figure for figure in (one, other) if figure is not None), default=None)


def _flow_status(
    engine: Engine, flow: Flow, lifeless: dict[str, str], report: Report, now: float
) -> FlowStatus:
    observed, run = engine.observed, engine.placements.holder.get(flow.name)
    if (placement := engine.ledger.placement(flow.name)) is None:
        return FlowStatus(flow, "pending", "its request is queued")
    if run:
        here = progress_of(run, flow.name, observed)
        if not here.path or (not placement.installed and not here.certain):
            state: FlowState = "moving" if placement.installed else "pending"
            return FlowStatus(
                flow, state, engine.records.trouble or engine.records.live[run.id].reason or None
            )
        change = run.schedule.changes[flow.name]
        flow = (change.before or change.flow).on(here.path)
    elif not placement.installed:
        return FlowStatus(flow, "pending", engine.installer.obstacle(placement, flow.path, now))
    why = observed.blockage(flow, flow.path) or _switch_fault(engine, flow, lifeless)
    failed = [arc for arc in pairwise(flow.path) if arc in observed.links.blocked]
    if failed and not why and report.is_dropped(flow):
        why = observed.links.blocked[failed[0]]
    if not why and not run and placement.unconfirmed and _is_unsure(engine, flow):
        blocked = observed.links.blocked
        why = next(
            (f"it may be where {blocked[a]}" for a in placement.unconfirmed if a in blocked), None
        )
    if not why:
        note = f"it is on a bypass, as {observed.links.blocked[failed[0]]}" if failed else None
        return FlowStatus(flow, "moving" if run or placement.unconfirmed else "installed", note)
    obstacle = engine.healer.obstacle(flow.name)
    return FlowStatus(flow, "down", f"{why}, and {obstacle}" if obstacle else why)


def _switch_fault(engine: Engine, flow: Flow, lifeless: dict[str, str]) -> str | None:
    observed, network = engine.observed, engine.ledger.network
    settled = (
        flow.name not in engine.placements.holder and flow.name not in engine.ledger.unconfirmed
    )
    for switch in network.switches_on(flow.path):
        table, rule = observed.tables.of[switch], rule_of(flow, switch)
        if switch in lifeless:
            return lifeless[switch]
        if table.unreadable and not table.known:
            return observed.fault_of(switch)
        is_unstable = settled and table.is_unstable(rule) and rule not in table.mislabelled
        if is_unstable or table.losses.changes_back(rule):
            return f"switch {switch} does not keep its rule: {table.losses.unstable[rule]}"
        if flow.leg and any(table.wanted.get(other) == DROP for other in table.unstable):
            return f"switch {switch} does not keep a rule that keeps circuits apart"
        if table.differing and _lacks_next_hop(table, rule):
            return f"switch {switch} lacks the next-hop rule that its rule leads to"
        if table.lacks(rule) and (settled or table.differing[rule] is None):
            other = table.foreign.at(rule)
            if not (other and other.port == action_in(table.wanted.get(rule))):
                refusal = observed.refusal_text(switch, rule)
                return f"switch {switch} lacks its rule" + (f": {refusal}" if refusal else "")
    first, last = flow.terminals(network)
    return observed.links.end_fault(last) or observed.links.end_fault(first)


def _lacks_next_hop(table: Table, rule: Rule) -> bool:
    label = label_in(table.held(rule))
    return label is not None and table.held(NextHop(label, 0)) is None


def _is_unsure(engine: Engine, flow: Flow) -> bool:
    switches = engine.ledger.network.switches_on(flow.path)
    return any(engine.observed.tables.of[s].lacks(rule_of(flow, s)) for s in switches)


def link_state(engine: Engine, link: Link) -> str:
    observed = engine.observed
    is_watched = any(observed.is_connected(end) for end in link.ends)
    is_tested = is_watched and observed.probes.has_tested(link)
    return observed.links.fault_kind(link.key) or ("up" if is_tested else "unknown")


def link_loss(engine: Engine, link: Link, now: float) -> float | None:
    """None unless it is known to lose packets, or a flow on it is known to lose none."""
    if arc := engine.observed.lossy.worst(link):
        return engine.observed.lossy.of[arc].share
    return 0.0 if engine.counters.loss.is_vouched_for(link, now) else None


def why_unknown(engine: Engine, link: Link) -> str | None:
    if link_state(engine, link) != "unknown":
        return None
    if not any(engine.observed.is_connected(end) for end in link.ends):
        return "neither end is connected"
    return "no probe has tested it"


def _is_keeping_up(table: Table, runs: list[Run]) -> bool:
    """Whether all that the table lacks is being sent by these jobs."""
    if not table.current or table.unreadable:
        return False
    lacking = {*table.differing, *table.unread, *table.unstable}
    # Without meters or its rules for ARP, a switch has a fault, and still carries every flow.
    lacking.difference_update(k for k in table.refused if is_control(k) or isinstance(k, Meter))
    for run in runs:
        lacking = lacking.difference(run.schedule.rules.get(table.switch, {}))
    return not lacking


def unready(engine: Engine, now: float) -> str | None:
    """Why the controller cannot act on all of its network. Drained switches do not count."""
    if engine.records.trouble:
        return engine.records.trouble
    if failing := engine.errors.failing(now):
        return failing
    observed, ledger, runner = engine.observed, engine.ledger, engine.runner
    drained = ledger.drains.elements()[1]
    healthy = [run for run in runner.runs.values() if run not in runner.stalled]
    behind = []
    for name, table in observed.tables.of.items():
        if name in drained or observed.is_in_sync(name):
            continue
        if name in observed.unreachable or not _is_keeping_up(table, healthy):
            behind.append(name)
    if behind:
        faults = (observed.fault_of(name) for name in behind if name not in observed.unreachable)
        return ": ".join(filter(None, (f"waiting for {listing(behind)}", next(faults, None))))
    if observed.probes.are_testing(now):
        return "waiting for the first probes over the links"
    if observed.sizing.is_starting:
        return "waiting for the first measurements of MTUs"
    if engine.policing.is_busy:
        return "waiting for meters"
    if engine.protector.is_starting:
        return "bypasses are still being installed"
    if engine.adoption.is_busy:
        return "flows are being moved back to their stored paths"
    constraints, jobs = engine.launcher.constraints(now), engine.records.live.values()
    for name in ledger.pending:
        flow, run = ledger.flows[name], engine.placements.holder.get(name)
        blocked = constraints.obstacle(flow, flow.path)
        blocked = blocked or ledger.leftovers.obstacle(flow)
        if not (blocked or (run and run.request.kind == "put")):
            return "flows are still being installed"
    # A controller that was killed now would have to confirm all those flows again.
    if any(job.request.kind == "install" and job.state == "done" for job in jobs):
        return "flows are still being saved as installed"
    return None
