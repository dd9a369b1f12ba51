"""What packets would do in the simulated switches. It checks paths and loads after every change.

When a flow is turned, the last packet that took the old rule is followed through the links' queues.
It must not be dropped, and the flow counts on each link until that packet has left it.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from hitless.lab.flow_table import Entry, FlowTable, Key, Tags, is_control
from hitless.lab.wire import IN_PORT
from hitless.model.flow import Flow
from hitless.model.match import VLAN_PRESENT, Match
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.path_rules import PathRules
from hitless.model.units import rate_text


class Place(NamedTuple):
    """A packet at a port of a switch."""

    switch: str
    port: int
    tags: Tags


class DataPlane:
    """A watched flow counts from when its first switch has a rule for it."""

    def __init__(self, network: Network, flows: Iterable[Flow] = (), watching: bool = True) -> None:
        self.network = network
        self.tables = {name: FlowTable() for name in network.switches}
        self.paths: dict[str, Path] = {}
        """How far each watched flow's packets get."""
        self.load: Counter[Arc] = Counter()
        self.violations: list[str] = []
        self.changes = 0
        self.from_arrival = False
        """Count a flow only from when its packets first arrive, as when tables are refilled."""
        self.restarting: set[str] = set()
        """Flows that may leave the switches, and count again from when they next arrive."""
        self.leaving: set[str] = set()
        """Flows that are meant to lose their rules, so that dropping their packets is no fault."""
        self.queued: Callable[[Arc], None] | None = None
        """Called for each packet that is queued; `deliver` must follow. None means no queues."""
        self.dead: set[Arc] = set()
        """Arcs that drop everything. What is lost there is nobody's fault."""
        self.written_off: set[Arc] = set()
        """Arcs that the controller takes for dead. It sends no marker behind their packets."""
        self.sending: dict[str, int] = {}
        """The rate of each flow that does not send just its demand."""
        self._queues: dict[Arc, deque[Callable[[], None]]] = {}
        self._behind: dict[str, Counter[Arc]] = {}
        self._counted: dict[str, set[Arc]] = {}
        self.watched: dict[str, Flow] = {}
        self._by_match: dict[Match, Flow] = {}
        self._entering: dict[tuple[str, Key], Flow] = {}
        self._left_at: dict[str, dict[str, Place]] = {}
        """For each flow, how its packets leave each switch."""
        flows = list(flows)
        self._ends = [flow.leg.ingress for flow in flows if flow.leg]
        for flow in flows if watching else ():
            self.watch(flow)

    def edge_ports(self, switch: str) -> list[int]:
        hosts = self.network.hosts_on[switch]
        return [*(h.port for h in hosts), *(end.port for end in self._ends if end.switch == switch)]

    def watch(self, flow: Flow) -> None:
        self.watched[flow.name] = flow
        if not flow.leg:
            self._by_match[flow.match] = flow
        self._trace(flow)

    def unwatch(self, flow: Flow) -> None:
        self._behind.pop(flow.name, None)
        self._by_match.pop(flow.match, None)
        self._carry(self.watched.pop(flow.name), ())
        del self.paths[flow.name], self._left_at[flow.name]

    def set(self, switch: str, key: Key, entry: Entry | None) -> None:
        self.tables[switch].set(key, entry)
        if is_control(key[1]):
            return
        self.changes += 1
        own = self._by_match.get(key[1])
        for flow in [own] if own else self.watched.values():
            if own or switch in self.paths[flow.name] or (flow.leg and switch == flow.ends[0]):
                before = self._left_at[flow.name].get(switch)
                self._trace(flow, before if self.queued else None)

    def rate_at(self, switch: str, key: Key) -> int:
        """The bit/s that meet this rule, if it is an ordinary flow's or takes a circuit's in."""
        flow = self._by_match.get(key[1]) or self._entering.get((switch, key))
        is_there = flow and switch in self.paths.get(flow.name, ())
        return self.sending.get(flow.name, flow.demand) if flow and is_there else 0

    def walk(self, start: Place, fields: Mapping[str, int]) -> list[Place]:
        """Where a packet leaves each switch, until it is dropped, loops or leaves the network."""
        found: dict[str, Place] = {}
        place: Place | None = start
        while place and place.switch not in found and (out := self._forward(place, fields)):
            found[out.switch], place = out, self._across(out)
        return list(found.values())

    def _forward(self, place: Place, fields: Mapping[str, int]) -> Place | None:
        entry = self.tables[place.switch].lookup(_packet(place, fields))
        if entry is None or entry.port in (None, place.port):
            return None  # Only IN_PORT sends a packet back the way it came.
        port = place.port if entry.port == IN_PORT else entry.port
        assert port is not None
        return Place(place.switch, port, entry.retagged(place.tags))

    def _arc(self, out: Place) -> Arc | None:
        return self.network.arc_from[out.switch].get(out.port)

    def _across(self, out: Place) -> Place | None:
        back = (arc := self._arc(out)) and self.network.back[arc]
        return back and Place(back[0], self.network.port[back], out.tags)

    def send(self, arc: Arc, arrive: Callable[[], None]) -> None:
        """Put a packet on a link, behind all that are there."""
        if arc in self.dead:
            return
        if self.queued is None:
            arrive()
            return
        self._queues.setdefault(arc, deque()).append(arrive)
        self.queued(arc)

    def deliver(self, arc: Arc) -> bool:
        """False if the link was empty."""
        if not self._queues.get(arc):
            return False
        self._queues[arc].popleft()()
        return True

    def _follow(self, flow: Flow, out: Place, hops_left: int) -> None:
        if (arc := self._arc(out)) and arc not in self.dead and arc not in self.written_off:
            behind = self._behind.setdefault(flow.name, Counter())
            behind[arc] += 1
            self.send(arc, partial(self._arrive, flow, out, hops_left, behind))

    def _arrive(self, flow: Flow, sent: Place, hops_left: int, behind: Counter[Arc]) -> None:
        arc, place = self._arc(sent), self._across(sent)
        if self._behind.get(flow.name) is not behind or not (arc and place):
            return
        behind[arc] -= 1
        path, out = self.paths[flow.name], self._forward(place, _fields(flow))
        is_excused = arc in self.dead or arc in self.written_off or self._may_stop(flow.name)
        if is_excused or place.switch in path or out == self._terminals(flow)[1]:
            pass
        elif not (out and self._arc(out) and hops_left):
            self.violations.append(f"a packet of {flow.name} in flight is dropped at {place[0]}")
        else:
            self._follow(flow, out, hops_left - 1)
        self._carry(flow, path)

    def _may_stop(self, name: str) -> bool:
        return name in self.restarting or name in self.leaving

    def _terminals(self, flow: Flow) -> tuple[Place, Place]:
        """How its packets come in, and how they must leave."""
        vlan = _fields(flow).get("vlan_vid", 0)
        inner = (vlan & ~VLAN_PRESENT,) if vlan else ()
        first, last = (
            Place(end.switch, end.port, (end.vlan, *inner) if end.vlan else inner)
            for end in flow.terminals(self.network)
        )
        if first[:2] == last[:2] and not (flow.leg or flow.by_hosts or flow.source != flow.target):
            first = first._replace(port=0)  # Only its match is known, so it comes from elsewhere.
        return first, last

    def _trace(self, flow: Flow, before: Place | None = None) -> None:
        """`before` is how its packets used to leave a switch whose rules have just changed."""
        (first, last), name = self._terminals(flow), flow.name
        steps = self.walk(first, _fields(flow))
        self._left_at[name] = {step.switch: step for step in steps}
        if before and self._left_at[name].get(before.switch) != before:
            self._follow(flow, before, len(self.tables))
        if flow.leg and (key := self.tables[first.switch].matching(_packet(first, {}))):
            self._entering[first.switch, key] = flow
        path, fault = [first.switch], ""
        for arc in filter(None, map(self._arc, steps)):
            if (head := self.network.head(arc)) in path:
                fault = f"{name} loops from {path[-1]} back to {head}"
            else:
                path += self.network.hops(arc)
        if steps[-1:] == [last]:
            bounds = PathRules(flow.path_rules.via, flow.path_rules.avoid)
            broken = bounds and bounds.broken_by(tuple(path), self.network)
            fault = f"{name} {broken}" if broken else ""
        elif steps and steps[-1][:2] == last[:2]:
            fault = f"{name} leaves {last.switch} with the wrong tags"
        elif not fault:
            fault = f"{name} is dropped at {path[-1]}"
        is_new = not self.paths.get(name)
        if is_new and not fault:
            self.restarting.discard(name)
        if fault and (self._may_stop(name) or (is_new and (self.from_arrival or not steps))):
            path = []
        elif fault:
            self.violations.append(fault)
        self._carry(flow, tuple(path))

    def _carry(self, flow: Flow, path: Path) -> None:
        before = self._counted.get(flow.name, set())
        now = {*self.network.arcs_on(path), *+self._behind.get(flow.name, Counter())}
        self.paths[flow.name], self._counted[flow.name] = path, now
        for arc in before - now:
            self.load[arc] -= flow.demand
        for arc in sorted(now - before):
            self.load[arc] += flow.demand
            if self.load[arc] > (capacity := self.network.capacity[arc]):
                self.violations.append(
                    f"{arc_text(arc)} carries {rate_text(self.load[arc])} of {rate_text(capacity)}"
                )


def _fields(flow: Flow) -> dict[str, int]:
    return {} if flow.leg else {field: value for field, value, _ in flow.match}


def _packet(place: Place, fields: Mapping[str, int]) -> dict[str, int]:
    vlan = VLAN_PRESENT | place.tags[0] if place.tags else 0
    return {**fields, "in_port": place.port, "vlan_vid": vlan}
