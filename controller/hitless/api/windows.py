"""Booking, changing and cancelling maintenance windows, for the REST routes."""

import secrets

from flask import Response, jsonify

from hitless.api import inputs, views
from hitless.api.access import origin
from hitless.api.backend import Backend
from hitless.api.problems import problem
from hitless.formats.path import check_elements
from hitless.formats.times import timestamp_text
from hitless.model.errors import Refused, ScenarioError
from hitless.rollout.control.maintenance import feasibility
from hitless.rollout.events import SetWindow
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.windows import MOST_WINDOWS, OVER, Window

_NOW_ENOUGH = 60.0
"""A start this far back still means now, as the client's clock may differ."""


def _clock(controller: Backend) -> float:
    return controller.now() + controller.engine.records.epoch


def view(controller: Backend, window: Window) -> views.Json:
    elements = views.drain(window.elements, controller.engine.ledger.network)
    return elements | {
        "start": timestamp_text(window.start),
        "end": timestamp_text(window.end),
        "note": window.note,
        "state": window.public_state,
        "may_begin": window.state == "ready",
        "warning": window.warning or None,
        "actor": window.origin.actor,
        "drain": window.drain or None,
    }


def book(controller: Backend, body: inputs.WindowRequest, dry_run: bool) -> Response:
    ledger = controller.engine.ledger
    if sum(1 for _ in ledger.exclusions.open_windows()) >= MOST_WINDOWS:
        raise Refused(f"{MOST_WINDOWS} windows are booked already. Cancel one")
    links = check_elements(body.links, body.switches, ledger.network)
    switches = tuple(dict.fromkeys(body.switches))
    elements = Drain(secrets.token_hex(6), links, switches, {}, transit=body.transit)
    window = Window(
        elements.anchored(ledger.network), body.start, body.end, body.note, body.options, origin()
    )
    _check_times(window, _clock(controller), is_new_start=True)
    response = _set(controller, window, must_check=True, dry_run=dry_run)
    if response.status_code == 200 and not dry_run:
        response.status_code, response.headers["Location"] = 201, f"/v1/windows/{window.id}"
    return response


def change(controller: Backend, name: str, body: inputs.WindowChange, dry_run: bool) -> Response:
    old, clock = _not_over(controller, name), _clock(controller)
    given = {key: getattr(body, key) for key in ("start", "end", "note")}
    window = old._replace(**{key: value for key, value in given.items() if value is not None})
    if window.start != old.start and old.state != "booked":
        raise Refused(f"the window {name} has begun, so its start stays. Change only its end")
    if body.end is not None and body.end <= clock + 1 and old.state != "booked":
        window = window._replace(start=min(old.start, clock), end=min(old.end, clock))
    elif body.end is not None and body.end <= clock + 1:
        raise Refused(f"the window {name} has not begun, so it cannot end now. Cancel it instead")
    elif body.start is not None or body.end is not None:
        window = window._replace(is_cancelled=False)
        _check_times(window, clock, is_new_start=window.start != old.start)
    is_longer = window.end > old.end or (window.start < old.start and old.state == "booked")
    return _set(controller, window, must_check=is_longer, dry_run=dry_run)


def cancel(controller: Backend, name: str, dry_run: bool) -> Response:
    window = _not_over(controller, name)._replace(is_cancelled=True)
    return _set(controller, window, must_check=False, dry_run=dry_run)


def _not_over(controller: Backend, name: str) -> Window:
    window = controller.engine.ledger.exclusions.window(name)
    if window.state in OVER:
        raise Refused(f"the window {name} is already {window.state}. Book another")
    return window


def _check_times(window: Window, clock: float, is_new_start: bool) -> None:
    start, end, now = (timestamp_text(round(at)) for at in (window.start, window.end, clock))
    if is_new_start and window.start < clock - _NOW_ENOUGH:
        raise ScenarioError(f"{start} is past, as it is {now} now. Give a later time", ("start",))
    if window.end <= window.start:
        raise ScenarioError(f"{end} is not after the start, {start}. Give a later time", ("end",))
    if window.end <= clock:
        raise ScenarioError(f"{end} is past, as it is {now} now. Give a later time", ("end",))


def _set(controller: Backend, window: Window, must_check: bool, dry_run: bool) -> Response:
    """Another window may be booked while this one is being checked. It is then checked again."""
    preview = None
    while True:
        seen = _bookings(controller, window)
        if must_check:
            engine, now = controller.engine, controller.now()
            task = feasibility.task_for(window, engine.runner.at_rest(), engine.observed, now)
            proposal = controller.plan(task)
            preview = views.preview(proposal)
            if why := feasibility.why_not(window, proposal, engine.ledger.exclusions):
                return problem(409, f"the window could not be done: {why}", plan=preview)
        if seen == _bookings(controller, window):
            break
    if dry_run:
        return jsonify(view(controller, window) | {"plan": preview})
    saved = controller.ask(SetWindow(window, origin()))
    assert isinstance(saved, Window)
    return jsonify(view(controller, saved))


def _bookings(controller: Backend, window: Window) -> set[tuple[str, float, float]]:
    windows = controller.engine.ledger.exclusions.open_windows()
    others = (own for own in windows if own.overlaps(window))
    return {(own.id, own.start, own.end) for own in others}
