"""Turning a topology into a scenario: unique names, links, and hosts that fit."""

import unicodedata
from collections.abc import Callable
from itertools import count as numbers
from typing import Any

from hitless.formats.cables import to_links
from hitless.formats.network import build_network
from hitless.formats.schema import ScenarioSpec, validate
from hitless.formats.topology import FIRST_LARGE_DPID, Node, Topology, clean_label, name_for_dpid
from hitless.formats.values import ip_text, mac_text
from hitless.model.errors import ScenarioError, quote
from hitless.model.network import link_text

_Report = Callable[[str], None]


def to_scenario(topology: Topology, default: int, report: _Report) -> dict[str, Any]:
    """The scenario as a mapping. Every change made on the way is reported."""
    if not topology.nodes:
        raise ScenarioError("holds no switches. Check that it is the right file")
    changes: list[str] = []
    names = switch_names(topology.nodes, changes.append)
    switches = {names[key]: _switch(node) for key, node in topology.nodes.items()}
    links = to_links(topology, names, default, changes.append)
    for note in (*topology.remarks(), *changes):
        report(note)
    data = {"switches": switches, "links": links}
    if hosts := _hosts(topology, names, links, report):
        data["hosts"] = hosts
    try:
        build_network(validate(ScenarioSpec, data))
    except ScenarioError as error:
        where = link_text(links[int(error.place[1])]["ends"]) if "links" in error.place[:1] else ""
        raise ScenarioError(error.problem, (where,) if where else error.place) from None
    return data


def _switch(node: Node) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if node.dpid is not None:
        found["dpid"] = node.dpid if node.dpid < FIRST_LARGE_DPID else f"{node.dpid:#018x}"
    if node.position:
        found["position"] = list(node.position)
    return found


def _hosts(
    topology: Topology, names: dict[str, str], links: list[dict[str, Any]], report: _Report
) -> dict[str, Any]:
    """Controllers list stale hosts, and the far ends of links, so not all can be kept."""
    taken: set[tuple[str, object]] = {
        ("port", end)
        for link in links
        for end in zip(link["ends"], link.get("ports", ()), strict=False)
    }
    used = {*names.values(), *(link.get("name") for link in links)}
    spare = (name for number in numbers(1) if (name := f"h{number}") not in used)
    found = {}
    for host in topology.hosts:
        entry: dict[str, Any] = {"switch": names[host.node]}
        if host.port is not None:
            entry["port"] = host.port
        if host.ip is not None:
            entry["ip"] = ip_text(host.ip)
        if host.mac is not None:
            entry["mac"] = mac_text(host.mac)
        addresses = [(key, entry[key]) for key in ("ip", "mac") if key in entry]
        claims = [("port", (entry["switch"], host.port)), *addresses]
        label = clean_label(host.label or "")
        if clash := [claim[0] for claim in claims if claim in taken]:
            port = "" if host.port is None else f"port {host.port} of "
            report(
                f"left out the host {label or entry.get('mac')} on {port}{entry['switch']}: "
                f"its {clash[0]} is taken already"
            )
            continue
        name = label if label and label not in used else next(spare)
        if host.label and name != host.label:
            report(f"named the host {quote(host.label)} {name}")
        taken.update(addresses)
        used.add(name)
        found[name] = entry
    return found


def switch_names(nodes: dict[str, Node], report: _Report) -> dict[str, str]:
    """A unique name for each node's key."""
    nodes = {
        key: node if node.label or node.dpid is None else Node(name_for_dpid(node.dpid))
        for key, node in nodes.items()
    }
    labels = {key: clean_label(node.label or "") for key, node in nodes.items()}
    reserved, names, used = set(labels.values()), {}, set()
    copies: dict[str, int] = {}
    for key, label in labels.items():
        name = label
        if not label or label in used:
            name = base = label or clean_label(key) or "switch"
            while name in used or name in reserved:
                copies[base] = copies.get(base, 1) + 1
                name = f"{base}-{copies[base]}"
            why = f"repeats the label {quote(label)}" if label else "has no label"
            report(f"node {quote(key)} {why}: named it {name}")
        elif label != nodes[key].label:
            report(f"tidied the label {quote(nodes[key].label)} to {name}")
        names[key] = name
        used.add(name)
    spelled: dict[str, str] = {}
    for name in names.values():
        if (first := spelled.setdefault(_skeleton(name), name)) != name:
            report(
                f"kept {first} and {name} as two switches, "
                "though they differ only in case, width or punctuation"
            )
    return names


def _skeleton(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(c for c in folded if unicodedata.category(c)[0] in "LMN") or name
