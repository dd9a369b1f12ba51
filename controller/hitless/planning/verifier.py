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
from itertools import count, pairwise

from hitless.model.circuit import spoken
from hitless.model.errors import UnsafeSchedule, listing
from hitless.model.network import Arc, Network, Path
from hitless.model.problem import Move, Problem
from hitless.model.schedule import Rounds, Update
from hitless.model.units import rate_text
from hitless.planning.constraint_verifier import Watch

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
            # Rules that change off a flow's path matter only if one on it changes too.
            turning = [walk for walk in moving if walk.origins]
            raised = []
            for walk in turning:
                demand = walk.move.demand
                for arc in walk.explore():
                    load[arc] = (load[arc] if arc in load else start.get(arc, 0)) + demand
                    raised.append(arc)
                if walk in watches:
                    walk.obey(watches[walk])
            for arc in raised:
                over = load[arc] > capacity[arc] and load[arc] > problem.limit(arc)
                if over and not (load[arc] <= start.get(arc, 0) and _only_returning(arc, turning)):
                    raise _overload(arc, load[arc], problem, turning)
            yield load, raised
            for walk in turning:
                demand = walk.move.demand
                for arc in walk.turn():
                    load[arc] = (load[arc] if arc in load else start[arc]) - demand
            for walk in moving:
                walk.land()
        for walk in walks.values():
            walk.finish()
        if problem.overload:
            for arc, rate in load.items():
                if rate > max(capacity[arc], start.get(arc, 0)):
                    way = network.arc_text(arc)
                    raise _Fault((), f"{way} is still over its capacity at the end")
    except _Fault as fault:
        raise UnsafeSchedule(number, fault.updates, fault.reason) from None


class _Walk:
    """One flow's rules, and the order of the switches on its present path.

    `coming` has the rules that this round's `changes` set, and `origins` those of their switches
    that are on the path.
    """

    def __init__(self, move: Move, network: Network) -> None:
        self.move, self.network = move, network
        self.rules = self._rules_of(move.old)
        # A flow that is being added or deleted carries nothing while its source has no rule.
        self.idle = _NO_RULE if move.old and move.new else (move.old or move.new)[0]
        self.changes: dict[str, Update] = {}
        self.coming: dict[str, str] = {}
        self.origins: list[str] = []
        self._number(self.rules or (self.idle,))

    def _rules_of(self, path: Path) -> dict[str, str]:
        hops = pairwise((*path, _HOST))
        if parallel := self.network.parallel:
            return {switch: hop for switch, hop in hops if switch not in parallel}
        return dict(hops)

    def _number(self, path: Iterable[str]) -> None:
        self.order = dict(zip(path, count(0, _GAP)))
        self.order[_HOST] = len(self.order) * _GAP

    def old_rule(self, switch: str) -> str:
        return self.rules.get(switch) or (_HOST if switch == self.idle else _NO_RULE)

    @property
    def ends(self) -> Arc:
        path = self.move.old or self.move.new
        return path[0], path[-1]

    def exits(self, switch: str) -> list[tuple[str, str]]:
        old = self.old_rule(switch)
        hops = dict.fromkeys((old, self.coming.get(switch, old)))
        return [(hop, self.network.reaches(switch, hop)) for hop in hops if hop != _HOST]

    def obey(self, watch: Watch) -> None:
        if breach := watch.breach(self.exits):
            needed = [self.changes[s] for s, hop in breach.way if hop != self.old_rule(s)]
            raise _Fault(needed, f"{spoken(self.move.flow)} {breach.reason}")

    def explore(self) -> list[Arc]:
        """Follow every excursion of this round, depth first, and return the arcs that they add."""
        order, rules, coming, parallel = self.order, self.rules, self.coming, self.network.parallel
        used: list[Arc] = []
        reached: dict[str, Arc] = {}
        self.used, self.reached = used, reached
        self.origins.sort(key=order.__getitem__)
        # Latest first: what leads forward from a later switch does so from an earlier one.
        for origin in reversed(self.origins):
            stack = [(origin, coming[origin])]
            while stack:
                switch, hop = arc = stack.pop()
                if hop == _HOST:
                    continue
                if hop == _NO_RULE:
                    reason = (
                        f"{spoken(self.move.flow)} is dropped at {switch}, which has no rule for it"
                    )
                    raise _Fault(self.witness(*arc), reason)
                if hop in parallel:
                    hop = self.network.reaches(switch, hop)
                used.append(arc)
                if hop not in order and hop not in reached:
                    reached[hop] = arc
                    if hop in coming:
                        stack.append((hop, coming[hop]))
                    stack.append((hop, rules.get(hop, _NO_RULE)))
                elif order[hop] <= order[origin] if hop in order else self._led_to(hop, switch):
                    reason = f"{spoken(self.move.flow)} loops back to {hop} at {switch}"
                    raise _Fault(self.witness(*arc), reason)
        return used

    def _led_to(self, earlier: str, switch: str) -> bool:
        while switch != earlier and switch in self.reached:
            switch = self.reached[switch][0]
        return switch == earlier

    def witness(self, switch: str, hop: str) -> list[Update]:
        """The updates that, applied alone, send the flow from `switch` to `hop`."""
        needed = []
        while True:
            if hop != self.old_rule(switch):
                needed.append(self.changes[switch])
            if switch in self.order:
                return needed[::-1]
            switch, hop = self.reached[switch]

    def turn(self) -> list[Arc]:
        """Take the path that the whole round leads to. Returns the arcs of the walk left behind."""
        order, rules, coming, network = self.order, self.rules, self.coming, self.network
        left, kept, parallel, crowded = [], [], network.parallel, False
        for origin in self.origins:
            if origin not in order:
                continue
            branch, switch = list[str](), origin
            while not branch or switch not in order:
                branch.append(switch)
                if (hop := coming.get(switch) or rules[switch]) != _HOST:
                    kept.append((switch, hop))
                switch = network.reaches(switch, hop) if hop in parallel else hop
            tail, hop = origin, rules.get(origin, _HOST)
            while hop != _HOST:
                left.append((tail, hop))
                if (tail := network.reaches(tail, hop) if hop in parallel else hop) == switch:
                    break
                del order[tail]
                hop = rules[tail]
            rank = order[origin]
            step = (order[switch] - rank) // len(branch)
            crowded = crowded or not step
            for inner in branch:
                order[inner] = rank
                rank += step
        self.origins.clear()
        if crowded:
            path = [self.ends[0]]
            while (hop := coming.get(path[-1]) or self.old_rule(path[-1])) != _HOST:
                path.append(network.reaches(path[-1], hop))
            self._number(path)
        return left if len(kept) == len(self.used) else left + list({*self.used} - {*kept})

    def land(self) -> None:
        for switch, update in self.changes.items():
            if update.action == "remove":
                del self.rules[switch]
            else:
                self.rules[switch] = self.coming[switch]
        self.changes.clear()
        self.coming.clear()

    def finish(self) -> None:
        wanted = self._rules_of(self.move.new)
        if self.rules != wanted:
            wrong = (s for s in wanted | self.rules if self.rules.get(s) != wanted.get(s))
            raise _Fault(
                (),
                f"the schedule ends before {spoken(self.move.flow)} is on its new path: "
                f"its rules still differ at {listing(wrong)}",
            )


