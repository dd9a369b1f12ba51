"""What the controller must soon say and do, while some switches and links are still broken."""

from collections import Counter

import networkx as nx

from hitless.model.match import FULL, VLAN_PRESENT
from tests.support.faults.orders import MEGABIT
from tests.support.faults.world import TIMEOUT

_RECONNECT = 8.0
"""After a restart, a switch has so much longer to connect."""
_TERMS = "demand", "ends", "protect", "police", "mtu", "apart_from", "prefer"


def every_request_is_answered(run, shown):
    assert not run.rest.open, f"{next(iter(run.rest.open))} has no answer"


def what_is_listed_was_ordered(run, shown):
    """So nothing that was refused has left a trace, and nothing that was accepted is lost."""
    for name in sorted(shown.services.keys() | run.orders.possible.keys()):
        said, possible = shown.services.get(name), run.orders.possible[name]
        fitting = [order for order in possible if _fits(order.spec, said)]
        assert fitting or not (possible or said), f"{name} is listed as {_terms(said)}"
        if run.is_idle and not run.world.is_disk_full:
            run.orders.resolve(name, fitting)


def _terms(spec):
    return spec and {key: spec[key] for key in _TERMS if key in spec}


def _fits(spec, said):
    return _terms(spec) == _terms(said)


def can_be_known(run, name):
    """Whether each failure on the flow's way can have been found."""
    return all(map(run.world.can_be_known, run.plane.dead.intersection(run.plane.ways[name])))


def a_flow_that_is_not_delivered_does_not_read_installed(run, shown):
    for name, directions, said in shown.ordered():
        if any(not run.world.is_delivered(own) and can_be_known(run, own) for own in directions):
            assert said["state"] != "installed", f"{name} reads installed"


def a_flow_that_is_delivered_does_not_read_down(run, shown):
    """A switch that gives no answers may be taken for dead."""
    for name, directions, said in shown.ordered():
        if all(map(run.world.is_delivered, directions)) and is_in_view(run, directions, said):
            assert said["state"] != "down", f"{name} reads down: {said['reason']}"


def is_in_view(run, directions, said):
    """Whether every switch works that the flow passes, or is said to, and probes return."""
    hops = {*said["path"], *(hop for own in directions for hop in run.plane.carried_on(own))}
    switches, links = run.world.switches, map(run.network.link.get, run.plane.ways[directions[0]])
    is_unprobed = any(all(switches[end].mute for end in link.ends) for link in links)
    return all(map(run.world.is_well, hops & switches.keys())) and not is_unprobed


def a_flow_whose_end_is_dead_reads_down(run, shown):
    for name, _, said in shown.ordered():
        ends = run.plane.watched[name].ends
        if name not in run.plane.leaving and not all(run.world.switches[s].powered for s in ends):
            assert said["state"] in ("down", "pending"), f"{name} reads {said['state']}"


def a_flow_whose_end_is_blank_reads_down(run, switch):
    """Once the switch has listed its table, and for as long as it has no rule for the flow."""
    world, own = run.world, run.world.switches[switch]
    if not (world.answers(switch) and own.refuses == "new") or world.started_at > world.now - 1:
        return
    if world.conditions.write_time > 0.1 or own.longest_listing < 100:
        return
    for name, said in run.rest.services().items():
        flow = run.plane.watched.get(name)
        if flow and switch in flow.ends and name not in run.plane.arriving:
            assert said["state"] != "installed", f"{name} reads installed"


def carried_on_is_where_the_packets_go(run, shown):
    for name, directions, said in shown.ordered():
        if is_in_view(run, directions, said) and all(can_be_known(run, own) for own in directions):
            is_delivered = all(map(run.world.is_delivered, directions))
            way = run.plane.carried_on(name) if is_delivered else None
            assert said["carried_on"] == way, f"{name} goes {way}, not {said['carried_on']}"


def a_drain_stays_in_force_and_empty(run, shown):
    for name, elements in run.drains.items():
        assert name in [own["id"] for own in shown.drains], f"{elements.text} is not drained"
        carried = elements.carried(run.world)
        assert not carried, f"{elements.text} is drained, and carries {carried}"


def a_policed_flow_is_held_to_its_demand(run, shown):
    for name, directions, said in shown.ordered():
        if said["policed"] and said["state"] == "installed" and is_in_view(run, directions, said):
            for own in directions:
                rate = meter_of(run, own)
                assert rate == max(said["demand"] * MEGABIT, 1000), f"{name} is held to {rate}"


def meter_of(run, name):
    met = run.plane.rules_met(run.plane.watched[name])
    meter = met and run.plane.meter_at(*met[0])
    return meter[1] if meter else None


