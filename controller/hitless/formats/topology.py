"""A network as importers read it, before it obeys a scenario's rules."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hitless.formats.values import MAX_NAME
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.units import count

FIRST_LARGE_DPID = 2**16
"""From here on, a dpid is written in hexadecimal."""


class UnknownFormat(ScenarioError):
    """The file is not of the format that it resembles. Its problem has no cure yet."""


def clean_label(label: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", label))
    return re.sub(" +", " ", printable).strip()[: MAX_NAME - 10].strip()


def name_for_dpid(dpid: int) -> str:
    """The name of a switch that has none. A large dpid is written as switches print it."""
    if dpid < FIRST_LARGE_DPID:
        return f"s{dpid}"
    return f"s{dpid:016x}"


class Node(NamedTuple):
    label: str | None
    position: tuple[float, float] | None = None
    dpid: int | None = None


class Edge(NamedTuple):
    source: str
    target: str
    capacity: int | None = None
    delay: float | None = None
    ports: tuple[int, int] | None = None
    name: str = ""
    interfaces: tuple[str, str] = ("", "")
    """The ports as the file has them, which tell cables apart even if they are no numbers."""

    @property
    def port_pair(self) -> tuple[int, int] | tuple[str, str] | None:
        return self.ports or (self.interfaces if all(self.interfaces) else None)

    def turned(self) -> "Edge":
        return self._replace(
            source=self.target,
            target=self.source,
            ports=self.ports and (self.ports[1], self.ports[0]),
            interfaces=self.interfaces[::-1],
        )


class Station(NamedTuple):
    """A host on a node, with the node's port if the file gives it."""

    label: str | None
    node: str
    port: int | None
    mac: int | None = None
    ip: int | None = None


class Demand(NamedTuple):
    """An entry of a traffic matrix. An end that is a number is a node's place in its file."""

    source: str | int
    target: str | int
    rate: int
    line: int = 0


@dataclass
class Topology:
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    hosts: list[Station] = field(default_factory=list)
    directed: bool | None = False
    """Whether an edge is one direction of a link. None if the file does not say."""
    joinable: bool = False
    """Whether its nodes' keys mean the same in other files."""
    notes: list[str] = field(default_factory=list)
    """What the reader left out or had to assume."""
    demands_left: str = ""
    """The note for a traffic matrix that came with it, unless that is read after all."""
    name_fields: set[tuple[str, object]] = field(default_factory=set)
    """The attributes or columns that edges' names came from, as `ignore` was given them."""
    _tallies: Counter[tuple[str, str]] = field(default_factory=Counter)
    _ignored: dict[str, dict[object, None]] = field(default_factory=dict)

    def tally(self, note: str, noun: str, number: int = 1) -> None:
        """One note for many cases. Their count and the noun take the place of `{}`."""
        self._tallies[note, noun] += number

    def ignore(self, noun: str, names: Iterable[object]) -> None:
        """Note the names of attributes, columns or sections that were not read."""
        self._ignored.setdefault(noun, {}).update(dict.fromkeys(names))

    def names_were_read(self) -> None:
        for noun, name in self.name_fields:
            self._ignored.get(noun, {}).pop(name, None)

    def switch(self, dpid: int, label: str | None = None) -> str:
        """The key of the node with this dpid, which is added if it is new."""
        key = f"{dpid:#x}"
        if key not in self.nodes or label:
            self.nodes[key] = Node(label, dpid=dpid)
        return key

    def join(self, other: "Topology") -> None:
        for key, node in other.nodes.items():
            if key not in self.nodes or node.label:
                self.nodes[key] = node
        self.edges += other.edges
        self.hosts += other.hosts
        self.notes += other.notes
        self.name_fields |= other.name_fields
        self._tallies += other._tallies
        for noun, names in other._ignored.items():
            self.ignore(noun, names)

    def remarks(self) -> Iterator[str]:
        yield from self.notes
        if self.demands_left:
            yield self.demands_left
        for noun, names in self._ignored.items():
            if names:
                yield f"ignored {count(len(names), noun)}: {listing(map(quote, names))}"
        for (note, noun), number in (+self._tallies).items():
            yield note.replace("{}", count(number, noun), 1)
