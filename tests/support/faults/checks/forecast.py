"""What is said about failures that have not happened, against walks with their ports down."""

from tests.support.faults.checks import walks
from tests.support.faults.world import TIMEOUT


def rides_out(run, directions, link):
    """Whether a flow or circuit would still be delivered."""
    plane = run.plane
    for name in directions:
        if not set(link.arcs).isdisjoint(plane.ways[name]):
            way = walks.way_with(plane, plane.watched[name], link)
            if way is None or not plane.dead.isdisjoint(way):
                return False
    return True


def _at_rest(run, shown):
    for name, directions, said in shown.ordered():
        is_delivered = all(map(run.world.is_delivered, directions))
        if is_delivered and said["state"] == "installed":
            yield name, directions, said


def the_forecast_matches_the_walk(run, shown):
    """Bypasses pass any switch, so all must work for the controller to know how they stand."""
    world, broken = run.world, run.world.broken_links()
    if not (world.is_all_well() and all(map(world.can_be_known, run.plane.dead))):
        return
    for name, directions, said in _at_rest(run, shown):
        for link, row in zip(run.network.links, shown.failures["links"], strict=True):
            is_lost = not rides_out(run, directions, link)
            if link not in broken:
                is_exposed = name in row["exposed"]
                assert is_exposed == is_lost, f"{name} on {link}: {said['protection_reason']}"
        passed = {hop for own in directions for hop in run.plane.carried_on(own)}
        for row in shown.failures["switches"]:
            is_lost = row["switch"] in passed
            assert (name in row["exposed"]) == is_lost, f"{name} is misjudged on {row['switch']}"


def a_promised_bypass_is_wide_enough(run, shown):
    """For a stated `mtu`. A circuit's frames have a second tag on all but its last link."""
    plane = run.plane
    for name, directions, said in _at_rest(run, shown):
        if "mtu" not in said or said["protection"] != "full" or not run.world.is_all_well():
            continue
        for own in directions:
            path = run.network.arcs_on(plane.paths[own])
            for link in (run.network.link[arc] for arc in path):
                way = walks.way_with(plane, plane.watched[own], link) or ()
                bypass = [arc for arc in way if arc not in path]
                for arc in bypass:
                    size = said["mtu"] + 4 * ("ends" in said and arc != bypass[-1])
                    assert plane.passes(arc, size), f"{name} would not fit {arc}, round {link}"


PATIENCE = {
    the_forecast_matches_the_walk: 10 * TIMEOUT,
    a_promised_bypass_is_wide_enough: 10 * TIMEOUT,
}
"""The seconds for which each check may go on failing, once nothing more happens."""
