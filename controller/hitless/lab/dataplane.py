"""Flow tables, and what packets would do in them. It checks paths and loads after every change."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.match import Match
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.units import rate_text

Key = tuple[int, Match]


class Entry(NamedTuple):
    port: int | None
    cookie: int = 0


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
        """The port of the highest rule that matches."""
        for priority, masks in sorted(+self._shapes, reverse=True):
            match = tuple((field, packet.get(field, 0) & mask, mask) for field, mask in masks)
            if entry := self.entries.get((priority, match)):
                return entry.port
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
        self._watched: dict[Match, Flow] = {}
        for flow in flows:
            self.watch(flow)

    def watch(self, flow: Flow) -> None:
        self._watched[flow.match] = flow
        self._trace(flow)

    def unwatch(self, flow: Flow) -> None:
        self._carry(self._watched.pop(flow.match), ())
        del self.paths[flow.name]

    def set(self, switch: str, key: Key, entry: Entry | None) -> None:
        self.tables[switch].set(key, entry)
        self.changes += 1
        own = self._watched.get(key[1])
        for flow in [own] if own else self._watched.values():
            if own or switch in self.paths[flow.name]:
                self._trace(flow)

    def _trace(self, flow: Flow) -> None:
        network, packet = self.network, {field: value for field, value, _ in flow.match}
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
        for arc in pairwise(self.paths.get(flow.name, ())):
            self.load[arc] -= flow.demand
        self.paths[flow.name] = path
        for arc in pairwise(path):
            self.load[arc] += flow.demand
            if self.load[arc] > (capacity := self.network.capacity[arc]):
                self.violations.append(
                    f"{arc_text(arc)} carries {rate_text(self.load[arc])} of {rate_text(capacity)}"
                )
