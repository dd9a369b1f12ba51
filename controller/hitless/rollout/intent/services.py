"""What was asked for: flows and circuits, apart from where they are at the moment."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hitless.formats.circuit import circuit_to_dict
from hitless.formats.flow import flow_to_dict
from hitless.model.flow import Flow, untagged
from hitless.model.network import Path


class Service(NamedTuple):
    """A flow or a circuit. It is added, moved and deleted as a whole.

    On the switches a circuit is two flows, one for each *direction*.
    """

    flow: Flow
    """As it was asked for, on its home path. For a circuit it is the first direction, untagged."""

    @staticmethod
    def of(flow: Flow) -> "Service":
        """From either direction, whose path becomes the home."""
        is_back = flow.leg is not None and flow.leg.back
        return Service(flow.other_way() if is_back else untagged(flow))

    @property
    def name(self) -> str:
        return self.flow.name

    @property
    def home(self) -> Path:
        """The path that it was last given on purpose. Heals and drains do not change it."""
        return self.flow.path

    @property
    def version(self) -> str:
        """It changes with what was asked for, and with nothing else."""
        flow = self.flow
        asked = circuit_to_dict(flow) if flow.leg else flow_to_dict(flow)
        return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:16]

    def at_home(self, path: Path) -> "Service":
        return self if path == self.home else Service(self.flow.on(path))

    @property
    def directions(self) -> tuple[str, ...]:
        """The names of its flows."""
        leg = self.flow.leg
        return (leg.circuit, leg.reverse_name) if leg else (self.flow.name,)

    @property
    def flows(self) -> tuple[Flow, ...]:
        return (self.flow, self.flow.other_way()) if self.flow.leg else (self.flow,)

    def paths(self, path: Path, direction: str = "") -> dict[str, Path]:
        """Each direction's path, when the named one, or else the first, takes this one."""
        first = direction or self.name
        others = {name: path[::-1] for name in self.directions if name != first}
        return {first: path, **others}


class Services:
    """The services in force, found by the name of either direction."""

    def __init__(self) -> None:
        self._by_direction: dict[str, Service] = {}
        self.unsaved: dict[str, Service | None] = {}

    def __getitem__(self, direction: str) -> Service:
        return self._by_direction[direction]

    def __iter__(self) -> Iterator[Service]:
        return (service for name, service in self._by_direction.items() if name == service.name)

    def get(self, direction: str) -> Service | None:
        return self._by_direction.get(direction)

    def whole(self, directions: Iterable[str]) -> list[str]:
        """These flows, and then the other direction of each circuit among them."""
        found = dict.fromkeys(directions)
        for name in list(found):
            service = self._by_direction.get(name)
            if service and service.flow.leg:
                found.update(dict.fromkeys(service.directions))
        return list(found)

    def grant(self, service: Service) -> None:
        if service != self._by_direction.get(service.name):
            self._by_direction.update(dict.fromkeys(service.directions, service))
            self.unsaved[service.name] = service

    def forget(self, service: Service) -> None:
        for name in service.directions:
            del self._by_direction[name]
        self.unsaved[service.name] = None
