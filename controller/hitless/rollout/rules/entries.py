"""The rules that Hitless puts on switches."""

from collections.abc import Iterable
from typing import NamedTuple

from hitless.formats.match import match_to_dict
from hitless.model.circuit import End
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY, FULL, PROBE, VLAN_PRESENT, Match
from hitless.model.network import Arc, Network

Rule = tuple[int, Match]
"""What identifies a rule on a switch: its priority and its match."""


class Retag(NamedTuple):
    """Set a frame's outer VLAN, or for None remove it, and send the frame out of the port."""

    port: int
    push: bool
    """Whether a new tag is added first."""
    vlan: int | None


Action = int | Retag
"""What a rule does. Nearly always that is only to send the frame out of a port."""

COOKIE = 0x4869746C65737300  # "Hitless"
CONTROL_PRIORITY = 7
"""Of the rules that bring frames to the controller: low, to let other applications' win."""
CONTROLLER, IN_PORT = 0xFFFFFFFD, 0xFFFFFFF8
EDGE_PRIORITY, INGRESS_PRIORITY = CIRCUIT_PRIORITY + 1, CIRCUIT_PRIORITY + 2
DROP, UNKNOWN = 0, -1
"""In place of a port: the rule drops frames, or may be in any state."""

# Probes are not LLDP frames, as a switch's own LLDP agent takes those before its table sees them.
PROBE_SOURCE, BOUNCE_SOURCE = 0x024869746C01, 0x024869746C02
CANARY: Rule = (0xFFFF, (("eth_src", PROBE_SOURCE, FULL["eth_src"]), ("eth_type", PROBE, 0xFFFF)))
"""Writes the token of the switch's latest write into a probe, and sends it to the controller."""
ECHO: Rule = (0xFFFF, (("eth_src", BOUNCE_SOURCE, FULL["eth_src"]), ("eth_type", PROBE, 0xFFFF)))
"""Sends a probe back, so that a neighbour can test a switch that the controller cannot reach."""
LISTENER: Rule = (CONTROL_PRIORITY, CANARY[1])
"""In the canary's place where probes only check the cabling."""


def rule_of(flow: Flow, switch: str) -> Rule:
    """The same on every switch, except on the one that takes a circuit's frames in."""
    if flow.leg and switch == flow.leg.ingress.switch:
        return INGRESS_PRIORITY, arriving(flow.leg.ingress)
    return flow.priority, flow.match


def rules_of(flow: Flow) -> set[Rule]:
    return {rule_of(flow, flow.path[0]), rule_of(flow, flow.path[-1])}


def rule_text(rule: Rule) -> str:
    """The rule as `ovs-ofctl` would roughly show it."""
    priority, match = rule
    fields: dict[str, object] = {"priority": priority}
    fields |= {name: value for name, value, _ in match}
    fields |= match_to_dict(tuple(field for field in match if field[0] in FULL))
    return ",".join(f"{name}={value}" for name, value in fields.items())


def on_vlan(vlan: int | None) -> Match:
    return () if vlan is None else (("vlan_vid", VLAN_PRESENT | vlan, FULL["vlan_vid"]),)


def arriving(end: End) -> Match:
    return (("in_port", end.port, 0xFFFFFFFF), *on_vlan(end.vlan))


def is_hairpin(flow: Flow, network: Network) -> bool:
    """Whether its packets leave by the port that they came in at, which OpenFlow must be told.

    A flow that is given by a match alone may come in anywhere, unless that names its source.
    """
    source, target = network.hosts[flow.source], network.hosts[flow.target]
    if (source.switch, source.port) != (target.switch, target.port):
        return False
    addresses = ("ipv4_src", source.ip, FULL["ipv4_src"]), ("eth_src", source.mac, FULL["eth_src"])
    return flow.by_hosts or any(address in flow.match for address in addresses)


def action_of(flow: Flow, switch: str, hop: str | None, network: Network) -> Action:
    """What a switch does to send the flow to the next hop, or for None out of the network."""
    if not (leg := flow.leg):
        if hop:
            return network.port[switch, hop]
        return IN_PORT if is_hairpin(flow, network) else network.hosts[flow.target].port
    is_first = switch == leg.ingress.switch
    port = network.port[switch, hop] if hop else leg.egress.port
    if is_first and port == leg.ingress.port:
        port = IN_PORT
    before, after = leg.ingress.vlan if is_first else leg.tag, leg.tag if hop else leg.egress.vlan
    return port if before == after else Retag(port, before is None, after)


def actions_of(
    flow: Flow | None, network: Network, unconfirmed: Iterable[Arc] = ()
) -> dict[str, Action]:
    """For each switch on its path, and for any other that an `unconfirmed` arc leaves."""
    if flow is None:
        return {}
    hops = (*unconfirmed, *network.arcs_on(flow.path), (flow.path[-1], None))
    return {switch: action_of(flow, switch, hop, network) for switch, hop in hops}
