"""Flows, between a file's form and the model."""

import zlib
from collections.abc import Container
from dataclasses import replace
from typing import Any

from hitless.formats.match import match_to_dict, parse_match
from hitless.formats.path import build_path_rules, check_kept, check_path, path_rules_to_dict
from hitless.formats.schema import FlowSpec, unknown, within
from hitless.formats.terms import build_terms, terms_to_dict
from hitless.model.errors import ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.match import FULL, IPV4, UDP, Match, MatchIndex
from hitless.model.network import Host, Network, Path
from hitless.model.units import megabits

_OWN_PORTS = range(20_000, 60_000)


def build_flow(
    name: str, spec: FlowSpec, network: Network, others: MatchIndex, queued: Container[Match] = ()
) -> Flow:
    """Resolve a flow's hosts and match. Its path is empty when the spec gives none.

    A match that is left to Hitless keeps clear of the `others`, and of those that are `queued`.
    """
    with within("path"):
        path = check_path(spec.path or (), network)
    with within("match"):
        match = parse_match(spec.match or {}, None)
    own = has_own_traffic(spec, network)
    with within("from"):
        source = _host(spec.source, path[:1], network, match, "ipv4_src", own)
    with within("to"):
        target = _host(spec.target, path[-1:], network, match, "ipv4_dst", own)
    by_hosts = not spec.match or spec.source is not None or spec.target is not None
    if own:
        match = _own_traffic(name, source, target, others, queued)
    elif by_hosts:
        match = parse_match(spec.match or {}, (source, target))
        plain = _without_guessed_macs(match, source, target, spec.match or ())
        match = plain if others.clashing(plain) in (None, name) else match
    rules = build_path_rules(spec, (source.switch, target.switch), network)
    with within("path"):
        check_kept(rules, path, network)
    ends, terms = (source.name, target.name), build_terms(spec)
    return Flow(name, spec.demand, path, *ends, match, by_hosts, path_rules=rules, terms=terms)


def _without_guessed_macs(
    match: Match, source: Host, target: Host, stated: Container[str] = ()
) -> Match:
    """An IPv6 address tells a flow apart without MACs that real hosts may not have."""
    if not any(field == "ipv6_dst" for field, _, _ in match):
        return match
    guessed = {
        (f"eth_{end}", host.mac, FULL["eth_src"])
        for end, host in (("src", source), ("dst", target))
        if not (host.mac_given or f"eth_{end}" in stated or f"dl_{end}" in stated)
    }
    return tuple(field for field in match if field not in guessed)


def as_stored(flow: Flow, stored: Flow | None, network: Network) -> Flow:
    """The flow with its stored match, if that only adds assigned MACs. It is the same flow."""
    if stored and flow.by_hosts and stored.match != flow.match:
        hosts = network.hosts[flow.source], network.hosts[flow.target]
        if _without_guessed_macs(stored.match, *hosts) == flow.match:
            return replace(flow, match=stored.match)
    return flow


def is_left_open(spec: FlowSpec, network: Network) -> bool:
    """Whether its match depends on the other flows'."""
    ends = (network.hosts.get(name or "") for name in (spec.source, spec.target))
    guessed = any(not (host and host.mac_given) for host in ends) and bool(
        spec.source or spec.target
    )
    return has_own_traffic(spec, network) or (guessed and "ipv6_dst" in (spec.match or {}))


def has_own_traffic(spec: FlowSpec, network: Network) -> bool:
    return not (spec.match or spec.source in network.hosts or spec.target in network.hosts)


def flow_to_dict(flow: Flow) -> dict[str, Any]:
    hosts = {"from": flow.source, "to": flow.target} if flow.by_hosts else {}
    match = match_to_dict(flow.match, flow.by_hosts)
    said = {"demand": megabits(flow.demand), "path": list(flow.path), **hosts, "match": match}
    return said | path_rules_to_dict(flow.path_rules) | terms_to_dict(flow.terms)


def _host(
    name: str | None, end: Path, network: Network, match: Match, field: str, own: bool
) -> Host:
    """The host at one end of a flow. `end` holds that end's switch, if there is a path."""
    if name is None:
        if not end:
            raise ScenarioError("a flow without a path needs 'from' and 'to'. Add them, or a path")
        name = end[0]
    elif name in network.hosts:
        return _attached(network.hosts[name], end)
    elif name not in network.switches:
        named = (host.name for host in network.hosts.values() if not host.implied)
        raise ScenarioError(unknown("host", name, named))
    hosts = network.hosts_on[name]
    fitting = (h for f, value, mask in match if f == field for h in hosts if h.ip & mask == value)
    return _attached(hosts[-1] if own else next(fitting, hosts[0]), end)


def _attached(host: Host, end: Path) -> Host:
    if end and host.switch != end[0]:
        raise ScenarioError(
            f"the host {quote(host.name)} is on {quote(host.switch)}, but that end of the path "
            f"is {quote(end[0])}. Change the host or the path"
        )
    return host


def _own_traffic(
    name: str, source: Host, target: Host, others: MatchIndex, queued: Container[Match]
) -> Match:
    """UDP between two implied hosts, on a port that follows from the flow's name."""
    start = zlib.crc32(name.encode())
    addresses = (
        ("eth_type", IPV4, FULL["eth_type"]),
        ("ip_proto", UDP, FULL["ip_proto"]),
        ("ipv4_dst", target.ip, FULL["ipv4_dst"]),
        ("ipv4_src", source.ip, FULL["ipv4_src"]),
    )
    for step in range(len(_OWN_PORTS)):
        port = _OWN_PORTS[(start + step) % len(_OWN_PORTS)]
        match = (*addresses, ("udp_dst", port, FULL["udp_dst"]))
        # It may lie inside a flow that takes any port, but it does not take another flow's port.
        if others.testing(match, "udp_dst") in (None, name) and match not in queued:
            break
    return match
