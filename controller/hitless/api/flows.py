"""Reading, adding, changing and deleting one flow or circuit, for the REST routes."""

from dataclasses import replace

from flask import Response, jsonify
from flask import request as http_request

from hitless.api import inputs, jobs, traces, views
from hitless.api.access import origin
from hitless.api.backend import Backend
from hitless.api.problems import problem
from hitless.formats.circuit import build_circuit
from hitless.formats.flow import as_stored, build_flow
from hitless.formats.path import build_path_rules, check_new_paths, path_rules_to_dict
from hitless.formats.schema import RoutedSpec, unknown, validate, within
from hitless.formats.terms import TERMS, check_partners
from hitless.formats.values import parse_name
from hitless.model.errors import CHANGED, NotFound, Refused, ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.network import Network
from hitless.rollout.events import Withdraw
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.intent.jobs import ENDED, Job, Request
from hitless.rollout.intent.services import Service
from hitless.rollout.plan.admission import check_version
from hitless.rollout.report import status
from hitless.rollout.report.status import FlowStatus

_RULES = {"via", "avoid", "max_delay", "pinned"}


def get(controller: Backend, name: str, is_circuit: bool) -> Response:
    names = known(controller, name, is_circuit).directions
    return _answer(controller, status.flows(controller.engine, names, controller.now()))


def _answer(controller: Backend, found: list[FlowStatus]) -> Response:
    response = jsonify(views.service(found))
    response.set_etag(_service_of(controller, found[0].flow).version)
    return response


def _service_of(controller: Backend, flow: Flow) -> Service:
    return controller.engine.ledger.services.get(flow.name) or Service.of(flow)


def _if_match(controller: Backend, name: str) -> tuple[str, ...] | None:
    """Raises Changed. The engine checks again, as an earlier request may be in its queue."""
    if "If-Match" not in http_request.headers:
        return None
    tags = http_request.if_match
    versions = ("*",) if tags.star_tag else tuple(sorted(tags.as_set(include_weak=True)))
    flow = status.accepted_flows(controller.engine).get(name)
    check_version(_service_of(controller, flow) if flow else None, versions)
    return versions


def trace(controller: Backend, name: str) -> Response:
    if (namesake := f"{name}/trace") in status.accepted_flows(controller.engine):
        return get(controller, namesake, is_circuit=False)  # A flow's name may end like this route.
    return jsonify(traces.of_service(controller, known(controller, name, False).directions))


def put(
    controller: Backend,
    name: str,
    body: inputs.FlowRequest | inputs.CircuitRequest,
    dry_run: bool,
) -> Response:
    ledger = controller.engine.ledger
    with within("name"):
        name = parse_name(name)
    if_match, accepted = _if_match(controller, name), status.accepted_flows(controller.engine)
    old = accepted.get(name)
    is_circuit = isinstance(body, inputs.CircuitRequest)
    if old and (old.leg.back if old.leg else is_circuit):
        owner = f"the circuit {quote(old.leg.circuit)}" if old.leg else "a flow"
        raise Refused(f"the name {quote(name)} belongs to {owner}. Choose another")
    if keeps_demand := "demand" not in body.model_fields_set:
        if old is None:
            what = "circuit" if is_circuit else "flow"
            raise ScenarioError(f"'demand' is missing. A new {what} needs one")
        body = body.model_copy(update={"demand": old.demand})
    if old and not body.says_whose_traffic:
        flow = _amended(old, body, ledger.network)
    elif isinstance(body, inputs.FlowRequest):
        asked = (request.flow for request in controller.engine.orders.not_started())
        queued = [own.match for own in asked if own and own.name != name]
        flow = build_flow(name, body, ledger.network, ledger.matches, queued)
        flow = as_stored(flow, old, ledger.network)
    elif body.says_whose_traffic:
        flow = build_circuit(name, body, ledger.network)[0]
    else:
        raise ScenarioError("'ends' is missing. A new circuit needs them")
    check_partners(flow, accepted, old.terms.apart_from if old else ())
    # A body with `home` is GET's answer sent back. If its path is untouched, nobody has chosen it.
    keeps_home = old is not None and "home" in body.model_fields_set and flow.path == old.path
    request = Request(
        "put", flow=flow, keeps_demand=keeps_demand, keeps_homes=keeps_home, if_match=if_match
    )
    if dry_run:
        return jsonify(views.preview(controller.preview(request)))
    if moves_an_end(old, flow):
        controller.preview(request)  # It also reads other applications' rules on the new path.
    job = jobs.outcome(controller, jobs.submit(controller, request), wait=True)
    if job.state in ENDED and job.state != "done" and moves_an_end(old, flow):
        _wait_until_put_back(controller, name)
    if job.state != "done":
        return _unfinished(controller, job)
    # A later request may have changed or deleted it already.
    found = status.flows(controller.engine, request.names, controller.now())
    found = found or [FlowStatus(job.changes[own].flow, "installed") for own in request.names]
    response = _answer(controller, found)
    response.status_code = 200 if moves_an_end(old, flow) or job.changes[name].before else 201
    return response


