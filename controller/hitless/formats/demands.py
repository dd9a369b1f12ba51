"""Recognising a traffic matrix by its content, and matching its ends to a network's switches."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from hitless.formats.conversion import switch_names
from hitless.formats.document import document, looks_like_json
from hitless.formats.importers import demand_table, node_link, repetita, sndlib, topohub_names
from hitless.formats.importers.xml_tree import parse_xml
from hitless.formats.schema import unknown
from hitless.formats.text import read_text, reading
from hitless.formats.topology import Demand, Topology
from hitless.model.errors import ScenarioError, quote
from hitless.model.network import Arc
from hitless.model.units import count

_Report = Callable[[str], None]


def read_demands(source: str, topology: Topology, report: _Report) -> dict[Arc, int]:
    """The rate from each switch to each other, from a file or a topohub name."""
    with reading(source):
        switch = _finder(topology)
        rates: dict[Arc, int] = {}
        local = repeated = 0
        for demand in _read(source, report):
            try:
                ends = switch(demand.source), switch(demand.target)
            except ScenarioError as error:
                raise ScenarioError(error.problem, line=demand.line) from None
            if demand.rate and ends[0] == ends[1]:
                local += 1
            elif demand.rate:
                repeated += ends in rates
                rates[ends] = rates.get(ends, 0) + demand.rate
        if not rates:
            raise ScenarioError("holds no traffic between switches. Give a file with demands")
    if local:
        report(f"left out {count(local, 'demand')} from a switch to itself")
    if repeated:
        report(f"added {count(repeated, 'demand')} to an earlier one between the same switches")
    return rates


def _read(source: str, report: _Report) -> list[Demand]:
    if not os.path.exists(source) and (data := topohub_names.load(source)):
        return _from_document(data, report)
    text = read_text(source)
    if text.lstrip().startswith("<"):
        return sndlib.read_xml_demands(parse_xml(text), report)
    if looks_like_json(text):
        with document(text) as data:
            return _from_document(data, report)
    if sndlib.fits(text):
        return sndlib.read_demands(text, report)
    if repetita.fits(text):
        report("read the demands' bw as kbit/s, as REPETITA has it")
        return repetita.read_demands(text)
    return demand_table.read(text, report)


def _from_document(data: Any, report: _Report) -> list[Demand]:
    if not node_link.fits(data):
        raise ScenarioError(
            "is JSON, but not node-link JSON with demands. Give a table of source, target, demand"
        )
    if demands := node_link.read_demands(data):
        report("took the demands for Mbit/s: no unit is given")
    return demands


def _finder(topology: Topology) -> Callable[[str | int], str]:
    """A switch goes by its name, or else by its node's id or label where that is unambiguous.

    A host stands for its switch.
    """
    names = switch_names(topology.nodes, lambda _: None)
    in_order = list(names.values())
    labelled: dict[str, list[str]] = {}
    for key, node in topology.nodes.items():
        labelled.setdefault(node.label or key, []).append(names[key])
    known: Mapping[str, list[str]] = {
        **{host.label: [names[host.node]] for host in topology.hosts if host.label},
        **{key: [name] for key, name in names.items()},
        **labelled,
        **{name: [name] for name in in_order},
    }

    def switch(end: str | int) -> str:
        if isinstance(end, int):
            if end >= len(in_order):
                raise ScenarioError(
                    f"there is no node {end}: the network has {len(in_order)}, counted from 0. "
                    "Import the .graph file that these demands belong to"
                )
            return in_order[end]
        if end not in known:
            raise ScenarioError(unknown("switch", end, in_order))
        if len(known[end]) > 1:
            raise ScenarioError(f"{quote(end)} labels several switches. Use {quote(known[end][0])}")
        return known[end][0]

    return switch
