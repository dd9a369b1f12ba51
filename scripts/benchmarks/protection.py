"""Bypasses: how much they protect, how long planning them takes, and the outage that they leave."""

import json
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import networkx as nx

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab import private
from hitless.lab.emulation import Emulation
from hitless.model.flow import Flow
from hitless.model.network import Link, Network
from hitless.model.problem import Traffic
from hitless.planning.protection.bypass_plan import cover_for
from hitless.planning.protection.verifier import verify_protection
from scripts.benchmarks.healing import CUT, outage, two_ways, wait_for, with_demands
from scripts.benchmarks.paths import abilene_matrices, outside_sets, repetita_matrix
from scripts.benchmarks.timing import compare, duration, say, timed
from scripts.benchmarks.workloads import backbone, topology

_REPEATS = 5
_FULLEST = 0.5, 0.7, 0.9


def scaled_to(traffic: Traffic, fullest: float) -> tuple[Network, list[Flow]]:
    capacity = traffic.capacity
    links = tuple(
        Link((a, b), (rate, capacity.get((b, a), 0)), (1, 1))
        for (a, b), rate in capacity.items()
        if a < b or (b, a) not in capacity
    )
    factor = fullest / max(load / capacity[arc] for arc, load in traffic.load.items())
    flows = [replace(flow, demand=int(flow.demand * factor)) for flow in traffic.flows.values()]
    return Network({}, links, {}), flows


def protected_share(network: Network, flows: list[Flow]) -> float:
    """Of what a maximum flow could take round each direction of each link."""
    cover = cover_for(network, flows, by_default=True)
    verify_protection(network, flows, cover.chosen)
    graph: nx.DiGraph[str] = nx.DiGraph()
    for arc, rate in network.capacity.items():
        graph.add_edge(*arc, capacity=max(rate - cover.load[arc], 0))
    ours = most = 0.0
    for arc, own in cover.protected.items():
        if own:
            without = nx.restricted_view(graph, [], [arc, arc[::-1]])
            most += min(cover.load[arc], nx.maximum_flow_value(without, *arc))
            ours += sum(own[name].demand for name in cover.chosen[arc])
    return ours / most if most else 1.0


def coverage() -> None:
    if not (sets := outside_sets()):
        return
    files = sorted((sets / "repetita").glob("*.0000.demands"))
    matrices: dict[str, Iterator[Traffic]] = {
        "Abilene": abilene_matrices(sets, 12),
        "REPETITA": map(repetita_matrix, files),
    }
    for name, found in matrices.items():
        shares: dict[float, list[float]] = {fullest: [] for fullest in _FULLEST}
        for traffic in found:
            for fullest, own in shares.items():
                own.append(protected_share(*scaled_to(traffic, fullest)))
        for fullest, own in shares.items():
            say(
                f"{name}, {len(own)} matrices, fullest link at {fullest:.0%}: "
                f"{statistics.mean(own):.2%} of a maximum flow; at worst {min(own):.2%}"
            )


def planning() -> None:
    """10,000 flows on germany50, with every link at 70% of its capacity or less."""
    data = backbone(topology("sndlib/germany50"), 10_000, spare=0.43, seed=1)
    scenario = hitless.load_scenario(data)
    network, flows = scenario.network, list(scenario.flows.values())
    planned, cover = timed(cover_for, network, flows, True)
    verified, _ = timed(verify_protection, network, flows, cover.chosen)
    say(f"planning takes {duration(planned)}, and verifying {duration(verified)}")
    times, links = [], []
    for flow in flows[:50]:
        path = scenario.reroute[flow.name]
        cover.put(flow.on(path), list(pairwise(path)), protect=True)
        seconds, touched = timed(cover.plan)
        times.append(seconds)
        links.append(len(touched))
    what = f"one flow moves, which touches {statistics.median(links):.0f} of 88 links"
    compare(what, statistics.median(times), "planning afresh", planned)


def outages() -> None:
    lab = Emulation(hitless.load_scenario(with_demands(two_ways(1), 0.25, 0)))
    for flows in (1, 200, 2000):
        _cut_under(lab, two_ways(flows), f"{flows:,} flows")


def _cut_under(lab: Emulation, data: dict[str, Any], what: str) -> None:
    (file := lab.folder / "net.json").write_text(json.dumps(with_demands(data, 0.01, 0.01)))
    lab.scenario = hitless.load_scenario(with_demands(data, 0.25, 0))
    state, found = lab.folder / f"{what}.db", dict[str, list[float]]()
    with ControllerProcess(file, state, "--protect", "--hold-down=0") as controller:
        lab.connect(f"tcp:{controller.openflow}")
        api = controller.client
        for _ in range(_REPEATS):
            wait_for(lambda: {f["protection"] for f in api.get("/v1/flows")} == {"full"})
            api.wait_until_ready()
            time.sleep(0.5)
            found.setdefault("running", []).append(outage(lab, lambda: None))
        wait_for(lambda: {f["protection"] for f in api.get("/v1/flows")} == {"full"})
        time.sleep(1)
        controller.stop(kill=True)
        found["killed"] = [outage(lab, lambda: None) for _ in range(_REPEATS)]
    _set_groups_by_hand(lab)
    found["set by hand"] = [outage(lab, lambda: None) for _ in range(_REPEATS)]
    figures = (
        f"{how} {duration(statistics.median(own))} (longest {duration(max(own))})"
        for how, own in found.items()
    )
    say(f"{what}: {'; '.join(figures)}")
    _clear(lab)


def _ofctl(lab: Emulation, switch: str, command: str, lines: list[str]) -> None:
    words = ["-"] if lines else []
    text = "".join(f"{line}\n" for line in lines)
    private.run("ovs-ofctl", "-O", "OpenFlow13", command, lab.bridges[switch], *words, text=text)


def _clear(lab: Emulation) -> None:
    for switch in lab.bridges:
        _ofctl(lab, switch, "del-flows", [])
        _ofctl(lab, switch, "del-groups", [])


def _set_groups_by_hand(lab: Emulation) -> None:
    """The same rule for each flow on each switch, and one group that leads round the cut."""
    network, port = lab.scenario.network, lab.scenario.network.port
    _clear(lab)
    detour = f"watch_port={port['a', 's']},push_vlan:0x8100,set_field:0x1064->vlan_vid,in_port"
    group = f"group_id=1,type=ff,bucket=watch_port={port[CUT]},output:{port[CUT]},bucket={detour}"
    _ofctl(lab, "a", "add-groups", [group])
    lines = {switch: list[str]() for switch in network.switches}
    for a, b in pairwise("scdtb"):
        pop = "pop_vlan," if b == "b" else ""
        lines[a].append(f"priority=9,dl_vlan=100,actions={pop}output:{port[a, b]}")
    for flow in lab.scenario.flows.values():
        match = f"priority=1,udp,udp_dst={dict(f[:2] for f in flow.match)['udp_dst']},actions="
        lines["s"].append(f"{match}output:{port['s', 'a']}")
        lines["a"].append(f"{match}group:1")
        lines["b"].append(f"{match}goto_table:1")
        lines["t"].append(f"{match}output:{network.hosts[flow.target].port}")
    lines["b"].append(f"table=1,priority=2,in_port={port['b', 't']},actions=in_port")
    lines["b"].append(f"table=1,priority=1,actions=output:{port['b', 't']}")
    for switch, own in lines.items():
        _ofctl(lab, switch, "add-flows", own)
