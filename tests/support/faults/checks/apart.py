"""`apart_from`, by the switches and links that the packets pass."""

from tests.support.faults.checks import status
from tests.support.faults.orders import service_of
from tests.support.faults.world import TIMEOUT


def partners(run, name):
    """Those that it is beyond doubt ordered apart from."""
    specs = {own: run.orders.specs(own) for own in list(run.orders.possible)}

    def names(one, other):
        return all(other in spec.get("apart_from", ()) for spec in specs[one])

    others = (own for own in specs if run.orders.spec(own) and specs.get(name))
    return [own for own in others if names(own, name) or names(name, own)]


def common(run, path, other):
    network = run.network
    links = ({network.link[arc] for arc in network.arcs_on(own)} for own in (path, other))
    ends = {path[0], path[-1]} & {other[0], other[-1]}
    return set.intersection(*links) | (set(path) & set(other) & network.switches.keys()) - ends


def only_a_heal_brings_partners_together(run, job):
    plane, is_chosen = run.plane, job.state == "done" and job.kind not in ("heal", "install")
    for name in job.paths if is_chosen else ():
        if name not in plane.arriving or job.paths[name] in ((), (job.before or {}).get(name)):
            continue
        for other in partners(run, service_of(plane.watched[name])):
            last = run.jobs.latest.get(other)
            is_healed_since = (
                last and last.kind == "heal" and last.record["started"] >= job.record["started"]
            )
            if other in plane.arriving and not is_healed_since:
                shared = common(run, job.paths[name], plane.paths[other])
                assert not shared, f"{job} has {name} share {shared} with {other}"
                run.seen["kept apart"] += 1


def shares_is_what_the_packets_share(run, shown):
    def is_plain(name):
        directions, said = run.orders.directions(name), shown.services.get(name)
        is_delivered = said and all(map(run.world.is_delivered, directions))
        return (
            is_delivered
            and said["state"] == "installed"
            and status.is_in_view(run, directions, said)
        )

    def routes(name):
        return [run.plane.carried_on(own) for own in run.orders.directions(name)]

    bound = [name for name, said in shown.services.items() if said.get("apart_from")]
    for name in bound:
        others = partners(run, name)
        if others and all(map(is_plain, (name, *others))) and run.is_idle:
            pairs = [(a, b) for own in others for a in routes(name) for b in routes(own)]
            shared = set().union(*(common(run, *pair) for pair in pairs))
            said = shown.services[name]["shares"]
            assert len(said) == len(shared), f"{name} shares {shared}, and not {said}"


PATIENCE = {shares_is_what_the_packets_share: 6 * TIMEOUT}
