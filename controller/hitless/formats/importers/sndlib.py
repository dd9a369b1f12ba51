"""SNDlib's networks, in native text and in XML."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from hitless.formats.importers.xml_tree import tag_of
from hitless.formats.schema import unknown, within
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import parse_coordinate, parse_rate
from hitless.model.errors import ScenarioError, quote

_START = re.compile(r"^[ \t]*+(?:\?SNDlib native format|NODES[ \t]*\()", re.MULTILINE)
_SECTION = re.compile(r"([A-Z_]+) \(( \))?")
_NODE = re.compile(r"([^\s()]+)(?: \((?: (\S+) (\S+))? \))?")
_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ \S+ \S+ \([^()]*\)")
_UNIT = re.compile(r"unit ?= ?(.*)")


def fits(text: str) -> bool:
    return bool(_START.search(text))


def fits_xml(root: Element) -> bool:
    return root.find("{*}networkStructure") is not None


def read(text: str) -> Topology:
    sections = _sections(text)
    stated = (found[1] for _, line in sections.pop("META", ()) if (found := _UNIT.match(line)))
    network = _Network(next(stated, None))
    for name, pattern, example in (
        ("NODES", _NODE, "name ( longitude latitude )"),
        ("LINKS", _LINK, "id ( source target ) capacity 0 0 0 ( )"),
    ):
        for number, line in sections.pop(name, ()):
            try:
                if not (found := pattern.fullmatch(line)):
                    raise ScenarioError(f"{quote(line)} does not fit {name}. Write it as {example}")
                (network.node if name == "NODES" else network.link)(found.groups())
            except ScenarioError as error:
                raise ScenarioError(error.problem, line=number) from None
    demands = len(sections.pop("DEMANDS", ()))
    return network.finish(demands, [name for name, lines in sections.items() if lines])


def read_xml(root: Element) -> Topology:
    def texts(element: Element, *paths: str) -> list[str]:
        return [element.findtext(path, "").strip() for path in paths]

    network = _Network(root.findtext("{*}meta/{*}unit"))
    for node in root.iterfind("{*}networkStructure/{*}nodes/{*}node"):
        with within("nodes", node.get("id", "")):
            network.node([node.get("id", ""), *texts(node, ".//{*}x", ".//{*}y")])
    for link in root.iterfind("{*}networkStructure/{*}links/{*}link"):
        with within("links", link.get("id", "")):
            network.link(texts(link, "{*}source", "{*}target", "{*}preInstalledModule/{*}capacity"))
    others = [tag_of(part) for part in root if len(part)]
    return network.finish(
        len(root.findall("{*}demands/{*}demand")),
        [name for name in others if name not in ("meta", "networkStructure", "demands")],
    )


def _sections(text: str) -> dict[str, list[tuple[int, str]]]:
    """The numbered lines of each section, with one space between their words and brackets."""
    sections: dict[str, list[tuple[int, str]]] = {}
    name, depth = "", 0
    for number, raw in enumerate(text.split("\n"), 1):
        line = " ".join(re.sub("[()]", r" \g<0> ", raw.partition("#")[0]).split())
        if not line or line.startswith("?"):
            continue
        if not depth:
            if not (found := _SECTION.fullmatch(line)):
                problem = f"{quote(raw.strip())} is outside every section. Remove it"
                raise ScenarioError(problem, line=number)
            name, depth = found[1], not found[2]
        elif line == ")" and depth == 1:
            depth = 0
        else:
            sections.setdefault(name, []).append((number, line))
            if name == "ADMISSIBLE_PATHS":  # Only its entries span lines.
                depth += line.count("(") - line.count(")")
    if depth:
        raise ScenarioError(f"the section {quote(name)} does not end. Close it with ')'")
    return sections


class _Network:
    """What the two forms share."""

    def __init__(self, unit: str | None) -> None:
        self.topology = Topology()
        self.stated = unit = (unit or "").strip()
        if not (found := re.fullmatch(r"([KMGT]?)BITPERSEC", unit.upper() or "MBITPERSEC")):
            raise ScenarioError(f"the unit {quote(unit)} is no rate. Use MBITPERSEC or GBITPERSEC")
        self.unit = f"{found[1]}bit/s"

    def node(self, words: Sequence[str]) -> None:
        name, x, y = words
        if name in self.topology.nodes:
            raise ScenarioError(f"the id {quote(name)} is repeated. Give each node its own")
        position = (parse_coordinate(x), parse_coordinate(y)) if x or y else None
        self.topology.nodes[name] = Node(name, position)

    def link(self, words: Sequence[str]) -> None:
        source, target, installed = words
        for end in (source, target):
            if end not in self.topology.nodes:
                raise ScenarioError(unknown("node", end, self.topology.nodes))
        capacity = parse_rate(f"{installed or 0} {self.unit}") or None
        self.topology.edges.append(Edge(source, target, capacity))
        if not capacity:
            self.topology.tally("found no installed capacity on {}", "link")
        elif not self.stated:
            self.topology.tally("took the capacity of {} for Mbit/s: no unit is given", "link")

    def finish(self, demands: int, others: list[str]) -> Topology:
        if self.topology.edges:
            self.topology.notes.append("left out any costs, and modules that could be bought")
        self.topology.tally("left out {}", "demand", demands)
        self.topology.ignore("section", others)
        return self.topology
