"""Kytos-ng's GET /api/kytos/topology/v3, or its /switches and /links, or what those hold."""

from typing import Annotated, Any

from pydantic import Field

from hitless.formats.importers.entries import Entry, items_of
from hitless.formats.schema import Coordinate, Port, parsed, validate, within
from hitless.formats.topology import Edge, Node, Topology
from hitless.formats.values import parse_dpid, parse_rate
from hitless.model.errors import ScenarioError

_Dpid = Annotated[int, parsed(parse_dpid)]


class _Interface(Entry):
    switch: _Dpid
    port_number: Port
    speed: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    """Bytes a second."""


class _Metadata(Entry):
    node_name: str | None = None
    lat: Coordinate | None = None
    lng: Coordinate | None = None


class _Element(Entry):
    id: Any = None
    active: bool = True
    enabled: bool = True


class _Switch(_Element):
    dpid: _Dpid
    name: str | None = None
    data_path: str | None = None
    metadata: _Metadata = _Metadata()


class _Link(_Element):
    endpoint_a: _Interface
    endpoint_b: _Interface
    metadata: Entry = Entry()


class _Answer(Entry):
    switches: dict[str | int, _Switch] = Field({})
    links: dict[str | int, _Link] = Field({})


def fits(data: Any) -> bool:
    if isinstance(data, dict):
        data = data.get("topology", data)
    return _has_links(data) or _has_switches(data) or _bare_section(data) is not None


def read(data: Any) -> Topology:
    if isinstance(data, dict) and "topology" in data:
        with within("topology"):
            answer = _answer(data["topology"])
    else:
        answer = _answer(data)
    return _to_topology(answer)


def _has_links(data: Any) -> bool:
    return any("endpoint_a" in link for link in items_of(data, "links"))


def _has_switches(data: Any) -> bool:
    return any({"dpid", "interfaces"} <= switch.keys() for switch in items_of(data, "switches"))


def _bare_section(data: Any) -> str | None:
    """Which section this is, if it was saved without the key that names it."""
    if _has_links({"links": data}):
        return "links"
    if _has_switches({"switches": data}):
        return "switches"
    return None


def _answer(data: Any) -> _Answer:
    section = _bare_section(data)
    if section is None:
        return validate(_Answer, data)
    entries = dict(enumerate(data)) if isinstance(data, list) else data
    try:
        return validate(_Answer, {section: entries})
    except ScenarioError as error:
        # The section's name is not in the file, so it is no part of the mistake's place.
        raise ScenarioError(error.problem, error.place[1:]) from None


def _to_topology(answer: _Answer) -> Topology:
    topology = Topology(joinable=True, name_fields={("link attribute", "link_name")})
    for switch in answer.switches.values():
        about = switch.metadata
        # Until it is given a name, a switch's `name` is its dpid.
        names = (about.node_name, switch.name, switch.data_path)
        label = next((name for name in names if name not in (None, "", "None", switch.id)), None)
        position = None if about.lng is None or about.lat is None else (about.lng, about.lat)
        topology.nodes[topology.switch(switch.dpid)] = Node(label, position, switch.dpid)
        _report(topology, "switch", switch)
    for key, link in answer.links.items():
        a, b = link.endpoint_a, link.endpoint_b
        speeds = {end.speed for end in (a, b) if end.speed}
        with within("links", key):
            capacity = parse_rate(f"{8 * min(speeds)} bit/s") if speeds else None
        ends = topology.switch(a.switch), topology.switch(b.switch)
        name = str((link.metadata.model_extra or {}).get("link_name") or "")
        topology.edges.append(Edge(*ends, capacity, None, (a.port_number, b.port_number), name))
        topology.tally("gave {} the speed of its slower port", "link", len(speeds) > 1)
        _report(topology, "link", link)
    topology.ignore("section", answer.unread)
    return topology


def _report(topology: Topology, noun: str, element: _Switch | _Link) -> None:
    working = element.active and element.enabled
    topology.tally("kept {} that Kytos-ng lists as down or disabled", noun, not working)
    topology.ignore(f"{noun} attribute", element.metadata.unread + element.unread)
