"""The nodes of a graph that are marked as hosts, and the switches that they are attached to."""

from collections.abc import Callable, Sequence
from typing import Any

from hitless.formats.importers.graph_ports import Ports
from hitless.formats.topology import Edge, Station, Topology
from hitless.formats.values import parse_host_port, parse_ip, parse_mac
from hitless.model.errors import ScenarioError, listing
from hitless.model.units import count

_Nodes = Sequence[tuple[str, dict[str, Any]]]

_KIND_KEYS = ("type", "kind", "role", "node_type", "nodetype", "device_type", "devicetype")
_HOST_KINDS = ("host", "server")
_IP_KEYS = ("ip", "ipv4", "ip_address", "ipaddress")
_MAC_KEYS = ("mac", "mac_address", "macaddress")


class Hosts:
    """Collects a graph's hosts while its nodes and edges are read."""

    def __init__(self, topology: Topology, nodes: _Nodes) -> None:
        self._topology = topology
        self._keys = _take_marks(nodes)
        self._stations: dict[str, Station] = {}
        self._attachments: dict[str, list[tuple[str, int | None]]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._keys

    def describe(self, key: str, name: str, data: dict[str, Any]) -> None:
        """Take a host's addresses out of its attributes."""
        mac = self._address(data, _MAC_KEYS, parse_mac, "MAC")
        ip = self._address(data, _IP_KEYS, parse_ip, "IPv4")
        self._stations[key] = Station(name, "", None, mac, ip)
        self._attachments[key] = []

    def attach(self, edge: Edge, ports: Ports) -> None:
        """Take in an edge that has a host at one end or both. Only the switch's port matters."""
        if edge.source in self and edge.target in self:
            self._topology.tally("left out {} between two hosts", "link")
            return
        if edge.source in self:
            host, switch, port = edge.source, edge.target, ports.target
        else:
            host, switch, port = edge.target, edge.source, ports.source
        self._attachments[host].append((switch, self._port(port)))
        is_shaped = edge.capacity is not None or edge.delay is not None
        self._topology.tally("left out the speed and delay of {} to a host", "link", is_shaped)

    def move_out_of_nodes(self) -> None:
        """Make each host a host of the topology, on the first switch that it has a link to."""
        topology = self._topology
        unattached, multihomed = [], []
        for key, station in self._stations.items():
            del topology.nodes[key]
            attachments = self._attachments[key]
            if not attachments:
                unattached.append(str(station.label))
                continue
            switch = attachments[0][0]
            # The two directions of one link may each be listed, and only one may give the port.
            ports = [port for node, port in attachments if node == switch and port is not None]
            if len(set(ports)) > 1 or any(node != switch for node, _ in attachments):
                multihomed.append(str(station.label))
            topology.hosts.append(station._replace(node=switch, port=ports[0] if ports else None))
        if unattached:
            hosts = count(len(unattached), "host")
            topology.notes.append(f"left out {hosts} on no switch: {listing(unattached)}")
        if multihomed:
            hosts = count(len(multihomed), "host")
            topology.notes.append(f"kept only the first link of {hosts}: {listing(multihomed)}")

    def _port(self, given: Any) -> int | None:
        if given == "":
            return None
        try:
            return parse_host_port(given)
        except ScenarioError:
            note = "left out the port of {} to a host: it must be an OpenFlow port number"
            self._topology.tally(note, "link")
            return None

    def _address(
        self, data: dict[str, Any], keys: Sequence[str], parse: Callable[[Any], int], kind: str
    ) -> int | None:
        key = next((key for key in keys if key in data), None)
        if key is None:
            return None
        try:
            # An address of all zeros stands for one that is not known.
            return parse(data.pop(key)) or None
        except ScenarioError:
            self._topology.tally(f"left out the {key} of {{}}: it is no {kind} address", "host")
            return None


def _take_marks(nodes: _Nodes) -> set[str]:
    """The keys of the hosts. The attributes that tell them from switches are taken out."""
    hosts = {key for key, data in nodes if _has_host_kind(data)}
    # Mininet marks its switches, and leaves its hosts unmarked.
    mininet_switches = {key for key, data in nodes if _is_true(data.get("isswitch"))}
    if mininet_switches:
        hosts |= {key for key, _ in nodes} - mininet_switches
    # In a graph of nothing but servers, the servers do the forwarding.
    if not hosts or len(hosts) == len(nodes):
        return set()
    for _, data in nodes:
        data.pop("isswitch", None)
        for key in _KIND_KEYS:
            if _word(data.get(key)) in (*_HOST_KINDS, "switch"):
                del data[key]
    return hosts


def _has_host_kind(data: dict[str, Any]) -> bool:
    return any(_word(data.get(key)) in _HOST_KINDS for key in _KIND_KEYS)


def _is_true(value: Any) -> bool:
    return _word(value) in ("true", "1")


def _word(value: Any) -> str:
    return str(value).strip().lower()
