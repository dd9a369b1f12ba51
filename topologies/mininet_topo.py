"""Topologies for `mn --custom`, for people who run Mininet themselves.

    hitless serve topologies/five-switches.yaml &
    sudo mn --custom topologies/mininet_topo.py --topo five-switches \\
        --switch ovs,protocols=OpenFlow13 --controller remote,ip=127.0.0.1,port=6653

`--topo served` builds whatever scenario the running controller has, with the ports and addresses
that it assigned. It reads HITLESS_URL and HITLESS_TOKEN. Add `--link tc` to shape the links.
This file needs only Mininet, so it runs on the system's Python.
"""

import json
import os
import re
import urllib.request
from typing import Any

from mininet.topo import Topo


def five_switches() -> Any:
    """The network of five-switches.yaml."""
    switches = [{"name": name, "dpid": dpid} for dpid, name in enumerate("suvwt", 1)]
    links = [
        {"ends": ends, "ports": ports, "capacity": [rate]}
        for ends, ports, rate in (
            ("su", (2, 1), 20), ("sw", (3, 1), 10), ("uv", (2, 1), 10), ("uw", (3, 2), 10),
            ("vw", (2, 3), 10), ("vt", (3, 2), 10), ("wt", (4, 3), 20),
        )
    ]  # fmt: skip
    hosts = [
        {
            "name": f"h{n}",
            "switch": at,
            "port": 1,
            "ip": f"10.0.0.{n}",
            "mac": f"00:00:00:00:00:0{n}",
        }
        for n, at in enumerate("st", 1)
    ]
    return _build(switches, links, hosts)


def served() -> Any:
    url, token = (
        os.environ.get("HITLESS_URL", "http://127.0.0.1:8080"),
        os.environ.get("HITLESS_TOKEN"),
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.addheaders = [("Authorization", f"Bearer {token}")] if token else []
    return _build(
        *(json.load(direct.open(f"{url}/v1/{n}")) for n in ("switches", "links", "hosts"))
    )


def _build(switches: list[Any], links: list[Any], hosts: list[Any]) -> Any:
    def plain(items: list[Any], prefix: str) -> dict[str, str]:
        """Mininet puts names into shell commands, so any others are replaced by numbered ones."""
        keep = all(re.fullmatch(r"[a-z]\d{0,4}", item["name"]) for item in items)
        return {
            item["name"]: item["name"] if keep else f"{prefix}{n}"
            for n, item in enumerate(items, 1)
        }

    topo, bridge, node = Topo(), plain(switches, "sw"), plain(hosts, "host")
    for switch in switches:
        topo.addSwitch(bridge[switch["name"]], dpid=f"{switch['dpid']:016x}")
    for link in links:
        topo.addLink(
            *(bridge[end] for end in link["ends"]), *link["ports"], bw=max(link["capacity"])
        )
    for host in hosts:
        name = topo.addHost(node[host["name"]], ip=f"{host['ip']}/8", mac=host["mac"])
        topo.addLink(name, bridge[host["switch"]], 0, host["port"])
    return topo


topos = {"five-switches": five_switches, "served": served}
