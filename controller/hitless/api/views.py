"""The controller's state as the JSON that `schemas` describes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from hitless.api.backend import Backend
from hitless.formats.circuit import circuit_to_dict
from hitless.formats.flow import flow_to_dict
from hitless.formats.times import timestamp_text
from hitless.formats.values import ip_text, mac_text
from hitless.model.flow import hosts_in_use
from hitless.model.network import Arc, Link, Network
from hitless.model.units import megabits
from hitless.planning.paths.drains import Proposal
from hitless.rollout.engine import Engine
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Job
from hitless.rollout.intent.services import Service
from hitless.rollout.report import status
from hitless.rollout.report.availability import Availability
from hitless.rollout.report.check import Finding
from hitless.rollout.report.protection import Protection

Json = dict[str, Any]

_FLOWS_AT_ONCE = 50
_DURATIONS = "seconds", "settle", "effect", "emptying", "checking"


def switches(controller: Backend) -> list[Json]:
    engine, now = controller.engine, controller.now()
    observed, drained = engine.observed, engine.ledger.exclusions.elements()[1]
    no_transit = engine.ledger.exclusions.closed_to_transit()
    return [
        {
            "name": name,
            "dpid": switch.dpid,
            "connected": observed.is_connected(name),
            "in_sync": observed.is_in_sync(name),
            "since": _time(
                status.since(engine, ("switch", name), name not in observed.unreachable, now)
            ),
            "drained": name in drained,
            "no_transit": name in no_transit,
            "position": switch.position,
            "confirmation": "timer" if (why := observed.why_timed(name)) else "probes",
            "confirmation_reason": why,
            "fault": controller.connection_fault(switch.dpid)
            or observed.fault_of(name)
            or engine.policing.fault_of(name),
            "protection_fault": engine.protector.switch_errors.why_unfit(name),
            "leftovers": engine.ledger.leftovers.on(name),
        }
        for name, switch in engine.ledger.network.switches.items()
    ]


def finding(found: Finding) -> Json:
    return {
        "need": found.need,
        "ok": found.ok,
        "for": found.purpose,
        "in_use": found.is_in_use,
        "advice": found.advice,
    }


def links(controller: Backend) -> list[Json]:
    engine, now = controller.engine, controller.now()
    drained = engine.ledger.exclusions.elements()[0]
    return [
        {
            **({"name": link.name} if link.name else {}),
            "ends": link.ends,
            "ports": link.ports,
            "capacity": [megabits(rate) for rate in link.capacity],
            "load": [megabits(engine.ledger.load[arc]) for arc in link.arcs],
            **_link_state(engine, link, now),
            "fault": engine.observed.links.faults.get(link.key),
            "mtu": engine.observed.mtus.of_link(link),
            **_link_loss(engine, link, now),
            "held_down_until": _held_down_until(engine, link, now),
            "drained": link.key in drained,
        }
        for link in engine.ledger.network.links
    ]


def _link_state(engine: Engine, link: Link, now: float) -> Json:
    state = status.link_state(engine, link)
    since = status.since(engine, ("link", str(link)), state == "up", now)
    return {"state": state, "since": None if state == "unknown" else _time(since)}


def _link_loss(engine: Engine, link: Link, now: float) -> Json:
    lossy = engine.observed.lossy
    arc = lossy.worst(link)
    return {
        "reason": f"it {lossy.text(arc)}" if arc else status.why_unknown(engine, link),
        "loss": _share(status.link_loss(engine, link, now)),
        "loss_cause": lossy.of[arc].cause if arc else None,
    }


def _held_down_until(engine: Engine, link: Link, now: float) -> str | None:
    until = engine.observed.links.held_until.get(link.key, now)
    is_held_down = until > now and link.key not in engine.observed.links.faults
    return _time(until + engine.records.epoch) if is_held_down else None


def _share(share: float | None) -> float | None:
    return share and round(share, 4)


def _rate(rate: int | None) -> float | None:
    return rate and megabits(rate)


def hosts(controller: Backend) -> list[Json]:
    ledger = controller.engine.ledger
    return [
        {
            "name": h.name,
            "switch": h.switch,
            "port": h.port,
            "ip": ip_text(h.ip),
            "mac": mac_text(h.mac),
            "fault": controller.host_fault(h),
        }
        for h in hosts_in_use(ledger.network, ledger.flows.values())
    ]


def flow_statuses(controller: Backend) -> Iterator[status.FlowStatus]:
    """Every flow and direction of a circuit, with the event loop let in between every few."""
    engine = controller.engine
    names = list(status.accepted_flows(engine))
    for start in range(0, len(names), _FLOWS_AT_ONCE):
        if start:
            controller.give_way()
        yield from status.flows(engine, names[start : start + _FLOWS_AT_ONCE], controller.now())


def services(controller: Backend, circuits: bool) -> Iterator[Json]:
    """Every flow, or every circuit."""
    engine = controller.engine
    if not circuits:
        yield from (service([found]) for found in flow_statuses(controller) if not found.flow.leg)
        return
    firsts = [f for f in status.accepted_flows(engine).values() if f.leg and not f.leg.back]
    for number, first in enumerate(firsts, 1):
        if found := status.flows(engine, Service(first).directions, controller.now()):
            yield service(found)
        if number % _FLOWS_AT_ONCE == 0:
            controller.give_way()


def service(parts: Sequence[status.FlowStatus]) -> Json:
    """A flow from its status, or a circuit from those of its two directions."""
    tags = [part.flow.leg.tag for part in parts if part.flow.leg]
    found = status.circuit(*parts) if tags else parts[0]
    said = {"name": found.flow.name, "state": found.state, "reason": found.reason}
    own = (
        circuit_to_dict(found.flow) | {"tags": tags if all(tags) else None}
        if tags
        else flow_to_dict(found.flow)
    )
    more = {
        "carried_on": found.carried_on or None,
        "home": parts[0].home or None,
        "measured": _rate(found.measured),
        "delivered": _rate(found.delivered),
        "loss": _share(found.loss),
        "policed": found.policed,
        "since": _time(found.since),
        "shares": [own if isinstance(own, str) else _link_label(own) for own in found.shares],
    }
    return said | own | more | _protection(found.protection)


def _link_label(link: Link) -> str | Arc:
    """A parallel link is given by its name, and any other by its ends."""
    return link.name if link.parallel else link.ends


def _protection(found: Protection | None) -> Json:
    exposed = found.exposed if found else {}
    return {
        "protection": found.level if found else None,
        "exposed": list(map(_link_label, exposed)),
        "protection_reason": found.reason if found else None,
    }


def reroute(job: Job, with_plan: bool = True) -> Json:
    asked = {} if job.started and job.request.partly else job.request.paths
    moved = {name: after.path for name, (_, after) in job.changes.items() if after}
    return {
        "id": job.id,
        "kind": job.request.kind,
        "state": job.state,
        "reason": job.reason or None,
        "paths": (moved or asked) if with_plan else None,
        "plan": job.plan.to_dict() if job.plan and with_plan else None,
        "round": job.position.number + 1,
        "rounds": [
            timing._asdict()
            | {"started": _time(timing.started)}
            | {name: round(getattr(timing, name), 6) for name in _DURATIONS}
            for timing in job.timings
        ],
        "deferred": job.deferred,
        "stranded": job.stranded,
        "planning_seconds": job.planning_seconds and round(job.planning_seconds, 6),
        "created": _time(job.created),
        "started": _time(job.started),
        "ended": _time(job.ended),
    }


def availability(found: Availability) -> Json:
    return {
        "name": found.name,
        "seconds": round(found.seconds, 3),
        "down_seconds": round(found.down, 3),
        "unknown_seconds": round(found.unknown, 3),
        "availability": found.share,
        "outages": [
            {"start": _time(start), "end": _time(end), "cause": cause}
            for start, end, cause in found.outages
        ],
    }


def preview(proposal: Proposal) -> Json:
    return {**proposal.plan.to_dict(), "paths": proposal.paths}


def loads(steps: Iterable[Mapping[Arc, int]]) -> list[list[Json]]:
    return [[{"link": arc, "load": megabits(rate)} for arc, rate in s.items()] for s in steps]


def drain(record: Drain, network: Network) -> Json:
    """A link is given by its name where its ends would mean several."""

    def shown(label: Arc) -> Arc | str:
        link = network.link.get(network.key_of(label))
        if link and not (link.name and network.links_called(link.ends)[1:]):
            return link.ends
        return link.name if link else label if label[1] in network.switches else label[1]

    return {
        "id": record.id,
        "links": list(map(shown, record.links)),
        "switches": record.switches,
        "transit": record.transit,
        "moved": list(record.moved),
    }


def _time(seconds: float | None) -> str | None:
    return None if seconds is None else timestamp_text(seconds)
