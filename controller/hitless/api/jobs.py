"""Submitting a request from a REST handler, and answering with the job it became."""

import json
import time

from flask import Response, jsonify

from hitless.api import views
from hitless.api.problems import problem
from hitless.model.errors import Refused
from hitless.openflow.controller import Controller
from hitless.openflow.framework import in_thread
from hitless.rollout.events import Submit
from hitless.rollout.intent.orders import CANCELLED, check_same
from hitless.rollout.jobs import ENDED, Job, Request

_LONGEST_WAIT = 600.0


def earlier(controller: Controller, request: Request, key: str | None) -> Job | None:
    """The job that this idempotency key has started already."""
    name = None if key is None else controller.journal.id_with_key(key)
    return check_same(controller.driver.fetch(name)(), request) if name else None


def submit(controller: Controller, request: Request, key: str | None = None) -> Job:
    """Or find the job that its key has started already."""
    job = earlier(controller, request, key) or controller.driver.ask(Submit(request, key))
    assert isinstance(job, Job)
    return job


def cancellable(controller: Controller, name: str) -> Job:
    job = controller.driver.fetch(name)()
    if job.state in ("done", "superseded"):
        raise Refused(f"the reroute {name} is already {job.state}. Start a new one to go back")
    return job


def outcome(controller: Controller, job: Job, wait: bool) -> Job:
    """The job once it is planned, if nothing is in its way; with `wait`, once it stops moving."""
    held_since: list[float] = []

    def planned(job: Job) -> bool:
        return bool(job.reason) or not controller.engine.queue.is_undecided(job.id)

    def at_rest(job: Job) -> bool:
        if job.state != "queued" or not job.reason:
            held_since.clear()
            return job.state in (*ENDED, "stalled")
        # Held up by a fault, which may last for days.
        held_since.append(time.monotonic())
        return held_since[-1] - held_since[0] > controller.engine.settings.timeout + 1

    longest = job.request.options.time_limit + _LONGEST_WAIT
    return controller.driver.wait(job, at_rest if wait else planned, longest)


def record_text(controller: Controller, name: str, with_plan: bool = True) -> str:
    """A job's record as JSON. A large one takes long to make, so that is done off the hub."""
    decode = controller.driver.fetch(name, with_plan)
    return in_thread(lambda: json.dumps(views.reroute(decode(), with_plan)))


def answer(job: Job, waited: bool) -> Response:
    view = views.reroute(job)
    if (
        job.state == "failed"
        and job.plan
        and not (job.plan.has_schedule and job.abort in ("", CANCELLED))
    ):
        members = {"id": job.id, "state": job.state, "plan": view["plan"]}
        response = problem(409, job.reason, **members, conflict=view["plan"].get("conflict"))
    else:
        response = jsonify(view)
        response.status_code = 200 if waited and job.state in (*ENDED, "stalled") else 202
    response.headers["Location"] = f"/v1/reroutes/{job.id}"
    return response
