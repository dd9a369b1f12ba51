"""Recognising a topology's format by its content, and handing it to its importer."""

import os
import re
from collections.abc import Sequence
from typing import Any

from hitless.formats.document import document, looks_like_json
from hitless.formats.importers import (
    dot,
    gml,
    graphml,
    kytos,
    link_table,
    node_link,
    onos,
    openkilda,
    repetita,
    ryu,
    sndlib,
    topohub_names,
)
from hitless.formats.importers.lookalikes import refuse_lookalike
from hitless.formats.importers.xml_tree import parse_xml
from hitless.formats.text import read_text, reading
from hitless.formats.topology import Topology, UnknownFormat
from hitless.model.errors import ScenarioError

FORMATS = (
    "GML, GraphML, node-link JSON, Graphviz DOT, SNDlib (native or XML), REPETITA, the topology "
    "that the REST API of Ryu, ONOS or Kytos-ng gives, OpenKilda's topology.yaml, or a table of "
    "links (CSV or an edge list)"
)

IS_A_SCENARIO = "is a scenario file already. Use it as it is"
# A key with a block or a flow collection for its value, which no table of links has.
_YAML = re.compile(
    r"^[\w-]+:[ ]*+(?:[\[{]|(?:#.*)?\n(?>(?:[ ]*+(?:#.*)?\n)*)(?:[ ]*+- |[ ]++\S+:\s))",
    re.MULTILINE,
)


def read_topology(source: str) -> Topology:
    """A file, or else a topohub name such as topozoo/Abilene."""
    with reading(source):
        if not os.path.exists(source) and (found := topohub_names.read(source)):
            return found
        try:
            return _from_text(read_text(source), source.lower())
        except UnknownFormat as error:
            raise ScenarioError(
                f"{error.problem}. The formats that can be imported are {FORMATS}. "
                "For a network that is running, use `hitless discover`",
                line=error.line,
            ) from None


def read_topologies(sources: Sequence[str]) -> Topology:
    """One topology, or the answers of a controller that lists switches, links and hosts apart."""
    whole, *parts = topologies = [read_topology(source) for source in sources]
    for source, topology in zip(sources, topologies, strict=True):
        if parts and not topology.joinable:
            raise ScenarioError(
                "only a controller's answers can be joined. Import this by itself", source=source
            )
    for part in parts:
        whole.join(part)
    return whole


def _from_text(text: str, name: str) -> Topology:
    if text.lstrip().startswith("<"):
        root = parse_xml(text)
        return sndlib.read_xml(root) if sndlib.fits_xml(root) else graphml.read(root)
    if looks_like_json(text):
        return _from_document(text)
    # DOT comes before GML, as `graph [` starts a statement in it too.
    for importer in (dot, sndlib, repetita, gml):
        if importer.fits(text):
            topology: Topology = importer.read(text)
            return topology
    bare = text.strip()
    if bare[:1] == "{" or bare[:1] + bare[-1:] == "[]" or _YAML.search(text):
        return _from_document(text)
    return gml.read(text) if name.endswith(".gml") else link_table.read(text)


def _from_document(text: str) -> Topology:
    with document(text) as data:
        for importer in (node_link, ryu, onos, kytos, openkilda):
            if importer.fits(data):
                topology: Topology = importer.read(data)
                return topology
    if _is_scenario(data):
        raise ScenarioError(IS_A_SCENARIO)
    refuse_lookalike(data)
    raise UnknownFormat("is JSON or YAML, but no topology of a known kind")


def _is_scenario(data: Any) -> bool:
    links = data.get("links") if isinstance(data, dict) else None
    return isinstance(links, list) and any(isinstance(x, dict) and "ends" in x for x in links)
