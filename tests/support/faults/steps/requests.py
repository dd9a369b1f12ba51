"""Steps that ask the controller for something. `times` sends a request so often at once.

A step that names what does not exist is refused or does nothing, so any step can be left out.
"""

from copy import deepcopy
from datetime import UTC, datetime
from functools import partial

from hitless.formats.scenario import read_scenario
from hitless.model.errors import HitlessError
from tests.support.faults.checks import answers, homes, outcomes
from tests.support.faults.checks.shown import Elements, Snapshot
from tests.support.faults.orders import services_in
from tests.support.faults.rest import LOST, log
from tests.support.world import EPOCH


def _ask(run, method, url, body=None, then=None, times=1, key=None):
    """`then` is given the call, its job if it became one, and how things stood before."""

    def ended(before, call, job):
        if then:
            then(call, job, before)
        run.check(outcomes.a_refused_request_changes_nothing, call, job, before)

    def answered(before, call):
        if key:
            run.check(answers.a_key_starts_one_job, key, call)
        run.jobs.follow(call, partial(ended, before, call))

    for _ in range(times):
        run.rest.send(method, url, body, partial(answered, Snapshot(run)), key)


def _is_fresh(job, before):
    """Whether the job is this request's own, and not that of an earlier one with its key."""
    return job is not None and job.id not in before.jobs


def _nth(items, nth):
    return items[nth % len(items)] if items else None


# Flows and circuits


def put(run, name, spec, times=1):
    if "ends" in spec:
        url, body = f"/v1/circuits/{name}", spec
    elif listed := run.world.scenario.flows.get(name):
        url, body = f"/v1/flows/{name}", {"from": listed.ends[0], "to": listed.ends[1], **spec}
    else:
        return
    for _ in range(times):
        _ask(run, "PUT", url, body, partial(_ordered, run, run.orders.begin(name, spec)))


def delete(run, name, times=1):
    for _ in range(times):
        then = partial(_ordered, run, run.orders.begin(name, None))
        _ask(run, "DELETE", f"/v1/flows/{name}", then=then)


def _ordered(run, order, call, job, before):
    if call.status == LOST or (job and job.state == "superseded"):
        run.orders.end(order, None)
        return
    is_done = job.state == "done" if job else call.status < 300
    run.orders.end(order, is_done)
    run.seen["left rules behind"] += bool(job and job.record["deferred"])
    if is_done:
        run.check(outcomes.a_done_order_is_on_the_switches, order, before)
        run.check(outcomes.no_link_is_overbooked, before)


def reload(run, services=None, capacities=()):
    """Edit keys of the file's flows and circuits, or links' capacities as [switch, hop, rate]."""
    world, file = run.world, deepcopy(run.file)
    run.wait(5, lambda: world.writing is None and not run.rest.is_saving)
    for name, keys in (services or {}).items():
        if name in services_in(file):
            services_in(file)[name].update(keys)
        elif "path" in keys:
            file["flows"][name] = keys
    for switch, hop, rate in capacities:
        file["links"][run.network.links.index(run.network.link[switch, hop])]["capacity"] = rate
    before = Snapshot(run)
    try:
        world.reload(read_scenario(file))
    except HitlessError as error:
        log.info("the reload is refused: %s", error)
        run.check(answers.a_refused_reload_names_circuits_plainly, str(error))
        return
    old, run.file, run.plane.network = services_in(run.file), file, world.scenario.network
    for name, spec in services_in(file).items():
        if _but_for_its_path(spec) != _but_for_its_path(old.get(name, {})):
            run.seen["reloaded changes"] += 1
            run.orders.end(run.orders.begin(name, spec), True, keeps_its_turn=False)
    run.engine_replaced()
    run.check(outcomes.no_link_is_overbooked, before)


def _but_for_its_path(spec):
    return {key: value for key, value in spec.items() if key != "path"}


# Moving flows


def reroute(
    run, paths, detours=False, wait=False, dry_run=False, times=1, key=None, rounds=None, step=False
):
    def then(call, job, before):
        if _is_fresh(job, before):
            run.check(outcomes.a_done_reroute_did_what_was_asked, job, paths, before)
            run.check(outcomes.own_rounds_are_run_as_given, job, rounds)
            run.check(outcomes.a_paused_job_waits_to_be_told, job, step)

    body = {"paths": paths, "detours": detours, "dry_run": dry_run, "rounds": rounds, "step": step}
    run.has_pauses |= step
    _ask(run, "POST", f"/v1/reroutes?wait={wait}", body, then, times, key)


def go_on(run, times=1):
    for job in [job for job in run.jobs.live.values() if job.state == "paused"]:
        for _ in range(times):
            job.times_told += 1
            run.rest.send("POST", f"/v1/reroutes/{job.id}/next")


def rebalance(run, times=1):
    _ask(run, "POST", "/v1/rebalances", {"max_moves": 3}, times=times)


def cancel(run, nth=0, times=1):
    """Counted from the latest job that a user has asked for."""
    asked = [job for job in run.jobs.all.values() if job.kind not in ("heal", "install")]
    if job := _nth(asked[::-1], nth):
        for _ in range(times):
            run.rest.send("POST", f"/v1/reroutes/{job.id}/cancel")


def drain(run, links=(), switches=(), transit=False, times=1, key=None):
    body = {"links": links, "switches": switches, "transit": transit}

    def then(call, job, before):
        if _is_fresh(job, before) and job.state == "done" and job.id not in run.lifted:
            run.drains[job.id] = Elements(run.network, body)
            run.check(outcomes.a_done_drain_carries_nothing, run.drains[job.id])

    _ask(run, "POST", "/v1/drains", body, then, times, key)


def lift(run, nth=0, restore=False, times=1):
    if own := _nth(run.rest.get("/v1/drains"), nth):
        run.drains.pop(own["id"], None)
        run.lifted.add(own["id"])
        _ask(run, "DELETE", f"/v1/drains/{own['id']}?restore={restore}", times=times)


def revert(run, names=(), detours=False, times=1, key=None):
    away = homes.away(run.rest.services())

    def then(call, job, before):
        if _is_fresh(job, before):
            for check in homes.OF_A_REVERT:
                run.check(check, job, names, away, before)
        run.check(homes.a_revert_of_nobody_answers_at_once, call, away, before)

    _ask(
        run, "POST", "/v1/reverts?wait=true", {"flows": names, "detours": detours}, then, times, key
    )


# Windows


def _in(run, seconds):
    return datetime.fromtimestamp(EPOCH + run.world.now + seconds, UTC).isoformat()


def book(run, start, end, links=(), switches=(), transit=False, times=1):
    """`start` and `end` are seconds from now."""
    body = {"links": links, "switches": switches, "transit": transit, "time_limit": "500ms"}
    body |= {"start": _in(run, start), "end": _in(run, end)}
    run.windows.are_in_use = True
    _ask_about_a_window(run, "POST", "/v1/windows", body, times)


def move_window_end(run, end, nth=0, times=1):
    if name := _nth(run.windows.live(), nth):
        _ask_about_a_window(run, "PATCH", f"/v1/windows/{name}", {"end": _in(run, end)}, times)


def cancel_window(run, nth=0, times=1):
    if name := _nth(run.windows.live(), nth):
        _ask_about_a_window(run, "DELETE", f"/v1/windows/{name}", None, times)


def _ask_about_a_window(run, method, url, body, times):
    for _ in range(times):
        run.rest.send(method, url, body)
