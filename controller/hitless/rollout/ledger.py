"""The flows in force, the capacity set aside for them, and what is drained."""

from collections.abc import Mapping
from itertools import pairwise

from hitless.formats.scenario import overlap_text
from hitless.model.errors import Refused, quote
from hitless.model.flow import Flow
from hitless.model.match import MatchIndex
from hitless.model.network import Arc, Network, arc_text
from hitless.model.units import rate_text
from hitless.rollout.jobs import Drain


class Ledger:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.flows: dict[str, Flow] = {}
        """Each flow as it was when the last job on it ended."""
        self.pending: dict[str, float] = {}
        """Flows not on the switches yet, and from when to try installing each."""
        self.load = dict.fromkeys(network.capacity, 0)
        """The flows' demands, plus the most that each job under way can add."""
        self.matches = MatchIndex()
        self.drains: dict[str, Drain] = {}

    def admit(self, flow: Flow) -> None:
        """Raise Refused unless the flow, in place of any of its name, fits and overlaps none."""
        old = self.flows.get(flow.name)
        if old is None and (other := self.matches.overlapping(flow.match)):
            raise Refused(f"{quote(flow.name)} is refused: {overlap_text(other)}")
        own = dict.fromkeys(pairwise(old.path), old.demand) if old else {}
        for arc in pairwise(flow.path):
            free = self.network.capacity[arc] - self.load[arc] + own.get(arc, 0)
            if flow.demand > max(free, own.get(arc, 0)):
                raise Refused(
                    f"{quote(flow.name)} does not fit: it needs {rate_text(flow.demand)} on "
                    f"{arc_text(arc)}, where {rate_text(max(free, 0))} is free. "
                    "Lower its demand, choose another path or raise the capacity"
                )

    def put(self, name: str, flow: Flow | None) -> None:
        old = self.flows.get(name)
        if old:
            self.reserve(dict.fromkeys(pairwise(old.path), old.demand), -1)
            if flow is None:
                self.matches.remove(name, old.match)
                del self.flows[name]
                self.pending.pop(name, None)
        if flow:
            self.reserve(dict.fromkeys(pairwise(flow.path), flow.demand))
            self.flows[name] = flow
            if old is None:
                self.matches.add(name, flow.match)

    def reserve(self, rates: Mapping[Arc, int], sign: int = 1) -> None:
        for arc, rate in rates.items():
            self.load[arc] += sign * rate
