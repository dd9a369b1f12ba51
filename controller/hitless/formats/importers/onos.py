"""ONOS's GET /onos/v1/devices, /links and /hosts, each alone or in one object."""

import re
from typing import Annotated, Any

from pydantic import AliasChoices, Field

from hitless.formats.importers.attributes import read_ports
from hitless.formats.importers.entries import Entry, first_ipv4, items_of
from hitless.formats.schema import Name, parsed, validate
from hitless.formats.topology import Edge, Node, Station, Topology
from hitless.formats.values import parse_mac, parse_name, parse_port
from hitless.model.errors import ScenarioError


def _port_text(value: object) -> str:
    """A named port is written `[eth1](3)`."""
    return re.sub(r"^\[.*\]\((\d+)\)$", r"\1", parse_name(value))


class _Point(Entry):
    device: Name = Field(validation_alias=AliasChoices("device", "elementId"))
    port: Annotated[str, parsed(_port_text)]


class _Annotations(Entry):
    name: str | None = None


class _Device(Entry):
    id: Name
    available: bool = True
    annotations: _Annotations | None = None


class _Link(Entry):
    src: _Point
    dst: _Point
    type: Name = "DIRECT"
    state: Name = "ACTIVE"


class _Host(Entry):
    id: Name = ""
    mac: Annotated[int, parsed(parse_mac)]
    vlan: Name = "None"
    addresses: list[Name] = Field([], alias="ipAddresses")
    locations: list[_Point] = Field([])
    location: _Point | None = None
    annotations: _Annotations | None = None


class _Answers(Entry):
    devices: list[_Device] = Field([])
    links: list[_Link] = Field([])
    hosts: list[_Host] = Field([])


def fits(data: Any) -> bool:
    ends = [link.get("src") for link in items_of(data, "links")]
    return (
        any(isinstance(end, dict) and "device" in end for end in ends)
        or any(":" in str(device.get("id")) for device in items_of(data, "devices"))
        or any("ipAddresses" in host for host in items_of(data, "hosts"))
    )


def read(data: Any) -> Topology:
    answers = validate(_Answers, data)
    topology = Topology(directed=True, joinable=True)
    for device in answers.devices:
        _node(topology, device.id, _name(topology, device.annotations))
        topology.tally("kept {} that ONOS lists as unavailable", "switch", not device.available)
        topology.ignore("switch attribute", device.unread)
    for link in answers.links:
        ends = _node(topology, link.src.device), _node(topology, link.dst.device)
        given = link.src.port, link.dst.port
        topology.edges.append(Edge(*ends, ports=read_ports(topology, *given), interfaces=given))
        for word in sorted({link.type, link.state} - {"DIRECT", "ACTIVE"}):
            topology.tally(f"kept {{}} that ONOS lists as {word}", "one-way link")
        topology.ignore("link attribute", link.unread)
    for host in answers.hosts:
        _add_host(topology, host)
    topology.ignore("section", answers.unread)
    return topology


def _name(topology: Topology, annotations: _Annotations | None) -> str | None:
    topology.ignore("annotation", annotations.unread if annotations else ())
    return annotations.name if annotations else None


def _node(topology: Topology, device: str, label: str | None = None) -> str:
    if re.fullmatch("of:[0-9a-fA-F]{1,16}", device):
        return topology.switch(int(device[3:], 16), label)
    if device not in topology.nodes:
        topology.nodes[device] = Node(label or device)
        topology.tally("found no dpid in the id of {}", "switch")
    return device


def _add_host(topology: Topology, host: _Host) -> None:
    places = [*host.locations, *filter(None, [host.location])]
    try:
        port = parse_port(places[0].port if places else None)
    except ScenarioError:
        topology.tally("left out {} on no OpenFlow port", "host")
        return
    node, ip = _node(topology, places[0].device), first_ipv4(topology, host.addresses)
    topology.hosts.append(Station(_name(topology, host.annotations), node, port, host.mac, ip))
    topology.tally("kept only the first location of {}", "host", len(host.locations) > 1)
    topology.tally("left out the VLAN of {}", "host", host.vlan not in ("None", "-1"))
    topology.ignore("host attribute", host.unread)
