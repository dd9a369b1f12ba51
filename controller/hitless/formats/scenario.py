"""Reading and writing scenario files."""

import json
import os
from collections.abc import Mapping, Set
from dataclasses import replace
from itertools import pairwise
from typing import Any

import yaml

from hitless.formats.circuit import build_circuit, check_apart, tagged
from hitless.formats.document import open_document
from hitless.formats.flow import build_flow, has_own_traffic, is_left_open
from hitless.formats.network import build_network
from hitless.formats.path import check_new_paths
from hitless.formats.schema import FlowSpec, ScenarioSpec, validate, within
from hitless.formats.terms import check_partners
from hitless.formats.text import FilePath
from hitless.model.apart import clash
from hitless.model.bulk import bulk
from hitless.model.circuit import services_of
from hitless.model.errors import Place, ScenarioError, listing, quote
from hitless.model.flow import Flow
from hitless.model.match import MatchIndex
from hitless.model.network import Network
from hitless.model.scenario import Scenario
from hitless.model.units import rate_text


def read_scenario(path_or_mapping: FilePath | Mapping[str, Any], must_fit: bool = True) -> Scenario:
    """What is given no path has none yet. Without `must_fit`, links may be overloaded."""
    if not isinstance(path_or_mapping, str | os.PathLike):
        with bulk():
            return _build(path_or_mapping, must_fit=must_fit)
    with bulk(), open_document(path_or_mapping) as data:
        return _build(data, must_fit=must_fit)


def load_again(path: FilePath, known: Set[str]) -> Scenario:
    """As `read_scenario`, but a `known` flow whose host has left its path's end gets no path."""
    with bulk(), open_document(path) as data:
        return _build(data, known)


def scenario_text(
    data: Mapping[str, Any], as_json: bool = False, link_comments: Mapping[int, str] | None = None
) -> str:
    """A scenario mapping as a file, with a line for each switch, link, host and flow."""
    if as_json:
        return json.dumps(data, indent=1, ensure_ascii=False) + "\n"

    def inline(value: Any) -> str:
        text = yaml.safe_dump(
            [value], default_flow_style=True, allow_unicode=True, sort_keys=False, width=2**30
        )
        return text.strip()[1:-1]

    lines = []
    for key, section in data.items():
        lines.append(f"{key}:" if section else f"{key}: {inline(section)}")
        if isinstance(section, Mapping):
            lines += [f"  {inline(name)}: {inline(item)}" for name, item in section.items()]
        else:
            comments = {index: f"  # {text}" for index, text in (link_comments or {}).items()}
            lines += [f"  - {inline(item)}{comments.get(i, '')}" for i, item in enumerate(section)]
    return "\n".join(lines) + "\n"


def overlap_text(other: str) -> str:
    return (
        f"it overlaps the flow {quote(other)}: both could match the same packet, and neither "
        "is the narrower. Add a field to 'match' that tells them apart, such as udp_dst"
    )


def _build(data: Any, known: Set[str] = frozenset(), must_fit: bool = True) -> Scenario:
    spec = validate(ScenarioSpec, data)
    if not spec.model_fields_set & {"links", "switches"}:
        raise ScenarioError("'links' is missing. Add links: [{ends: [a, b], capacity: 10}]")
    network = build_network(spec)
    flows = _flows(spec, network, known)
    uprooted = {name for name, flow in flows.items() if spec.flows[name].path and not flow.path}
    if spec.circuits:
        flows = _with_circuits(spec, network, flows)
    reroute = {name: path for name, path in spec.reroute.items() if name not in uprooted}
    with within("reroute"):
        scenario = Scenario(network, flows, check_new_paths(reroute, flows, network))
    _check_kept_apart(scenario)
    for arc, load in scenario.traffic.load.items():
        if must_fit and load > network.capacity[arc]:
            names = [flow.name for flow in flows.values() if arc in pairwise(flow.path)]
            raise ScenarioError(
                f"the link {network.arc_text(arc)} starts over capacity: {rate_text(load)} from "
                f"{listing(services_of(names))}, of {rate_text(network.capacity[arc])}. "
                "Raise its capacity, lower a demand or change a path",
                (*_place(flows[names[-1]]), "path"),
            )
    return scenario


def _check_kept_apart(scenario: Scenario) -> None:
    flows, reroute = scenario.flows, scenario.reroute
    for flow in (flow for flow in flows.values() if flow.terms.apart_from):
        with within(*_place(flow)):
            check_partners(flow, flows, ())
    for name, partners in scenario.traffic.partners.items():
        if why := clash(flows[name].path, partners, scenario.network):
            cure = "Change a path, or leave both out"
            raise ScenarioError(f"the path {why}. {cure}", (*_place(flows[name]), "path"))
        after = {own: [reroute.get(own, flows[own].path)] for own in partners}
        if why := clash(reroute.get(name, ()), after, scenario.network):
            raise ScenarioError(f"the new path {why}. Choose another", ("reroute", name))


def _flows(spec: ScenarioSpec, network: Network, known: Set[str]) -> dict[str, Flow]:
    index = MatchIndex()
    found = {}
    # Stated matches go first, so that assigned traffic can keep clear of them.
    for name, flow_spec in sorted(spec.flows.items(), key=lambda item: _rank(item[1], network)):
        with within("flows", name):
            if flow_spec.path is None and not (flow_spec.source and flow_spec.target):
                raise ScenarioError("'path' is missing. Add it, or add 'from' and 'to'")
            if name in known and flow_spec.path and _has_lost_a_host(flow_spec, network):
                ends = {"source": flow_spec.path[0], "target": flow_spec.path[-1]}
                implied = {key: end for key, end in ends.items() if not getattr(flow_spec, key)}
                flow_spec = flow_spec.model_copy(update={"path": None, **implied})
            flow = build_flow(name, flow_spec, network, index)
            if other := index.clashing(flow.match):
                raise ScenarioError(overlap_text(other))
        if (priority := index.priority_for(flow.match)) != flow.priority:
            flow = replace(flow, priority=priority)
        index.add(name, flow.match, priority)
        found[name] = flow
    return {name: found[name] for name in spec.flows}


def _with_circuits(spec: ScenarioSpec, network: Network, flows: dict[str, Flow]) -> dict[str, Flow]:
    legs: dict[str, Flow] = {}
    for name, circuit in spec.circuits.items():
        with within("circuits", name):
            for leg in build_circuit(name, circuit, network):
                if leg.name in flows or leg.name in legs:
                    raise ScenarioError(f"the name {quote(leg.name)} is taken. Rename one")
                legs[leg.name] = leg
    with within("circuits"):
        flows = flows | {leg.name: leg for leg in tagged(legs.values(), flows.values(), network)}
    try:
        check_apart(flows, network)
    except ScenarioError as error:
        raise ScenarioError(error.problem, _place(flows[str(error.place[0])])) from None
    return flows


def _place(flow: Flow) -> Place:
    return ("circuits", flow.leg.circuit) if flow.leg else ("flows", flow.name)


def _rank(spec: FlowSpec, network: Network) -> int:
    return is_left_open(spec, network) + has_own_traffic(spec, network)


def _has_lost_a_host(spec: FlowSpec, network: Network) -> bool:
    path, hosts = spec.path or [], network.hosts
    ends = (spec.source, path[0]), (spec.target, path[-1])
    return any(name in hosts and hosts[name or ""].switch != switch for name, switch in ends)
