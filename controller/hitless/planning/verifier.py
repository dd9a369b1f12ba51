"""The independent check of a schedule. It shares no code with any planner.

In a round, a flow may follow the old or the new rule of each switch that changes. Its walk is
therefore its present path, plus the excursions that start where a switch on that path changes.
The round is safe exactly when no excursion meets a missing rule or leads backwards, and each
link can carry every flow whose walk touches it. Only excursions are explored, so the cost
follows the size of the schedule and not its rounds times the length of the paths.

A link may start over capacity. Flows may stay on it or leave it, and no other may join them
until it has room.

A rule names a next hop, which may be a parallel link. Walks go from switch to switch, and count
only the real arcs.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from hitless.model.errors import UnsafeSchedule, listing
from hitless.model.network import Arc, Network, Path, arc_text
from hitless.model.problem import Move, Problem
from hitless.model.schedule import Rounds, Update
from hitless.model.units import rate_text
from hitless.planning.rule_verifier import Watch

_NO_RULE = ""
_HOST = "\0"  # Neither can be a switch's name.
_GAP = 1 << 24


class _Fault(Exception):
    def __init__(self, updates: Sequence[Update], reason: str) -> None:
        self.updates, self.reason = tuple(updates), reason


def check(problem: Problem, rounds: Rounds) -> dict[Arc, int]:
    """Raise UnsafeSchedule, or return the peak load of every arc that gains any."""
    peak: dict[Arc, int] = {}
    for load, raised in replay(problem, rounds):
        for arc in raised:
            if load[arc] > peak.get(arc, -1):
                peak[arc] = load[arc]
    return peak


def replay(problem: Problem, rounds: Rounds) -> Iterator[tuple[Mapping[Arc, int], list[Arc]]]:
    """Check each round, then yield its worst-case loads and the arcs that it may add load to.

    The mapping is reused between rounds. It holds only the arcs that have changed so far.
    """
    network = problem.network
    walks = {move.flow: _Walk(move, network) for move in problem.moves}
    watches = {
        walk: Watch(rules, walk.ends, walk.exits, network)
        for flow, rules in problem.path_rules.items()
        if (rules.via or rules.avoid) and (walk := walks.get(flow))
    }
    capacity, start = problem.capacity, problem.load
    load: dict[Arc, int] = {}
    number = 0
    try:
        for updates in rounds:
            number += 1
            moving = _group(updates, walks, capacity, network)
            raised = []
            for walk in moving:
                for arc in walk.explore():
                    load[arc] = (load[arc] if arc in load else start.get(arc, 0)) + walk.demand
                    raised.append(arc)
                if walk in watches:
                    walk.obey(watches[walk])
            for arc in raised:
                over = load[arc] > capacity[arc] and load[arc] > problem.limit(arc)
                if over and not (load[arc] <= start.get(arc, 0) and _only_returning(arc, moving)):
                    raise _overload(arc, load[arc], problem, moving)
            yield load, raised
            for walk in moving:
                for arc in walk.land():
                    load[arc] = (load[arc] if arc in load else start[arc]) - walk.demand
        for walk in walks.values():
            walk.finish()
        for arc, rate in load.items() if problem.overload else ():
            if rate > max(capacity[arc], start.get(arc, 0)):
                raise _Fault((), f"{arc_text(arc)} is still over its capacity at the end")
    except _Fault as fault:
        raise UnsafeSchedule(number, fault.updates, fault.reason) from None


class _Walk:
    """One flow's rules, and the order of the switches on its present path."""

    def __init__(self, move: Move, network: Network) -> None:
        self.move, self.demand, self.network = move, move.demand, network
        self.rules = self._rules_of(move.old)
        # A flow that is being added or deleted carries nothing while its source has no rule.
        self.idle = _NO_RULE if move.old and move.new else (move.old or move.new)[0]
        self.changes: dict[str, Update] = {}
        self._number(self.rules or (self.idle,))

    def _rules_of(self, path: Path) -> dict[str, str]:
        hops = pairwise((*path, _HOST))
        if parallel := self.network.parallel:
            return {switch: hop for switch, hop in hops if switch not in parallel}
        return dict(hops)

    def _number(self, path: Iterable[str]) -> None:
        self.order = dict(zip((*path, _HOST), range(0, 1 << 62, _GAP), strict=False))

    def old_rule(self, switch: str) -> str:
        return self.rules.get(switch) or (_HOST if switch == self.idle else _NO_RULE)

    def new_rule(self, switch: str) -> str:
        update = self.changes.get(switch)
        if update is None:
            return self.old_rule(switch)
        if update.action == "remove":
            return _HOST if switch == self.idle else _NO_RULE
        return update.next or _HOST

    @property
    def ends(self) -> Arc:
        path = self.move.old or self.move.new
        return path[0], path[-1]

    def exits(self, switch: str) -> list[tuple[str, str]]:
        hops = dict.fromkeys((self.old_rule(switch), self.new_rule(switch)))
        return [(hop, self.network.reaches(switch, hop)) for hop in hops if hop != _HOST]

    def obey(self, watch: Watch) -> None:
        if breach := watch.breach(self.exits):
            needed = [self.changes[s] for s, hop in breach.way if hop != self.old_rule(s)]
            raise _Fault(needed, f"{self.move.flow} {breach.reason}")

    def explore(self) -> list[Arc]:
        """Follow every excursion of this round, and return the arcs that they add."""
        order, reaches = self.order, self.network.reaches
        self.used: list[Arc] = []
        self.reached: dict[str, Arc] = {}
        # Latest first: what leads forward from a later switch does so from an earlier one.
        for origin in reversed(self._origins()):
            trail = {origin}
            stack = [(origin, [self.new_rule(origin)])]
            while stack:
                switch, hops = stack[-1]
                if not hops:
                    trail.remove(stack.pop()[0])
                    continue
                hop = hops.pop()
                if hop == _HOST:
                    continue
                arc, hop = (switch, hop), reaches(switch, hop)
                if hop == _NO_RULE or hop in trail or order.get(hop, 1 << 62) < order[origin]:
                    what = "is dropped" if hop == _NO_RULE else f"loops back to {hop}"
                    why = ", which has no rule for it" if hop == _NO_RULE else ""
                    reason = f"{self.move.flow} {what} at {switch}{why}"
                    raise _Fault(self.witness(*arc), reason)
                self.used.append(arc)
                if hop not in order and hop not in self.reached:
                    self.reached[hop] = arc
                    trail.add(hop)
                    old, new = self.old_rule(hop), self.new_rule(hop)
                    stack.append((hop, [old] if old == new else [new, old]))
        return self.used

    def _origins(self) -> list[str]:
        return sorted([s for s in self.changes if s in self.order], key=self.order.__getitem__)

    def witness(self, switch: str, hop: str) -> list[Update]:
        """The updates that, applied alone, send the flow from `switch` to `hop`."""
        needed = []
        while True:
            if hop != self.old_rule(switch):
                needed.append(self.changes[switch])
            if switch in self.order:
                return needed[::-1]
            switch, hop = self.reached[switch]

    def land(self) -> list[Arc]:
        """Apply the whole round, and return the arcs of its walk that the flow has left."""
        order, left, kept = self.order, [], set[Arc]()
        crowded, reaches = False, self.network.reaches
        for origin in self._origins():
            if origin not in order:
                continue
            branch, switch = list[str](), origin
            while not branch or switch not in order:
                branch.append(switch)
                kept.add(arc := (switch, self.new_rule(switch)))
                switch = reaches(*arc)
            arc = origin, self.old_rule(origin)
            while (head := reaches(*arc)) != switch:
                left.append(arc)
                del order[head]
                arc = head, self.rules[head]
            if head != _HOST:
                left.append(arc)
            step = (order[switch] - order[origin]) // len(branch)
            crowded = crowded or not step
            for index, inner in enumerate(branch):
                order[inner] = order[origin] + index * step
        for switch, update in self.changes.items():
            if update.action == "remove":
                del self.rules[switch]
            else:
                self.rules[switch] = update.next or _HOST
        self.changes = {}
        if crowded:
            path = [self.ends[0]]
            while (switch := reaches(path[-1], self.old_rule(path[-1]))) != _HOST:
                path.append(switch)
            self._number(path)
        return left + [arc for arc in self.used if arc not in kept]

    def finish(self) -> None:
        wanted = self._rules_of(self.move.new)
        if self.rules != wanted:
            wrong = (s for s in wanted | self.rules if self.rules.get(s) != wanted.get(s))
            raise _Fault(
                (),
                f"the schedule ends before {self.move.flow} is on its new path: "
                f"its rules still differ at {listing(wrong)}",
            )


