"""Seeded random failures on real Open vSwitch, after each of which packets must flow again."""

import time
from itertools import pairwise
from random import Random

import networkx as nx

from hitless.cli.client import Client
from hitless.lab import private
from hitless.lab.emulation import Emulation
from hitless.model.network import Arc

_PATIENCE = 30.0


class Failures:
    """Every switch must be connected through a relay, and capacity must be ample."""

    def __init__(self, lab: Emulation, api: Client, seed: int) -> None:
        self._lab, self._api, self._rng = lab, api, Random(seed)
        self._network = lab.scenario.network
        self._faults: list[tuple[str, Arc]] = []

    def run(self, steps: int) -> int:
        """Raises AssertionError. Returns how many times a flow was hit and had a way left."""
        healed = 0
        for _ in range(steps):
            while len(self._faults) > 1:
                self._apply(*self._faults.pop(0), broken=False)
            paths = {flow["name"]: flow["path"] for flow in self._api.get("/v1/flows")}
            name = self._rng.choice(sorted(paths))
            kind = self._rng.choice(["cut", "silence", "power", "full"])
            arc = self._rng.choice(list(pairwise(paths[name])))
            self._apply(kind, arc, broken=True)
            self._faults.append((kind, arc))
            self._meddle(paths)
            reachable = self._reachable()
            healed += sum(not self._dead().isdisjoint(pairwise(paths[n])) for n in reachable)
            self._check(reachable)
        return healed

    def _meddle(self, paths: dict[str, list[str]]) -> None:
        """A user asks for a reroute in the middle of it, and may think better of that."""
        name = self._rng.choice(sorted(paths))
        graph = nx.Graph(list(self._network.capacity))
        ways = nx.shortest_simple_paths(graph, paths[name][0], paths[name][-1])
        path = self._rng.choice([way for way, _ in zip(ways, range(3), strict=False)])
        status, record = self._api.send("POST", "/v1/reroutes", {"paths": {name: path}})
        if self._rng.random() < 0.5 and status == 202:
            self._api.send("POST", f"/v1/reroutes/{record['id']}/cancel")

    def _apply(self, kind: str, arc: Arc, broken: bool) -> None:
        lab, switch = self._lab, arc[1]
        if kind == "cut":
            lab.set_link(arc, up=not broken)
        elif kind == "silence":
            lab.silence(arc, broken)
        elif kind == "power":
            lab.relays[switch].frozen = broken
            for way in self._network.arcs_of((), [switch]):
                lab.silence(way, broken)
        elif broken:
            full = "--id=@t", "create", "flow_table", "flow_limit=1", "overflow_policy=refuse"
            table = "set", "bridge", lab.bridges[switch], "flow_tables=0=@t"
            private.run("ovs-vsctl", "--", *full, "--", *table)
        else:
            private.run("ovs-vsctl", "clear", "bridge", lab.bridges[switch], "flow_tables")
        for fault in () if broken else self._faults:
            self._apply(*fault, broken=True)  # They may have had a link in common.

    def _dead(self) -> set[Arc]:
        links = [arc for kind, arc in self._faults if kind in ("cut", "silence")]
        return self._network.arcs_of(links, [a[1] for kind, a in self._faults if kind == "power"])

    def _reachable(self) -> set[str]:
        """The flows that have a way over working links, through switches that take rules."""
        full = [arc[1] for kind, arc in self._faults if kind == "full"]
        graph = nx.Graph(list(self._network.capacity))
        graph.remove_edges_from(self._dead() | self._network.arcs_of((), full))
        flows = self._lab.scenario.flows.items()
        return {name for name, flow in flows if nx.has_path(graph, flow.path[0], flow.path[-1])}

    def _check(self, reachable: set[str]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while True:
            with self._lab.traffic() as losses:
                pass
            flows = {flow["name"]: flow for flow in self._api.get("/v1/flows")}
            dark = {name for name, loss in losses.items() if loss.lost == loss.sent}
            wrong = {
                name for name in reachable if losses[name].lost or flows[name]["state"] == "down"
            }
            wrong |= {name for name in dark if flows[name]["state"] != "down"}
            if not wrong:
                return
            assert time.monotonic() < deadline, (self._faults, [flows[name] for name in wrong])
