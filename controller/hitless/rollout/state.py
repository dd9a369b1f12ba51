"""Everything the controller knows, and the questions that can be asked of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network, Path, link_text
from hitless.model.problem import Traffic
from hitless.rollout.execution import Execution, ports_of, rule_of
from hitless.rollout.jobs import Drain, Request
from hitless.rollout.ledger import Ledger
from hitless.rollout.tables import Tables
from hitless.rollout.wiring import Wiring


@dataclass(frozen=True, slots=True)
class Settings:
    """Times are in seconds."""

    settle: float = 0.05
    timeout: float = 3.0
    audit: float = 10.0
    heal: bool = False
    hold_down: float = 5.0


class State:
    def __init__(self, network: Network, settings: Settings, now: float, epoch: float) -> None:
        self.network, self.settings = network, settings
        self.ledger = Ledger(network)
        self.tables = Tables(network.switches, settings.timeout, settings.audit)
        self.wiring = Wiring(network, now)
        self.epoch = epoch
        """Added to `now`, it gives the time of day for the records."""
        self.version = 0
        """Grows whenever a job's record changes."""
        self.era = 0
        """Grows whenever a job gives its flows and capacity back."""
        self.executions: dict[str, Execution] = {}
        self.holder: dict[str, Execution] = {}
        """For each flow that a job is changing, that job."""

    def want(self, flow: Flow) -> None:
        for switch, port in ports_of(flow, self.network).items():
            self.tables.want(switch, rule_of(flow), port)

    def begin(self, execution: Execution, now: float) -> None:
        """Give a job its flows and the capacity for its worst case."""
        self.ledger.reserve(execution.reserve)
        self.executions[execution.job.id] = execution
        self.holder.update(dict.fromkeys(execution.job.changes, execution))
        for name, (_, after) in execution.job.changes.items():
            if after and name not in self.ledger.flows:
                # Its demand is in the reserve. This claims its match.
                self.ledger.matches.add(name, after.match)
        execution.resume(now)

    def release(self, execution: Execution) -> None:
        self.ledger.reserve(execution.reserve, -1)
        del self.executions[execution.job.id]
        self.era += 1
        for name, (_, after) in execution.job.changes.items():
            del self.holder[name]
            if after and name not in self.ledger.flows:
                self.ledger.matches.remove(name, after.match)

    @property
    def ready(self) -> bool:
        """Whether every switch is connected and holds its rules, those in flight apart."""
        healthy = [e for e in self.executions.values() if not e.run.trouble]
        for name, table in self.tables.of.items():
            if not table.in_sync:
                moving = {rule for execution in healthy for rule in execution.rules.get(name, ())}
                if not (table.current and table.off and table.off.keys() <= moving):
                    return False
        return not self.ledger.pending

    def drains(self, lifting: str = "") -> list[Drain | Request]:
        """The drains in force but `lifting`, and those that are being carried out."""
        in_force = (drain for drain in self.ledger.drains.values() if drain.id != lifting)
        under_way = (execution.job.request for execution in self.executions.values())
        return [*in_force, *(r for r in under_way if r.kind == "drain")]

    def drained(self, path: Path, lifting: str = "") -> str | None:
        for drain in self.drains(lifting):
            for switch in set(drain.switches).intersection(path):
                return f"the switch {switch} is drained"
            for arc in pairwise(path):
                if (ends := self.network.link[arc].ends) in drain.links:
                    return f"the link {link_text(ends)} is drained"
        return None

    def faulty(self, path: Path) -> str | None:
        for arc in pairwise(path if self.wiring.faults else ()):
            if (ends := self.network.link[arc].ends) in self.wiring.faults:
                return f"the link {link_text(ends)} {self.wiring.faults[ends]}"
        return None

    def check_open(self, name: str, path: Path, lifting: str = "") -> None:
        if why := self.drained(path, lifting) or self.faulty(path):
            raise Refused(f"{quote(name)} cannot take that path: {why}. Choose another")

    def can_install(self, name: str) -> bool:
        """Whether a pending flow's switches are all here, and none of its path is drained."""
        path = self.ledger.flows[name].path
        return self.wiring.absent_since.keys().isdisjoint(path) and not self.drained(path)

    def closed(self, now: float) -> set[Arc]:
        """The arcs that Hitless will not choose by itself: also those that may be flapping."""
        drains, wiring = self.drains(), self.wiring
        links = [ends for drain in drains for ends in drain.links] + list(wiring.faults)
        if self.settings.heal:
            links += [e for e, at in wiring.mended_at.items() if now < at + self.settings.hold_down]
        switches = [name for drain in drains for name in drain.switches]
        return self.network.arcs_of(links, [*switches, *wiring.absent_since])

    def dead_switches(self, now: float) -> set[str]:
        since = self.wiring.absent_since
        return {name for name, at in since.items() if now >= at + self.settings.hold_down}

    def traffic(self, names: Iterable[str] | None, now: float, preview: bool = False) -> Traffic:
        """The named flows, or all that are free to move, for a planner.

        A preview sees every flow where its last job left it, and no job under way.
        """
        ledger = self.ledger
        load = ledger.load
        if preview:
            load = dict(load)
            for execution in self.executions.values():
                for arc, rate in execution.reserve.items():
                    load[arc] -= rate
        if names is not None:
            return Traffic(
                {name: ledger.flows[name] for name in names}, self.network.capacity, load
            )
        busy = ledger.pending.keys() | (() if preview else self.holder.keys())
        free = {name: flow for name, flow in ledger.flows.items() if name not in busy}
        return Traffic(free, self.network.capacity, load, self.closed(now))
