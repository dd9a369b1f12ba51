"""What must hold after every change to a table.

The plane itself finds drops, loops, overloads and skipped waypoints. This adds two checks, and
tells the plane the few cases in which a flow may stop.
"""

from hitless.lab.dataplane import Place
from hitless.lab.flow_table import GROUPS, is_control, table_of
from hitless.model.match import CIRCUIT_PRIORITY
from tests.support.faults.orders import service_of
from tests.support.faults.rest import log
from tests.support.faults.world import TIMEOUT

_TRUSTED = "up", "unknown"
_KINDS = {
    "in flight": "no_packet_in_flight_is_dropped",
    "dropped": "no_flow_is_dropped",
    "carries": "no_link_is_overloaded",
    "loops": "no_flow_loops",
    "": "every_flow_keeps_its_constraints",
}


class Packets:
    def __init__(self, run):
        self._run, self._world, self._plane = run, run.world, run.plane
        self._called_down = set()
        """The links that have failed both ways, or have failed and are still called down."""
        self.blanked = {}
        """When each flow last lost a rule to a blank switch."""
        self._known_dead = {}
        """For each moment at which rules were sent, the arcs known to be dead."""

    def report(self):
        text = self._plane.violations[0]
        self._run.fail(next(kind for words, kind in _KINDS.items() if words in text), text)

    def sent(self, commands):
        is_troubled = self._plane.dead or self._called_down or self._world.ports_down
        if is_troubled and any(hasattr(command, "batches") for command in commands):
            self._ask_about_failed_links()
            known = self._world.told_down() | self._silent_arcs()
            self._known_dead[self._world.now] = known

    def _ask_about_failed_links(self):
        """No marker can cross a link that is down, so its last packets are not followed."""
        broken = self._world.broken_links()
        self._called_down |= {link for link in broken if self._plane.dead.issuperset(link.arcs)}
        if broken != self._called_down:
            said, doubtful = self._run.rest.links(), broken | self._called_down
            self._called_down = {own for own in doubtful if said[own]["state"] not in _TRUSTED}
        self._plane.written_off = {arc for link in self._called_down for arc in link.arcs}

    def _silent_arcs(self):
        """Those that are dead one way only, and that the controller has found."""
        dead, back = self._plane.dead, self._world.network.back
        return {arc for arc in dead & self._plane.written_off if back[arc] not in dead}

    def change_table(self, switch, key, entry, sent_at):
        plane, run = self._plane, self._run
        if is_control(key[1]):
            plane.set(switch, key, entry)
            return
        log.debug("%s sets %s to %s", switch, key, entry and entry[::2])
        is_rule = table_of(key) == 0
        arriving = filter(plane.is_delivered, plane.arriving) if plane.dead else ()
        delivered = {name: plane.paths[name] for name in arriving}
        if is_rule and entry is None:
            self._excuse_removal(switch, key, sent_at)
        if table_of(key) == GROUPS:
            self._excuse_failing_over(switch)
        plane.set(switch, key, entry)
        if is_rule and delivered:
            run.check(no_flow_is_turned_onto_a_dead_link, delivered, switch, self, sent_at)
        only_drops = entry and not (entry.port or entry.rewrites)
        if is_rule and key[0] >= CIRCUIT_PRIORITY - 1 and not only_drops:
            run.orders.follow_moved_ends()
            run.check(no_frame_reaches_another_customer)

    def _excuse_failing_over(self, switch):
        """A flow counts as down there while its link is called down, though that works again."""
        plane = self._plane
        for name, way in plane.ways.items():
            if any(arc[0] == switch for arc in plane.written_off.intersection(way)):
                plane.arriving.discard(name)

    def _excuse_removal(self, switch, key, sent_at):
        """A flow may lose its first rule to a request that was under way when that was sent."""
        orders, plane = self._run.orders, self._plane
        for flow in plane.watched.values():
            if flow.ends[0] == switch and (flow.leg or flow.match == key[1]):
                name = service_of(flow)
                is_meant = orders.was_interrupted(name, sent_at) or orders.may_be_absent(name)
                if is_meant and plane.rules_met(flow)[:1] == [(switch, key)]:
                    plane.restarting.add(flow.name)

    def job_began(self, job):
        """A heal may take a flow off the switches, if it is down and must keep its waypoints."""
        if job.kind != "heal" or job.paths:
            return
        rounds = job.record["plan"]["rounds"]
        names = {update["flow"] for own in rounds for update in own}
        for name in sorted(names & self._plane.watched.keys()):
            self._run.check(only_a_flow_that_is_down_is_taken_off, name)
            self._plane.restarting.add(name)

    def write_off_flows_at(self, switch):
        """Its tables are about to be emptied."""
        plane = self._plane
        passing = [n for n in plane.watched if switch in (*plane.carried_on(n), *plane.paths[n])]
        self.blanked.update(dict.fromkeys(passing, self._world.now))
        plane.restarting.update(passing)

    def should_have_known(self, arc, switch, sent_at):
        """Whether the arc was dead well before a rule was sent to this switch."""
        world, own = self._world, self._world.switches[switch]
        # A rule that waited for its switch is sent before a silent link can have been found.
        has_waited = sent_at < own.disturbed_at + 0.5 or own.refuses
        if arc in self._known_dead.get(sent_at, ()) and not has_waited:
            return world.dead_since[arc] < sent_at
        ends = world.network.link[arc].ends
        is_watched = any(world.is_well(end) and not world.switches[end].mute for end in ends)
        return is_watched and world.dead_since[arc] < sent_at - TIMEOUT * (4 if has_waited else 1)


def no_flow_is_turned_onto_a_dead_link(run, delivered, switch, packets, sent_at):
    for name in delivered:
        specs = run.orders.specs(service_of(run.plane.watched[name]))
        may_be_exposed = not all(own.get("protect", run.world.settings.protect) for own in specs)
        for arc in run.plane.dead.intersection(run.plane.ways[name]):
            if may_be_exposed and arc in run.network.arcs_on(delivered[name]):
                continue  # It was on a bypass, and has been asked to give up its protection.
            is_known = packets.should_have_known(arc, switch, sent_at)
            assert not is_known, f"{switch} turns {name} onto the dead link {arc}"


def only_a_flow_that_is_down_is_taken_off(run, name):
    plane = run.plane
    directions = run.orders.directions(service_of(plane.watched[name]))
    arcs = {arc for own in directions for arc in run.network.arcs_on(plane.paths[own])}
    is_down = not all(map(run.world.is_delivered, directions))
    assert is_down or arcs & plane.written_off, f"{name} is delivered, and is taken off"


def no_frame_reaches_another_customer(run):
    """Customers who have left go on sending."""
    for ingress, far_ends in run.orders.far_ends.items():
        for last in run.plane.walk(_place(ingress), {})[-1:]:
            has_left = last.port not in run.network.arc_from[last.switch]
            assert not has_left or last in map(_place, far_ends), f"{ingress} leads to {last}"


def _place(end):
    return Place(end.switch, end.port, (end.vlan,) if end.vlan else ())
