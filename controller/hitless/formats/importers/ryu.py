"""Ryu's GET /v1.0/topology/switches, /links and /hosts, each alone or under those three keys."""

import re
from typing import Annotated, Any

from pydantic import Field

from hitless.formats.importers.entries import Entry, first_ipv4, items_of
from hitless.formats.schema import Name, parsed, validate
from hitless.formats.topology import Edge, Station, Topology
from hitless.formats.values import parse_integer, parse_mac, parse_port
from hitless.model.errors import ScenarioError


def _hexadecimal(value: object) -> int:
    """Ryu pads its hexadecimal text to 8 or 16 digits. Any other number is a plain one."""
    if isinstance(value, str) and re.fullmatch(r"(?:[0-9a-fA-F]{8}){1,2}", value):
        return int(value, 16)
    return parse_integer(value, 0, 2**64 - 1)


_Dpid = Annotated[int, parsed(_hexadecimal)]


class _Port(Entry):
    dpid: _Dpid
    port_no: Annotated[int, parsed(_hexadecimal)]
    name: str | None = None


class _Link(Entry):
    src: _Port
    dst: _Port


class _Switch(Entry):
    dpid: _Dpid
    ports: list[_Port] = Field([])


class _Host(Entry):
    mac: Annotated[int, parsed(parse_mac)]
    port: _Port
    ipv4: list[Name] = Field([])
    ipv6: list[Name] = Field([])


class _Answers(Entry):
    switches: list[_Switch] = Field([])
    links: list[_Link] = Field([])
    hosts: list[_Host] = Field([])


def fits(data: Any) -> bool:
    data = _keyed(data)
    ports = [link.get("src") for link in items_of(data, "links")]
    ports += [host.get("port") for host in items_of(data, "hosts")]
    ports += [port for switch in items_of(data, "switches") for port in items_of(switch, "ports")]
    return any(isinstance(port, dict) and "dpid" in port for port in ports)


def read(data: Any) -> Topology:
    try:
        answers = validate(_Answers, _keyed(data))
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.place[isinstance(data, list) :]) from None
    topology = Topology(directed=True, joinable=True)

    def node(port: _Port) -> str:
        # Mininet names a port after its switch.
        named = re.fullmatch(r"(.+)-eth\d+", (port.name or "").strip())
        unread = [*port.unread, "name"] if port.name and not named else port.unread
        topology.ignore("port attribute", unread)
        return topology.switch(port.dpid, named[1] if named else None)

    for switch in answers.switches:
        topology.switch(switch.dpid)
        topology.ignore("switch attribute", switch.unread)
        for port in switch.ports:
            node(port)
    for link in answers.links:
        ports = parse_port(link.src.port_no), parse_port(link.dst.port_no)
        topology.edges.append(Edge(node(link.src), node(link.dst), ports=ports))
        topology.ignore("link attribute", link.unread)
    for host in answers.hosts:
        ip = first_ipv4(topology, host.ipv4 + host.ipv6)
        topology.hosts.append(Station(None, node(host.port), host.port.port_no, host.mac, ip))
        topology.ignore("host attribute", host.unread)
    topology.ignore("section", answers.unread)
    return topology


def _keyed(data: Any) -> Any:
    """An answer is a bare list, known by what its entries hold."""
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return {"links" if "src" in data[0] else "hosts" if "mac" in data[0] else "switches": data}
    return data
