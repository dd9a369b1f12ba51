"""Submitting a request from a REST handler, and answering with the job it became."""

import json
from collections.abc import Sized
from dataclasses import replace

from flask import Response, jsonify

from hitless.api import views
from hitless.api.access import origin
from hitless.api.backend import Backend
from hitless.api.problems import problem
from hitless.model.errors import NotFound, Refused, quote
from hitless.rollout.control.orders import CANCELLED, check_same
from hitless.rollout.events import Submit
from hitless.rollout.intent.jobs import ENDED, HALTED, Job, Request

_LONGEST_WAIT = 600.0
_FEW_FLOWS = 100


def give_way_if_large(controller: Backend, flows: Sized) -> None:
    """Between the parts of a request's work. A small request is answered sooner without it."""
    if len(flows) > _FEW_FLOWS:
        controller.give_way()


def fetch(controller: Backend, name: str, with_plan: bool = True) -> Job:
    """A job as it was last saved."""
    job = controller.engine.records.get(name)
    if job := job or controller.journal.fetch(name, with_plan, controller.give_way):
        return job
    raise NotFound(f"unknown reroute {quote(name)}. GET /v1/reroutes lists them")


def earlier(controller: Backend, request: Request, key: str | None) -> Job | None:
    """The job that this idempotency key has started already."""
    name = None if key is None else controller.journal.id_with_key(key)
    return check_same(fetch(controller, name), request) if name else None


def submit(controller: Backend, request: Request, key: str | None = None) -> Job:
    """Or find the job that its key has started already."""
    give_way_if_large(controller, request.paths)
    order = Submit(replace(request, origin=origin()._replace(why=request.origin.why)), key)
    job = earlier(controller, request, key) or controller.ask(order)
    assert isinstance(job, Job)
    return job


def cancellable(controller: Backend, name: str) -> Job:
    job = fetch(controller, name)
    if job.state in ("done", "superseded"):
        raise Refused(f"the reroute {name} is already {job.state}. Start a new one to go back")
    return job


def outcome(controller: Backend, job: Job, wait: bool) -> Job:
    """The job once it is planned, if nothing is in its way; with `wait`, once it stops moving."""
    held_since: list[float] = []

    def planned(job: Job) -> bool:
        return bool(job.reason) or not controller.engine.queue.is_undecided(job.id)

    def at_rest(job: Job) -> bool:
        if job.state != "queued" or not job.reason:
            return job.state in (*ENDED, *HALTED)
        # Held up by a fault, which may last for days. Between whiles it may wait for other work.
        held_since.append(controller.now())
        return held_since[-1] - held_since[0] > controller.engine.settings.timeout + 1

    longest = job.request.options.time_limit + _LONGEST_WAIT
    return controller.wait(job, at_rest if wait else planned, longest)


def record_text(controller: Backend, name: str, with_plan: bool = True) -> str:
    """A job's record as JSON. Decoding and encoding a large one takes a while."""
    job = fetch(controller, name, with_plan)
    controller.give_way()
    view = views.reroute(job, with_plan)
    controller.give_way()
    return json.dumps(view)


def no_schedule(why: str, plan: views.Json, **members: object) -> Response:
    counterexample = plan.get("conflict", {}).get("counterexample", {})
    return problem(409, why, **members, **counterexample, plan=plan, conflict=plan.get("conflict"))


def answer(controller: Backend, job: Job, waited: bool) -> Response:
    give_way_if_large(controller, job.changes)
    view = views.reroute(job)
    give_way_if_large(controller, job.changes)
    if (
        job.state == "failed"
        and job.plan
        and not (job.plan.has_schedule and job.abort in ("", CANCELLED))
    ):
        members: views.Json = {"id": job.id, "state": job.state}
        members |= {"stranded": job.stranded} if job.stranded else {}
        response = no_schedule(job.reason, view["plan"], **members)
    else:
        response = jsonify(view)
        response.status_code = 200 if waited and job.state in (*ENDED, *HALTED) else 202
    response.headers["Location"] = f"/v1/reroutes/{job.id}"
    return response
