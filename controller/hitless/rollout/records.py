"""The journal's rows as JSON. Changing a shape here means a new format version."""

import json
from dataclasses import asdict
from typing import Any

from hitless.model.flow import Flow
from hitless.model.problem import Options
from hitless.model.schedule import Plan
from hitless.rollout.jobs import Change, Drain, Job, Request, RoundTiming
from hitless.rollout.rounds import Position

_AS_THEY_ARE = ("created", "state", "reason", "abort", "planning_seconds", "started", "ended")


def _flow_data(flow: Flow | None) -> Any:
    if flow is None:
        return None
    return [flow.name, flow.demand, flow.path, flow.source, flow.target, flow.match, flow.by_hosts]


def _flow(data: Any) -> Flow:
    name, demand, path, source, target, match, by_hosts = data
    return Flow(name, int(demand), tuple(path), source, target, tuple(map(tuple, match)), by_hosts)


def flow_text(flow: Flow) -> str:
    return json.dumps(_flow_data(flow))


def read_flow(text: str) -> Flow:
    return _flow(json.loads(text))


def drain_text(drain: Drain) -> str:
    return json.dumps(drain)


def read_drain(text: str) -> Drain:
    name, links, switches, moved = json.loads(text)
    paths = {flow: (tuple(old), tuple(new)) for flow, (old, new) in moved.items()}
    return Drain(name, tuple(map(tuple, links)), tuple(switches), paths)


def progress_text(job: Job) -> str:
    """The small part of a job, written again before every round."""
    plain = {name: getattr(job, name) for name in _AS_THEY_ARE}
    return json.dumps({**plain, "position": job.position, "timings": job.timings})


def work_text(job: Job) -> str:
    """The large part of a job: what was asked, and its plan once there is one."""
    request = job.request
    return json.dumps(
        {
            "kind": request.kind,
            "paths": request.paths,
            "links": request.links,
            "switches": request.switches,
            "flow": _flow_data(request.flow),
            "options": asdict(request.options),
            "lifts": request.lifts,
            "plan": job.plan and job.plan.to_dict(),
            "changes": {name: list(map(_flow_data, pair)) for name, pair in job.changes.items()},
            "deferred": job.deferred,
            "stranded": job.stranded,
        }
    )


def read_job(name: str, key: str | None, progress_json: str, work_json: str) -> Job:
    progress, work = json.loads(progress_json), json.loads(work_json)
    request = Request(
        work["kind"],
        {flow: tuple(path) for flow, path in work["paths"].items()},
        tuple(map(tuple, work["links"])),
        tuple(work["switches"]),
        work["flow"] and _flow(work["flow"]),
        Options(**work["options"]),
        work["lifts"],
    )
    return Job(
        name,
        request,
        key=key,
        plan=work["plan"] and Plan.from_dict(work["plan"]),
        changes={n: Change(*(f and _flow(f) for f in pair)) for n, pair in work["changes"].items()},
        deferred=tuple(work["deferred"]),
        stranded=tuple(work["stranded"]),
        position=Position(*progress["position"]),
        timings=tuple(RoundTiming(*timing) for timing in progress["timings"]),
        **{name: progress[name] for name in _AS_THEY_ARE},
    )
