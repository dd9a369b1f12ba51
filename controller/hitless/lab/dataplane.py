"""What packets would do in the simulated switches. It checks paths and loads after every change.

When a flow is turned, the last packet that took the old rule is followed through the links' queues.
It must not be dropped, and the flow counts on each link until that packet has left it.

A flow that a bypass takes round a link still counts on that link, in `paths` and in `load`. The
arcs that its packets really cross are in `ways`.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import takewhile
from typing import NamedTuple

from hitless.lab.flow_table import Entry, FlowTable, Key, Tags, is_control, meter_key
from hitless.model.flow import Flow
from hitless.model.match import VLAN_PRESENT, Match
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.path_rules import PathRules
from hitless.model.units import rate_text
from hitless.rollout.rules.entries import port_in


class Place(NamedTuple):
    """A packet at a port of a switch."""

    switch: str
    port: int
    tags: Tags


class _Step(NamedTuple):
    out: Place
    meant: Arc | None
    """The arc that the switch's rule stands for. It is None inside a bypass, and at the last."""
    bypass_to: str
    """Where the bypass ends that the packet is now on, if it is on one."""


class DataPlane:
    """A watched flow counts from when its first switch has a rule for it."""

    def __init__(self, network: Network, flows: Iterable[Flow] = (), watching: bool = True) -> None:
        self.network = network
        self.tables = {name: FlowTable() for name in network.switches}
        self.paths: dict[str, Path] = {}
        """How far each watched flow's packets get."""
        self.ways: dict[str, list[Arc]] = {}
        self.arriving: set[str] = set()
        """The flows that the tables lead all the way, whether or not the links work."""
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
        self.losing: dict[Arc, float] = {}
        """The share of the flows' packets that each arc loses. It passes every probe."""
        self.mtu: dict[Arc, int] = {}
        """Of each arc whose MTU is not 1500. One VLAN tag comes on top."""
        self.has_fast_lane: set[Arc] = set()
        """Arcs that serve plain probes before the flows' packets."""
        self.ignoring_meters: set[str] = set()
        """Switches that accept meters and let everything pass, as Lagopus does."""
        self._by_tag: dict[Match, Flow] = {}
        self._queues: dict[Arc, deque[Callable[[], None]]] = {}
        self._behind: dict[str, Counter[Arc]] = {}
        self._counted: dict[str, set[Arc]] = {}
        self.watched: dict[str, Flow] = {}
        self._by_match: dict[Match, Flow] = {}
        self._entering: dict[tuple[str, Key], Flow] = {}
        self._left_at: dict[str, dict[str, _Step]] = {}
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
        (self._by_tag if flow.leg else self._by_match)[flow.match] = flow
        self._trace(flow)

    def unwatch(self, flow: Flow) -> None:
        self._behind.pop(flow.name, None)
        (self._by_tag if flow.leg else self._by_match).pop(flow.match, None)
        self._carry(self.watched.pop(flow.name), ())
        del self.paths[flow.name], self._left_at[flow.name], self.ways[flow.name]
        self.arriving.discard(flow.name)

    def set(self, switch: str, key: Key, entry: Entry | None) -> None:
        self.tables[switch].set(key, entry)
        if is_control(key[1]):
            return
        self.changes += 1
        own = self._by_match.get(key[1])
        for flow in [own] if own else self.watched.values():
            if own or (self._passes(flow, switch) and self._may_meet(flow, switch, key)):
                before = self._left_at[flow.name].get(switch)
                self._trace(flow, before if self.queued else None)

    def set_port(self, switch: str, port: int, up: bool) -> None:
        """Groups fail over, or back, with no change to any entry."""
        table = self.tables[switch]
        (table.ports_down.discard if up else table.ports_down.add)(port)
        if table.has_more_than_rules:
            for flow in self.watched.values():
                if self._passes(flow, switch):
                    self.arriving.discard(flow.name)
                    self._trace(flow)

    def _passes(self, flow: Flow, switch: str) -> bool:
        is_near = switch in self.paths[flow.name] or (flow.leg and switch == flow.ends[0])
        return bool(is_near) or any(
            self.network.head(arc) == switch for arc in self.ways[flow.name]
        )

    def _may_meet(self, flow: Flow, switch: str, key: Key) -> bool:
        """False for a rule about a port that the flow does not come in by, to save tracing it."""
        port = next((value for name, value, _ in key[1] if name == "in_port"), None)
        if (arc := self.network.arc_from[switch].get(port or 0)) and flow.name in self.arriving:
            return self.network.back[arc] in self.ways[flow.name]
        return port is None or arc is not None or flow.ends[0] == switch

    def is_delivered(self, name: str) -> bool:
        return name in self.arriving and self.dead.isdisjoint(self.ways[name])

    def real_load(self) -> Counter[Arc]:
        """With each flow on the arcs that its packets cross."""
        load = Counter[Arc]()
        for name, arcs in self.ways.items():
            for arc in arcs:
                load[arc] += self.watched[name].demand
        return load

    def rate_at(self, switch: str, key: Key) -> float:
        """The bit/s that meet this rule."""
        flow = self._by_match.get(key[1]) or self._by_tag.get(key[1])
        flow = flow or self._entering.get((switch, key))
        if not (flow and switch in self.paths.get(flow.name, ())):
            return 0
        rate: float = self.sending.get(flow.name, flow.demand)
        if switch == (first := self._terminals(flow)[0]).switch:
            return rate
        entering = self.tables[first.switch].matching(_packet(first, _fields(flow)))
        if meter := entering and self.meter_at(first.switch, entering):
            rate = min(rate, meter[1])
        step = self._left_at[flow.name].get(switch)  # A bypass may pass the switch before that.
        leaving = step and self._arc(step.out)
        for arc in takewhile(lambda arc: arc != leaving, self.ways[flow.name]):
            rate *= 0 if arc in self.dead else 1 - self.losing.get(arc, 0)
        return rate

    def meter_at(self, switch: str, key: Key) -> tuple[int, int] | None:
        """The id and the bit/s of the meter that holds this rule's packets back."""
        entries = self.tables[switch].entries
        number = dict(entries[key].rewrites).get("meter", 0) if key in entries else 0
        meter = entries.get(meter_key(number)) if switch not in self.ignoring_meters else None
        return meter and (number, 1000 * meter.band[0])

    def passes(self, arc: Arc, size: int) -> bool:
        """Whether a frame fits, of which this much follows its Ethernet header and first tag."""
        return size <= self.mtu.get(arc, 1500)

    def walk(self, start: Place, fields: Mapping[str, int]) -> list[Place]:
        """Where a packet leaves each switch, until it is dropped, loops or leaves the network."""
        return [step.out for step in self._walk(start, fields)]

    def _walk(self, start: Place, fields: Mapping[str, int]) -> list[_Step]:
        steps, seen, bypass_to = list[_Step](), set[object](), ""
        place: Place | None = start
        while place and (step := self._forward(place, fields, bypass_to)):
            visit = (place.switch, bypass_to) if bypass_to != place.switch else (place.switch, "")
            if visit in seen:
                break
            seen.add(visit)
            steps.append(step)
            place, bypass_to = self._across(step.out), step.bypass_to
        return steps

    def _forward(self, place: Place, fields: Mapping[str, int], bypass_to: str) -> _Step | None:
        switch = place.switch
        if (output := self.tables[switch].forward(place.port, place.tags, fields)) is None:
            return None
        out, arcs = Place(switch, output.port, output.tags), self.network.arc_from[switch]
        if bypass_to not in ("", switch):
            return _Step(out, None, bypass_to)
        meant = arcs.get(port_in(output.metadata) or out.port)
        return _Step(
            out, meant, self.network.head(meant) if meant and meant != self._arc(out) else ""
        )

    def _arc(self, out: Place) -> Arc | None:
        return self.network.arc_from[out.switch].get(out.port)

    def _across(self, out: Place) -> Place | None:
        back = (arc := self._arc(out)) and self.network.back[arc]
        return back and Place(back[0], self.network.port[back], out.tags)

    def send(self, arc: Arc, arrive: Callable[[], None], is_plain_probe: bool = False) -> None:
        """Put a packet on a link, behind all that are in its queue."""
        if arc in self.dead:
            return
        if self.queued is None or (is_plain_probe and arc in self.has_fast_lane):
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

    def _follow(self, flow: Flow, step: _Step, hops_left: int) -> None:
        if (arc := self._arc(step.out)) and arc not in self.dead and arc not in self.written_off:
            behind = self._behind.setdefault(flow.name, Counter())
            behind[arc] += not step.bypass_to
            self.send(arc, partial(self._arrive, flow, step, hops_left, behind))

    def _arrive(self, flow: Flow, sent: _Step, hops_left: int, behind: Counter[Arc]) -> None:
        arc, place = self._arc(sent.out), self._across(sent.out)
        if self._behind.get(flow.name) is not behind or not (arc and place):
            return
        behind[arc] -= not sent.bypass_to
        path, step = self.paths[flow.name], self._forward(place, _fields(flow), sent.bypass_to)
        is_excused = arc in self.dead or arc in self.written_off or self._may_stop(flow.name)
        has_rejoined = place.switch in path and sent.bypass_to in ("", place.switch)
        if is_excused or has_rejoined or (step and step.out == self._terminals(flow)[1]):
            pass
        elif not (step and self._arc(step.out) and hops_left):
            self.violations.append(f"a packet of {flow.name} in flight is dropped at {place[0]}")
        else:
            self._follow(flow, step, hops_left - 1)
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

    def _trace(self, flow: Flow, before: _Step | None = None) -> None:
        """`before` is how its packets used to leave a switch whose rules have just changed."""
        (first, last), name = self._terminals(flow), flow.name
        steps, was_delivered = self._walk(first, _fields(flow)), self.is_delivered(name)
        own = [step for step in steps if step.meant or not step.bypass_to]
        self._left_at[name] = {step.out.switch: step for step in own}
        is_followed = before and (name in self.arriving or not before.bypass_to)
        if before and is_followed and self._left_at[name].get(before.out.switch) != before:
            self._follow(flow, before, len(self.tables) ** 2)
        if flow.leg and (key := self.tables[first.switch].matching(_packet(first, {}))):
            self._entering[first.switch, key] = flow
        self.ways[name] = [arc for step in steps if (arc := self._arc(step.out))]
        path, fault = [first.switch], ""
        for arc in (step.meant for step in steps if step.meant):
            if (head := self.network.head(arc)) in path:
                fault = f"{name} loops from {path[-1]} back to {head}"
            else:
                path += self.network.hops(arc)
        end = steps[-1].out if steps else None
        (self.arriving.add if end == last else self.arriving.discard)(name)
        if end == last:
            fault = self._broken_constraint(flow, tuple(path))
        elif end and end[:2] == last[:2]:
            fault = f"{name} leaves {last.switch} with the wrong tags"
        elif not fault and (was_delivered or not any(step.bypass_to for step in steps)):
            fault = f"{name} is dropped at {path[-1]}"  # A bypass that fails only leaves it down.
        is_new = not self.paths.get(name)
        if is_new and end == last and not fault:
            self.restarting.discard(name)
        if fault and (self._may_stop(name) or (is_new and (self.from_arrival or not steps))):
            path, self.ways[name] = [], []
        elif fault:
            self.violations.append(fault)
        self._carry(flow, tuple(path))

    def _broken_constraint(self, flow: Flow, path: Path) -> str:
        via, avoid = flow.path_rules.via, flow.path_rules.avoid
        broken = (via or avoid) and PathRules(via, avoid).broken_by(path, self.network)
        if avoid and not broken:
            crossed = flow.path_rules.barred(self.network).intersection(self.ways[flow.name])
            broken = "takes a bypass that its 'avoid' rules out" if crossed else ""
        return f"{flow.name} {broken}" if broken else ""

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
