"""Turning a topology's edges into a scenario's links: which are one cable, and what to call it."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from hitless.formats.topology import Edge, Topology, clean_label
from hitless.formats.values import MAX_NAME, parse_rate
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.network import Arc, link_text
from hitless.model.units import count, megabits, rate_text

_Report = Callable[[str], None]
# What shows two entries to be the two directions of one link, the surest first.
_LIKENESSES: tuple[Callable[[Edge], Hashable], ...] = (
    lambda edge: edge.name or object(),
    lambda edge: (edge.capacity, edge.delay),
    lambda edge: edge.capacity,
    lambda edge: None,
)


@dataclass(eq=False)
class _Cable:
    """The entries for one link, by direction. Their ports are in the order of `ends`."""

    ends: Arc
    there: list[Edge] = field(default_factory=list)
    back: list[Edge] = field(default_factory=list)

    @property
    def first(self) -> Edge:
        return (self.there or self.back)[0]

    @property
    def ports(self) -> tuple[int, int] | None:
        return next((edge.ports for edge in self.there + self.back if edge.ports), None)

    @property
    def name(self) -> str:
        return next((edge.name for edge in self.there + self.back if edge.name), "")

    @property
    def label(self) -> str:
        return clean_label(self.name)


def to_links(
    topology: Topology, names: Mapping[str, str], default: int, report: _Report
) -> list[dict[str, Any]]:
    """`names` gives the switch for each node's key. Only parallel links get names."""
    bundles = _bundles(topology, names, report)
    cables = [cable for bundle in bundles for cable in bundle]
    if not cables:
        report("found no links")
    one_way = [link_text(cable.ends) for cable in cables if not (cable.there and cable.back)]
    if topology.directed and one_way:
        report(f"made {count(len(one_way), 'one-way link')} two-way: {listing(one_way)}")
    called = _names(topology, bundles, set(names.values()), report)
    links = [_link(cable, called.get(cable), default, report) for cable in cables]
    if defaults := sum(
        any(way and all(edge.capacity is None for edge in way) for way in (cable.there, cable.back))
        for cable in cables
    ):
        report(f"gave {count(defaults, 'link')} with no speed the default of {rate_text(default)}")
    return links


def _bundles(topology: Topology, names: Mapping[str, str], report: _Report) -> list[list[_Cable]]:
    """The cables between each two switches."""
    entries: dict[Arc, list[tuple[Edge, bool]]] = {}
    for edge in topology.edges:
        a, b = names[edge.source], names[edge.target]
        if a == b:
            report(f"dropped the self-loop at {a}")
        elif (b, a) in entries:
            entries[b, a].append((edge.turned(), True))
        else:
            entries.setdefault((a, b), []).append((edge, False))
    bundles = [_by_ports(ends, listed, report) for ends, listed in entries.items()]
    if topology.directed is not False:
        # A file that does not say has an entry a direction if most pairs are listed both ways.
        two_way = sum(any(cable.back for cable in bundle) for bundle in bundles)
        opposite = bool(topology.directed) or 2 * two_way > len(bundles)
        bundles = [_paired(bundle, opposite) for bundle in bundles]
    both = [link_text(c.ends) for bundle in bundles for c in bundle if c.there and c.back]
    if both and not topology.directed:
        report(
            f"took entries in opposite directions for one link, {count(len(both), 'time')}: "
            f"{listing(both)}. For parallel links, give the ends in the same order, or their ports"
        )
    return [_on_own_ports(bundle, report) for bundle in bundles]


def _by_ports(ends: Arc, entries: list[tuple[Edge, bool]], report: _Report) -> list[_Cable]:
    """Entries with the same two ports are one cable, whatever the format."""
    cables: dict[Hashable, _Cable] = {}
    repeats = 0
    for edge, is_reversed in entries:
        cable = cables.setdefault(edge.port_pair or object(), _Cable(ends))
        way = cable.back if is_reversed else cable.there
        if way:
            repeats += 1
        way.append(edge)
    if repeats:
        report(f"merged {count(repeats, 'repeat')} of a link {link_text(ends)} on the same ports")
    return list(cables.values())


