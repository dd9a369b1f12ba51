"""The entries that carry protected flows round a failed link.

A protected flow's rule has no output. It writes a *label* and goes to table 1, where a
next-hop rule leads to a fast-failover group: the link's port while that is live, or else the
bypass's tag and first port. The bypass's switches match that tag, and the last but one pops it.
"""

from itertools import pairwise
from typing import NamedTuple

from hitless.model.circuit import End
from hitless.model.match import CIRCUIT_PRIORITY
from hitless.model.network import Arc, Network, Path
from hitless.rollout.rules.entries import (
    GROUP_IDS,
    IDS_A_BYPASS,
    IN_PORT,
    Action,
    Bucket,
    Buckets,
    Entry,
    Group,
    NextHop,
    Retag,
    Rule,
    ToGroup,
    groups_from,
    label_for,
)
from hitless.rollout.rules.flows import arriving, on_vlan


class Bypass(NamedTuple):
    """A way from one end of an arc to the other, without its link.

    One with no path and no tag is for the flows that are exposed on the arc. They need its
    next-hop rules all the same, as the bypass of the link before may bring them in at that port.
    """

    arc: Arc
    path: Path = ()
    tag: int = 0
    after_push: bool = False
    """Whether it is for rules that have pushed a tag of their own."""
    first_group: int = 0
    """0 for the id that goes with its tag."""

    @property
    def groups(self) -> tuple[Group, ...]:
        return groups_from(self.first_group or GROUP_IDS[IDS_A_BYPASS * self.tag])

    def way_back(self, network: Network) -> Arc:
        """The arc that leaves by the port at which it ends."""
        return network.back[network.arcs_on(self.path)[-1]]

    def label(self, network: Network) -> int:
        return label_for(network.port[self.arc], self.tag)


def entries_of(bypass: Bypass, failed_over: bool, network: Network) -> list[Entry]:
    """While `failed_over`, the group leaves the link alone even if its port is live."""
    switch, port, label = bypass.arc[0], network.port[bypass.arc], bypass.label(network)
    # Only a bypass brings a packet in at the port that it must leave by, so a link is down already.
    entries = [Entry(switch, NextHop(label, port), IN_PORT)]
    if not bypass.path:
        return [*entries, Entry(switch, NextHop(label, 0), port)]
    arcs = network.arcs_on(bypass.path)
    spare, tag = network.port[arcs[0]], bypass.tag if len(arcs) > 1 else 0
    usual, u_turn, inner = bypass.groups

    def failover(backup: Bucket) -> Buckets:
        return Buckets(True, (backup,) if failed_over else (Bucket(port, port), backup))

    entries.append(Entry(switch, NextHop(label, 0), ToGroup(usual.number)))
    if bypass.after_push and tag:
        # Open vSwitch loses a customer's tag if it pushes twice in one pass. A select group makes
        # it take a second pass. No packet comes to such a rule over a link, so none needs a U-turn.
        entries.append(Entry(switch, inner, Buckets(False, (Bucket(0, spare, tag),))))
        entries.append(Entry(switch, usual, failover(Bucket(spare, group=inner.number))))
    else:
        entries.append(Entry(switch, usual, failover(Bucket(spare, spare, tag))))
        entries.append(Entry(switch, u_turn, failover(Bucket(spare, IN_PORT, tag))))
        entries.append(Entry(switch, NextHop(label, spare), ToGroup(u_turn.number)))
    for inward, outward in pairwise(arcs):
        entries.append(_transit(inward, outward, tag, outward == arcs[-1], network))
    return entries


def _transit(inward: Arc, outward: Arc, tag: int, is_last: bool, network: Network) -> Entry:
    switch, port = outward[0], network.port[outward]
    match = arriving(End(switch, network.port[network.back[inward]])) + on_vlan(tag)
    action: Action = Retag(port, False, None) if is_last else port
    return Entry(switch, Rule(CIRCUIT_PRIORITY, match), action)
