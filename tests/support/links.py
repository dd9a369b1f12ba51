"""What the links of a `World` do with packets and probes, and how they fail."""

from functools import partial

from hitless.model.match import PROBE
from hitless.rollout import events
from hitless.rollout.rules.entries import CONTROLLER
from hitless.rollout.rules.probes import BYPASS_SOURCE, CANARY, ECHO

_PROBE_BYTES = 60


class Links:
    """A part of `World`, whose clock, switches and data plane it uses."""

    def queued(self, arc):
        delay = self.rng.random() * self.queue_time[arc]
        self.after(delay, partial(self.plane.deliver, arc), arc)

    def carry(self, arc, token, bounce):
        if self.rng.random() >= self.loss_odds:
            back = self.network.back[arc]
            port = self.network.port[back]
            self.plane.send(arc, partial(self.receive, back[0], port, token, bounce), True)

    def count_port(self, name, port, connection):
        """It counts only plain probes, so that no flow's traffic vouches for a link."""
        event = events.PortCounted(name, port, _PROBE_BYTES * self.probes_received[name, port])
        self.tell(name, connection, event, delay=0.002)

    def carry_marker(self, arc, marker):
        is_lost = self.rng.random() < self.loss_odds or arc in self.ports_down
        if self.plane.passes(arc, marker.size) and not is_lost:
            self.plane.send(arc, partial(self.receive_marker, self.network.back[arc], marker))

    def receive_marker(self, back, marker):
        name, port, switch = back[0], self.network.port[back], self.switches[back[0]]
        entry = self.plane.tables[name].lookup({**dict(marker.headers), "in_port": port})
        if not (switch.powered and entry):
            return
        assert entry.port == CONTROLLER, f"a marker gets past {name}"
        if self.returns_probes(name):
            self.tell(name, switch.connection, events.ProbeReturned(name, port, marker.token, None))

    def carry_tagged(self, arc, probe):
        if self.rng.random() >= self.loss_odds and arc not in self.ports_down:
            self.plane.send(arc, partial(self.receive_tagged, self.network.back[arc], probe))

    def receive_tagged(self, back, probe):
        """A probe that is on its way through a bypass has come in where this arc leaves."""
        name, port, switch = back[0], self.network.port[back], self.switches[back[0]]
        fields, tags = {"eth_src": BYPASS_SOURCE, "eth_type": PROBE}, (probe.tag,) * bool(probe.tag)
        output = switch.powered and self.plane.tables[name].forward(port, tags, fields)
        if output and output.port == CONTROLLER and self.returns_probes(name):
            self.tell(name, switch.connection, events.ProbeReturned(name, port, probe.token, None))
        elif output and (arc := self.network.arc_from[name].get(output.port)):
            self.carry_tagged(arc, probe._replace(tag=output.tags[0] if output.tags else 0))

    def returns_probes(self, name):
        return not (self.switches[name].mute or self.switches[name].hung)

    def receive(self, name, port, token, bounce):
        switch, entries = self.switches[name], self.plane.tables[name].entries
        if not switch.powered:
            return
        self.probes_received[name, port] += 1
        if bounce and ECHO in entries:
            self.carry(self.network.arc_from[name][port], token, False)
        elif not bounce and CANARY in entries and self.returns_probes(name):
            event = events.ProbeReturned(name, port, token, -entries[CANARY].cookie)
            self.tell(name, switch.connection, event)

    def set_dead(self, arc, dead):
        if dead:
            self.plane.dead.add(arc)
            self.dead_since.setdefault(arc, self.now)
            while self.plane.deliver(arc):
                pass  # What was queued there is lost with it.
        elif all(self.switches[end].powered for end in self.network.link[arc].ends):
            self.plane.dead.discard(arc)
            self.dead_since.pop(arc, None)

    def notice(self, arc):
        """The switch at the start of the arc sees what has become of its link."""
        up, switch = not {arc, self.network.back[arc]} <= self.plane.dead, self.switches[arc[0]]
        told = switch.quirks.port_status(arc not in self.ports_down, up)
        self.set_port(arc, up)
        if told is not None:
            event = events.PortChanged(arc[0], self.network.port[arc], told)
            self.handle(arc[0], switch.connection, lambda line: self.tell(arc[0], line, event))

    def set_port(self, arc, up):
        (self.ports_down.discard if up else self.ports_down.add)(arc)
        self.plane.set_port(arc[0], self.network.port[arc], up)

    def is_delivered(self, name):
        return self.plane.is_delivered(name) and self.switches[self.plane.paths[name][0]].powered
