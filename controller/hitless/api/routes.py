"""The REST routes."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from flask import Response, current_app, jsonify
from flask import request as http_request
from pydantic import RootModel

from hitless.api import flows, inputs, jobs, schemas, views
from hitless.api.access import origin
from hitless.api.backend import Backend
from hitless.api.blueprint import Routes
from hitless.api.problems import documented
from hitless.formats.path import check_elements, check_new_paths, check_path
from hitless.formats.schedule import to_rounds
from hitless.formats.schema import unknown, validate, within
from hitless.model.errors import NotFound, ScenarioError
from hitless.model.network import Path
from hitless.pictures import panels
from hitless.pictures.layout import positions
from hitless.rollout.events import Cancel, Lift
from hitless.rollout.intent.jobs import ENDED, Request
from hitless.rollout.intent.services import Service
from hitless.rollout.plan.admission import check_sharing
from hitless.rollout.plan.tasks import Tasks
from hitless.rollout.report import status
from hitless.rollout.report.forecast import forecast

v1 = Routes()
JOB = {200: schemas.Reroute, 202: schemas.Reroute, **documented(409, 503)}
_DELETED = {200: schemas.Preview, 202: schemas.Reroute, 204: None, **documented(409, 412, 503)}
_PUT = {**JOB, **documented(412)}


def backend() -> Backend:
    controller: Backend = current_app.extensions["hitless"]
    return controller


def is_dry_run(query: inputs.DryRunQuery, body: inputs.DryRunBody | None = None) -> bool:
    """It may be asked for in the query or in the body, even where a route takes no other body."""
    has_body = http_request.content_length or "Transfer-Encoding" in http_request.headers
    if body is None and has_body and http_request.is_json:
        body = validate(inputs.DryRunBody, http_request.get_json())
    return query.dry_run or (body is not None and body.dry_run)


def list_of(model: Any) -> Any:
    return type(f"{model.__name__}List", (RootModel[list[model]],), {})


@v1.get("/switches", responses={200: list_of(schemas.Switch)})
def list_switches() -> Response:
    """The switches and their state"""
    return jsonify(views.switches(backend()))


@v1.get("/links", responses={200: list_of(schemas.Link)})
def list_links() -> Response:
    """The links, their loads and their state"""
    return jsonify(views.links(backend()))


@v1.get("/hosts", responses={200: list_of(schemas.Host)})
def list_hosts() -> Response:
    """The hosts, with the ports and addresses that they were assigned"""
    return jsonify(views.hosts(backend()))


@v1.get("/flows", responses={200: list_of(schemas.Flow)})
def list_flows() -> Response:
    """The flows and their current paths"""
    return _listed(circuits=False)


@v1.get("/flows/<path:name>", responses={200: schemas.Flow})
def get_flow(path: inputs.FlowPath) -> Response:
    """One flow, in the scenario file's form"""
    return flows.get(backend(), path.name, is_circuit=False)


@v1.get("/flows/<path:name>/trace", responses={200: schemas.Trace, **documented(409)})
def trace_flow(path: inputs.FlowPath) -> Response:
    """Follow a flow or circuit hop by hop, for a few seconds"""
    return flows.trace(backend(), path.name)


@v1.put("/flows/<path:name>", responses={**_PUT, 200: schemas.FlowAnswer, 201: schemas.Flow})
def put_flow(
    path: inputs.FlowPath,
    body: inputs.FlowRequest,
    query: inputs.FlowQuery,
    header: inputs.MatchHeader,
) -> Response:
    """Add a flow if it fits, or change it"""
    return flows.put(backend(), path.name, body, is_dry_run(query, body))


@v1.delete("/flows/<path:name>", responses=_DELETED)
def delete_flow(
    path: inputs.FlowPath, query: inputs.FlowQuery, header: inputs.MatchHeader
) -> Response:
    """Remove a flow's rules, first switch first"""
    return flows.delete(backend(), path.name, is_circuit=False, dry_run=is_dry_run(query))