def _paired(bundle: list[_Cable], all_opposite: bool) -> list[_Cable]:
    """Join cables that are listed one way to cables that are listed the other way.

    Unless they are known to be `all_opposite`, only those that nothing tells apart are joined.
    """
    likenesses = _LIKENESSES if all_opposite else (lambda e: (e.name, e.capacity, e.delay),)
    joined: set[_Cable] = set()
    # Two entries that both have ports are on different ones, or they would be one cable already.
    with_ports = ((False, False), (False, True), (True, False))
    for like, (there_has_ports, back_has_ports) in product(likenesses, with_ports):
        waiting: dict[Hashable, deque[_Cable]] = defaultdict(deque)
        for cable in bundle:
            is_free = not cable.there and cable not in joined
            if is_free and bool(cable.first.port_pair) == back_has_ports:
                waiting[like(cable.first)].append(cable)
        if not waiting:
            continue
        for cable in bundle:
            free = not cable.back and bool(cable.first.port_pair) == there_has_ports
            if free and (others := waiting.get(like(cable.first))):
                cable.back = others[0].back
                joined.add(others.popleft())
    return [cable for cable in bundle if cable not in joined]


def _on_own_ports(bundle: list[_Cable], report: _Report) -> list[_Cable]:
    """Controllers list stale links, whose ports have been cabled again since."""
    kept, taken = [], set[tuple[int, int]]()
    for cable in bundle:
        if (ports := cable.ports) and not taken.isdisjoint(enumerate(ports)):
            report(
                f"left out the link {link_text(cable.ends)} on ports {ports[0]} and {ports[1]}: "
                "an earlier link has one of them"
            )
        else:
            taken.update(enumerate(ports or ()))
            kept.append(cable)
    return kept


def _names(
    topology: Topology, bundles: list[list[_Cable]], switches: Collection[str], report: _Report
) -> dict[_Cable, str]:
    parallel = [bundle for bundle in bundles if len(bundle) > 1]
    if not parallel:
        return {}
    labels = Counter(cable.label for bundle in bundles for cable in bundle)
    taken = {*switches, *(clean_label(host.label or "") for host in topology.hosts)}
    found = {
        cable: cable.label
        for bundle in parallel
        for cable in bundle
        if labels[cable.label] == 1 and cable.label not in taken and _is_a_name(cable.label)
    }
    for cable in (cable for cable in found if cable.label != cable.name):
        report(f"tidied the link name {quote(cable.name)} to {cable.label}")
    own = len(found)
    taken.update(found.values())
    for bundle in parallel:
        stem = "-".join(bundle[0].ends)[: MAX_NAME - 10]
        for number, cable in enumerate(bundle, 1):
            while cable not in found:
                if (name := f"{stem}-{number}") not in taken:
                    found[cable] = name
                    taken.add(name)
                number += len(bundle)
    shown = (f"{link_text(bundle[0].ends)} ({len(bundle)})" for bundle in parallel)
    report(f"kept {count(len(found), 'parallel link')}: {listing(shown)}")
    if made := len(found) - own:
        report(f"made up names for {count(made, 'parallel link')} with no usable, unique name")
    if own:
        topology.names_were_read()
        if others := sum(len(bundle) == 1 and bool(bundle[0].label) for bundle in bundles):
            report(f"left out the name of {count(others, 'link')} with no parallel link")
    return found


def _is_a_name(label: str) -> bool:
    """A bare number or a speed, such as 10G, is not."""
    try:
        parse_rate(label)
    except ScenarioError:
        return any(map(str.isalpha, label))
    return False


def _link(cable: _Cable, name: str | None, default: int, report: _Report) -> dict[str, Any]:
    there, back = (
        megabits(max((e.capacity for e in way if e.capacity is not None), default=default))
        for way in (cable.there or cable.back, cable.back or cable.there)
    )
    link: dict[str, Any] = {"name": name} if name else {}
    link |= {"ends": list(cable.ends), "capacity": there if there == back else [there, back]}
    if cable.ports:
        link["ports"] = list(cable.ports)
    delays = {edge.delay for edge in cable.there + cable.back if edge.delay}
    if delays:
        link["delay"] = f"{max(delays) * 1000:g}ms"
    if len(delays) > 1:
        report(f"gave {name or link_text(cable.ends)} the longest of its delays, {link['delay']}")
    return link
