"""The data plane of a fault run, which knows a flow only by what its customer sends."""

from dataclasses import replace

from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import FlowTable, is_control
from hitless.model.match import VLAN_PRESENT


class _Table(FlowTable):
    """It remembers what it did with each packet until it changes, as walks repeat."""

    def __init__(self):
        super().__init__()
        self._outputs = {}

    def set(self, key, entry):
        super().set(key, entry)
        if not is_control(key[1]):
            self._outputs.clear()

    def forward(self, in_port, tags, fields):
        if "eth_src" in fields:
            return super().forward(in_port, tags, fields)  # It is a probe.
        packet = in_port, tags, tuple(fields.items()), *self.ports_down
        if packet not in self._outputs:
            self._outputs[packet] = super().forward(in_port, tags, fields)
        return self._outputs[packet]


class Plane(DataPlane):
    def __init__(self, scenario):
        super().__init__(scenario.network, scenario.flows.values(), watching=False)
        self.tables = {name: _Table() for name in self.tables}

    def set_demand(self, name, demand):
        """The flow's packets in flight stay where they are."""
        flow = self.watched[name]
        for arc in self._counted[name]:
            self.load[arc] += demand - flow.demand
        self.watched[name] = replace(flow, demand=demand)
        if not flow.leg:
            self._by_match[flow.match] = self.watched[name]

    def _carry(self, flow, path):
        super()._carry(self.watched.get(flow.name, flow), path)

    def _passes(self, flow, switch):
        """A flow that has been written off has no path, so any switch may bring it back."""
        is_written_off = self._may_stop(flow.name) and not self.paths[flow.name]
        return is_written_off or super()._passes(flow, switch)

    def _trace(self, flow, before=None):
        """The packets of a flow that has been written off, and is still down, are not followed."""
        is_down = flow.name in self.restarting and flow.name not in self.arriving
        super()._trace(flow, None if is_down else before)

    def unwatch(self, flow):
        super().unwatch(flow)
        self.restarting.discard(flow.name)
        self.leaving.discard(flow.name)

    def rate_at(self, switch, key):
        """A circuit's tag is whatever its first switch gives its frames."""
        self._by_tag, self._entering = {}, {}
        for flow in self.watched.values():
            if flow.leg and (met := self.rules_met(flow)):
                self._entering[met[0]] = flow
                for _, (_, match) in met[1:]:
                    if match[0][0] == "vlan_vid":
                        self._by_tag[match] = flow
        return super().rate_at(switch, key)

    def start_of(self, flow):
        """Where its packets come in, and their headers."""
        fields = {} if flow.leg else {name: value for name, value, _ in flow.match}
        return self._terminals(flow)[0], fields

    def would_arrive(self, flow):
        return self.walk(*self.start_of(flow))[-1:] == [self._terminals(flow)[1]]

    def rules_met(self, flow):
        """Each switch that its packets reach, with the rule of table 0 that takes them there."""
        start, fields = self.start_of(flow)
        met = []
        for place in filter(None, [start, *map(self._across, self.walk(start, fields))]):
            vlan = VLAN_PRESENT | place.tags[0] if place.tags else 0
            packet = {**fields, "in_port": place.port, "vlan_vid": vlan}
            if key := self.tables[place.switch].matching(packet):
                met.append((place.switch, key))
        return met

    def carried_on(self, name):
        """The hops that its packets really take, in the form of a path."""
        hops = (hop for arc in self.ways[name] for hop in self.network.hops(arc))
        return [self.watched[name].ends[0], *hops]
