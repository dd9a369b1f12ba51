"""A job's schedule as rule changes, and where each round lets each flow's packets go."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Network
from hitless.model.schedule import Rounds, Update
from hitless.rollout.execute.new_ends import edge_edits, has_new_ends
from hitless.rollout.intent.jobs import Change, Position
from hitless.rollout.rules.entries import Action, Key, Rule
from hitless.rollout.rules.flows import action_of, actions_of, rule_of
from hitless.rollout.state.ledger import Ledger

_Hops = dict[str, tuple[str, ...]]
_Steps = tuple[tuple[tuple[str, str, str | None], ...], ...]
"""For each of a flow's rounds: every switch, what it does, and its next hop."""
_Actions = list[tuple[str, Action | None, Action | None]]
"""A round's edits, without the rule."""
_Reach = tuple[set[Arc], set[Arc], set[Arc], bool]
"""What a `Part` has besides its edits."""


class Edit(NamedTuple):
    """One rule's action before and after a round. None where there is no rule."""

    switch: str
    rule: Rule
    before: Action | None
    after: Action | None


class Part(NamedTuple):
    """One flow's part in one round. The sets hold the arcs that its packets can be on."""

    edits: list[Edit]
    before: set[Arc]
    during: set[Arc]
    after: set[Arc]
    switches_over: bool
    """Whether any packet can meet one of the edited rules."""

    def entered(self, undoing: bool) -> set[Arc]:
        return self.during - (self.after if undoing else self.before)

    def left(self, undoing: bool) -> set[Arc]:
        return self.during - (self.before if undoing else self.after)


@dataclass(slots=True)
class _Move:
    """What the flows that move alike have in common: each round's actions, and its reach."""

    rounds: list[tuple[_Actions, _Reach]] = field(default_factory=list)
    switches: dict[str, None] = field(default_factory=dict)
    flows: int = 0


class _RoundSwitches(NamedTuple):
    switches: set[str]
    switching_over: set[str]
    gaining: set[str]


