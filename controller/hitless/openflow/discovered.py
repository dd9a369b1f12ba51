"""The scenario file for what discovery has found."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import count as numbers
from itertools import permutations
from typing import Any, NamedTuple

from hitless.formats.cables import to_links
from hitless.formats.topology import Edge, Topology, name_for_dpid
from hitless.formats.values import parse_rate
from hitless.model.errors import ScenarioError, listing
from hitless.model.units import count, megabits
from hitless.openflow import rules
from hitless.openflow.framework import ofproto

Port = tuple[int, int]
"""A switch's dpid, and a port's number."""

MOST_PAIRED_HOSTS = 100
# What switches call the LOCAL port when they name it for what it is, and not after themselves.
_STOCK_NAMES = ("local", "ofpp_local", "internal", "cpu")
_VIRTUAL_SPEED = 10_000_000
"""In kbit/s. Linux reports this for every veth, whatever limit `tc` has put on it."""
_CLAIM = "a virtual port's claim"
_SET_IT = "Write the real one in the file, or give it to all with --virtual-capacity RATE"


class Findings(NamedTuple):
    switches: Mapping[int, Any]
    """The framework's datapaths."""
    links: set[tuple[Port, Port]]
    addresses: Mapping[Port, Mapping[str, str]]

    def edge_ports(self) -> list[Port]:
        cabled = {port for pair in self.links for port in pair}
        return [
            (dpid, number)
            for dpid, datapath in sorted(self.switches.items())
            for number in port_numbers(datapath)
            if (dpid, number) not in cabled and rules.port_is_up(datapath.ports[number])
        ]

    def is_mininets(self, port: Port) -> bool:
        """Mininet calls a port s1-eth2, after its switch."""
        datapath = self.switches[port[0]]
        name: str = datapath.ports[port[1]].name.partition(b"\0")[0].decode(errors="replace")
        return name.rpartition("-eth")[0] == _own_name(datapath)


class Wishes(NamedTuple):
    capacity: int
    """For a link with no known speed."""
    virtual_capacity: int | None
    all_pairs: bool


def port_numbers(datapath: Any) -> list[int]:
    return sorted(number for number in datapath.ports if number <= ofproto.OFPP_MAX)


def scenario_of(
    found: Findings, wishes: Wishes, report: Callable[[str], None]
) -> tuple[dict[str, Any], dict[int, str]]:
    """The scenario, and a comment for some of its links, by their index."""
    names = _switch_names(dict(sorted(found.switches.items())))
    links, comments = _links(found, names, wishes, report)
    hosts = _hosts(found, names)
    report(
        f"found {count(len(names), 'switch')}, {count(len(links), 'link')} "
        f"and {count(len(hosts), 'host port')}"
    )
    if comments:
        report(f"the capacity of {count(len(comments), 'link')} is only {_CLAIM}. {_SET_IT}")
    if silent := [name for name, host in hosts.items() if "ip" not in host]:
        report(
            f"heard no ARP from {count(len(silent), 'host')} ({listing(silent)}): add their ip, "
            "or have them ping while this runs"
        )
    switches = {name: {"dpid": f"0x{dpid:016x}"} for dpid, name in names.items()}
    scenario = {"switches": switches, "links": links, "hosts": hosts}
    if wishes.all_pairs:
        scenario["flows"] = _all_pairs([name for name in hosts if name not in silent], links)
        report(f"wrote {count(len(scenario['flows']), 'flow')}, one each way between two hosts")
    else:
        report("the file has no flows, so it forwards nothing. Add some, or use --all-pairs")
    return scenario, comments


