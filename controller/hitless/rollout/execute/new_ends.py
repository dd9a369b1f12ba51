"""Giving a circuit other ends.

Another port or VLAN on the same switch takes one round that moves nothing. Only rules at the edge
change, and each by one FlowMod. So frames that enter at the other end leave by the old port or the
new one, and none is lost.

For an end on another switch, the circuit is first taken off the switches. It then stays in the
ledger as a pending circuit, with its old ends, tags and bandwidth, until it has arrived at its new
ends with new tags. So if it does not arrive, it is put back as any pending circuit is installed.
"""

from hitless.model.flow import Flow
from hitless.model.network import Network
from hitless.model.update import Update
from hitless.rollout.intent.jobs import Change
from hitless.rollout.rules.entries import Action, Rule
from hitless.rollout.rules.flows import actions_of, rule_of


def has_new_ends(change: Change) -> bool:
    before, after = change
    return bool(before and after and before.leg and not before.same_traffic(after))


def moves_an_end(old: Flow | None, new: Flow | None) -> bool:
    """Whether one of a circuit's ends goes to another switch."""
    return bool(old and new and old.leg and new.leg and old.ends != new.ends)


def edge_edits(
    change: Change, network: Network
) -> list[tuple[str, Rule, Action | None, Action | None]]:
    """Each rule that differs, with its switch and its action before and after."""
    old, new = (
        {(s, rule_of(flow, s)): action for s, action in actions_of(flow, network).items()}
        for flow in change
        if flow
    )
    return [(*key, old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)]


def edge_updates(change: Change, network: Network) -> list[Update]:
    """The same for the plan, which has one update for each switch."""
    flow = change.flow
    hops = dict(network.arcs_on(flow.path))
    switches = dict.fromkeys(switch for switch, *_ in edge_edits(change, network))
    return [Update(switch, flow.name, "change", hops.get(switch)) for switch in switches]
