"""Turning a topology into a scenario: unique names, one link a pair, no self-loops."""

import re
import unicodedata
from collections.abc import Callable
from itertools import count as numbers
from typing import Any

from hitless.formats.network import build_network
from hitless.formats.schema import ScenarioSpec, validate
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import MAX_NAME, ip_text, mac_text
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import Arc, link_text
from hitless.model.units import count, megabits, rate_text

_Report = Callable[[str], None]


def to_scenario(topology: Topology, default: int, report: _Report) -> dict[str, Any]:
    """The scenario as a mapping. Every change made on the way is reported."""
    if not topology.nodes:
        raise ScenarioError("holds no switches. Check that it is the right file")
    for note in topology.remarks():
        report(note)
    names = switch_names(topology.nodes, report)
    switches = {names[key]: _switch(node) for key, node in topology.nodes.items()}
    links = _links(topology, names, default, report)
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
        found["dpid"] = node.dpid if node.dpid < 2**16 else f"{node.dpid:#018x}"
    if node.position:
        found["position"] = list(node.position)
    return found


def _links(
    topology: Topology, names: dict[str, str], default: int, report: _Report
) -> list[dict[str, Any]]:
    pairs: dict[Arc, tuple[list[Edge], list[Edge]]] = {}
    for edge in topology.edges:
        a, b = names[edge.source], names[edge.target]
        if a == b:
            report(f"dropped the self-loop at {a}")
        elif (b, a) in pairs:
            turned = edge._replace(ports=edge.ports and (edge.ports[1], edge.ports[0]))
            pairs[b, a][topology.directed].append(turned)
        else:
            pairs.setdefault((a, b), ([], []))[0].append(edge)
    if not pairs:
        report("found no links")
    if topology.directed and (
        one_way := [link_text(e) for e, ways in pairs.items() if not ways[1]]
    ):
        report(f"made {count(len(one_way), 'one-way link')} two-way: {listing(one_way)}")
    links = [_link(ends, there, back, default, report) for ends, (there, back) in pairs.items()]
    if defaults := sum(
        any(way and all(e.capacity is None for e in way) for way in ways) for ways in pairs.values()
    ):
        report(f"gave {count(defaults, 'link')} with no speed the default of {rate_text(default)}")
    return links


def _link(
    ends: Arc, there: list[Edge], back: list[Edge], default: int, report: _Report
) -> dict[str, Any]:
    """The largest of the edges between two switches. Their ports are in the order of `ends`."""
    edges = there + back
    rates = [
        max((edge.capacity for edge in way if edge.capacity is not None), default=default)
        for way in (there, back or there)
    ]
    capacity = list(map(megabits, rates))
    link: dict[str, Any] = {"ends": list(ends)}
    link["capacity"] = capacity[0] if rates[0] == rates[1] else capacity
    kept = max(edges, key=lambda edge: (edge.capacity or 0, bool(edge.ports)))
    wirings = {edge.ports for edge in edges if edge.ports}
    ports = kept.ports or (min(wirings) if wirings and len(there) == len(back) == 1 else None)
    if ports:
        link["ports"] = list(ports)
    if (parallel := max(len(there), len(back), len(wirings))) > 1:
        report(
            f"merged {parallel} parallel links {link_text(ends)} "
            f"into one of {rate_text(max(rates))}"
            + (f", on ports {ports[0]} and {ports[1]}" if ports else "")
        )
    delays = {edge.delay for edge in edges if edge.delay}
    if delays:
        link["delay"] = f"{max(delays) * 1000:g}ms"
    if len(delays) > 1:
        report(f"gave {link_text(ends)} the longest of its delays, {link['delay']}")
    return link


def _hosts(
    topology: Topology, names: dict[str, str], links: list[dict[str, Any]], report: _Report
) -> dict[str, Any]:
    """Controllers list stale hosts, and the far ends of links, so not all can be kept."""
    taken: set[tuple[str, object]] = {
        ("port", end)
        for link in links
        for end in zip(link["ends"], link.get("ports", ()), strict=False)
    }
    used = set(names.values())
    spare = (name for number in numbers(1) if (name := f"h{number}") not in used)
    found = {}
    for host in topology.hosts:
        entry: dict[str, Any] = {"switch": names[host.node], "port": host.port}
        if host.ip is not None:
            entry["ip"] = ip_text(host.ip)
        if host.mac is not None:
            entry["mac"] = mac_text(host.mac)
        addresses = [(key, entry[key]) for key in ("ip", "mac") if key in entry]
        claims = [("port", (entry["switch"], host.port)), *addresses]
        label = _clean(host.label or "")
        if clash := [claim[0] for claim in claims if claim in taken]:
            report(
                f"left out the host {label or entry.get('mac')} on port {host.port} of "
                f"{entry['switch']}: its {clash[0]} is taken already"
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
        key: node if node.label or node.dpid is None else Node(f"s{node.dpid}")
        for key, node in nodes.items()
    }
    labels = {key: _clean(node.label or "") for key, node in nodes.items()}
    reserved, names, used = set(labels.values()), {}, set()
    copies: dict[str, int] = {}
    for key, label in labels.items():
        name = label
        if not label or label in used:
            name = base = label or _clean(key) or "switch"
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


def _clean(label: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", label))
    return re.sub(" +", " ", printable).strip()[: MAX_NAME - 10].strip()