def _links(
    found: Findings, names: dict[int, str], wishes: Wishes, report: Callable[[str], None]
) -> tuple[list[dict[str, Any]], dict[int, str]]:
    topology, claimed = Topology(), set[tuple[str, int]]()
    for near, far in sorted(found.links):
        ports = [found.switches[dpid].ports.get(number) for dpid, number in (near, far)]
        speed = min(port.curr_speed if port else 0 for port in ports) * 1000 or wishes.capacity
        # A real port also lists the speeds that it supports.
        if all(port and port.curr_speed == _VIRTUAL_SPEED and not port.supported for port in ports):
            speed = wishes.virtual_capacity or speed
            claimed.update((names[dpid], number) for dpid, number in (near, far))
        topology.edges.append(Edge(names[near[0]], names[far[0]], speed, ports=(near[1], far[1])))
    links = to_links(topology, {name: name for name in names.values()}, wishes.capacity, report)
    comments = {
        index: _CLAIM
        for index, link in enumerate(links)
        if (link["ends"][0], link["ports"][0]) in claimed and not wishes.virtual_capacity
    }
    keys = "name", "ends", "ports", "capacity"
    return [{key: link[key] for key in keys if key in link} for link in links], comments


def _hosts(found: Findings, switch_names: dict[int, str]) -> dict[str, dict[str, Any]]:
    ports = found.edge_ports()
    on_switch = Counter(dpid for dpid, _ in ports)
    implied = {
        port: _mininet_name(switch_names[port[0]], on_switch[port[0]], found.addresses.get(port))
        for port in filter(found.is_mininets, ports)
    }
    uses = Counter([*implied.values(), *switch_names.values()])
    spare_names = (f"h{number}" for number in numbers(1) if f"h{number}" not in uses)
    hosts = {}
    for port in ports:
        name, addresses = implied.get(port), dict(found.addresses.get(port, {}))
        if port in implied and not addresses.get("mac", "").startswith("00:00:00"):
            addresses.pop("mac", None)  # Without `mn --mac`, it is another at every start.
        place = {"switch": switch_names[port[0]], "port": port[1]}
        hosts[name if name and uses[name] == 1 else next(spare_names)] = place | addresses
    return hosts


def _mininet_name(switch: str, hosts_there: int, addresses: Mapping[str, str] | None) -> str | None:
    if re.fullmatch(r"s\d+x\d+", switch) and hosts_there == 1:
        return f"h{switch[1:]}"  # As in a torus.
    number = re.fullmatch(r"10\.0\.0\.(\d+)", (addresses or {}).get("ip", ""))
    return f"h{number[1]}" if number else None


def _all_pairs(hosts: list[str], links: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each demands 1 Mbit/s, or less if that lets all of them fit on any one link."""
    if len(hosts) > MOST_PAIRED_HOSTS:
        raise ScenarioError(
            f"found {len(hosts)} hosts, and pairs up to {MOST_PAIRED_HOSTS}. "
            "Leave it out, and write the flows that you need",
            source="--all-pairs",
        )
    pairs = list(permutations(hosts, 2))
    narrowest = min((parse_rate(link["capacity"]) for link in links), default=10**12)
    demand = megabits(min(10**6, narrowest // max(1, len(pairs)) // 1000 * 1000))
    return {f"{a}-{b}": {"from": a, "to": b, "demand": demand} for a, b in pairs}


def _own_name(datapath: Any) -> str | None:
    """The name of the switch's LOCAL port, if that can serve as the name of the switch."""
    local = datapath.ports.get(ofproto.OFPP_LOCAL)
    if local is None:
        return None
    try:
        name: str = local.name.partition(b"\0")[0].decode().strip()
    except UnicodeDecodeError:
        return None
    if not name.isprintable() or not any(map(str.isalnum, name)):
        return None
    # A name such as `tap:` gives a kind of device, and leaves out which one.
    if name.endswith(":") or name.lower() in _STOCK_NAMES:
        return None
    return name


def _switch_names(switches: dict[int, Any]) -> dict[int, str]:
    """A switch keeps its own name if no other has it. The rest are named after their dpids."""
    own_names = {dpid: _own_name(datapath) for dpid, datapath in switches.items()}
    uses = Counter(own_names.values())
    kept = {dpid: name for dpid, name in own_names.items() if name and uses[name] == 1}
    taken = set(kept.values())
    names = {}
    for dpid in switches:
        if dpid in kept:
            names[dpid] = kept[dpid]
            continue
        name = base = name_for_dpid(dpid)
        copy = 1
        while name in taken:
            copy += 1
            name = f"{base}-{copy}"
        names[dpid] = name
    return names
