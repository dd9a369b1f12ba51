"""The rules that drop frames which would otherwise leak into or out of a circuit.

A transport tag is only a VLAN, so any host can send one, and most flows match whatever the VLAN.
Below the rules that take customers' frames in, every switch therefore drops:

- a transport tag that comes in at any port but a link's;
- a transport tag, or a customer's frame, for which no circuit has a rule at the moment;
- a flow's frame that would leave by a circuit's port bearing that circuit's VLAN.
"""

from collections import Counter
from collections.abc import Container, Iterable, Iterator

from hitless.model.circuit import End
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY, VLAN_PRESENT, Match
from hitless.model.network import LOCAL, Network
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import DROP, EDGE_PRIORITY, Rule, arriving, on_vlan

_STRAY_PRIORITY = CIRCUIT_PRIORITY - 1
_TELLTALE_RULES = 3
"""A change of masks that was cut short leaves fewer rules for single tags than this."""


class IsolationRules:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._tags = Counter[int]()
        """Those in use, and those that rules which are left over may still give to frames."""
        self._unmasked: set[str] = set()
        """The switches that get a rule for each tag, as they cannot keep masks apart."""
        self._ends: dict[str, set[End]] = {name: set() for name in network.switches}
        self._delivered: dict[tuple[str, int], dict[str, Match]] = {}
        """The other flows that end at each port."""
        self._wanted: dict[str, set[Rule]] = {}
        self._stale: set[str] = set()

    def count(self, flow: Flow, sign: int) -> None:
        """Add a flow's share, or with -1 take it away."""
        if leg := flow.leg:
            self._ends[leg.ingress.switch] ^= {leg.ingress}
            self.count_tag(leg.tag, sign)
            return
        host = self._network.hosts[flow.target]
        delivered = self._delivered.setdefault((host.switch, host.port), {})
        if sign > 0:
            delivered[flow.name] = flow.match
        else:
            del delivered[flow.name]
        if self._ends[host.switch]:
            self._stale.add(host.switch)

    def count_tag(self, tag: int, sign: int) -> None:
        self._tags[tag] += sign
        if not self._tags[tag]:
            del self._tags[tag]
        self._stale.update(self._ends)

    def first_listed(self, switch: str, held: Container[Rule]) -> None:
        """A switch that an earlier controller has given a rule for each tag keeps those."""
        exact = ((_STRAY_PRIORITY, on_vlan(tag)) for tag in self._tags)
        wanted = self._wanted.get(switch, set())
        if sum(rule in held and rule not in wanted for rule in exact) >= _TELLTALE_RULES:
            self._do_without_masks(switch)

    def _do_without_masks(self, switch: str) -> None:
        self._unmasked.add(switch)
        self._stale.add(switch)

    @property
    def are_needed(self) -> bool:
        return bool(self._tags)

    def is_taken(self, switch: str, port: int, vlan: int | None) -> bool:
        """Whether a frame that left this way would seem to come out of a circuit."""
        return any(end.port == port and end.vlan in (None, vlan) for end in self._ends[switch])

    def post(self, observed: ObservedNetwork) -> None:
        """Have the switches brought up to date."""
        for switch in observed.confusing_masks - self._unmasked:
            self._do_without_masks(switch)
        grown = observed.links.take_grown()
        stale, self._stale = self._stale | (grown if self.are_needed else set()), set()
        masked = list(_cover(set(self._tags), 0, 4096)) if stale else []
        for switch in stale:
            tags = list(map(on_vlan, self._tags)) if switch in self._unmasked else masked
            old = self._wanted.get(switch, set())
            new = self._wanted[switch] = set(
                self._rules(switch, tags, observed.links.ports(switch))
            )
            for rule in sorted(old ^ new):
                observed.want(switch, rule, DROP if rule in new else None)

    def _rules(self, switch: str, tags: list[Match], listed: Iterable[int]) -> Iterator[Rule]:
        network, ends = self._network, self._ends[switch]
        hosts = (host.port for host in network.hosts_on[switch] if not host.implied)
        ports = {*listed, *hosts, *(end.port for end in ends), LOCAL}
        for tag in tags:
            yield _STRAY_PRIORITY, tag
            for port in ports - network.arc_from[switch].keys():
                yield EDGE_PRIORITY, arriving(End(switch, port)) + tag
        for end in ends:
            yield _STRAY_PRIORITY, arriving(end)
            for match in self._delivered.get((switch, end.port), {}).values() if end.vlan else ():
                if shared := _also(match, on_vlan(end.vlan)):
                    yield _STRAY_PRIORITY, shared


def _cover(tags: set[int], first: int, size: int) -> Iterator[Match]:
    """The fewest prefix matches that take these VLANs and no other, among `size` from `first`."""
    inside = {tag for tag in tags if first <= tag < first + size}
    if len(inside) == size:
        yield (("vlan_vid", VLAN_PRESENT | first, 2 * VLAN_PRESENT - size),)
    elif inside:
        yield from _cover(inside, first, size // 2)
        yield from _cover(inside, first + size // 2, size // 2)


def _also(match: Match, vlan: Match) -> Match:
    """The match narrowed to one VLAN, or () if it takes no frame of that VLAN."""
    ((field, value, _),) = vlan
    if any(name == field and value & mask != own for name, own, mask in match):
        return ()
    return tuple(sorted((*(test for test in match if test[0] != field), *vlan)))
