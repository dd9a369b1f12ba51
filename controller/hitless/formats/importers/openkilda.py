"""OpenKilda's topology.yaml, or the same as JSON. Its traffic generators become hosts."""

from typing import Annotated, Any

from pydantic import AliasChoices, Field

from hitless.formats.importers.attributes import read_ports
from hitless.formats.importers.entries import Entry, items_of
from hitless.formats.schema import Name, parsed, unknown, validate
from hitless.formats.topology import Edge, Node, Station, Topology
from hitless.formats.values import parse_dpid, parse_name, parse_port, parse_rate
from hitless.model.errors import Place, ScenarioError, quote


def _kilobits(value: object) -> int:
    return parse_rate(f"{value} kbit/s")


def _port(value: object) -> int | None:
    """OpenKilda writes 0 for a port that was not given."""
    if value is None or str(value).strip() in ("0", "0.0"):
        return None
    return parse_port(value)


def _switch_name(value: object) -> str:
    """A switch is referred to by its name, or by a copy of its whole entry."""
    if isinstance(value, dict) and "name" in value:
        return parse_name(value["name"])
    return parse_name(value)


_Port = Annotated[int | None, parsed(_port)]
_SwitchName = Annotated[str, parsed(_switch_name)]


class _Switch(Entry):
    name: Name
    dp_id: Annotated[int, parsed(parse_dpid)]
    status: Name = "active"


class _Isl(Entry):
    src_switch: _SwitchName
    src_port: _Port = None
    dst_switch: _SwitchName | None = None
    dst_port: _Port = None
    max_bandwidth: Annotated[int, parsed(_kilobits)] | None = None


class _Generator(Entry):
    name: Name
    switch: _SwitchName = Field(validation_alias=AliasChoices("switch", "switch_connected"))
    switch_port: _Port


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
        is_active = switch.status.lower() == "active"
        topology.tally("kept {} whose status is not active", "switch", not is_active)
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
