"""A network and its flows as the data of a scenario file."""

from collections.abc import Iterable
from typing import Any

from hitless.formats.circuit import circuit_to_dict
from hitless.formats.flow import flow_to_dict
from hitless.formats.topology import FIRST_LARGE_DPID
from hitless.formats.values import duration_text, ip_text, mac_text
from hitless.model.flow import Flow
from hitless.model.network import LOCAL, TRANSPORT_VLANS, Host, Link, Network, Switch
from hitless.model.units import megabits


def scenario_to_dict(network: Network, flows: Iterable[Flow]) -> dict[str, Any]:
    """Every dpid and port is stated. `flows` has each circuit's first direction only."""
    data: dict[str, Any] = {
        "switches": {name: _switch(own) for name, own in network.switches.items()},
        "links": list(map(_link, network.links)),
        "hosts": {name: _host(own) for name, own in network.hosts.items() if not own.implied},
        "flows": {},
        "circuits": {},
    }
    for flow in flows:
        said = circuit_to_dict(flow) if flow.leg else flow_to_dict(flow)
        data["circuits" if flow.leg else "flows"][flow.name] = _given(said)
    if network.transport_vlans != TRANSPORT_VLANS:
        data["transport_vlans"] = list(network.transport_vlans)
    return data


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value not in (None, [])}


def _switch(switch: Switch) -> dict[str, Any]:
    return _given(
        {
            "dpid": switch.dpid if switch.dpid < FIRST_LARGE_DPID else f"{switch.dpid:#018x}",
            "settle": None if switch.settle is None else duration_text(switch.settle),
            "certificate": switch.certificate,
            "position": list(switch.position or ()),
        }
    )


def _link(link: Link) -> dict[str, Any]:
    there, back = map(megabits, link.capacity)
    return _given(
        {
            "name": link.name or None,
            "ends": list(link.ends),
            "capacity": there if there == back else [there, back],
            "ports": list(link.ports),
            "delay": duration_text(link.delay) if link.delay else None,
        }
    )


def _host(host: Host) -> dict[str, Any]:
    """An address that was assigned is left out, as it is then assigned alike, and not trusted."""
    return _given(
        {
            "switch": host.switch,
            "port": "local" if host.port == LOCAL else host.port,
            "ip": ip_text(host.ip) if host.ip_given else None,
            "mac": mac_text(host.mac) if host.mac_given else None,
        }
    )
