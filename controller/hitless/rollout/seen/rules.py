"""The rules that Hitless puts on switches."""

from itertools import pairwise

from hitless.model.flow import Flow
from hitless.model.match import FULL, LLDP, Match
from hitless.model.network import Network

Rule = tuple[int, Match]
"""What identifies a rule on a switch: its priority and its match."""

COOKIE = 0x4869746C65737300  # "Hitless"
CONTROL_PRIORITY = 7
"""Of the rules that bring frames to the controller: low, to let other applications' win."""
CONTROLLER, IN_PORT = 0xFFFFFFFD, 0xFFFFFFF8
UNKNOWN = -1
"""In place of a port: the rule may be in any state."""

# Probes are LLDP frames, which no flow may match and other applications know to leave alone.
PROBE_SOURCE, BOUNCE_SOURCE = 0x024869746C01, 0x024869746C02
CANARY: Rule = (0xFFFF, (("eth_src", PROBE_SOURCE, FULL["eth_src"]), ("eth_type", LLDP, 0xFFFF)))
"""Writes the token of the switch's latest write into a probe, and sends it to the controller."""
MIRROR: Rule = (0xFFFF, (("eth_src", BOUNCE_SOURCE, FULL["eth_src"]), ("eth_type", LLDP, 0xFFFF)))
"""Sends a probe back, so that a neighbour can test a switch that the controller cannot reach."""
LISTENER: Rule = (CONTROL_PRIORITY, CANARY[1])
"""In the canary's place where probes only check the cabling."""


def rule_of(flow: Flow) -> Rule:
    return flow.priority, flow.match


def ports_of(flow: Flow | None, network: Network) -> dict[str, int]:
    """The port by which each switch on its path sends the flow on."""
    if flow is None:
        return {}
    ports = {arc[0]: network.port[arc] for arc in pairwise(flow.path)}
    return {**ports, flow.path[-1]: network.hosts[flow.target].port}
