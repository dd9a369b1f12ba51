"""What must hold of going home: by request, by `--revert`, and after a window."""

from tests.support.faults.checks import apart, status
from tests.support.faults.checks.shown import Shown
from tests.support.faults.world import TIMEOUT

_CALM = 3 * TIMEOUT
"""A path must have worked for so long before the controller is expected to trust it."""


def away(services):
    """The home of each flow or circuit that is on the switches, and not there."""
    return {
        name: tuple(said["home"])
        for name, said in services.items()
        if said["state"] != "pending" and said["home"] and said["home"] != said["path"]
    }


def could_go_home(run, shown, name):
    """Whether nothing at all stands in its way. A waypoint may leave it no schedule."""
    world, plane, said = run.world, run.plane, shown.services[name]
    home, directions = tuple(said["home"]), run.orders.directions(name)
    if said["state"] != "installed" or not run.orders.spec(name) or "via" in said:
        return False
    if world.refusal_odds or world.loss_odds or world.worker_deaths or world.is_disk_full:
        return False
    if not (world.has_been_sound(home, _CALM) and status.is_in_view(run, directions, said)):
        return False
    if any(status.captures(run, own, said) for own in run.network.switches_on(home)):
        return False
    if any(name in job.paths for job in run.jobs.live.values()):
        return False
    for other in apart.partners(run, name):
        paths = shown.services.get(other, {}).get("path"), plane.paths.get(other)
        paths += tuple(job.paths.get(other) for job in run.jobs.live.values())
        if any(path and apart.common(run, home, tuple(path)) for path in paths):
            return False
    arcs, held = run.network.arcs_on(home), status.held_by_others(run, shown, directions)
    links = [run.network.link[arc] for arc in arcs]
    is_wide = all(plane.passes(arc, 1500) for link in links for arc in link.arcs)
    is_trusted = not any(shown.links[link]["held_down_until"] for link in links)
    is_open = not any(own.meets(home) for own in shown.exclusions)
    has_room = all(status.has_room(run, directions, arc, held) for arc in arcs)
    return is_wide and is_trusted and is_open and has_room


def flows_go_home_by_themselves(run, shown):
    for name in away(shown.services) if run.world.settings.revert else ():
        assert not could_go_home(run, shown, name), f"{name} stays away"


PATIENCE = {flows_go_home_by_themselves: 30}


def a_done_revert_has_taken_its_flows_home(run, job, names, were_away, before):
    if job.state != "done" or not before.is_alone(job):
        return
    for name, home in were_away.items():
        if name in names or not (names or name in job.record["stranded"]):
            assert run.plane.paths[name] == home, f"{job} is done, and {name} stays away unnamed"


def a_revert_says_who_stays_and_why(run, job, names, were_away, before):
    if names or job.state not in ("done", "failed") or not before.is_alone(job):
        return
    staying = sorted(name for name, home in were_away.items() if run.plane.paths[name] != home)
    stranded = sorted(job.record["stranded"])
    assert job.reason or not staying, f"{job} gives no reason why {staying} stay"
    if job.state == "done":
        assert stranded == staying, f"{job} calls {stranded} stranded, and {staying} stay"
        assert not staying or len(staying) < len(were_away), f"{job} is done, and nobody has gone"


def a_revert_strands_nobody_who_could_go(run, job, names, were_away, before):
    if job.state == "done" and not names and before.is_alone(job):
        shown = Shown(run)
        for name in away(shown.services).keys() & were_away.keys():
            assert not could_go_home(run, shown, name), f"{job} leaves {name} away"


OF_A_REVERT = (
    a_done_revert_has_taken_its_flows_home,
    a_revert_says_who_stays_and_why,
    a_revert_strands_nobody_who_could_go,
)


def a_revert_of_nobody_answers_at_once(run, call, were_away, before):
    """In the time of a plan and a few writes."""
    seconds, world = run.world.now - call.sent_at, run.world
    is_undisturbed = len(run.jobs.all) <= len(before.jobs) + 1 and world.disk_filled_at < 0
    if before.was_idle and is_undisturbed and not were_away and world.started_at < before.at - 1:
        assert seconds < 2 * TIMEOUT, f"{call} takes {seconds:.1f} s"
