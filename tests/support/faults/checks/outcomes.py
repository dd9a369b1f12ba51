"""What must hold at the moment when a request ends."""

from collections import Counter

from tests.support.faults.jobs import clock_of
from tests.support.faults.orders import service_of
from tests.support.faults.rest import LOST
from tests.support.faults.world import TIME_TO_LIST

_FRESH = 0.5
"""A record that is older than this was held up by the disk or a crash, and proves nothing now."""


def is_fresh(run, job):
    return clock_of(job.record["ended"]) > run.world.now - _FRESH


def _its_own(run, job):
    """The job's flows, but for those that other work has taken over or is taking away."""
    plane = run.plane
    for name in job.paths if is_fresh(run, job) else ():
        is_sent = name in plane.watched and name not in plane.leaving
        if is_sent and run.jobs.latest.get(name) is job:
            yield name


def a_done_job_is_on_the_switches(run, job):
    for name in _its_own(run, job) if job.state == "done" else ():
        path = run.plane.paths[name]
        if not _stops_at_a_blank_switch(run, name):
            assert path == job.paths[name], (
                f"{job} is done on {job.paths[name]}: {name} goes {path}"
            )


def _stops_at_a_blank_switch(run, name):
    """The controller learns of that once the switch has listed its table."""
    if name not in run.packets.blanked or name in run.plane.arriving:
        return False
    return run.world.now < run.packets.blanked[name] + TIME_TO_LIST or _reads_down(run, name)


def _reads_down(run, name):
    return run.rest.services()[service_of(run.plane.watched[name])]["state"] == "down"


def a_job_that_is_rolled_back_leaves_its_flows_as_they_were(run, job):
    for name in _its_own(run, job) if job.state == "rolled_back" and job.kind != "put" else ():
        path, old = run.plane.paths[name], job.before.get(name)
        if old and path != old and name not in job.inherited:
            assert _reads_down(run, name), f"{job} is rolled back, and {name} goes {path}"


def no_flow_is_moved_onto_too_narrow_a_link(run, job):
    """A heal may do that, for a flow that is down."""
    if job.state != "done" or job.kind not in ("reroute", "drain", "rebalance"):
        return
    for name in _its_own(run, job):
        spec = run.orders.spec(service_of(run.plane.watched[name])) or {}
        old = run.network.arcs_on(job.before.get(name) or job.paths[name])
        if "ends" in spec:  # A circuit was on those links both ways.
            old = [*old, *map(run.network.back.get, old)]
        for arc in set(run.network.arcs_on(job.paths[name])).difference(old):
            if not run.plane.passes(arc, spec.get("mtu", 0)):
                is_measured = run.rest.links()[run.network.link[arc]]["mtu"]
                assert not is_measured, f"{job} puts {name} on {arc}"


OF_EVERY_JOB = (
    a_done_job_is_on_the_switches,
    a_job_that_is_rolled_back_leaves_its_flows_as_they_were,
    no_flow_is_moved_onto_too_narrow_a_link,
)


def a_done_reroute_did_what_was_asked(run, job, paths, before):
    for name, path in paths.items() if job.state == "done" else ():
        # The first link between two switches goes unnamed in an answer.
        path = tuple(hop for hop in path if hop in run.plane.tables or hop in run.network.parallel)
        if name in job.paths:
            assert job.paths[name] == path, f"{job} takes {name} {job.paths[name]}"
        elif before.is_alone(job):
            assert run.plane.paths[name] == path, f"{job} is done, and leaves {name} out"


def own_rounds_are_run_as_given(run, job, rounds):
    if rounds is not None and job.record["started"]:
        assert job.record["plan"]["rounds"] == rounds, f"{job} runs other rounds"


def a_paused_job_waits_to_be_told(run, job, is_step_by_step):
    sent = sum(not timing["undo"] for timing in job.record["rounds"])
    assert not is_step_by_step or sent <= 1 + job.times_told, f"{job} has sent {sent} rounds"


def a_done_order_is_on_the_switches(run, order, before):
    """A deleted flow's rules are looked for at the end, as some may be left for later."""
    is_the_last = run.orders.possible[order.name] == [order]
    if not (order.spec and is_the_last):
        return
    for name in run.orders.directions(order.name):
        job = run.jobs.latest.get(name)
        is_its_job = job and job.kind == "put" and job.id not in before.jobs
        run.jobs.read([job.id] if is_its_job else ())  # The answer may come before the news.
        if is_its_job and is_fresh(run, job) and not _stops_at_a_blank_switch(run, name):
            assert name in run.plane.arriving, f"{job} is done, and {name} does not arrive"
            path = tuple(order.spec.get("path", ())) if name == order.name else ()
            assert path in ((), run.plane.paths[name]), f"{job} is done, and not on {path}"


def a_refused_request_changes_nothing(run, call, job, before):
    """Nor does a dry run. What is listed afterwards is checked against the orders, at rest."""
    is_refused = job.state == "failed" if job else call.status >= 400 or call.is_dry_run
    if not (is_refused and before.is_alone(job)) or call.status == LOST:
        return
    for name, path in before.paths.items():
        now = run.plane.paths.get(name)
        assert now == path, f"{call} is refused, and {name} goes {now} in place of {path}"


def a_done_drain_carries_nothing(run, elements):
    carried = elements.carried(run.world)
    assert not carried, f"the drain of {elements.text} is done, and it carries {carried}"


def no_link_is_overbooked(run, before):
    """By a higher demand or a lower capacity, with the bypasses that were known to be in use."""
    plane, load, raised = run.plane, Counter(), set()
    if run.world.ports_down != before.told_down:
        return
    for name in filter(run.world.is_delivered, plane.watched):
        demand = plane.watched[name].demand
        load.update(dict.fromkeys(plane.ways[name], demand))
        if demand > before.demands.get(name, 0):
            raised.update(plane.ways[name])
    for arc, rate in load.items():
        capacity = plane.network.capacity[arc]
        if arc in raised or capacity < before.capacity[arc]:
            assert rate <= capacity, f"{arc} is given {rate:,} of {capacity:,} bit/s"
