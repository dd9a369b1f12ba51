"""One job under way: its schedule as rule changes, tied to the tables and the state machine."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Network
from hitless.model.problem import Move, Problem
from hitless.model.schedule import Rounds
from hitless.planning.verifier import check
from hitless.rollout.jobs import Job, RoundTiming
from hitless.rollout.ledger import Ledger
from hitless.rollout.rounds import Position, Run, Standing
from hitless.rollout.tables import FLOW_PRIORITY, Rule, Tables


def rule_of(flow: Flow) -> Rule:
    return FLOW_PRIORITY, flow.match


def ports_of(flow: Flow | None, network: Network) -> dict[str, int]:
    """The port by which each switch on its path sends the flow on."""
    if flow is None:
        return {}
    ports = {arc[0]: network.port[arc] for arc in pairwise(flow.path)}
    return {**ports, flow.path[-1]: network.hosts[flow.target].port}


class _Edit(NamedTuple):
    switch: str
    flow: str
    before: int | None
    after: int | None


class Execution:
    """It cannot be made from a schedule that the verifier does not pass."""

    def __init__(self, job: Job, ledger: Ledger, tables: Tables, settle: float) -> None:
        assert job.plan is not None
        self.job, self._tables, self._network = job, tables, ledger.network
        self._flows = {n: f for n, change in job.changes.items() if (f := change[1] or change[0])}
        self.reserve = self._verify(job.plan.rounds, ledger)
        """The most that this job can add to each arc, going either way from anywhere."""
        self.rules: dict[str, dict[Rule, str]] = {}
        self._needed: set[str] = set()
        self._edits = list(self._compile(job.plan.rounds))
        self._default_settle = settle
        self.run = Run(len(self._edits), cache(self._settle), job.position, job.abort)
        self._entered = self._last_answer = 0.0
        self._slowest: str | None = None
        self.written_off: set[str] = set()

    def _verify(self, rounds: Rounds, ledger: Ledger) -> dict[Arc, int]:
        moves = []
        shift: dict[Arc, int] = {}
        for name, (before, after) in self.job.changes.items():
            if not (before or after):
                continue
            flow, booked = self._flows[name], ledger.flows.get(name)
            moves.append(Move(name, flow.demand, *(f.path if f else () for f in (before, after))))
            # The ledger may count the flow at another demand, or before it is on the switches.
            if booked and (not before or booked.demand != flow.demand):
                for arc in pairwise(booked.path):
                    more = (flow.demand if before else 0) - booked.demand
                    shift[arc] = shift.get(arc, ledger.load[arc]) + more
        load = ChainMap(shift, ledger.load) if shift else ledger.load
        overload = self.job.request.options.overload
        peak = shift | check(Problem(tuple(moves), self._network.capacity, load, overload), rounds)
        rises = ((a, max(rate, load[a]) - ledger.load[a]) for a, rate in peak.items())
        return {arc: rise for arc, rise in rises if rise > 0}

    def _compile(self, rounds: Rounds) -> Iterator[list[_Edit]]:
        network = self._network
        ports = {name: ports_of(before, network) for name, (before, _) in self.job.changes.items()}
        rules = {name: rule_of(flow) for name, flow in self._flows.items()}
        for updates in rounds:
            edits = []
            for switch, name, action, hop in updates:
                before, after = ports[name].pop(switch, None), None
                if action != "remove":
                    host = network.hosts[self._flows[name].target]
                    after = ports[name][switch] = network.port[switch, hop] if hop else host.port
                    self._needed.add(switch)
                self.rules.setdefault(switch, {})[rules[name]] = name
                edits.append(_Edit(switch, name, before, after))
            yield edits

    def _settle(self, number: int) -> float:
        """The round's slowest switch, plus the time for packets to leave the paths they are on."""
        edits = self._edits[number]
        if number + 2 < len(self._edits) and not any(c.before for c in self.job.changes.values()):
            return 0.0  # New flows carry nothing until their last round.
        own = (self._network.switches[switch].settle for switch in {e.switch for e in edits})
        longest = max((self._default_settle if s is None else s for s in own), default=0.0)
        if not self._network.has_delays:
            return longest
        turning = {e.flow for e in edits if None not in e[2:] or self._at_source(e)}
        return longest + max(map(self._transit, turning), default=0.0)

    def _at_source(self, edit: _Edit) -> bool:
        return edit.switch == self._flows[edit.flow].path[0]

    def _transit(self, name: str) -> float:
        """An upper bound on a packet's time on the way, on any mix of the flow's paths."""
        assert self.job.plan is not None
        paths = [flow.path for flow in self.job.changes[name] if flow]
        longest: dict[str, float] = {}
        for path in (*paths, self.job.plan.detours.get(name, ())):
            for arc in pairwise(path):
                longest[arc[0]] = max(self._network.link[arc].delay, longest.get(arc[0], 0.0))
        return sum(longest.values())

    @property
    def removal_only(self) -> set[str]:
        """The switches that this job only takes rules from."""
        return self.rules.keys() - self._needed

    def resume(self, now: float) -> None:
        """Want the rules of the journalled position, on tables that hold the starting paths."""
        number, undoing = self.run.position
        for edits in self._edits[: number + (not undoing)]:
            self._want(edits, undoing=False)
        self._entered = self._last_answer = now
        self.observe(self.rules, now)

    def enter(self, position: Position, now: float) -> None:
        turned = position.undoing and not self.run.position.undoing
        edits = self._edits[position.number]
        self.run.enter(position)
        self._want(edits, position.undoing)
        self._entered, self._last_answer, self._slowest = now, now, None
        self.observe(self.rules if turned else {edit.switch for edit in edits}, now)

    def _want(self, edits: list[_Edit], undoing: bool) -> None:
        for switch, name, before, after in edits:
            self._tables.want(switch, rule_of(self._flows[name]), before if undoing else after)

    def observe(self, switches: Iterable[str], now: float) -> None:
        """Tell the state machine where these switches stand."""
        run = self.run
        forward = not run.position.undoing
        for switch in switches:
            if (rules := self.rules.get(switch)) is None:
                continue
            table = self._tables.of[switch]
            standing, detail = table.standing(rules, forward and switch in self._needed), ""
            if standing is Standing.ABSENT:
                # A rule that no walk can reach any more may wait for its switch to return.
                if switch in self.written_off or (forward and switch in self.job.deferred):
                    standing = Standing.CONFIRMED
            elif standing is Standing.REFUSED:
                rule = next(rule for rule in table.refused if rule in rules)
                detail = f"the rule for {rules[rule]}: {table.refused[rule]}"
            if standing is Standing.CONFIRMED and switch in run.unconfirmed:
                self._last_answer, self._slowest = now, switch
            run.observe(switch, standing, detail)

    def give_up_refused(self, now: float) -> set[str]:
        """Stop asking for the new rules that were refused. Returns their flows."""
        found = set()
        for switch, rules in self.rules.items():
            table = self._tables.of[switch]
            for rule in table.refused.keys() & rules.keys():
                # An earlier, unanswered write may have landed. The next audit will tell.
                if table.off[rule] is None:
                    self._tables.want(switch, rule, None)
                    found.add(rules[rule])
        self.observe(self.rules, now)
        return found

    def timings(self, now: float, epoch: float) -> tuple[RoundTiming, ...]:
        """The job's timings, with the round that is being left."""
        number, undoing = self.run.position
        if number < 0:
            return self.job.timings
        finished = not self.run.unconfirmed
        end = self._last_answer if finished else now
        slowest = self._slowest if finished else min(self.run.unconfirmed)
        began = self._entered
        timing = RoundTiming(number + 1, undoing, began + epoch, end - began, now - end, slowest)
        return (*self.job.timings, timing)

    def whereabouts(self) -> tuple[Mapping[str, Flow | None], bool]:
        """Each flow on the path that the switches have confirmed, and whether that is certain.

        An update of unknown fate counts as not made.
        """
        network, number = self._network, self.run.position.number
        ports = {
            name: ports_of(change.before, network) for name, change in self.job.changes.items()
        }
        doubts = set()
        for index, edits in enumerate(self._edits[: number + 1]):
            for switch, name, before, after in edits:
                port = after
                if index == number:
                    table, rule = self._tables.of[switch], rule_of(self._flows[name])
                    port = table.off.get(rule, table.wanted.get(rule))
                    if not table.known or port not in (before, after):
                        port = before
                        doubts.add((name, switch))
                ports[name].pop(switch, None)
                if port is not None:
                    ports[name][switch] = port
        found: dict[str, Flow | None] = {}
        certain = True
        for name, flow in self._flows.items():
            path = [flow.path[0]]
            while path[-1] != flow.path[-1] and path[-1] in ports[name]:
                path.append(network.arc_from[path[-1]][ports[name][path[-1]]][1])
            certain = certain and all((name, switch) not in doubts for switch in path)
            found[name] = flow.on(tuple(path)) if path[0] in ports[name] else None
        return found, certain
