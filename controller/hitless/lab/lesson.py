"""What the demo shows a student: each round's messages, the tables, and why an update waits."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from hitless.lab import wire
from hitless.lab.flow_table import Entry, Key, is_control, table_of
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.circuit import spoken
from hitless.model.errors import UnsafeSchedule
from hitless.model.scenario import Scenario
from hitless.model.schedule import Rounds, Update
from hitless.planning.planner import problem_for
from hitless.planning.verifier import replay
from hitless.rollout.rules.entries import Rule
from hitless.rollout.rules.flows import rules_of

MOST_LINES = 40


def why_it_waits(scenario: Scenario, rounds: Rounds, number: int, update: Update) -> str:
    """What would go wrong if an update of this round, from 1, were sent a round earlier."""
    if number == 1:
        return "It waits for nothing."
    earlier = [*rounds[: number - 2], [*rounds[number - 2], update]]
    problem = problem_for(scenario.traffic, scenario.reroute, rounds, 0)
    try:
        for _ in islice(replay(problem, earlier), len(earlier)):
            pass
    except UnsafeSchedule as fault:
        others = " and ".join(f"“{own}”" for own in fault.updates if own != update)
        when = f"with {others}" if others else "first"
        return f"Suppose that it goes in round {number - 1}, and lands {when}. Then {fault.reason}."
    return f"It would be safe in round {number - 1} too."


class Wiretap:
    """The flows' rules in the simulated switches, and the messages that change them."""

    def __init__(self, scenario: Scenario, network: SimulatedNetwork) -> None:
        self._network, self._topology = network, scenario.network
        self._flow_of = {rule: name for name, f in scenario.flows.items() for rule in rules_of(f)}
        self._messages: list[dict[str, Any]] = []
        self._owing: set[str] = set()
        """The switches that have had a FlowMod since their last barrier reply."""
        for name, switch in network.switches.items():
            switch.overhear = partial(self._overhear, name)

    def _overhear(self, switch: str, mod: wire.FlowMod | None) -> None:
        if mod:
            self._owing.add(switch)
            command = "ADD" if mod.command == wire.ADD else "DELETE"
            entry = Entry(mod.port, rewrites=mod.rewrites) if mod.command == wire.ADD else None
            text = f"FlowMod {command} {self._text(switch, (mod.priority, mod.match), entry)}"
        elif switch in self._owing:
            self._owing.remove(switch)
            text = "Barrier reply"
        else:
            return
        if len(self._messages) < MOST_LINES:
            self._messages.append({"at": time.monotonic(), "switch": switch, "text": text})

    def take_messages(self) -> list[dict[str, Any]]:
        """Since the last call. Each has the milliseconds since the first."""

        def take() -> list[dict[str, Any]]:
            messages, self._messages = self._messages, []
            return [own | {"at": round(1000 * (own["at"] - messages[0]["at"]))} for own in messages]

        return self._network.do(take)

    def table(self, switch: str) -> list[str]:
        """Without the rules for probes and ARP."""

        def lines() -> Iterator[str]:
            for key, entry in self._network.plane.tables[switch].entries.items():
                if table_of(key) >= 0 and not is_control(key[1]):
                    yield self._text(switch, key, entry)

        return self._network.do(lambda: list(islice(lines(), MOST_LINES)))

    def _text(self, switch: str, key: Key, entry: Entry | None) -> str:
        flow = self._flow_of.get(Rule(*key))
        text = f"{spoken(flow)}: {Rule(*key)}" if flow else str(Rule(*key))
        if entry is None:
            return text
        steps = [f"{what}:{value:#x}" for what, value in entry.rewrites]
        steps += [f"output:{entry.port}"] if entry.port else []
        arc = self._topology.arc_from[switch].get(entry.port or 0)
        towards = f" (to {self._topology.head(arc)})" if arc else ""
        return f"{text} actions={','.join(steps) or 'drop'}{towards}"
