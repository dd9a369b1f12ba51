"""Which guards each switch needs, as tags and circuits' ends come and go."""

from collections import Counter
from collections.abc import Container, Iterator

from hitless.model.circuit import UNTAGGED, End
from hitless.model.flow import Flow
from hitless.model.match import Match
from hitless.model.network import LOCAL, Network
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import DROP, Entry, Key, Rule
from hitless.rollout.rules.flows import on_vlan
from hitless.rollout.rules.fragments import cover
from hitless.rollout.rules.isolation import MASK_TRIAL, STRAY_PRIORITY, end_guards, tag_guards

_TELLTALE_RULES = 3
"""A change of masks that was cut short leaves fewer rules for single tags than this."""


class Guards:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._tags = Counter[int]()
        """Those in use, and those that rules which are left over may still give to frames."""
        self._unmasked: set[str] = set()
        """The switches that get a rule for each tag, as they cannot keep masks apart."""
        self._ends: dict[str, dict[End, End]] = {name: {} for name in network.switches}
        """Each with its far end."""
        self._delivered: dict[tuple[str, int], dict[str, Match]] = {}
        """The other flows that end at each port."""
        self._wanted: dict[str, set[Rule]] = {}
        self._stale: set[str] = set()

    def count(self, flow: Flow, sign: int) -> None:
        """Add a flow's share, or with -1 take it away."""
        if leg := flow.leg:
            if sign > 0:
                self._ends[leg.ingress.switch][leg.ingress] = leg.egress
            else:
                del self._ends[leg.ingress.switch][leg.ingress]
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

    def first_listed(self, switch: str, held: Container[Key]) -> None:
        """A switch that an earlier controller has given a rule for each tag keeps those."""
        exact = (Rule(STRAY_PRIORITY, on_vlan(tag)) for tag in self._tags)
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
        return any(
            end.port == port and (vlan or UNTAGGED) in end.vlans for end in self._ends[switch]
        )

    def take_changes(self, observed: ObservedNetwork) -> list[Entry]:
        for switch in observed.confusing_masks - self._unmasked:
            self._do_without_masks(switch)
        grown = observed.links.take_grown()
        stale, self._stale = self._stale | (grown if self.are_needed else set()), set()
        masked, changes = list(cover(self._tags.keys())) if stale else [], []
        for switch in stale:
            tags = list(map(on_vlan, self._tags)) if switch in self._unmasked else masked
            old = self._wanted.get(switch, set())
            new = self._wanted[switch] = set(self._rules(switch, tags, observed))
            changes += [Entry(switch, r, DROP if r in new else None) for r in sorted(old ^ new)]
        return changes

    def _rules(self, switch: str, tags: list[Match], observed: ObservedNetwork) -> Iterator[Rule]:
        network, ends = self._network, self._ends[switch]
        hosts = (host.port for host in network.hosts_on[switch] if not host.implied)
        ports = {*observed.links.ports(switch), *hosts, *(end.port for end in ends), LOCAL}
        yield from tag_guards(switch, tags, ports - network.arc_from[switch].keys())
        uses_masks = len(tags) < len(self._tags)
        if uses_masks:
            yield from MASK_TRIAL
        for end, far_end in ends.items():
            yield from end_guards(
                end, far_end, self._delivered.get((switch, end.port), {}).values()
            )
