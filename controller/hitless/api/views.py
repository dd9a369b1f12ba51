"""The controller's state as the JSON that `schemas` describes."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from hitless.formats.flow import flow_to_dict
from hitless.formats.values import ip_text, mac_text
from hitless.model.flow import Flow, hosts_in_use
from hitless.model.units import megabits
from hitless.rollout.jobs import Drain, Job
from hitless.rollout.state import State

Json = dict[str, Any]


def switches(state: State) -> list[Json]:
    drained = {name for drain in state.drains() for name in drain.switches}
    return [
        {
            "name": name,
            "dpid": switch.dpid,
            "connected": state.tables.of[name].connected,
            "in_sync": state.tables.of[name].in_sync,
            "drained": name in drained,
            "position": switch.position,
        }
        for name, switch in state.network.switches.items()
    ]


def links(state: State) -> list[Json]:
    drained = {ends for drain in state.drains() for ends in drain.links}
    return [
        {
            "ends": link.ends,
            "ports": link.ports,
            "capacity": [megabits(rate) for rate in link.capacity],
            "load": [megabits(state.ledger.load[arc]) for arc in link.arcs],
            "state": state.wiring.state(link.ends),
            "fault": state.wiring.faults.get(link.ends),
            "drained": link.ends in drained,
        }
        for link in state.network.links
    ]


def hosts(state: State) -> list[Json]:
    return [
        {
            "name": h.name,
            "switch": h.switch,
            "port": h.port,
            "ip": ip_text(h.ip),
            "mac": mac_text(h.mac),
        }
        for h in hosts_in_use(state.network, state.ledger.flows.values())
    ]


def confirmed_flows(state: State, names: Iterable[str]) -> dict[str, Flow]:
    found = {name: state.ledger.flows[name] for name in names}
    for execution in {state.holder[name] for name in found.keys() & state.holder.keys()}:
        found.update((n, f) for n, f in execution.whereabouts()[0].items() if f and n in found)
    return found


def flows(state: State, names: Iterable[str]) -> list[Json]:
    def standing(name: str) -> str:
        if name in state.ledger.pending:
            return "pending"
        return "moving" if name in state.holder else "installed"

    return [
        {"name": name, "state": standing(name), **flow_to_dict(flow)}
        for name, flow in confirmed_flows(state, names).items()
    ]


def reroute(job: Job, with_plan: bool = True) -> Json:
    moved = {name: after.path for name, (_, after) in job.changes.items() if after}
    return {
        "id": job.id,
        "kind": job.request.kind,
        "state": job.state,
        "reason": job.reason or None,
        "paths": (moved or job.request.paths) if with_plan else None,
        "plan": job.plan.to_dict() if job.plan and with_plan else None,
        "round": job.position.number + 1,
        "rounds": [
            timing._asdict()
            | {"started": _time(timing.started)}
            | {"seconds": round(timing.seconds, 6), "settle": round(timing.settle, 6)}
            for timing in job.timings
        ],
        "deferred": job.deferred,
        "stranded": job.stranded,
        "planning_seconds": job.planning_seconds and round(job.planning_seconds, 6),
        "created": _time(job.created),
        "started": _time(job.started),
        "ended": _time(job.ended),
    }


def drain(record: Drain) -> Json:
    return record._asdict() | {"moved": list(record.moved)}


def _time(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat()
