"""What the failure of each link and each switch would do to the flows."""

from collections.abc import Iterable, Set
from itertools import pairwise
from typing import Any, NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Path
from hitless.model.problem import Traffic
from hitless.model.schedule import LinkLoad
from hitless.planning.paths.shortest import path_for
from hitless.planning.protection.verifier import Bypasses


class Failure(NamedTuple):
    """A circuit is given by its own name, for both of its directions."""

    bypasses: dict[Path, list[str]]
    exposed: list[str]
    """What is no longer delivered, and a heal would have to move."""
    stranded: list[str]
    """Those of them that would find no new path with room."""
    fullest: LinkLoad | None
    """Once the others are bypassed or healed."""
    both: list[tuple[str, str]]
    """The pairs that are to be apart, and that it would take together."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "bypasses": [
                {"path": path, "flows": sorted(own)} for path, own in sorted(self.bypasses.items())
            ],
            "exposed": self.exposed,
            "stranded": self.stranded,
            "both": self.both,
            "fullest": self.fullest.to_dict() if self.fullest else None,
        }


class Failures:
    """`traffic` has every flow. Its `closed` arcs are of no use to a heal."""

    def __init__(self, traffic: Traffic, bypasses: Bypasses) -> None:
        self._traffic, self._network, self._bypasses = traffic, traffic.network, bypasses
        self._crossing: dict[Arc, list[Flow]] = {}
        self._through: dict[str, list[Flow]] = {}
        for flow in traffic.flows.values():
            for arc in pairwise(flow.path):
                self._crossing.setdefault(arc, []).append(flow)
            for switch in flow.path:
                self._through.setdefault(switch, []).append(flow)

    def to_dict(self, links: Iterable[Link], switches: Iterable[str]) -> dict[str, Any]:
        return {
            "links": [_named(link) | self.of_link(link).to_dict() for link in links],
            "switches": [{"switch": name} | self.of_switch(name).to_dict() for name in switches],
        }

    def of_link(self, link: Link) -> Failure:
        crossing = [(arc, flow) for arc in link.arcs for flow in self._crossing.get(arc, ())]
        undelivered = {
            f.service for arc, f in crossing if f.name not in self._bypasses.get(arc, {})
        }
        load, bypasses = dict(self._traffic.load), dict[Path, list[str]]()
        for arc, flow in crossing:
            if flow.service not in undelivered:
                path = self._bypasses[arc][flow.name]
                bypasses.setdefault(path, []).append(flow.service)
                _add(load, path, flow.demand)
        return self._healed(bypasses, undelivered, load, self._network.arcs_of([link.key], ()))

    def of_switch(self, switch: str) -> Failure:
        """No bypass leads round a switch."""
        undelivered = {flow.service for flow in self._through.get(switch, ())}
        return self._healed(
            {}, undelivered, dict(self._traffic.load), self._network.arcs_of((), [switch]), switch
        )

    def _healed(
        self,
        bypasses: dict[Path, list[str]],
        undelivered: Set[str],
        load: dict[Arc, int],
        failed: Set[Arc],
        switch: str = "",
    ) -> Failure:
        """Move the undelivered flows one by one, in the order in which a heal would."""
        flows, stranded = self._traffic.flows, []
        traffic = self._traffic._replace(load=load, closed=self._traffic.closed | failed)
        traffic = traffic._replace(partners={})  # A heal may break `apart_from`.
        found: dict[object, Path] = {}
        for name in sorted(
            undelivered, key=lambda n: (-flows[n].terms.priority, -flows[n].demand, n)
        ):
            flow = flows[name]
            for own in flow.paths_both_ways(()):
                _add(load, flows[own].path, -flow.demand)
            kind = flow.ends, flow.path_rules, bool(flow.leg), flow.terms.prefer and flow.name
            path = found.get(kind, ())
            if switch not in flow.ends and not (path and _is_light(traffic, flow, path)):
                path = found[kind] = path_for(traffic, flow.on(()), flow.ends)
            if not path:
                stranded.append(name)
            for way in flow.paths_both_ways(path).values():
                _add(load, way, flow.demand)
        working = {arc: rate for arc, rate in traffic.capacity.items() if arc not in failed}
        fullest = traffic._replace(capacity=working).fullest()
        partners = self._traffic.partners
        pairs = ((a, b) for a in partners.keys() & undelivered for b in partners[a] if a < b)
        both = sorted(pair for pair in pairs if pair[1] in undelivered)
        return Failure(bypasses, sorted(undelivered), sorted(stranded), fullest, both)


def _is_light(traffic: Traffic, flow: Flow, path: Path) -> bool:
    """Whether the path would stay so empty that no search could find a better one."""
    arcs = (arc for way in flow.paths_both_ways(path).values() for arc in pairwise(way))
    return all(2 * (traffic.load.get(a, 0) + flow.demand) <= traffic.capacity[a] for a in arcs)


def _add(load: dict[Arc, int], path: Path, rate: int) -> None:
    for arc in pairwise(path):
        load[arc] = load.get(arc, 0) + rate


def _named(link: Link) -> dict[str, Any]:
    return {"link": link.ends, **({"name": link.name} if link.name else {})}