@v1.get("/circuits", responses={200: list_of(schemas.Circuit)})
def list_circuits() -> Response:
    """The circuits and their current paths"""
    return _listed(circuits=True)


@v1.get("/circuits/<path:name>", responses={200: schemas.Circuit})
def get_circuit(path: inputs.FlowPath) -> Response:
    """One circuit, in the scenario file's form"""
    return flows.get(backend(), path.name, is_circuit=True)


@v1.put(
    "/circuits/<path:name>", responses={**_PUT, 200: schemas.CircuitAnswer, 201: schemas.Circuit}
)
def put_circuit(
    path: inputs.FlowPath,
    body: inputs.CircuitRequest,
    query: inputs.FlowQuery,
    header: inputs.MatchHeader,
) -> Response:
    """Add a circuit if it fits, or change it"""
    return flows.put(backend(), path.name, body, is_dry_run(query, body))


@v1.delete("/circuits/<path:name>", responses=_DELETED)
def delete_circuit(
    path: inputs.FlowPath, query: inputs.FlowQuery, header: inputs.MatchHeader
) -> Response:
    """Remove a circuit's rules, both ways"""
    return flows.delete(backend(), path.name, is_circuit=True, dry_run=is_dry_run(query))


def _listed(circuits: bool) -> Response:
    return json_list(map(json.dumps, views.services(backend(), circuits)))


def json_list(texts: Iterable[str]) -> Response:
    """From one text an item. The list may be megabytes long, so it is sent in pieces."""
    give_way = backend().give_way
    items = [f"{',' * bool(index)}{text}".encode() for index, text in enumerate(texts)]
    pieces = [b"[", *items, b"]\n"]

    def send() -> Iterator[bytes]:
        for piece in pieces:
            give_way()
            yield piece

    length = {"Content-Length": str(sum(map(len, pieces)))}
    return Response(send(), mimetype="application/json", headers=length)


@v1.post("/plans", responses={200: schemas.Preview, **documented(409, 503)})
def make_plan(body: inputs.RerouteRequest, query: inputs.PictureQuery) -> Response:
    """Plan a reroute without sending anything"""
    return _preview(_reroute_request(body), query)


@v1.post("/reroutes", responses={**JOB, 200: schemas.DrainAnswer})
def start_reroute(
    body: inputs.RerouteRequest, query: inputs.MoveQuery, header: inputs.KeyHeader
) -> Response:
    """Move flows to new paths"""
    controller = backend()
    jobs.give_way_if_large(controller, body.paths)
    request = _reroute_request(body)
    jobs.give_way_if_large(controller, body.paths)
    if is_dry_run(query, body):
        return _preview(request, query)
    job = jobs.earlier(controller, request, header.key)
    if job is None:
        engine = controller.engine
        known = status.accepted_flows(engine)
        constraints = engine.constraints(controller.now())
        if engine.queue.jobs:
            known = {name: flow for name, flow in known.items() if flow.path or flow.leg}
        with within("paths"):
            paths = check_new_paths(request.paths, known, engine.ledger.network)
        for name, path in paths.items():
            if path != known[name].path:
                constraints.check(known[name], path)
                constraints.check_mtu(known[name], path)
        if not (engine.queue.jobs or engine.runner.runs):
            check_sharing((known[n].on(path) for n, path in paths.items()), engine.ledger, paths)
        job = jobs.submit(controller, request, header.key)
    return jobs.answer(controller, jobs.outcome(controller, job, query.wait), query.wait)


def _reroute_request(body: inputs.RerouteRequest) -> Request:
    """With paths in the model's form, and both of each circuit's. Faults are for later checks."""
    engine, paths = backend().engine, {name: tuple(hops) for name, hops in body.paths.items()}
    known, network = status.accepted_flows(engine), engine.ledger.network
    for name, path in paths.items() if network.has_names else ():
        with suppress(ScenarioError):
            paths[name] = check_path(path, network)
    implied: dict[str, Path] = {}
    for name in filter(known.__contains__, paths):
        implied |= Service.of(known[name]).paths(paths[name], name)
    rounds = None if body.rounds is None else to_rounds(body.rounds)
    paths = {**paths, **implied, **paths}
    return Request("reroute", paths, options=body.options, rounds=rounds, step=body.step)