def _wait_until_put_back(controller: Backend, name: str) -> None:
    """So that the refusal of new ends finds the circuit between its old ones again."""
    deadline = controller.now() + controller.engine.settings.timeout
    while name in controller.engine.ledger.pending and controller.now() < deadline:
        controller.sleep(0.01)


def _amended(old: Flow, body: RoutedSpec, network: Network) -> Flow:
    """Nothing is said about its traffic, so what else the request leaves out stays too."""
    first, last = (end.switch for end in old.terminals(network))
    rules = old.path_rules
    if given := _RULES & body.model_fields_set:
        kept = validate(RoutedSpec, {"demand": 0, **path_rules_to_dict(rules)})
        spec = kept.model_copy(update={key: getattr(body, key) for key in given})
        rules = build_path_rules(spec, (first, last), network)
    terms = replace(
        old.terms, **{key: getattr(body, key) for key in TERMS.keys() & body.model_fields_set}
    )
    flow = replace(old, demand=body.demand, path=(first, last), path_rules=rules, terms=terms)
    with within("path"):
        paths = check_new_paths(
            {old.name: body.path} if body.path else {}, {old.name: flow}, network
        )
    return flow.on(paths.get(old.name, ()))


def delete(controller: Backend, name: str, is_circuit: bool, dry_run: bool) -> Response:
    paths = known(controller, name, is_circuit).paths(())
    request = Request("delete", paths, if_match=_if_match(controller, name))
    if dry_run:
        return jsonify(views.preview(controller.preview(request)))
    if controller.ask(Withdraw(name, origin())):
        return Response(status=204)
    job = jobs.outcome(controller, jobs.submit(controller, request), wait=True)
    if job.state != "done":
        return _unfinished(controller, job)
    # It is gone, but if a switch may still hold its rules, the record says which.
    return jobs.answer(controller, job, waited=False) if job.deferred else Response(status=204)


def known(controller: Backend, name: str, is_circuit: bool) -> Service:
    """A circuit's name works where a flow's does, but not the other way round."""

    def fits(flow: Flow) -> bool:
        return not flow.leg.back if flow.leg else not is_circuit

    flows = status.accepted_flows(controller.engine)
    if name not in flows or not fits(flows[name]):
        others = (own for own, flow in flows.items() if fits(flow))
        raise NotFound(unknown("circuit" if is_circuit else "flow", name, others))
    return Service(flows[name])


def _unfinished(controller: Backend, job: Job) -> Response:
    if job.state in ENDED:
        return problem(
            412 if job.reason == CHANGED else 409, job.reason, id=job.id, state=job.state
        )
    return jobs.answer(controller, job, waited=False)
