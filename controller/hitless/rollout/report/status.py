"""What to tell operators about flows, switches, links and readiness.

Nothing is said to work until that is confirmed, so a flow that may be down reads `down`.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeVar

from hitless.model.apart import shared
from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Link, Path
from hitless.model.units import percent
from hitless.rollout.conditions import Subject
from hitless.rollout.engine import Engine
from hitless.rollout.execute.footprints import Footprint, Footprints
from hitless.rollout.execute.run import Run
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.report.protection import Protection, Protections
from hitless.rollout.rules.entries import Meter
from hitless.rollout.rules.probes import is_control
from hitless.rollout.state.delivery import Delivery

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
    """Whether its switch has confirmed its meter. None if it does not ask for one."""
    carried_on: Path = ()
    """The way that its packets take, if they arrive."""
    is_bypassed: bool = False
    since: float | None = None
    """The time of day from which it has been delivered, or has not."""
    shares: Sequence[Link | str] = ()
    """The links and switches that it has in common with those that it should be apart from."""


def accepted_flows(engine: Engine) -> dict[str, Flow]:
    """Those in force, and the new ones whose requests are still queued."""
    requests = (job.request for job in engine.queue.jobs if not job.request.keeps_demand)
    puts = (flow for request in requests for flow in request.flows)
    flows = engine.ledger.flows
    queued = {flow.name: flow for flow in puts if flow.name not in flows}
    return flows | queued if queued else flows


def flows(engine: Engine, names: Iterable[str], now: float) -> list[FlowStatus]:
    accepted, footprints, found = accepted_flows(engine), engine.placements.footprints(now), []
    protections = Protections(
        engine.ledger, engine.observed, engine.protector, footprints.deliveries
    )
    for name in filter(accepted.__contains__, names):
        own = _standing(engine, accepted[name], footprints.of(name), now)
        service = engine.ledger.services.get(name)
        own = own._replace(
            measured=engine.rates.measured(name, now),
            home=service.paths(service.home)[name] if service else own.flow.path,
            protection=protections.of(own.flow, own.state != "pending"),
            since=since(engine, ("flow", own.flow.service), bool(own.carried_on), now),
            shares=_shares(engine, own, footprints),
        )
        found.append(own if own.state == "pending" else _with_counts(engine, own, now))
    return found


def since(engine: Engine, subject: Subject, is_up: bool, now: float) -> float | None:
    """The time of day from which it has worked, or has not. The record may be a step behind."""
    condition = engine.records.conditions.of.get(subject)
    if condition and (condition.state == "up") == is_up:
        return condition.since
    return now + engine.records.epoch if condition or is_up else None


def _shares(engine: Engine, status: FlowStatus, footprints: Footprints) -> list[Link | str]:
    """By where the packets run, so a bypass counts."""
    ledger, found = engine.ledger, list[Link | str]()
    partners = ledger.together(ledger.partners(status.flow)) if ledger.partner_index else ()
    for other in map(footprints.of, partners):
        if other:
            paths = (
                status.carried_on or status.flow.path,
                other.verdict.route or other.now.flow.path,
            )
            found += shared(*paths, ledger.network)
    return list(dict.fromkeys(found))


def _with_counts(engine: Engine, status: FlowStatus, now: float) -> FlowStatus:
    """A flow that is delivered may still lose packets, or go unpoliced."""
    flow, notes, policed = status.flow, [status.reason], None
    loss = engine.counters.loss.share(flow.name, now)
    if loss and status.state != "down":
        arc = engine.counters.loss.losing_arc(flow)
        where = f" on the link {engine.ledger.network.link[arc]}" if arc else ""
        notes.append(f"it loses {percent(loss)} of its packets{where}")
    if why := engine.counters.loss.why_unknown(flow.name, now):
        notes.append(f"its loss is not known, as {why}")
    if why := engine.observed.mtus.too_small_for(flow) or _why_too_narrow_a_bypass(engine, status):
        notes.append(f"it loses its largest packets, as {why}")
    if engine.policing.is_asked_for(flow):
        why = engine.policing.why_unpoliced(flow)
        notes.append(why and f"it is not policed, as {why}")
        policed = why is None
    reason, delivered = "; ".join(filter(None, notes)), engine.rates.delivered(flow.name, now)
    return status._replace(reason=reason or None, delivered=delivered, loss=loss, policed=policed)


def _why_too_narrow_a_bypass(engine: Engine, status: FlowStatus) -> str | None:
    """Of those that it is on."""
    book, mtus = engine.ledger.bypasses, engine.observed.mtus
    bypasses = book.of_flow.get(status.flow.name, {}) if status.is_bypassed else {}
    in_use = (own.path for arc, own in bypasses.items() if arc in book.in_use and own.path)
    found = (own for path in in_use for own in mtus.shortfalls_on_a_bypass(status.flow, path))
    return next(map(str, found), None)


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
        carried_on=back.carried_on and there.carried_on,
        shares=list(dict.fromkeys((*there.shares, *back.shares))),
        is_bypassed=worse.state != "down" and (there.is_bypassed or back.is_bypassed),
    )


def _larger(one: _Figure | None, other: _Figure | None) -> _Figure | None:
    return max((figure for figure in (one, other) if figure is not None), default=None)


def _standing(engine: Engine, flow: Flow, footprint: Footprint | None, now: float) -> FlowStatus:
    if footprint is None:
        return FlowStatus(flow, "pending", "its request is queued")
    placement, is_moving, (delivery, cause, route) = footprint
    if not placement.installed and is_moving:
        job = engine.records.live[engine.placements.holder[flow.name].id]
        state: FlowState = "pending" if flow.name in engine.ledger.pending else "moving"
        return FlowStatus(flow, state, engine.records.journal_fault or job.reason or None)
    if not placement.installed:
        return FlowStatus(flow, "pending", engine.installer.obstacle(placement, flow.path, now))
    if not route:
        reasons = filter(None, (cause, engine.healer.obstacle(flow.name)))
        return FlowStatus(placement.flow, "down", ", and ".join(reasons))
    is_bypassed = delivery is Delivery.ON_A_BYPASS
    return FlowStatus(
        placement.flow,
        "moving" if is_moving or placement.unconfirmed else "installed",
        f"it is on a bypass, as {cause}" if is_bypassed else None,
        carried_on=route,
        is_bypassed=is_bypassed,
    )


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
    lacking = {*table.unsettled, *table.unstable}
    # Without meters or its rules for ARP, a switch has a fault, and still carries every flow.
    lacking.difference_update(k for k in table.refused if is_control(k) or isinstance(k, Meter))
    for run in runs:
        lacking = lacking.difference(run.schedule.rules.get(table.switch, {}))
    return not lacking


def _has_flows_to_install(engine: Engine, now: float) -> bool:
    ledger, constraints = engine.ledger, engine.constraints(now)
    for name in ledger.pending:
        flow, run = ledger.flows[name], engine.placements.holder.get(name)
        blocked = constraints.obstacle(flow, flow.path) or ledger.leftovers.obstacle(flow)
        if not (blocked or (run and run.request.kind == "put")):
            return True
    return False


def unready(engine: Engine, now: float) -> str | None:
    """Why the controller cannot act on all of its network. Drained switches do not count."""
    if engine.records.journal_fault:
        return engine.records.journal_fault
    if failing := engine.errors.failing(now):
        return failing
    observed, ledger, runner = engine.observed, engine.ledger, engine.runner
    drained = ledger.exclusions.elements()[1]
    healthy = [run for run in runner.runs.values() if run not in runner.stalled]
    is_installing = any(
        run.request.kind == "install" and not ledger.pending.keys().isdisjoint(run.schedule.changes)
        for run in healthy
    )
    behind = []
    for name, table in observed.tables.of.items():
        if name in drained or observed.is_in_sync(name):
            continue
        is_unknown = name in observed.unreachable or not table.current or table.unreadable
        # Comparing every table with large jobs takes long, and could only change the reason.
        if is_unknown or not (is_installing or _is_keeping_up(table, healthy)):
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
    if is_installing or _has_flows_to_install(engine, now):
        return "flows are still being installed"
    jobs = engine.records.live.values()
    # A controller that was killed now would have to confirm all those flows again.
    if any(job.request.kind == "install" and job.state == "done" for job in jobs):
        return "flows are still being saved as installed"
    return None
