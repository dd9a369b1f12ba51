"""The rules that carry a flow, or one direction of a circuit: one on each switch of its path."""

from collections.abc import Iterable
from math import ceil

from hitless.model.circuit import End
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY, FULL, VLAN_PRESENT, Match
from hitless.model.network import Arc, Network
from hitless.rollout.rules.entries import IN_PORT, VLAN_RANGE, Action, Band, Retag, Rule

EDGE_PRIORITY, INGRESS_PRIORITY = CIRCUIT_PRIORITY + 1, CIRCUIT_PRIORITY + 2
RANGE_PRIORITY, INNER_TAG_PRIORITY = CIRCUIT_PRIORITY + 3, CIRCUIT_PRIORITY + 4
_BURST_SECONDS, _LEAST_BURST = 0.25, 32_000
"""TCP behind a meter pauses for 200 ms after a loss, and the bucket must last that long."""


def rule_of(flow: Flow, switch: str) -> Rule:
    """The same on every switch, except on the one that takes a circuit's frames in."""
    if flow.leg and switch == flow.leg.ingress.switch:
        end = flow.leg.ingress
        return Rule(RANGE_PRIORITY if end.last_vlan else INGRESS_PRIORITY, arriving(end))
    return Rule(flow.priority, flow.match)


def rules_of(flow: Flow) -> set[Rule]:
    return {rule_of(flow, flow.path[0]), rule_of(flow, flow.path[-1])}


def on_vlan(vlan: int | None) -> Match:
    return () if vlan is None else (("vlan_vid", vlan and VLAN_PRESENT | vlan, FULL["vlan_vid"]),)


def arriving(end: End) -> Match:
    vlans = ((VLAN_RANGE, end.vlans[0], end.last_vlan),) if end.last_vlan else on_vlan(end.vlan)
    return (("in_port", end.port, 0xFFFFFFFF), *vlans)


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
    before = leg.ingress.swapped_vlan if is_first else leg.tag
    after = leg.tag if hop else leg.egress.swapped_vlan
    return port if before == after else Retag(port, before is None, after)


def actions_of(
    flow: Flow | None, network: Network, unconfirmed: Iterable[Arc] = ()
) -> dict[str, Action]:
    """For each switch on its path, and for any other that an `unconfirmed` arc leaves."""
    if flow is None:
        return {}
    hops = (*unconfirmed, *network.arcs_on(flow.path), (flow.path[-1], None))
    return {switch: action_of(flow, switch, hop, network) for switch, hop in hops}


def band_of(flow: Flow) -> Band:
    """Rounded up, so that a flow within its demand loses nothing. No meter has a rate of 0."""
    burst = flow.terms.burst or max(flow.demand * _BURST_SECONDS / 8, _LEAST_BURST)
    kilobits = max(ceil(flow.demand / 1000), 1), ceil(burst * 8 / 1000)
    return Band(*(min(amount, 2**32 - 1) for amount in kilobits))


def port_of(action: Action) -> int:
    return action.port if isinstance(action, Retag) else action


def pushes_a_tag(flow: Flow, switch: str) -> bool:
    """As the first rule of a circuit that takes a whole port, a range or untagged frames does."""
    leg = flow.leg
    return leg is not None and leg.ingress.switch == switch and leg.ingress.swapped_vlan is None
