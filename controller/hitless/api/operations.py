"""The REST routes for maintenance windows, going home, the record, and checking a switch."""

import json
from dataclasses import replace

from flask import Response, current_app, g, jsonify
from flask import request as http_request

from hitless.api import events, flows, inputs, jobs, schemas, views, windows
from hitless.api.access import Access
from hitless.api.problems import documented
from hitless.api.routes import JOB, backend, choose_paths, is_dry_run, json_list, list_of, v1
from hitless.formats.export import scenario_to_dict
from hitless.formats.schema import unknown
from hitless.model.errors import NotFound, Refused
from hitless.rollout.events import GoOn
from hitless.rollout.report.availability import availability
from hitless.rollout.report.check import Check
from hitless.rollout.report.export import as_exported

__all__ = ["v1"]
_USUAL_PERIOD = 30 * 86_400
_WINDOW = {200: schemas.Window, **documented(409)}


@v1.post("/windows", responses={**_WINDOW, 201: schemas.Window})
def book_window(body: inputs.WindowRequest, query: inputs.FlowQuery) -> Response:
    """Book a drain for a time, if it could be done beside the windows that overlap it"""
    return windows.book(backend(), body, is_dry_run(query, body))


@v1.get("/windows", responses={200: list_of(schemas.Window)})
def list_windows() -> Response:
    """The maintenance windows, by their start"""
    found = sorted(backend().engine.ledger.exclusions.windows.values(), key=lambda w: w.start)
    return jsonify([windows.view(backend(), window) for window in found])


@v1.get("/windows/<id>", responses={200: schemas.Window})
def get_window(path: inputs.IdPath) -> Response:
    """One maintenance window"""
    return jsonify(windows.view(backend(), backend().engine.ledger.exclusions.window(path.id)))


@v1.patch("/windows/<id>", responses=_WINDOW)
def change_window(
    path: inputs.IdPath, body: inputs.WindowChange, query: inputs.FlowQuery
) -> Response:
    """Move or extend a window. An end that is not in the future ends it now"""
    return windows.change(backend(), path.id, body, is_dry_run(query, body))


@v1.delete("/windows/<id>", responses=_WINDOW)
def cancel_window(path: inputs.IdPath, query: inputs.FlowQuery) -> Response:
    """Cancel a window. Flows that it has moved return"""
    return windows.cancel(backend(), path.id, is_dry_run(query))


@v1.post("/reverts", responses={**JOB, 200: schemas.DrainAnswer})
def start_revert(
    body: inputs.RevertRequest, query: inputs.MoveQuery, header: inputs.KeyHeader
) -> Response:
    """Take flows back to their homes: those that are named, or all that can go"""
    controller = backend()
    names = [flows.known(controller, name, is_circuit=False).name for name in body.flows]
    request = controller.engine.returns(controller.now()).going_home(names, body.options)
    if header.key and (earlier := controller.journal.id_with_key(header.key)):
        # By now the flows may be at home, so the same request would name none of them.
        job = jobs.fetch(controller, earlier)
        request = replace(request, paths=job.request.paths) if job.request.keeps_homes else request
    return choose_paths(request, query, body.dry_run, header.key)


@v1.post("/reroutes/<id>/next", responses=JOB)
def take_next_round(path: inputs.IdPath, query: inputs.WaitQuery) -> Response:
    """Let a paused reroute take its next round. A dry run answers with its record, if it could"""
    controller = backend()
    job = jobs.fetch(controller, path.id)
    if job.state != "paused":
        raise Refused(f"the reroute {job.id} is {job.state}. Only one that is paused can go on")
    if is_dry_run(query):
        return jsonify(views.reroute(job))
    paused_at = job.position
    controller.ask(GoOn(job.id))
    job = controller.wait(job, lambda job: (job.state, job.position) != ("paused", paused_at), 5.0)
    return jobs.answer(controller, jobs.outcome(controller, job, query.wait), query.wait)


@v1.get("/events", responses={200: list_of(schemas.Event)})
def list_events(query: inputs.EventsQuery) -> Response:
    """Changes and faults, newest first. With 'Accept: text/event-stream', as they happen"""
    if "text/event-stream" not in http_request.headers.get("Accept", ""):
        return json_list(events.listed(backend(), query))
    access: Access = current_app.extensions["access"]
    authorization = http_request.headers.get("Authorization", "")
    return events.stream(backend(), query.flow, lambda: bool(access.holder(authorization)))


@v1.get("/availability", responses={200: list_of(schemas.Availability)})
def list_availability(query: inputs.PeriodQuery) -> Response:
    """Each flow's and circuit's outages in a period, which is the last 30 days unless given"""
    controller = backend()
    engine, now = controller.engine, controller.now()
    clock = now + engine.records.epoch
    period = query.period((query.until or clock) - _USUAL_PERIOD, clock)
    work = availability(engine, controller.journal, period, query.flow, now)
    texts = controller.in_thread(lambda: [json.dumps(views.availability(own)) for own in work()])
    if query.flow is not None and not texts:
        names = (service.name for service in engine.ledger.services)
        raise NotFound(f"that period has no record of it: {unknown('flow', query.flow, names)}")
    return json_list(texts)


@v1.get("/scenario", responses={200: schemas.Scenario})
def get_scenario() -> Response:
    """The network as a scenario file, with every flow and circuit on its home"""
    controller = backend()
    ledger = controller.engine.ledger
    network, services, flows = ledger.network, list(ledger.services), dict(ledger.flows)
    text = controller.in_thread(
        lambda: json.dumps(scenario_to_dict(network, as_exported(services, flows, network)))
    )
    return Response(text + "\n", mimetype="application/json")


@v1.get("/rights", responses={200: schemas.Rights})
def get_rights() -> Response:
    """Whose token this is, and whether it may change anything"""
    return jsonify(name=g.actor, may_write=g.may_write)


@v1.get("/switches/<path:name>/check", responses={200: schemas.Check})
def check_switch(path: inputs.FlowPath) -> Response:
    """What a switch can do for Hitless, and the cure for what it cannot. No traffic is disturbed"""
    controller = backend()
    if path.name not in (switches := controller.engine.ledger.network.switches):
        raise NotFound(unknown("switch", path.name, switches))
    check = Check(controller.engine, path.name)
    trial = controller.try_out(path.name, check.entries)
    findings = check.findings(trial, has_standby=controller.standing.term > 0)
    return jsonify(switch=path.name, findings=list(map(views.finding, findings)))
