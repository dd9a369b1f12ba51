"""Flow tables, and what packets would do in them. It checks paths and loads after every change.

When a flow is turned, the last packet that took the old rule is followed through the links' queues.
It must not be dropped, and the flow counts on each link until that packet has left it.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.match import ARP, LLDP, Match
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.units import rate_text

Key = tuple[int, Match]


class Entry(NamedTuple):
    port: int | None
    cookie: int = 0
    source: int | None = None
    """The Ethernet source that it writes into packets."""


class FlowTable:
    def __init__(self) -> None:
        self.entries: dict[Key, Entry] = {}
        self._shapes: Counter[tuple[int, tuple[tuple[str, int], ...]]] = Counter()

    def set(self, key: Key, entry: Entry | None) -> None:
        shape = key[0], tuple((field, mask) for field, _, mask in key[1])
        self._shapes[shape] += (entry is not None) - (key in self.entries)
        if entry is None:
            self.entries.pop(key, None)
        else:
            self.entries[key] = entry

    def output(self, packet: dict[str, int]) -> int | None:
        entry = self.lookup(packet)
        return entry.port if entry else None

    def lookup(self, packet: dict[str, int]) -> Entry | None:
        """The highest rule that matches."""
        for priority, masks in sorted(+self._shapes, reverse=True):
            match = tuple((field, packet.get(field, 0) & mask, mask) for field, mask in masks)
            if entry := self.entries.get((priority, match)):
                return entry
        return None


class DataPlane:
    """A watched flow counts from when its first switch has a rule for it."""

    def __init__(self, network: Network, flows: Iterable[Flow] = ()) -> None:
        self.network = network
        self.tables = {name: FlowTable() for name in network.switches}
        self.paths: dict[str, Path] = {}
        """How far each watched flow's packets get."""
        self.load: Counter[Arc] = Counter()
        self.violations: list[str] = []
        self.changes = 0
        self.from_arrival = False
        """Count a flow only from when its packets first arrive, as when tables are refilled."""
        self.queued: Callable[[Arc], None] | None = None
        """Called for each packet that is queued; `deliver` must follow. None means no queues."""
        self.dead: set[Arc] = set()
        """Arcs that drop everything. What is lost there is nobody's fault."""
        self.sending: dict[str, int] = {}
        """The rate of each flow that does not send just its demand."""
        self._queues: dict[Arc, deque[Callable[[], None]]] = {}
        self._behind: dict[str, Counter[Arc]] = {}
        self._counted: dict[str, set[Arc]] = {}
        self._watched: dict[Match, Flow] = {}
        for flow in flows:
            self.watch(flow)

    def watch(self, flow: Flow) -> None:
        self._watched[flow.match] = flow
        self._trace(flow)

    def unwatch(self, flow: Flow) -> None:
        self._behind.pop(flow.name, None)
        self._carry(self._watched.pop(flow.match), ())
        del self.paths[flow.name]

    def set(self, switch: str, key: Key, entry: Entry | None) -> None:
        self.tables[switch].set(key, entry)
        if is_control(key[1]):
            return
        self.changes += 1
        own = self._watched.get(key[1])
        for flow in [own] if own else self._watched.values():
            old = self.paths[flow.name]
            if switch in old[:-1] and self.queued:
                arc = switch, old[old.index(switch) + 1]
                if self.tables[switch].output(_packet(flow)) != self.network.port[arc]:
                    self._follow(flow, arc, len(self.tables))
            if own or switch in old:
                self._trace(flow)

    def rate_at(self, switch: str, match: Match) -> int:
        """The bit/s that meet the rule with this match."""
        flow = self._watched.get(match)
        return (
            self.sending.get(flow.name, flow.demand)
            if flow and switch in self.paths[flow.name]
            else 0
        )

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

    def _follow(self, flow: Flow, arc: Arc, hops_left: int) -> None:
        if arc not in self.dead:
            behind = self._behind.setdefault(flow.name, Counter())
            behind[arc] += 1
            self.send(arc, partial(self._arrive, flow, arc, hops_left, behind))

    def _arrive(self, flow: Flow, arc: Arc, hops_left: int, behind: Counter[Arc]) -> None:
        if self._behind.get(flow.name) is not behind:
            return
        behind[arc] -= 1
        switch, path, target = arc[1], self.paths[flow.name], self.network.hosts[flow.target]
        port = self.tables[switch].output(_packet(flow))
        if arc in self.dead or switch in path or (switch, port) == (target.switch, target.port):
            pass
        elif port is None or port not in self.network.arc_from[switch] or not hops_left:
            self.violations.append(f"a packet of {flow.name} in flight is dropped at {switch}")
        else:
            self._follow(flow, self.network.arc_from[switch][port], hops_left - 1)
        self._carry(flow, path)

    def _trace(self, flow: Flow) -> None:
        network, packet = self.network, _packet(flow)
        target, path, fault = network.hosts[flow.target], [network.hosts[flow.source].switch], ""
        while not fault:
            switch = path[-1]
            port = self.tables[switch].output(packet)
            if (switch, port) == (target.switch, target.port):
                break
            if port is None and len(path) == 1 and not self.paths.get(flow.name):
                path = []
                break
            if port is None or port not in network.arc_from[switch]:
                fault = f"{flow.name} is dropped at {switch}"
            elif (hop := network.arc_from[switch][port][1]) in path:
                fault = f"{flow.name} loops from {switch} back to {hop}"
            else:
                path.append(hop)
        if fault and self.from_arrival and not self.paths.get(flow.name):
            path = []
        elif fault:
            self.violations.append(fault)
        self._carry(flow, tuple(path))

    def _carry(self, flow: Flow, path: Path) -> None:
        before = self._counted.get(flow.name, set())
        now = set(pairwise(path)) | (+self._behind.get(flow.name, Counter())).keys()
        self.paths[flow.name], self._counted[flow.name] = path, now
        for arc in before - now:
            self.load[arc] -= flow.demand
        for arc in sorted(now - before):
            self.load[arc] += flow.demand
            if self.load[arc] > (capacity := self.network.capacity[arc]):
                self.violations.append(
                    f"{arc_text(arc)} carries {rate_text(self.load[arc])} of {rate_text(capacity)}"
                )


def is_control(match: Match) -> bool:
    """Whether a rule is for probes, or for hosts that look for their neighbours."""
    fields = {name: value for name, value, _ in match}
    return fields.get("eth_type") in (ARP, LLDP) or fields.keys() >= {"in_port", "icmpv6_type"}


def _packet(flow: Flow) -> dict[str, int]:
    return {field: value for field, value, _ in flow.match}
