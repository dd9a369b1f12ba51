"""OpenKilda's topology.yaml. Its traffic generators become hosts."""

from typing import Annotated, Any

from hitless.formats.importers.attributes import read_ports
from hitless.formats.importers.entries import Entry, items_of
from hitless.formats.schema import Name, Port, parsed, unknown, validate
from hitless.formats.topology import Edge, Node, Station, Topology
from hitless.formats.values import parse_dpid, parse_rate
from hitless.model.errors import Place, ScenarioError, quote


def _kilobits(value: object) -> int:
    return parse_rate(f"{value} kbit/s")


class _Switch(Entry):
    name: Name
    dp_id: Annotated[int, parsed(parse_dpid)]
    status: Name = "active"


class _Isl(Entry):
    src_switch: Name
    src_port: Port | None = None
    dst_switch: Name | None = None
    dst_port: Port | None = None
    max_bandwidth: Annotated[int, parsed(_kilobits)] | None = None


class _Generator(Entry):
    name: Name
    switch: Name
    switch_port: Port


class _File(Entry):
    switches: list[_Switch]
    isls: list[_Isl] | None = None
    traff_gens: list[_Generator] | None = None


def fits(data: Any) -> bool:
    switches = items_of(data, "switches")
    return bool(items_of(data, "isls")) or any({"name", "dp_id"} <= s.keys() for s in switches)


def read(data: Any) -> Topology:
    file, topology = validate(_File, data), Topology()

    def node(name: str, place: Place) -> str:
        if name not in topology.nodes:
            raise ScenarioError(unknown("switch", name, topology.nodes), place)
        return name

    for index, switch in enumerate(file.switches):
        if switch.name in topology.nodes:
            problem = f"the name {quote(switch.name)} is repeated. Rename one"
            raise ScenarioError(problem, ("switches", index))
        topology.nodes[switch.name] = Node(switch.name, dpid=switch.dp_id)
        topology.tally("kept {} whose status is not active", "switch", switch.status != "active")
        topology.ignore("switch attribute", switch.unread)
    for index, isl in enumerate(file.isls or ()):
        if isl.dst_switch is None:
            topology.tally("left out {} with no far end", "link")
            continue
        source = node(isl.src_switch, ("isls", index, "src_switch"))
        target = node(isl.dst_switch, ("isls", index, "dst_switch"))
        ports = read_ports(topology, isl.src_port, isl.dst_port)
        topology.edges.append(Edge(source, target, isl.max_bandwidth or None, ports=ports))
        topology.tally("read the max_bandwidth of {} as kbit/s", "link", bool(isl.max_bandwidth))
        topology.ignore("link attribute", isl.unread)
    for index, host in enumerate(file.traff_gens or ()):
        on = node(host.switch, ("traff_gens", index, "switch"))
        topology.hosts.append(Station(host.name, on, host.switch_port))
        topology.ignore("host attribute", host.unread)
    topology.ignore("section", file.unread)
    return topology
