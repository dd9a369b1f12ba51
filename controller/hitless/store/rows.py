"""The journal's rows as JSON. Changing a shape here means a new format version.

Each format only adds to the one before, so one reader serves them all.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import lru_cache
from typing import Any, TypeVar

from hitless.formats.terms import terms_to_dict
from hitless.model.circuit import End, Leg
from hitless.model.flow import Flow
from hitless.model.landmarks import Landmarks
from hitless.model.network import Arc
from hitless.model.path_rules import NO_RULES, PathRules
from hitless.model.problem import Options
from hitless.model.schedule import Plan, Update
from hitless.model.terms import Terms
from hitless.rollout.conditions import Condition, Span, Subject
from hitless.rollout.history import Happening, HistoryEvent
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Change, Job, Origin, Position, Request, RoundTiming
from hitless.rollout.intent.windows import Window
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.state.bypasses import Stage, StoredBypass
from hitless.rollout.state.leftovers import Leftover
from hitless.rollout.state.placement import Placement

_Item = TypeVar("_Item")
_dumps = json.JSONEncoder(check_circular=False).encode
_AS_THEY_ARE = ("created", "state", "reason", "abort", "planning_seconds", "started", "ended")


def _flow_data(flow: Flow | None) -> Any:
    if flow is None:
        return None
    data: list[Any] = [
        flow.name,
        flow.demand,
        flow.path,
        flow.source,
        flow.target,
        flow.match,
        flow.by_hosts,
        flow.priority,
    ]
    terms = terms_to_dict(flow.terms)
    if flow.path_rules or flow.leg or terms:
        rules = flow.path_rules
        data += (rules.via, rules.avoid, rules.max_delay, rules.pinned), flow.leg
    return [*data, terms] if terms else data


def _flow(data: Any) -> Flow:
    name, demand, path, source, target, match, *rest = data
    if len(rest) > 2:
        rest[2:4] = _path_rules(*rest[2]), rest[3] and _leg(*rest[3])
    if len(rest) > 4:
        rest[4] = Terms(**rest[4] | {"apart_from": tuple(rest[4].get("apart_from", ()))})
    return Flow(name, int(demand), tuple(path), source, target, tuple(map(tuple, match)), *rest)


def _path_rules(via: Any, avoid: Any, max_delay: float | None, pinned: bool) -> PathRules:
    items = tuple(item if isinstance(item, str) else (item[0], item[1]) for item in avoid)
    return PathRules(tuple(map(tuple, via)), items, max_delay, pinned) or NO_RULES


def _leg(circuit: str, back: bool, ingress: Any, egress: Any, tag: int) -> Leg:
    return Leg(circuit, back, End(*ingress), End(*egress), tag)


def flow_text(flow: Flow) -> str:
    return _dumps(_flow_data(flow))


def read_flow(text: str) -> Flow:
    return _flow(json.loads(text))


def placement_row(placement: Placement) -> tuple[str, str, int, str]:
    flow, installed, unconfirmed = placement
    return flow.name, flow_text(flow), int(installed), _dumps(unconfirmed) if unconfirmed else "[]"


def read_placement(flow: str, installed: int, unconfirmed: str = "[]") -> Placement:
    return Placement(read_flow(flow), bool(installed), _arcs(json.loads(unconfirmed)))


def _arcs(data: Any) -> tuple[Arc, ...]:
    return tuple((a, b) for a, b in data)


def _timing(data: Any) -> RoundTiming:
    timing = RoundTiming(*data)
    return timing._replace(unflushed=_arcs(timing.unflushed))


def drain_text(drain: Drain) -> str:
    dpids, cables = drain.landmarks
    return json.dumps([*drain[:4], dpids, list(cables.items()), drain.transit])


def read_drain(text: str) -> Drain:
    name, links, switches, moved, *rest = json.loads(text)
    paths = {flow: (tuple(old), tuple(new)) for flow, (old, new) in moved.items()}
    dpids, cables, *transit = rest or ({}, [])
    landmarks = Landmarks(dpids, {tuple(arc): tuple(cable) for arc, cable in cables})
    return Drain(name, tuple(map(tuple, links)), tuple(switches), paths, landmarks, any(transit))


def window_text(window: Window) -> str:
    plain = {"elements": drain_text(window.elements), "options": asdict(window.options)}
    return _dumps(window._asdict() | plain)


def read_window(text: str) -> Window:
    data = json.loads(text)
    elements, options = read_drain(data["elements"]), Options(**data["options"])
    return Window(**data)._replace(
        elements=elements, options=options, origin=Origin(*data["origin"])
    )


def among_names(name: str) -> str:
    """What an event's column of names holds if this one is among them."""
    return f"\n{_dumps(name)}"


def _names_text(names: Iterable[str]) -> str:
    return "[" + ",".join(map(among_names, names)) + "]"


def event_row(event: HistoryEvent) -> tuple[int, int, str, str]:
    data = event.what._asdict() | {"time": event.time, "flows": None}
    return event.id, int(event.what.shelf), _names_text(event.what.flows), _dumps(data)