def _group(
    updates: Sequence[Update], walks: dict[str, _Walk], links: Mapping[Arc, int], network: Network
) -> list[_Walk]:
    """Hand each update to its flow, refusing those that make no sense."""
    moving = []
    for update in updates:
        switch, flow, action, hop = update
        walk = walks.get(flow)
        if walk is None:
            raise _Fault([update], f"{flow} is not a flow of this scenario")
        if switch in network.parallel:
            raise _Fault([update], f"{switch} is a link, and holds no rule")
        rule = walk.rules.get(switch)
        if switch in walk.changes:
            raise _Fault([walk.changes[switch], update], "one rule is updated twice in a round")
        if (rule is None) != (action == "add"):
            state = "no rule" if rule is None else "a rule already"
            raise _Fault([update], f"the action is wrong: {switch} has {state} for {flow}")
        if action != "remove":
            if hop is None and (switch,) != walk.move.new[-1:]:
                raise _Fault([update], f"{flow} has no next hop at {switch}")
            if hop is not None and (switch, hop) not in links:
                hop = _first_link(update, hop, network)
                update = update._replace(next=hop)
            if rule == (hop or _HOST):
                raise _Fault([update], "nothing changes: the rule is like that already")
        if not walk.changes:
            moving.append(walk)
        walk.changes[switch] = update
    return moving


def _first_link(update: Update, name: str, network: Network) -> str:
    """The next hop, where an update gives the first link between two switches by its name."""
    for link in network.links_called(name):
        for switch, hop in link.arcs:
            if switch == update.switch:
                return hop
    reason = f"{update.flow} needs the link {update.switch} → {name}, and there is none"
    raise _Fault([update], reason)


def _only_returning(arc: Arc, moving: list[_Walk]) -> bool:
    """Whether all that arrive on an arc began on it, and only stepped off while rules changed."""
    return all(arc in pairwise(walk.move.old) for walk in moving if arc in walk.used)


def _overload(arc: Arc, load: int, problem: Problem, moving: list[_Walk]) -> _Fault:
    arriving = [walk for walk in moving if arc in walk.used]
    names = listing(walk.move.flow for walk in arriving)
    return _Fault(
        [update for walk in arriving for update in walk.witness(*arc)],
        f"the link {arc_text(arc)} is overloaded by {names}: it carries {rate_text(load)}, "
        f"and its capacity is {rate_text(problem.capacity[arc])}",
    )
