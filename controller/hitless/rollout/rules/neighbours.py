"""Which ARP and IPv6 neighbour discovery the flows' hosts need, and where it should go.

Only what one end of a flow asks of the other is taken, at that host's own port, and it leaves by
the other end's port alone. So nothing is flooded, and other hosts' traffic is left as it is.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

from hitless.model import match as header
from hitless.model.flow import Flow
from hitless.model.match import FULL, Match
from hitless.model.network import Host
from hitless.rollout.rules.entries import CONTROL_PRIORITY, Rule

_Bits = tuple[int, int]
_ANY, _WHOLE_ADDRESS, _WHOLE_PORT = (0, 0), 2**32 - 1, 2**32 - 1


def rule_for(host: Host, match: Match) -> Rule:
    """The rule that brings these frames of the host's to the controller."""
    if host.implied and ("eth_type", header.ARP, 0xFFFF) in match:
        # Such a port is Hitless's own, so one rule can serve all its flows.
        match = _match(eth_type=(header.ARP, 0xFFFF))
    return Rule(CONTROL_PRIORITY, tuple(sorted((*match, ("in_port", host.port, _WHOLE_PORT)))))


def exchanges(flow: Flow, source: Host, target: Host) -> Iterator[tuple[Host, Match, Host]]:
    """The questions that the flow's source may ask, and the answers that its target gives."""
    if (source.switch, source.port) == (target.switch, target.port):
        return
    fields = {name: (value, mask) for name, value, mask in flow.match}
    kind, vlan = fields.get("eth_type", (header.IPV4,))[0], fields.get("vlan_vid", _ANY)
    if kind == header.IPV6:
        # OpenFlow 1.3 cannot match a part of the address that is asked for.
        wanted = fields.get("ipv6_dst", _ANY)
        common = {
            "eth_type": (header.IPV6, 0xFFFF),
            "ip_proto": (header.ICMPV6, 0xFF),
            "ipv6_nd_target": wanted if wanted[1] == FULL["ipv6_dst"] else _ANY,
            "vlan_vid": vlan,
        }
        asker = fields.get("eth_src", _ANY)
        yield (
            source,
            _match(**common, icmpv6_type=(header.SOLICITATION, 0xFF), eth_src=asker),
            target,
        )
        yield (
            target,
            _match(**common, icmpv6_type=(header.ADVERTISEMENT, 0xFF), eth_dst=asker),
            source,
        )
    elif kind == header.IPV4:
        askers = _addresses(source, fields.get("ipv4_src", _ANY), only_own=True)
        common = {"eth_type": (header.ARP, 0xFFFF), "vlan_vid": vlan}
        for asker, wanted in product(askers, _addresses(target, fields.get("ipv4_dst", _ANY))):
            yield source, _match(**common, arp_spa=asker, arp_tpa=wanted), target
            yield target, _match(**common, arp_spa=wanted, arp_tpa=asker), source


def _addresses(host: Host, matched: _Bits, only_own: bool = False) -> list[_Bits]:
    """The flow's addresses at one end, and the host's own, as it may be a router for those."""
    own = host.ip, _WHOLE_ADDRESS
    if only_own and matched == _ANY and host.ip_given:
        return [own]
    return [matched] if host.ip & matched[1] == matched[0] else [matched, own]


@lru_cache(maxsize=2**14)
def _match(**fields: _Bits) -> Match:
    return tuple(sorted((name, value, mask) for name, (value, mask) in fields.items() if mask))
