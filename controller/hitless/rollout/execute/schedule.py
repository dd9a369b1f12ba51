"""A job's schedule as rule changes, and where each round lets each flow's packets go."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Network
from hitless.model.schedule import Rounds, Update
from hitless.rollout.execute.new_ends import edge_edits, has_new_ends
from hitless.rollout.jobs import Change, Position
from hitless.rollout.rules.entries import Action, Key, Rule
from hitless.rollout.rules.flows import action_of, actions_of, rule_of
from hitless.rollout.state.ledger import Ledger

_Hops = dict[str, tuple[str, ...]]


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
        """Off the hub, the `exposed` flows must be given: finding them uses the ledger's index."""
        if exposed is None:
            exposed = {n for n, c in changes.items() if ledger.is_exposed(c.flow, not all(c))}
        self.network, self.changes = ledger.network, dict(changes)
        self.unconfirmed = {
            name: ledger.unconfirmed[name] for name in changes if name in ledger.unconfirmed
        }
        self.rounds: list[dict[str, Part]] = [{} for _ in rounds]
        self.rules: dict[str, dict[Key, str]] = {}
        """For each switch, the rules that some round edits, with their flows."""
        self.needed = Counter[str]()
        """How many rules each switch must add or change. The others only lose rules."""
        self.arcs = Counter[Arc]()
        """How many flows enter or leave each arc."""
        self._switches: dict[int, _RoundSwitches] = {}
        own: dict[str, dict[int, list[Update]]] = {}
        for number, updates in enumerate(rounds):
            for update in updates:
                own.setdefault(update.flow, {}).setdefault(number, []).append(update)
        for name in own:
            if name in changes and has_new_ends(changes[name]):
                self._compile_new_ends(name, min(own[name]))
            elif name in changes:
                self._compile(name, own[name], name in exposed)

    def starting_actions(self, name: str) -> dict[str, Action]:
        return actions_of(self.changes[name].before, self.network, self.unconfirmed.get(name, ()))

    def _compile(self, name: str, rounds: Mapping[int, list[Update]], exposed: bool) -> None:
        """Packets of an `exposed` flow may turn up at any switch that has a rule for it."""
        network, change = self.network, self.changes[name]
        flow, actions, hops = change.flow, self.starting_actions(name), _Hops()
        source = flow.path[0]
        old = change.before.path if change.before else ()
        for a, b in (*network.arcs_on(old), *self.unconfirmed.get(name, ())):
            hops[a] = (*hops.get(a, ()), b)
        now, on = _reach(hops, [*hops] if exposed else [source], network)
        for number, updates in rounds.items():
            edits, new = [], _Hops()
            for switch, _, action, hop in updates:
                rule, before, after = rule_of(flow, switch), actions.pop(switch, None), None
                if action != "remove":
                    after = actions[switch] = action_of(flow, switch, hop, network)
                    self.needed[switch] += 1
                new[switch] = (hop,) if hop else ()
                self.rules.setdefault(switch, {})[rule] = name
                edits.append(Edit(switch, rule, before, after))
            start = during = now
            entries = [*hops, *new] if exposed else [source]
            if switches_over := exposed or not on.isdisjoint(new):
                either = hops | {s: hops.get(s, ()) + h for s, h in new.items()}
                during, _ = _reach(either, entries, network)
            hops.update(new)
            if switches_over:
                now, on = _reach(hops, entries, network)
                self.arcs.update(during - (start & now))
            self.rounds[number][name] = Part(edits, start, during, now, switches_over)

    def _compile_new_ends(self, name: str, number: int) -> None:
        edits = [Edit(*edit) for edit in edge_edits(self.changes[name], self.network)]
        for switch, rule, _, after in edits:
            self.rules.setdefault(switch, {})[rule] = name
            self.needed[switch] += after is not None
        arcs = set(self.network.arcs_on(self.changes[name].flow.path))
        self.rounds[number][name] = Part(edits, arcs, arcs, arcs, switches_over=False)

    def depend_on(self, switch: str, name: str) -> None:
        """Count a rule among the job's, although no round edits it."""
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


def _reach(hops: _Hops, entries: list[str], network: Network) -> tuple[set[Arc], set[str]]:
    """The arcs and switches that a packet can get to."""
    arcs, switches, ahead = set(), set(entries), list(entries)
    for switch in ahead:
        for hop in hops.get(switch, ()):
            arcs.add((switch, hop))
            if (head := network.head((switch, hop))) not in switches:
                switches.add(head)
                ahead.append(head)
    return arcs, switches