def only_a_link_that_has_lost_packets_reads_lossy(run, shown):
    for link, said in shown.links.items():
        has_failed = any(run.world.troubled_at[arc] >= 0 for arc in link.arcs)
        if not has_failed and run.plane.losing.keys().isdisjoint(link.arcs):
            assert not said["loss"], f"{link} reads: {said['reason']}"


def a_flow_with_a_way_is_healed(run, shown):
    """A way has room, and passes only switches that work. So do the flow's ends."""
    world = run.world
    if not world.settings.heal or world.is_disk_full:
        return
    for name, directions, _ in shown.ordered():
        flow = run.plane.watched[name]
        down = [own for own in directions if not world.is_delivered(own)]
        if not any(can_be_known(run, own) for own in down):
            continue
        is_unguarded = any(switch.refuses for switch in world.switches.values())
        if flow.leg and is_unguarded and not all(run.plane.ways[own] for own in directions):
            continue  # A new circuit waits until every switch has its isolation rules.
        if all(map(world.is_well, flow.ends)):
            way = next(_ways(run, shown, flow, directions), None)
            assert not way, f"{name} is not healed, and could go {way}"


def _ways(run, shown, flow, directions):
    world, network = run.world, run.network
    graph, barred = nx.DiGraph(), flow.path_rules.barred(network)
    graph.add_nodes_from(world.switches)
    broken, held = world.broken_links(), held_by_others(run, shown, directions)
    for arc, link in network.link.items():
        hops = (arc[0], *network.hops(arc))
        is_open = not any(own.meets(hops, flow.ends) for own in shown.exclusions)
        works = link not in broken and all(map(world.is_well, link.ends))
        is_captured = any(captures(run, end, shown.services[flow.name]) for end in link.ends)
        is_allowed = is_open and barred.isdisjoint(link.arcs)
        if is_allowed and works and not is_captured and has_room(run, directions, arc, held):
            graph.add_edge(arc[0], network.head(arc))
    needed = {switch for (switch,) in flow.path_rules.via}
    return (way for way in nx.all_simple_paths(graph, *flow.ends) if needed <= set(way))


def captures(run, switch, said):
    """Whether another application's rule there would take this flow's or circuit's packets."""
    own = run.plane.watched[said["name"]].match
    tags = [(("vlan_vid", VLAN_PRESENT | tag, FULL["vlan_vid"]),) for tag in said.get("tags") or ()]
    return any(match in (own, *tags) for _, match in run.world.switches[switch].foreign)


def has_room(run, directions, arc, held):
    plane, demand = run.plane, run.orders.most_demand(run.plane.watched[directions[0]])
    return all(
        own in run.network.arcs_on(plane.paths[name])
        or held[own] + demand <= plane.network.capacity[own]
        for name, own in zip(directions, (arc, run.network.back[arc]), strict=False)
    )


def held_by_others(run, shown, but):
    """What the other flows may have on each arc, for all that the controller can know.

    That is the path of each, and any bypass that it is on. A flow that has not come to rest may
    also be on either path of its last job.
    """
    plane, held = run.plane, Counter()
    for _, directions, said in shown.ordered():
        for name, path in zip(directions, (said["path"], said["path"][::-1]), strict=False):
            paths = [path, plane.paths[name]]
            if said["state"] != "installed":
                jobs = [job for job in run.jobs.all.values() if name in (job.before or ())]
                paths += [
                    own for job in jobs[-2:] for own in (job.paths.get(name), job.before[name])
                ]
            arcs = Counter({arc for own in paths for arc in run.network.arcs_on(own or ())})
            arcs += Counter(plane.ways[name]) - Counter(run.network.arcs_on(plane.paths[name]))
            for arc, times in arcs.items() if name not in but else ():
                held[arc] += times * run.orders.most_demand(plane.watched[name])
    return held


_SOON = 6 * TIMEOUT
PATIENCE = {
    every_request_is_answered: 30,
    what_is_listed_was_ordered: _SOON,
    a_flow_that_is_not_delivered_does_not_read_installed: _SOON,
    a_flow_that_is_delivered_does_not_read_down: _SOON,
    a_flow_whose_end_is_dead_reads_down: _SOON,
    carried_on_is_where_the_packets_go: _SOON,
    a_drain_stays_in_force_and_empty: 0,
    a_policed_flow_is_held_to_its_demand: _SOON,
    only_a_link_that_has_lost_packets_reads_lossy: 0,
    a_flow_with_a_way_is_healed: _RECONNECT + 3 * TIMEOUT,
}
"""The seconds for which each check may go on failing, once nothing more happens."""
