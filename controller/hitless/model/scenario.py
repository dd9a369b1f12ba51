"""A network, its flows, and where some of them should go."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from hitless.model.apart import partners_among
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
        network, load = self.network, load_of(self.flows.values())
        partners = partners_among(self.flows)
        return Traffic(self.flows, network.capacity, load, network=network, partners=partners)
