"""The history, as a list and as a stream of server-sent events."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from flask import Response, request

from hitless.api import inputs
from hitless.api.backend import Backend
from hitless.api.views import Json
from hitless.formats.times import timestamp_text
from hitless.model.errors import ScenarioError, Unavailable, quote
from hitless.rollout.history import HistoryEvent

_MOST_LISTENERS = 64
_LOOK_AGAIN, _HEARTBEAT = 0.1, 5.0
_AT_ONCE = 50
_FAR_FUTURE = 1e12
_listeners: set[object] = set()


def view(event: HistoryEvent, flow: str | None) -> Json:
    """For one `flow`, the others' part is left out of `before` and `after`."""
    what = event.what

    def own(described: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        return {flow: described[flow]} if described and flow and flow in described else described

    return {
        "id": event.id,
        "time": timestamp_text(event.time),
        "kind": what.kind,
        "actor": what.origin.actor,
        "address": what.origin.address or None,
        "text": what.text,
        "flows": what.flows,
        "before": own(what.before),
        "after": own(what.after),
        "reroute": what.job,
    }


def listed(controller: Backend, query: inputs.EventsQuery) -> Iterator[str]:
    period = query.period(0, _FAR_FUTURE) if query.since or query.until else None
    for event in controller.journal.events(
        query.limit, query.flow, query.before, query.after, period
    ):
        controller.give_way()
        yield json.dumps(view(event, query.flow))


def stream(controller: Backend, flow: str | None, is_allowed: Callable[[], bool]) -> Response:
    """Each listener reads the journal at its own pace, so a slow one holds up nothing."""
    if len(_listeners) >= _MOST_LISTENERS:
        raise Unavailable(f"{_MOST_LISTENERS} streams are open already. Close one")
    last = request.headers.get("Last-Event-ID", "").strip()
    if last and not (last.isascii() and last.isdigit() and len(last) < 18):
        raise ScenarioError(f"{quote(last)} is not an event's id", ("Last-Event-ID",))
    newest = controller.engine.records.history.last_saved
    request.environ["eventlet.minimum_write_chunk_size"] = 0
    lines = _lines(controller, flow, min(int(last or newest), newest), is_allowed)
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return Response(lines, mimetype="text/event-stream", headers=headers)


def _lines(
    controller: Backend, flow: str | None, after: int, is_allowed: Callable[[], bool]
) -> Iterator[str]:
    _listeners.add(listener := object())
    try:
        quiet_since = float("-inf")
        while controller.leads and is_allowed():
            if controller.now() >= quiet_since + _HEARTBEAT:
                quiet_since = controller.now()
                yield f": listening\nid: {after}\n\n"  # So that a reconnection misses nothing.
            elif (newest := controller.engine.records.history.last_saved) > after:
                events = controller.journal.events(_AT_ONCE, flow, after=after)
                for event in events:
                    yield f"id: {event.id}\ndata: {json.dumps(view(event, flow))}\n\n"
                    controller.give_way()
                read = events[-1].id if events else after
                after = read if len(events) == _AT_ONCE else max(read, newest)
            else:
                controller.sleep(_LOOK_AGAIN)
    except Unavailable:
        return  # The listener connects again, and says how far it has come.
    finally:
        _listeners.remove(listener)
