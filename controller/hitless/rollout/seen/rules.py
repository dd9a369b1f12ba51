"""The rules that Hitless puts on switches."""

from collections.abc import Iterable
from typing import NamedTuple

from hitless.model.circuit import End
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY, FULL, LLDP, VLAN_PRESENT, Match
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

# Probes are LLDP frames, which no flow may match and other applications know to leave alone.
PROBE_SOURCE, BOUNCE_SOURCE = 0x024869746C01, 0x024869746C02
CANARY: Rule = (0xFFFF, (("eth_src", PROBE_SOURCE, FULL["eth_src"]), ("eth_type", LLDP, 0xFFFF)))
"""Writes the token of the switch's latest write into a probe, and sends it to the controller."""
MIRROR: Rule = (0xFFFF, (("eth_src", BOUNCE_SOURCE, FULL["eth_src"]), ("eth_type", LLDP, 0xFFFF)))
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


def on_vlan(vlan: int | None) -> Match:
    return () if vlan is None else (("vlan_vid", VLAN_PRESENT | vlan, FULL["vlan_vid"]),)


def arriving(end: End) -> Match:
    return (("in_port", end.port, 0xFFFFFFFF), *on_vlan(end.vlan))


def action_of(flow: Flow, switch: str, hop: str | None, network: Network) -> Action:
    """What a switch does to send the flow to the next hop, or for None out of the network."""
    if not (leg := flow.leg):
        return network.port[switch, hop] if hop else network.hosts[flow.target].port
    is_first = switch == leg.ingress.switch
    port = network.port[switch, hop] if hop else leg.egress.port
    if is_first and port == leg.ingress.port:
        port = IN_PORT
    before, after = leg.ingress.vlan if is_first else leg.tag, leg.tag if hop else leg.egress.vlan
    return port if before == after else Retag(port, before is None, after)


def actions_of(flow: Flow | None, network: Network, loose: Iterable[Arc] = ()) -> dict[str, Action]:
    """For each switch on its path, and for any other that one of the `loose` arcs leaves."""
    if flow is None:
        return {}
    hops = (*loose, *network.arcs_on(flow.path), (flow.path[-1], None))
    return {switch: action_of(flow, switch, hop, network) for switch, hop in hops}