def _preview(request: Request, query: inputs.PictureQuery) -> Response:
    controller = backend()
    network = controller.engine.ledger.network
    before = None
    if query.picture or query.loads:
        engine = controller.engine
        tasks = Tasks(engine.at_rest(request), engine.observed, frozenset(), controller.now())
        before = tasks.traffic(set())
    proposal = controller.preview(request)
    paths, plan, found = proposal.paths, proposal.plan, views.preview(proposal)
    if request.rounds is not None and not plan.has_schedule:
        return jobs.no_schedule(plan.why_not, found)
    if before and query.loads:
        found["loads"] = controller.in_thread(
            lambda: views.loads(panels.step_loads(before, paths, plan))
        )
    if before and query.picture:
        found["picture"] = controller.in_thread(
            lambda: panels.of_plan(network, before, paths, plan).fragment()
        )
    return jsonify(found)


@v1.get("/reroutes", responses={200: list_of(schemas.Reroute)})
def list_reroutes(query: inputs.PageQuery) -> Response:
    """Reroutes, newest first. A Link header leads to the next page"""
    controller = backend()
    records = controller.engine.records
    if query.ended:
        page = controller.journal.history(query.limit + 1, query.before)
    else:
        page = [job.id for job in reversed(records.live.values()) if job.request.is_reroute]
        page = page[page.index(query.before) + 1 :] if query.before in page else page

    texts = []
    for name in page[: query.limit]:
        with suppress(NotFound):  # It may have left the history meanwhile.
            texts.append(jobs.record_text(controller, name, query.plans))
    response = json_list(texts)
    if len(page) > query.limit:
        after = f"limit={query.limit}&before={page[query.limit - 1]}"
        after += f"&plans={str(query.plans).lower()}" + "&ended=false" * (not query.ended)
        response.headers["Link"] = f'</v1/reroutes?{after}>; rel="next"'
    return response


@v1.get("/reroutes/<id>", responses={200: schemas.Reroute})
def get_reroute(path: inputs.IdPath) -> Response:
    """One reroute, with each round's timing"""
    return Response(f"{jobs.record_text(backend(), path.id)}\n", mimetype="application/json")


@v1.post("/reroutes/<id>/cancel", responses=JOB)
def cancel_reroute(path: inputs.IdPath, query: inputs.WaitQuery) -> Response:
    """Undo a reroute that has not ended. A dry run answers with its record, if it could be"""
    controller = backend()
    dry_run, job = is_dry_run(query), jobs.cancellable(controller, path.id)
    if dry_run:
        return jsonify(views.reroute(job))
    if not controller.ask(Cancel(path.id, origin())):
        job = jobs.cancellable(controller, path.id)  # It has ended, perhaps only just.
    job = controller.wait(job, lambda job: job.state in ENDED or job.abort in job.reason, 1.0)
    job = jobs.outcome(controller, job, query.wait)
    return (
        jsonify(views.reroute(job))
        if job.state in ENDED
        else jobs.answer(controller, job, query.wait)
    )


@v1.post("/drains", responses={**JOB, 200: schemas.DrainAnswer})
def start_drain(
    body: inputs.DrainRequest, query: inputs.MoveQuery, header: inputs.KeyHeader
) -> Response:
    """Move all flows off links or switches, and keep those out of use"""
    controller = backend()
    network = controller.engine.ledger.network
    links = check_elements(body.links, body.switches, network)
    switches = tuple(dict.fromkeys(body.switches))
    request = Request("drain", {}, links, switches, options=body.options, transit=body.transit)
    return choose_paths(request, query, body.dry_run, header.key)


