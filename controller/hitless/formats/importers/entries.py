"""The objects in controllers' JSON and YAML, which hold more than a topology."""

from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ConfigDict

from hitless.formats.topology import Topology
from hitless.formats.values import parse_ip
from hitless.model.errors import ScenarioError


class Entry(BaseModel):
    """A mapping that keeps the keys that it does not know, so that they can be reported."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    @property
    def unread(self) -> list[str]:
        return [key for key, value in (self.model_extra or {}).items() if value]


def items_of(data: Any, key: str) -> list[dict[str, Any]]:
    """The mappings in a list or mapping under `key`, whatever `data` turns out to be."""
    items = data.get(key) if isinstance(data, dict) else None
    items = list(items.values()) if isinstance(items, dict) else items
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def first_ipv4(topology: Topology, addresses: list[str]) -> int | None:
    """A scenario's host has one address."""
    usable = []
    for address in addresses:
        with suppress(ScenarioError):
            usable.append(parse_ip(address))
    first = next(filter(None, usable), None)
    topology.tally(
        "kept no address but the first IPv4 one of {}", "host", len(addresses) > bool(first)
    )
    return first
