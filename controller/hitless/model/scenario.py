"""A network, its flows, and where some of them should go."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from hitless.model.flow import Flow, load_of
from hitless.model.network import Network, Path
from hitless.model.problem import Traffic


@dataclass(frozen=True)
class Scenario:
    network: Network
    flows: Mapping[str, Flow]
    reroute: Mapping[str, Path]

    @cached_property
    def traffic(self) -> Traffic:
        load = load_of(self.flows.values())
        return Traffic(self.flows, self.network.capacity, load, network=self.network)