@v1.post("/rebalances", responses={**JOB, 200: schemas.DrainAnswer})
def start_rebalance(
    body: inputs.RebalanceRequest, query: inputs.MoveQuery, header: inputs.KeyHeader
) -> Response:
    """Lower the load of the fullest link, with few moves"""
    request = Request("rebalance", options=body.options, max_moves=body.max_moves)
    return choose_paths(request, query, body.dry_run, header.key)


def choose_paths(
    request: Request, query: inputs.MoveQuery, dry_run: bool, key: str | None
) -> Response:
    if query.dry_run or dry_run:
        return _preview(request, query)
    controller = backend()
    job = jobs.submit(controller, request, key)
    return jobs.answer(controller, jobs.outcome(controller, job, query.wait), query.wait)


@v1.get("/drains", responses={200: list_of(schemas.Drain)})
def list_drains() -> Response:
    """The drains in force"""
    ledger = backend().engine.ledger
    windows = (w for w in ledger.exclusions.open_windows() if w.state in ("ready", "testing"))
    drains = *ledger.exclusions.drains.values(), *(w.elements._replace(id=w.drain) for w in windows)
    return jsonify([views.drain(drain, ledger.network) for drain in drains])


@v1.delete("/drains/<id>", responses={**JOB, 200: schemas.DrainAnswer, 204: None})
def lift_drain(path: inputs.IdPath, query: inputs.LiftQuery) -> Response:
    """Lift a drain. With restore, this answers as a reroute does, and lifts it if that is done"""
    controller = backend()
    dry_run = is_dry_run(query)
    if dry_run and not query.restore:
        controller.engine.orders.drain(path.id)
        return _preview(Request("reroute"), query)  # Lifting moves no flow.
    if not query.restore:
        controller.ask(Lift(path.id, origin()))
        return Response(status=204)
    drain = controller.engine.orders.drain(path.id)
    request = controller.engine.returns(controller.now()).restoring(drain, query.options)
    if dry_run:
        return _preview(request, query)
    return jobs.answer(
        controller,
        jobs.outcome(controller, jobs.submit(controller, request), query.wait),
        query.wait,
    )


@v1.get("/failures", responses={200: schemas.Failures})
def list_failures(query: inputs.FailuresQuery) -> Response:
    """What the failure of each link and each switch would do"""
    controller = backend()
    network = controller.engine.ledger.network
    links, switches = network.links, list(network.switches)
    if query.link is not None and query.link >= len(links):
        raise NotFound(f"there is no link {query.link}. GET /v1/links lists {len(links)}")
    if query.switch not in (None, *switches):
        raise NotFound(unknown("switch", query.switch, switches))
    if query.link is not None or query.switch:
        links = () if query.link is None else (links[query.link],)
        switches = [query.switch] if query.switch else []
    found = forecast(controller.engine, views.flow_statuses(controller), controller.now())
    return Response(
        controller.in_thread(lambda: json.dumps(found.to_dict(links, switches))),
        mimetype="application/json",
    )


@v1.get("/layout", responses={200: schemas.Layout, **documented(409)})
def get_layout() -> Response:
    """Where a picture puts each switch"""
    controller = backend()
    network = controller.engine.ledger.network
    return jsonify(switches=controller.in_thread(lambda: positions(network)))


@v1.get("/picture", responses={200: schemas.Picture, **documented(409)})
def get_picture() -> Response:
    """The network as it is now, drawn"""
    controller = backend()
    engine = controller.engine
    statuses = (own for own in views.flow_statuses(controller) if own.flow.path)
    placed = {own.flow.name: own.flow.on(own.carried_on or own.flow.path) for own in statuses}
    shown = placed, views.switches(controller), views.links(controller), dict(engine.ledger.load)
    network = engine.ledger.network
    return jsonify(
        picture=controller.in_thread(lambda: panels.of_state(network, *shown).fragment())
    )
