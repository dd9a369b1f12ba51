"""The two usual ways to schedule many flows, to compare others with.

Both take each flow's updates from its destination backwards, and send one only when it is safe.
Neither looks ahead, so they can get stuck where a schedule exists.
"""

from collections import Counter

from hitless.model.circuit import services_of
from hitless.model.errors import listing
from hitless.model.network import Arc
from hitless.model.path_rules import NO_RULES
from hitless.model.problem import Method, Move, Problem
from hitless.model.schedule import Conflict, Plan, Update
from hitless.planning.budget import Budget
from hitless.planning.in_order import in_order
from hitless.planning.waypoints import delivers


def plan_baseline(problem: Problem, method: Method, lower_bound: int, budget: Budget) -> Plan:
    """`sequential` sends one update a round, and `greedy` as many as are safe together."""
    flows = {move.flow: _Flow(move, problem) for move in problem.moves if move.old != move.new}
    added, rounds = Counter[Arc](), list[list[Update]]()
    while flows:
        updates = []
        for update in (own for flow in flows.values() for own in list(flow.to_send)):
            if rounds and not budget.left():
                return Plan("unknown", [], lower_bound, method)
            if flows[update.flow].try_to_send(update, added):
                updates.append(update)
                if method == "sequential":
                    break
        if not updates:
            message = (
                f"The method {method!r} is stuck: no further update of "
                f"{listing(services_of(flows))} is safe. 'auto' may find a schedule."
            )
            return Plan("unknown", [], lower_bound, method, Conflict(message, tuple(flows)))
        rounds.append(updates)
        for name in {update.flow for update in updates}:
            flows[name].end_round(added)
            if not flows[name].to_send:
                del flows[name]
    return Plan(
        "optimal" if len(rounds) == lower_bound else "feasible", rounds, lower_bound, method
    )


class _Flow:
    def __init__(self, move: Move, problem: Problem) -> None:
        self._demand, self._problem = move.demand, problem
        self._network, self._ends = problem.network, (move.old[0], move.old[-1])
        rules = problem.path_rules.get(move.flow, NO_RULES)
        rounds = in_order(move.flow, move.old, (), move.new, network=self._network, rules=rules)
        self.to_send = dict.fromkeys(update for updates in rounds for update in updates)
        self._via = () if rules.broken_by(move.old, self._network) else rules.via
        self._hops = {switch: [hop] for switch, hop in self._network.arcs_on(move.old)}
        """The next hops that each switch may use in this round."""
        self._sent: list[Update] = []
        self._arcs, self._switches = self._reach()

    def try_to_send(self, update: Update, added: Counter[Arc]) -> bool:
        """`added` is the load that all the flows have added to each arc so far."""
        switch, hop = update.switch, update.next
        is_met = switch in self._switches
        if is_met and hop is None:
            return False
        before = self._hops.get(switch, [])
        # A rule that is coming or going may be missing, so no packet may be sent to it.
        self._hops[switch] = [*before, hop] if before and hop else []
        if is_met and not self._occupy(added):
            self._hops[switch] = before
            return False
        del self.to_send[update]
        self._sent.append(update)
        return True

    def _occupy(self, added: Counter[Arc]) -> bool:
        """Count the flow on every arc that it may now be on, unless that would be unsafe."""
        (arcs, switches), problem = self._reach(), self._problem
        entered = arcs - self._arcs
        for arc in entered:
            if problem.load.get(arc, 0) + added[arc] + self._demand > problem.limit(arc):
                return False
        reaches = self._network.reaches
        onward = {s: [reaches(s, hop) for hop in self._hops.get(s, ())] for s in switches}
        if not delivers(onward, self._ends, self._via):
            return False
        added.update(dict.fromkeys(entered, self._demand))
        self._switches, self._arcs = switches, arcs
        return True

    def end_round(self, added: Counter[Arc]) -> None:
        for switch, _, _, hop in self._sent:
            self._hops[switch] = [hop] if hop else []
        self._sent, before = [], self._arcs
        self._arcs, self._switches = self._reach()
        added.subtract(dict.fromkeys(before - self._arcs, self._demand))

    def _reach(self) -> tuple[set[Arc], set[str]]:
        return self._network.reachable(self._hops, self._ends[:1])