def _group(
    updates: Sequence[Update], walks: dict[str, _Walk], links: Mapping[Arc, int], network: Network
) -> list[_Walk]:
    """Hand each update to its flow, refusing those that make no sense."""
    moving, parallel = [], network.parallel
    for update in updates:
        switch, flow, action, hop = update
        walk = walks.get(flow)
        if walk is None:
            raise _Fault([update], f"{spoken(flow)} is not a flow of this scenario")
        if switch in parallel:
            raise _Fault([update], f"{switch} is a link, and holds no rule")
        rule, changes = walk.rules.get(switch), walk.changes
        if switch in changes:
            raise _Fault([changes[switch], update], "one rule is updated twice in a round")
        if (rule is None) != (action == "add"):
            state = "no rule" if rule is None else "a rule already"
            raise _Fault([update], f"the action is wrong: {switch} has {state} for {spoken(flow)}")
        if action == "remove":
            hop = _HOST if switch == walk.idle else _NO_RULE
        else:
            if hop is None:
                if (switch,) != walk.move.new[-1:]:
                    raise _Fault([update], f"{spoken(flow)} has no next hop at {switch}")
                hop = _HOST
            elif (switch, hop) not in links:
                hop = _first_link(update, hop, network)
            if rule == hop:
                raise _Fault([update], "nothing changes: the rule is like that already")
        if not changes:
            moving.append(walk)
        changes[switch], walk.coming[switch] = update, hop
        if switch in walk.order:
            walk.origins.append(switch)
    return moving


def _first_link(update: Update, name: str, network: Network) -> str:
    """The next hop, where an update gives the first link between two switches by its name."""
    for link in network.links_called(name):
        for switch, hop in link.arcs:
            if switch == update.switch:
                return hop
    reason = f"{spoken(update.flow)} needs the link {update.switch} → {name}, and there is none"
    raise _Fault([update], reason)


def _only_returning(arc: Arc, moving: list[_Walk]) -> bool:
    """Whether all that arrive on an arc began on it, and only stepped off while rules changed."""
    return all(arc in pairwise(walk.move.old) for walk in moving if arc in walk.used)


def _overload(arc: Arc, load: int, problem: Problem, moving: list[_Walk]) -> _Fault:
    arriving = [walk for walk in moving if arc in walk.used]
    names = listing(spoken(walk.move.flow) for walk in arriving)
    return _Fault(
        [update for walk in arriving for update in walk.witness(*arc)],
        f"the link {problem.network.arc_text(arc)} is overloaded by {names}: "
        f"it carries {rate_text(load)}, and its capacity is {rate_text(problem.capacity[arc])}",
    )