class CompiledSchedule:
    def __init__(
        self,
        ledger: Ledger,
        changes: Mapping[str, Change],
        rounds: Rounds,
        exposed: Set[str] | None = None,
    ) -> None:
        """On a thread, the `exposed` flows must be given: finding them uses the ledger's index."""
        if exposed is None:
            exposed = {n for n, c in changes.items() if ledger.is_exposed(c.flow, not all(c))}
        self.network, self.changes = ledger.network, dict(changes)
        self.unconfirmed = {
            name: ledger.unconfirmed[name] for name in changes if name in ledger.unconfirmed
        }
        self.rounds: list[dict[str, Part]] = [{} for _ in rounds]
        self.rules: dict[str, dict[Key, str]] = {}
        """For each switch, the rules that some round edits, with their flows."""
        self.depends_on: set[str] = set()
        """The switches that lacked a rule which a flow is to keep."""
        self.needed = Counter[str]()
        """How many rules each switch must add or change. The others only lose rules."""
        self.arcs = Counter[Arc]()
        """How many flows enter or leave each arc."""
        self._switches: dict[int, _RoundSwitches] = {}
        self._moves: dict[object, _Move] = {}
        self._reaches: dict[object, list[_Reach]] = {}
        own: dict[str, dict[int, list[Update]]] = {}
        for number, updates in enumerate(rounds):
            for update in updates:
                own.setdefault(update.flow, {}).setdefault(number, []).append(update)
        for name in own:
            if name in changes and has_new_ends(changes[name]):
                self._compile_new_ends(name, min(own[name]))
            elif name in changes:
                self._compile(name, own[name], name in exposed)
        for move in self._moves.values():
            self._count(move)

    def starting_actions(self, name: str) -> dict[str, Action]:
        return actions_of(self.changes[name].before, self.network, self.unconfirmed.get(name, ()))

    def _compile(self, name: str, rounds: Mapping[int, list[Update]], exposed: bool) -> None:
        (before, _), flow = self.changes[name], self.changes[name].flow
        steps = tuple(
            [tuple([(u.switch, u.action, u.next) for u in own]) for own in rounds.values()]
        )
        # Many flows make the same move, and only their matches differ then.
        leaving = name if flow.leg else action_of(flow, flow.path[-1], None, self.network)
        start = before and before.path, self.unconfirmed.get(name)
        if (key := (flow.path[0], start, steps, exposed, leaving)) not in self._moves:
            self._moves[key] = self._move_of(name, steps, exposed)
        move = self._moves[key]
        move.flows += 1
        rules = {switch: rule_of(flow, switch) for switch in move.switches}
        for switch, rule in rules.items():
            self.rules.setdefault(switch, {})[rule] = name
        for number, (actions, reach) in zip(rounds, move.rounds, strict=True):
            edits = [Edit(switch, rules[switch], old, new) for switch, old, new in actions]
            self.rounds[number][name] = Part(edits, *reach)

    def _move_of(self, name: str, steps: _Steps, exposed: bool) -> _Move:
        network, (before, _) = self.network, self.changes[name]
        flow, actions = self.changes[name].flow, self.starting_actions(name)
        arcs = *network.arcs_on(before.path if before else ()), *self.unconfirmed.get(name, ())
        move = _Move()
        if (key := (flow.path[0], arcs, steps, exposed)) not in self._reaches:
            self._reaches[key] = _reaches(*key, network)
        for updates, reach in zip(steps, self._reaches[key], strict=True):
            edits = _Actions()
            for switch, what, hop in updates:
                old, new = actions.pop(switch, None), None
                if what != "remove":
                    new = actions[switch] = action_of(flow, switch, hop, network)
                move.switches[switch] = None
                edits.append((switch, old, new))
            move.rounds.append((edits, reach))
        return move

    def _count(self, move: _Move) -> None:
        for edits, (before, during, after, switches_over) in move.rounds:
            for switch, _, new in edits:
                self.needed[switch] += move.flows if new is not None else 0
            for arc in during - (before & after) if switches_over else ():
                self.arcs[arc] += move.flows

    def _compile_new_ends(self, name: str, number: int) -> None:
        edits = [Edit(*edit) for edit in edge_edits(self.changes[name], self.network)]
        for switch, rule, _, after in edits:
            self.rules.setdefault(switch, {})[rule] = name
            self.needed[switch] += after is not None
        arcs = set(self.network.arcs_on(self.changes[name].flow.path))
        self.rounds[number][name] = Part(edits, arcs, arcs, arcs, switches_over=False)

    def depend_on(self, switch: str, name: str) -> None:
        """Count a rule among the job's, although no round edits it."""
        self.depends_on.add(switch)
        self.rules.setdefault(switch, {})[rule_of(self.changes[name].flow, switch)] = name

    def drop(self, name: str) -> None:
        """Go on without this flow."""
        self._switches.clear()
        switches = set(self.changes[name].flow.path)
        for parts in self.rounds:
            if part := parts.pop(name, None):
                self.arcs.subtract(part.during - (part.before & part.after))
                for switch, _, _, after in part.edits:
                    self.needed[switch] -= after is not None
                    switches.add(switch)
        for switch in switches & self.rules.keys():
            for flow in filter(None, self.changes[name]):
                self.rules[switch].pop(rule_of(flow, switch), None)
            if not self.rules[switch]:
                del self.rules[switch]
        del self.changes[name]

    def parts(self, name: str, last: int | None = None) -> list[Part]:
        """The flow's parts, up to and including the round `last`."""
        rounds = self.rounds if last is None else self.rounds[: last + 1]
        return [parts[name] for parts in rounds if name in parts]

    def switches(self, number: int) -> set[str]:
        """Those that the round changes."""
        return self._of_round(number).switches

    def switching_over(self, number: int) -> set[str]:
        """Those where a packet can meet one of the round's changes."""
        return self._of_round(number).switching_over

    def gaining(self, number: int) -> set[str]:
        """Those that the round gives a new rule."""
        return self._of_round(number).gaining

    def _of_round(self, number: int) -> _RoundSwitches:
        if number not in self._switches:
            found = self._switches[number] = _RoundSwitches(set(), set(), set())
            for part in self.rounds[number].values():
                for switch, _, before, _ in part.edits:
                    found.switches.add(switch)
                    if part.switches_over:
                        found.switching_over.add(switch)
                    if before is None:
                        found.gaining.add(switch)
        return self._switches[number]

    def entered(self, numbers: Iterable[int], undoing: bool) -> set[Arc]:
        """The arcs that these rounds switch flows onto, with those that flows may be on."""
        found: set[Arc] = set()
        for name, part in (item for number in numbers for item in self.rounds[number].items()):
            if part.switches_over:
                found |= part.entered(undoing)
            if name in self.unconfirmed and (after := self.changes[name].after) and not undoing:
                found |= part.after.intersection(self.unconfirmed[name], pairwise(after.path))
        return found

    def leaving(self, position: Position) -> dict[Arc, list[Flow]]:
        """The flows that leave each arc in a round."""
        found: dict[Arc, list[Flow]] = {}
        for name, part in self.rounds[position.number].items():
            for arc in part.left(position.undoing) if part.switches_over else ():
                found.setdefault(arc, []).append(self.changes[name].flow)
        return found

    def branches(self, position: Position) -> list[set[Arc]]:
        """The arcs that flows leave in a round, in waves: packets may pass from each to the next.

        Flows share the waves, so their size follows the links and not the number of flows.
        """
        waves: list[set[Arc]] = []
        parts = self.rounds[position.number].values()
        for left in {
            frozenset(part.left(position.undoing)) for part in parts if part.switches_over
        }:
            depth = 0
            while left:
                fed = set(map(self.network.head, left))
                first = {arc for arc in left if arc[0] not in fed}
                if depth == len(waves):
                    waves.append(set())
                waves[depth] |= first
                left, depth = left - first, depth + 1
        return waves


def _reaches(
    source: str,
    arcs: Iterable[Arc],
    rounds: _Steps,
    exposed: bool,
    network: Network,
) -> list[_Reach]:
    """For a flow that starts on these arcs, and whose switches get these next hops in each round.

    Packets of an `exposed` flow may turn up at any switch that has a rule for it.
    """
    hops, found = _Hops(), []
    for switch, next_hop in arcs:
        hops[switch] = (*hops.get(switch, ()), next_hop)
    after, passed = network.reachable(hops, [*hops] if exposed else [source])
    for updates in rounds:
        new = {switch: (hop,) if hop else () for switch, _, hop in updates}
        before = during = after
        entries = [*hops, *new] if exposed else [source]
        switches_over = exposed or not passed.isdisjoint(new)
        if switches_over:
            either = hops | {switch: hops.get(switch, ()) + hop for switch, hop in new.items()}
            during, _ = network.reachable(either, entries)
            after, passed = network.reachable(hops | new, entries)
        hops.update(new)
        found.append((before, during, after, switches_over))
    return found
