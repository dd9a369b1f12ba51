"""SNDlib's networks, in native text and in XML."""

import re
from collections.abc import Callable, Sequence
from xml.etree.ElementTree import Element

from hitless.formats.importers.xml_tree import tag_of
from hitless.formats.schema import unknown, within
from hitless.formats.topology import Demand, Edge, Node, Topology
from hitless.formats.values import parse_coordinate, parse_rate
from hitless.model.errors import ScenarioError, quote
from hitless.model.units import count

_START = re.compile(
    r"^[ \t]*+(?:\?SNDlib native format|NODES[ \t]*\(|DEMANDS[ \t]*\($)", re.MULTILINE
)
_SECTION = re.compile(r"([A-Z_]+) \(( \))?")
_NODE = re.compile(r"([^\s()]+)(?: \((?: (\S+) (\S+))? \))?")
_LINK = re.compile(r"(\S+) \( (\S+) (\S+) \) (\S+) \S+ \S+ \S+ \([^()]*\)")
_DEMAND = re.compile(r"\S+ \( (\S+) (\S+) \) \S+ (\S+) \S+")
_UNIT = re.compile(r"unit ?= ?(.*)")


def fits(text: str) -> bool:
    return bool(_START.search(text))


def fits_xml(root: Element) -> bool:
    return root.find("{*}networkStructure") is not None


def read(text: str) -> Topology:
    sections = _sections(text)
    network = _Network(_stated_unit(sections.pop("META", [])))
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
    network = _Network(root.findtext("{*}meta/{*}unit"))
    for node in root.iterfind("{*}networkStructure/{*}nodes/{*}node"):
        with within("nodes", node.get("id", "")):
            network.node([node.get("id", ""), *_texts(node, ".//{*}x", ".//{*}y")])
    for link in root.iterfind("{*}networkStructure/{*}links/{*}link"):
        with within("links", link.get("id", "")):
            texts = _texts(link, "{*}source", "{*}target", "{*}preInstalledModule/{*}capacity")
            network.link([link.get("id", ""), *texts])
    others = [tag_of(part) for part in root if len(part)]
    return network.finish(
        len(root.findall("{*}demands/{*}demand")),
        [name for name in others if name not in ("meta", "networkStructure", "demands")],
    )


def read_demands(text: str, report: Callable[[str], None]) -> list[Demand]:
    sections, demands = _sections(text), []
    unit = _demand_unit(_stated_unit(sections.get("META", [])), report)
    for number, line in sections.get("DEMANDS", ()):
        try:
            if not (found := _DEMAND.fullmatch(line)):
                example = "id ( source target ) 1 demand UNLIMITED"
                raise ScenarioError(f"{quote(line)} does not fit DEMANDS. Write it as {example}")
            demands.append(Demand(found[1], found[2], parse_rate(f"{found[3]} {unit}"), number))
        except ScenarioError as error:
            raise ScenarioError(error.problem, line=number) from None
    return demands


def read_xml_demands(root: Element, report: Callable[[str], None]) -> list[Demand]:
    unit, demands = _demand_unit(root.findtext("{*}meta/{*}unit"), report), []
    for demand in root.iterfind("{*}demands/{*}demand"):
        with within("demands", demand.get("id", "")):
            source, target, value = _texts(demand, "{*}source", "{*}target", "{*}demandValue")
            demands.append(Demand(source, target, parse_rate(f"{value} {unit}")))
    return demands


def _texts(element: Element, *paths: str) -> list[str]:
    return [element.findtext(path, "").strip() for path in paths]


def _stated_unit(meta: list[tuple[int, str]]) -> str | None:
    return next((found[1] for _, line in meta if (found := _UNIT.match(line))), None)


def _rate_unit(stated: str) -> str:
    if not (found := re.fullmatch(r"([KMGT]?)BITPERSEC", stated.upper() or "MBITPERSEC")):
        raise ScenarioError(f"the unit {quote(stated)} is no rate. Use MBITPERSEC or GBITPERSEC")
    return f"{found[1]}bit/s"


def _demand_unit(stated: str | None, report: Callable[[str], None]) -> str:
    unit = (stated or "").strip()
    if not unit:
        report("took the demands for Mbit/s: no unit is given")
    return _rate_unit(unit)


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
        self.topology = Topology(directed=None)  # That is said in a file of its own, the model.
        self.stated = (unit or "").strip()
        self.unit = _rate_unit(self.stated)

    def node(self, words: Sequence[str]) -> None:
        name, x, y = words
        if name in self.topology.nodes:
            raise ScenarioError(f"the id {quote(name)} is repeated. Give each node its own")
        position = (parse_coordinate(x), parse_coordinate(y)) if x or y else None
        self.topology.nodes[name] = Node(name, position)

    def link(self, words: Sequence[str]) -> None:
        name, source, target, installed = words
        for end in (source, target):
            if end not in self.topology.nodes:
                raise ScenarioError(unknown("node", end, self.topology.nodes))
        capacity = parse_rate(f"{installed or 0} {self.unit}") or None
        self.topology.edges.append(Edge(source, target, capacity, name=name))
        if not capacity:
            self.topology.tally("found no installed capacity on {}", "link")
        elif not self.stated:
            self.topology.tally("took the capacity of {} for Mbit/s: no unit is given", "link")

    def finish(self, demands: int, others: list[str]) -> Topology:
        if self.topology.edges:
            self.topology.notes.append("left out any costs, and modules that could be bought")
        if demands:
            self.topology.demands_left = f"left out {count(demands, 'demand')}"
        self.topology.ignore("section", others)
        return self.topology