def read_event(number: int, names: str, text: str) -> HistoryEvent:
    data = json.loads(text)
    time, own = (
        data.pop("time"),
        {"flows": tuple(json.loads(names)), "origin": Origin(*data["origin"])},
    )
    return HistoryEvent(number, time, Happening(**data | own))


def subject_text(subject: Subject) -> str:
    return " ".join(subject)


@lru_cache(maxsize=256)  # Flows that fail together have the same.
def condition_text(condition: Condition) -> str:
    return _dumps(condition)


def read_condition(subject: str, text: str) -> tuple[Subject, Condition]:
    kind, _, name = subject.partition(" ")
    condition = Condition(*json.loads(text))
    return (kind, name), condition._replace(flows=tuple(condition.flows))


def span_row(number: int, span: Span) -> tuple[int, float, float, str, str]:
    return number, span.start, span.end, _names_text(span.names), _dumps([span.kind, span.cause])


def read_span(start: float, end: float, names: str, text: str) -> Span:
    kind, cause = json.loads(text)
    return Span(kind, start, end, cause, json.loads(names))


def leftover_text(leftover: Leftover) -> str:
    return json.dumps([_flow_data(leftover.flow), leftover.dpids, leftover.first_dpid])


def read_leftover(text: str) -> Leftover:
    flow, dpids, first_dpid = json.loads(text)
    return Leftover(_flow(flow), tuple(dpids), first_dpid)


def bypass_text(stored: StoredBypass) -> str:
    return _dumps([stored.bypass, stored.stage.value, stored.failed_over, stored.flows])


def read_bypass(text: str) -> StoredBypass:
    ((a, b), path, tag, *more), stage, failed_over, flows = json.loads(text)
    bypass = Bypass((a, b), tuple(path), tag, *more)
    return StoredBypass(bypass, Stage(stage), failed_over, tuple(flows))


def progress_text(job: Job) -> str:
    """The small part of a job, written again before every round."""
    plain = {name: getattr(job, name) for name in _AS_THEY_ARE}
    moves = {"position": job.position, "timings": job.timings}
    return json.dumps(
        {
            **plain,
            **moves,
            "let_go": job.released,
            "note": job.note,
            "allowed_rounds": job.allowed_rounds,
        }
    )


def work_text(job: Job, pause: Callable[[], None]) -> str:
    """The large part of a job: what was asked, and its plan once there is one."""
    request = job.request
    members: dict[str, Callable[[], object]] = {
        "paths": lambda: request.paths,
        "plan": lambda: job.plan and job.plan.to_dict(),
        "changes": lambda: {n: list(map(_flow_data, pair)) for n, pair in job.changes.items()},
    }
    large = []
    for name, make in members.items():
        value = make()
        pause()
        large.append(f'"{name}": {_dumps(value)}')
        pause()
    small = {
        "kind": request.kind,
        "links": request.links,
        "switches": request.switches,
        "flow": _flow_data(request.flow),
        "options": asdict(request.options),
        "lifts": request.lifts,
        "keeps_demand": request.keeps_demand,
        "max_moves": request.max_moves,
        "keeps_homes": request.keeps_homes,
        "partly": request.partly,
        "transit": request.transit,
        "origin": request.origin,
        "rounds": request.rounds,
        "step": request.step,
        "if_match": request.if_match,
        "adds_flow": job.adds_flow,
        "deferred": job.deferred,
        "stranded": job.stranded,
    }
    return "{" + ", ".join([*large, _dumps(small).removeprefix("{")])


def read_job(
    name: str,
    key: str | None,
    progress_json: str,
    work_json: str,
    *,
    give_way: Callable[[], None] = lambda: None,
) -> Job:
    def in_turn(item: _Item) -> _Item:
        give_way()
        return item

    progress, work = json.loads(progress_json), json.loads(work_json, object_hook=in_turn)
    changes = {
        flow: Change(*(own and _flow(own) for own in in_turn(pair)))
        for flow, pair in work["changes"].items()
    }
    request = Request(
        work["kind"],
        {flow: tuple(path) for flow, path in work["paths"].items()},
        tuple(map(tuple, work["links"])),
        tuple(work["switches"]),
        work["flow"] and _flow(work["flow"]),
        Options(**work["options"]),
        work["lifts"],
        work.get("keeps_demand", False),
        work.get("max_moves"),
        work.get("keeps_homes", bool(work["lifts"])),
        work.get("partly", False),
        work.get("transit", False),
        Origin(*work.get("origin", ["unknown"])),
        work.get("rounds") and [[Update(*own) for own in updates] for updates in work["rounds"]],
        work.get("step", False),
        None if work.get("if_match") is None else tuple(work["if_match"]),
    )
    return Job(
        name,
        request,
        key=key,
        plan=work["plan"] and Plan.from_dict(work["plan"]),
        changes=changes,
        deferred=tuple(work["deferred"]),
        stranded=tuple(work["stranded"]),
        position=Position(*progress["position"]),
        timings=tuple(map(_timing, progress["timings"])),
        released=progress.get("let_go", {}),
        note=progress.get("note", ""),
        adds_flow=work.get("adds_flow", False),
        allowed_rounds=progress.get("allowed_rounds", 1),
        **{name: progress[name] for name in _AS_THEY_ARE},
    )
